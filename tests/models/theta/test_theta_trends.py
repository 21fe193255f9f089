"""The statistical choices that rising, falling and crashing populations depend on."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import lifehistory_ts as lh
from lifehistory_ts.generators.theta.kernel import Curve
from lifehistory_ts.models.base.family import Variants
from lifehistory_ts.models.theta import forecast, posterior
from tests.reference.theta_logistic import surviving

COLONY = lh.datasets.load_simulated_colony()
RAIN = np.random.default_rng(0).normal(size=40)
SHARES = [0.025, 0.25, 0.5, 0.75, 0.975]


def fit(counts, reps=99, bias_correct=True, **options):
    return lh.ThetaLogistic(counts, **options).fit(reps=reps, bias_correct=bias_correct, rng=0)


def series(seed, start, length=30, **changes):
    truth = {"theta": 1, "r1": 0.3, "K": 1000, "env_variance": 0.01, "dem_variance": 0, **changes}
    return surviving(truth, start, length, np.random.default_rng(seed))


def drawn(function, counts, exog=None, **options):
    design = lh.ThetaLogistic(counts, exog, **options)._design
    return design, function(design, 40_000, np.random.default_rng(0))


def test_gamma_is_median_unbiased_from_a_distant_start():
    fits = [fit(series(seed, 100, r1=0.25), reps=39) for seed in range(60)]
    above = [res._fit.corrected.curve.gamma > 0.25 for res in fits]
    raw_above = [res._fit.raw.curve.gamma > 0.25 for res in fits]
    low, high = stats.binom(60, 0.5).interval(0.95)
    assert low <= sum(above) <= high < sum(raw_above)
    for res in fits:
        largest = max(res.params_raw["K"], np.exp(res.model._design.before.max()))
        assert not res.params["K"] > 2.2 * largest


def test_without_regulation_the_correction_stops_at_a_tenth_of_gamma():
    fits = [fit(series(seed, 500, r1=0.005, K=1e100), reps=39) for seed in range(12)]
    shares = [
        res._fit.corrected.curve.gamma / res._fit.raw.curve.gamma
        for res in fits
        if res.params["K"] > 0
    ]
    assert min(shares) == pytest.approx(0.1)


def test_r1_is_corrected_along_the_ridge():
    res = fit(COLONY, dem_variance=0.25)
    plain = res.model.fit(reps=99, rng=0, bias_correct=False)
    expected = plain.params["r1"] ** 2 / plain.bootstrap_params["r1"].median()
    assert res.params["r1"] == pytest.approx(expected, rel=2e-3)


def test_draws_for_a_known_theta_are_the_regressions_t_distribution():
    counts = COLONY.to_numpy()[:20]
    design, found = drawn(posterior.regulated_draws, counts, RAIN[:20], fixed={"theta": 0})
    columns = sm.add_constant(np.column_stack([-np.log(counts[:-1]), design.drivers]))
    line = sm.OLS(np.diff(np.log(counts)), columns).fit()
    for values, i in [(found.curve.slope, 1), (found.effects[0], 2)]:
        scores = (np.quantile(values, SHARES) - line.params[i]) / line.bse[i]
        assert_allclose(scores, stats.t(line.df_resid).ppf(SHARES), atol=0.06)
    assert_allclose(found.curve.env_variance.mean(), line.ssr / (line.df_resid - 2), rtol=0.01)


def test_draws_keep_a_known_r1_and_never_rise():
    _, found = drawn(posterior.regulated_draws, COLONY, fixed={"r1": 0.5})
    assert_allclose(found.curve.r1, 0.5)
    assert np.exp(np.nanmedian(found.curve.log_K)) == pytest.approx(340, rel=0.1)
    accelerating = 20 * np.exp(np.cumsum(0.01 * np.arange(40) + 0.03 * RAIN))
    assert (drawn(posterior.regulated_draws, accelerating)[1].curve.slope > 0).all()


def test_where_the_counts_say_nothing_of_theta_its_weights_decide():
    """Two sizes are fitted equally well by every theta."""
    counts = np.resize([100, 100, 200, 200, 100, 200], 30) * (1 + 1e-6 * RAIN[:30])
    thetas = drawn(posterior.regulated_draws, counts)[1].curve.theta
    weights = stats.cauchy(scale=1)
    for edge in (1, 4, 10):
        expected = (weights.cdf(30) - weights.cdf(edge)) / (weights.cdf(30) - weights.cdf(-1))
        assert np.mean(thetas > edge) == pytest.approx(expected, abs=0.02)


@given(st.floats(-1, 100), st.floats(1e-3, 5), st.floats(-0.5, 0.5))
def test_above_a_lone_count_next_year_never_falls(theta, slope, offset):
    curve, largest = Curve(*np.array([theta, 5.0, 0.1, slope, 0.01])), 5.0 + offset / 100
    x = largest + np.linspace(0, 3, 601)
    capped = np.minimum(x, forecast.ceiling(curve, largest, np.array([largest])))
    following, plain = capped + curve.growth(capped), x + curve.growth(x)
    assert (np.diff(following) >= -1e-12).all()
    assert following[0] == plain[0]
    if theta > 0:
        assert_allclose(following, np.maximum.accumulate(plain), atol=0.04)


def test_a_fall_is_followed_three_times_as_far_as_the_counts_show_it_on_average():
    curve = Curve(*np.array([2.0, 5.0, 0.1, 1.0, 0.01]))  # next year's count falls from ln N = 5 on
    assert forecast.ceiling(curve, 5.3, np.array([4.0, 5.1, 5.2, 5.3])) == pytest.approx(
        5.3 + 3 * 0.15
    )


def test_the_unregulated_paths_have_the_textbook_prediction_interval(monkeypatch):
    counts = 20 * np.exp(np.cumsum(0.01 * np.arange(20) + 0.1 * RAIN[:20]))
    res = fit(counts)
    assert "make up 80%" in res.get_forecast(1).notes[0]
    walks = Variants([res._fit.variants().variants[1]._replace(regulated=True)])
    monkeypatch.setattr(res._fit, "variants", lambda: walks)
    changes, forecast = np.diff(np.log(counts)), res.get_forecast(10)
    scale = changes.std(ddof=1) * np.sqrt(10 + 100 / 19)
    found = np.log(forecast.summary_frame().iloc[-1] / counts[-1]) - 10 * changes.mean()
    assert_allclose(found[["lower", "upper"]] / scale, stats.t(18).interval(0.95), atol=0.15)
    assert found["mean"] == pytest.approx(10 * changes.var() / 2, abs=0.01)


def test_the_risk_mixes_in_walks_by_twice_the_pvalue():
    fits = (fit(series(seed, 60, K=60, r1=0.2, env_variance=0.04)) for seed in range(50))
    res = next(res for res in fits if 0.1 < res.test_density_dependence().pvalue < 0.4)
    share = 2 * (res.test_density_dependence().pvalue * 100 - 1) / 99
    assert f"{round(share, 3):.1%} of the paths" in res.extinction_risk(30).attrs["notes"][0]
    unsimulated = fit(res.model._census.counts[:, 0], reps=0)
    assert unsimulated._fit.unit_root_share == pytest.approx(share, abs=0.25)


def test_a_recovery_is_given_no_crash():
    for seed in range(4):
        counts = series(seed, 30, r1=0.05, K=5000)
        res = fit(counts, reps=39)
        assert res.extinction_risk(10)["probability"].iloc[-1] < 0.001
        assert res.forecast(1).iloc[0] > 0.9 * counts[:-1].max() or counts[-1] < counts.max()


@pytest.mark.filterwarnings("ignore:Of 4,000 runs")
def test_a_crash_that_the_counts_show_goes_as_deep_as_the_true_one():
    """One series' estimate of a cliff is often off by a factor of 3, so this takes the median."""
    process = lh.ThetaLogisticGenerator(theta=8, r1=0.25, K=300, env_variance=0.01)
    ratios = []
    for seed in range(15):
        counts = series(seed, 100, 60, theta=8, r1=0.25, K=300, env_variance=0.01)
        deeper = counts[1:][counts[:-1].argmax()] / 2
        low = fit(counts, reps=39, bias_correct=False).get_forecast(20).paths.min(axis=0)
        truth = process.simulate(20, reps=4000, initial=counts[-1], rng=1).min()
        ratios.append(np.mean(low < deeper) / np.mean(truth < deeper))
    assert 1 / 3 < np.median(ratios) < 3


def test_an_overshooting_population_keeps_its_risk():
    truth = {"theta": 2, "r1": 0.7, "K": 30, "env_variance": 0.12, "dem_variance": 0.5}
    fits = (fit(series(seed, 30, 35, **truth), 39, False, dem_variance=0.5) for seed in range(20))
    risks = [np.mean(res.get_forecast(50)._paths[-1] == 0) for res in fits]
    assert 0.093 / 3 < np.median(risks) < 0.093 * 3


@pytest.mark.parametrize("bound", [10, 100])
def test_the_mooses_risk_does_not_follow_the_bound(real_census, bound):
    res = fit(real_census("isle_royale_moose"), theta_bounds=(-1, bound))
    assert res.extinction_risk(50)["probability"].iloc[-1] < 0.005
