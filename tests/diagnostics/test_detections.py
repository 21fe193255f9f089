import numpy as np
import pytest
from scipy import stats

import lifehistory_ts as lh


@pytest.mark.parametrize(("detected", "tested"), [(10, 300), (0, 40), (40, 40), (7, 20)])
def test_g_agrees_with_scipy(detected, tested):
    observed = [detected, tested - detected]
    fit = stats.power_divergence(observed, tested * np.array([0.2, 0.8]), lambda_=0)
    ours = lh.g_test(detected, tested, expected=0.2)
    assert (ours.statistic, ours.pvalue) == pytest.approx(tuple(fit))
    table = stats.chi2_contingency([observed, [60, 240]], correction=False, lambda_=0)
    ours = lh.g_test(detected, tested, expected=0.2, simulated=300)
    assert (ours.statistic, ours.pvalue) == pytest.approx(tuple(table)[:2])


@pytest.mark.parametrize("rate", [0.22, 0.72])
def test_holyoaks_finding_holds_for_as_few_as_90_series(rate):
    assert lh.g_test(3, 90, expected=0.76 * rate).pvalue < 0.001


def test_bad_input_and_thin_tables():
    with pytest.raises(ValueError, match="detected"):
        lh.g_test(11, 10, expected=0.2)
    with pytest.raises(ValueError, match=r"22% as 0\.22"):
        lh.g_test(1, 10, expected=22)
    with pytest.raises(ValueError, match="simulated="):
        lh.g_test(1, 10, expected=1)
    nothing = lh.g_test(0, 10, expected=0, simulated=100)
    assert nothing.pvalue == 1
    assert "rough" in nothing.notes[-1]
