import pickle
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import lifehistory_ts as lh

GOMPERTZ = partial(lh.dennis_taper_test, model="gompertz")
DELAYED = partial(lh.turchin_test, lag=2)
ALL = [lh.turchin_test, DELAYED, lh.dennis_taper_test, GOMPERTZ]


def walk(seed, length=30, gaps=()):
    steps = np.random.default_rng(seed).normal(0.02, 0.2, length)
    counts = pd.Series(100 * np.exp(steps.cumsum()), np.arange(1970, 1970 + length))
    return counts.drop(counts.index[list(gaps)])


def ols(counts, lag, transform=lambda counts: counts):
    counts = counts.reindex(range(counts.index.min(), counts.index.max() + 1))
    lagged = pd.DataFrame({k: transform(counts.shift(k)) for k in range(1, lag + 1)})
    return sm.OLS(np.log(counts).diff(), lagged.assign(const=1.0), missing="drop").fit()


def assert_matches(found, fit, lag):
    assert found.statistic == pytest.approx(fit.tvalues[lag], rel=1e-7)
    assert found.pvalue_classical == pytest.approx(fit.pvalues[lag], rel=1e-6)
    assert found.slope == pytest.approx(fit.params[lag], rel=1e-7)
    assert found.std_err == pytest.approx(fit.bse[lag], rel=1e-7)
    assert found.nobs == fit.nobs


@given(st.integers(0, 1000), st.sets(st.integers(0, 29), max_size=5), st.sampled_from([1, 2]))
def test_classical_statistics_equal_ols_and_respect_gaps(seed, gaps, lag):
    counts = walk(seed, gaps=gaps)
    assert_matches(lh.turchin_test(counts, lag=lag, reps=0), ols(counts, lag), lag)


@pytest.mark.parametrize("name", ["insect_larch_budmoth", "insect_bupalus", "chamois_snp"])
def test_real_censuses_equal_ols(real_census, name):
    counts = real_census(name)
    assert_matches(DELAYED(counts, reps=0), ols(counts, 2), 2)
    assert_matches(lh.dennis_taper_test(counts, reps=0), ols(counts, 1), 1)
    assert_matches(GOMPERTZ(counts, reps=0), ols(counts, 1, np.log), 1)


def test_gompertz_pvalue_without_drift_is_dickey_fullers():
    from statsmodels.tsa.adfvalues import mackinnonp

    logs = np.log(walk(3, length=300))
    logs -= np.linspace(0, logs.iloc[-1] - logs.iloc[0], len(logs))
    found = GOMPERTZ(np.exp(logs), rng=0)
    assert found.pvalue == pytest.approx(mackinnonp(found.statistic), abs=0.02)


@pytest.mark.parametrize("test", ALL)
def test_pvalues_are_uniform_on_random_walks_with_gaps(test):
    pvalues = np.array([test(walk(i, gaps=[7, 8, 20]), reps=99, rng=i).pvalue for i in range(200)])
    assert abs(pvalues.mean() - 0.505) < 3 * np.sqrt(1 / 12 / 200)
    assert abs((pvalues <= 0.2).mean() - 0.2) < 3 * np.sqrt(0.16 / 200)


def test_lynx_has_a_delayed_effect_and_the_result_cautions():
    found = DELAYED(lh.datasets.load_lynx(), reps=999, rng=0)
    assert found.pvalue == 0.001
    assert "maturity" in repr(found) and "Classical p" in repr(found)
    assert pickle.loads(pickle.dumps(found)) == found


@pytest.mark.parametrize("test", ALL)
def test_unit_order_and_seed(test):
    counts = walk(1, gaps=[5])
    found = test(counts, reps=199)
    other = test(1e30 * counts.to_numpy()[::-1], time=counts.index[::-1], reps=199, rng=found.seed)
    assert other.pvalue == found.pvalue
    assert other.statistic == pytest.approx(found.statistic)


@pytest.mark.parametrize("test", ALL)
def test_violent_series_get_a_pvalue(test):
    counts = lh.DelayedRickerGenerator(r=2.4).simulate(60, rng=0)
    assert counts.min() < 1e-10
    assert 0 < test(counts, reps=199, rng=0).pvalue <= 1


@pytest.mark.parametrize("test", ALL)
@pytest.mark.parametrize(
    ("counts", "message"),
    [
        (walk(0).mask(lambda counts: counts.index == 1975, 0), "zero in 1975"),
        (walk(0)[::2], "directly follow"),
        (np.full(20, 7.0), "constant"),
        (1.1 ** np.arange(20), "no noise"),
        (np.tile([10.0, 20.0], 10), "no noise"),
        (np.ones((20, 2)), "one series"),
    ],
)
def test_bad_counts(test, counts, message):
    with pytest.raises(lh.CensusError, match=message):
        test(counts)


def test_bad_options():
    with pytest.raises(ValueError, match="lag=3"):
        lh.turchin_test(walk(0), lag=3)
    with pytest.raises(ValueError, match="'ricker', 'gompertz'"):
        lh.dennis_taper_test(walk(0), model="logistic")
    assert np.isnan(lh.turchin_test(walk(0), reps=0).pvalue)
    assert "cannot reach" in repr(lh.turchin_test(walk(0), reps=10))


def test_gompertz_form_equals_ols_and_is_uniform_on_a_gompertz_population():
    runs = lh.ARGenerator([0.5], mean=5, sigma2=1.44, log=True).simulate(100, reps=150, rng=0)
    found = [DELAYED(runs[i], model="gompertz", reps=49, rng=i) for i in runs]
    assert_matches(found[0], ols(runs[0], 2, np.log), 2)
    assert abs(np.mean([each.pvalue for each in found]) - 0.51) < 3 * np.sqrt(1 / 12 / 150)
    assert "model='gompertz'" in DELAYED(runs[0], reps=0).notes[1]
