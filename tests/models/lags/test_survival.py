import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import lifehistory_ts as lh

COUNTS = lh.ARGenerator([0.5, 0.1], mean=100).simulate(400, rng=0)
ENDS = ["lower", "upper"]


def derived(std_err, counts=COUNTS, model=lh.StageStructuredAR, reps=999):
    options = {"maturity": 2, "adult_survival": 0.95, "adult_survival_se": std_err}
    return model(counts, **options).fit(reps=reps, rng=0).derived()


def test_the_intervals_are_those_of_independent_draws_of_both():
    exact, table = derived(0), derived(0.02)
    size, rng = 0.95 * 0.05 / 0.02**2 - 1, np.random.default_rng(0)
    survival = stats.beta(0.95 * size, 0.05 * size).rvs(200_000, random_state=rng)
    lower, upper = exact.loc["mu_D", ENDS]
    mu_D = rng.normal((lower + upper) / 2, (upper - lower) / 3.92, len(survival))
    D, T = mu_D / (1 - survival), 2 + survival / (1 - survival)
    for name, draws in {"D": D, "generation_time": T, "gamma": D / T, "return_time": T / D}.items():
        assert_allclose(
            table.loc[name, ENDS].astype(float), np.quantile(draws, [0.025, 0.975]), rtol=0.03
        )
    assert table.loc[["mu_D", "K"]].equals(exact.loc[["mu_D", "K"]])
    assert table["estimate"].equals(exact["estimate"])
    assert table.loc["return_time", "std_err"] > exact.loc["return_time", "std_err"]
    relative = np.hypot(exact.loc["mu_D", "std_err"] / exact.loc["mu_D", "estimate"], 0.02 / 0.05)
    assert table.loc["D", "std_err"] == pytest.approx(relative * table.loc["D", "estimate"])


@pytest.mark.parametrize("reps", [0, 99])
def test_a_tiny_standard_error_changes_next_to_nothing(reps):
    walk = lh.ARGenerator([1], mean=100).simulate(30, rng=0)
    for counts in (COUNTS, walk):
        exact, table = (derived(se, counts, reps=reps)[ENDS] for se in (0, 1e-6))
        assert_allclose(table, exact, rtol=1e-3)


def test_the_state_space_model_carries_it_too():
    exact, table = (derived(se, COUNTS[:60], lh.StateSpaceAR, 0) for se in (0, 0.02))
    assert table.loc["D", "upper"] > 1.2 * exact.loc["D", "upper"]
    with pytest.raises(ValueError, match="Pass adult_survival="):
        lh.StateSpaceAR(COUNTS, adult_survival_se=0.02)
