"""The bootstrap, the intervals and the test, against statsmodels and scipy."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from lifehistory_ts.models.comparative import inference, regulation
from lifehistory_ts.models.comparative.groups import Grouping
from lifehistory_ts.models.comparative.inference import Effect, MeanStrengths

GROUPS = np.arange(400) // 10
RANKS = np.arange(400)
CONSTANT = np.ones((400, 1))


def clustered():
    rng = np.random.default_rng(0)
    values = rng.normal(size=40)[GROUPS] + rng.normal(size=400)
    return values, sm.OLS(values, CONSTANT).fit(cov_type="cluster", cov_kwds={"groups": GROUPS})


def test_the_weights_give_one_and_a_half_times_statsmodels_clustered_variance():
    (values, expected), rng = clustered(), np.random.default_rng(1)
    grouping = Grouping(CONSTANT, GROUPS, RANKS)
    means = [grouping.random_weights(rng) @ values / 400 for _ in range(3000)]
    assert np.var(means) == pytest.approx(1.5 * expected.bse[0] ** 2, rel=0.12)
    assert grouping.df(np.ones(1)) == pytest.approx(39)


def test_the_design_effect_is_the_ratio_of_statsmodels_variances():
    values, expected = clustered()
    ratio = (expected.bse / sm.OLS(values, CONSTANT).fit().bse)[0] ** 2
    assert Grouping(CONSTANT, GROUPS, RANKS).design_effect(values) == pytest.approx(ratio)
    assert Grouping(CONSTANT, None, RANKS).design_effect(values) == pytest.approx(1)


def test_a_category_that_is_one_group_still_varies_and_has_next_to_no_df():
    traits, rng = np.column_stack([CONSTANT, GROUPS == 0]), np.random.default_rng(1)
    grouping, values = Grouping(traits, GROUPS, RANKS), clustered()[0][:10]
    means = [np.average(values, weights=grouping.random_weights(rng)[:10]) for _ in range(1000)]
    assert np.std(means) == pytest.approx(stats.sem(values), rel=0.2)
    assert grouping.df(np.array([1.0, 1])) < 1 < 30 < grouping.df(np.array([1.0, 0]))


def test_the_tail_is_that_of_the_simulated_deviances():
    deviances = 2 * stats.chi2(1.5).ppf(np.arange(0.5, 4000) / 4000)
    for level in (0.05, 0.01):
        statistic = 2 * stats.chi2(1.5).isf(level)
        assert regulation.upper_tail(statistic, deviances, 1e6) == pytest.approx(level, rel=0.02)
        assert regulation.upper_tail(statistic, deviances, 5) > 1.5 * level
    # A null without any spread is taken as half a chi-square, whose 5% point is 2.71.
    assert regulation.upper_tail(2.71, np.zeros(20), 1e6) == pytest.approx(0.05, abs=0.01)


def means(estimates, pvalue=0.0, std_err=0.2):
    estimates = np.array(estimates)
    ones = np.ones(len(estimates))
    return MeanStrengths(estimates, ones, std_err * ones, 30 * ones, 0.05, 2.0, pvalue)


def test_the_lower_end_of_a_mean_leaves_zero_without_a_jump():
    lower = [means([0.4], p).intervals(0.05)[0, 0] for p in (0.0251, 0.0249, 0.015, 0.004, 0.0)]
    assert lower[0] == 0 < lower[1] < 0.002 and 0.05 < lower[2] < 0.2
    assert (
        lower[3] == lower[4] == pytest.approx(0.45 * np.exp(-0.2 * stats.t(30).isf(0.025)) - 0.05)
    )


@given(st.floats(-2, 2), st.floats(0.01, 0.5), st.floats(0.001, 0.2), st.floats(0.01, 0.5))
def test_an_effects_interval_leaves_out_zero_just_when_its_pvalue_is_small(effect, mean, p, alpha):
    tested = Effect(effect, 0.4, 30, means([mean * np.exp(effect), mean], p, 0.5))
    lower, upper = tested.interval(alpha)
    if tested.pvalue() != pytest.approx(alpha):
        assert (lower <= 0 <= upper) == (tested.pvalue() > alpha)
    assert tested.pvalue() >= p


def test_a_posteriors_quantiles_keep_its_walks_at_zero():
    posterior = np.zeros((1, 21))
    posterior[0, [0, 11]] = 0.1, 0.9
    ends = [inference.posterior_quantiles(posterior, level)[0] for level in (0.09, 0.55)]
    assert ends == pytest.approx([0, (10 / 19) ** 2], abs=0.002)
