"""The likelihood and its maximum, against scipy, statsmodels and known fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, stats
from statsmodels.tools import numdiff

import lifehistory_ts as lh
from lifehistory_ts.models.theta.batch import Constraints
from tests.reference.theta_logistic import growth, many_starts, simulate, surviving

COLONY = lh.datasets.load_simulated_colony()
WEATHER = pd.Series(np.random.default_rng(0).normal(5, 2, 40), COLONY.index, name="rain")


def plain_fit(counts, exog=None, **options):
    return lh.ThetaLogistic(counts, exog, **options).fit(reps=0, rng=0)


@pytest.mark.parametrize(
    ("name", "dem_variance", "params", "llf"),
    [
        ("song_sparrow_mandarte", 0, [1.0747, 1.2361, 47.85, 0.3900], -21.8082),
        ("song_sparrow_mandarte", 0.66, [1.0095, 1.3173, 47.98, 0.3895], -22.1870),
        ("ibex_graue_hoerner", 0, [2.3185, 0.1000, 326.5, 0.0123], 26.5088),
        ("wildebeest_serengeti", 0, [8.6735, 0.1094, 1298880, 0.0024], 40.1679),
    ],
)
def test_real_fits(real_census, name, dem_variance, params, llf):
    res = plain_fit(real_census(name), dem_variance=dem_variance)
    assert_allclose(res.params, params, rtol=1e-4, atol=5e-5)
    assert res.llf == pytest.approx(llf, abs=5e-5)


@pytest.mark.parametrize("theta", [-0.7, 0, 1e-4, 1.3, 12])
def test_loglike_score_and_hessian(theta):
    model = lh.ThetaLogistic(COLONY, WEATHER, dem_variance=0.25)
    params, before = np.array([theta, 0.6, 380, 0.01, 0.03]), COLONY.to_numpy()[:-1]
    variance, rain = 0.03 + 0.25 / before, WEATHER.to_numpy()[1:]
    mean = growth(before, theta, 0.6, 380) + 0.01 * (rain - rain.mean()) - variance / 2
    expected = stats.norm.logpdf(np.diff(np.log(COLONY)), mean, np.sqrt(variance)).sum()
    assert model.loglike(params) == pytest.approx(expected)
    for function, derivative in [(model.loglike, model.score), (model.score, model.hessian)]:
        found = numdiff.approx_fprime(
            params, function, 1e-6 * (1 + params**2) ** 0.5, centered=True
        )
        assert_allclose(derivative(params), found, rtol=1e-5, atol=1e-8)


def test_outside_the_parameter_space():
    model = lh.ThetaLogistic(COLONY)
    assert model.loglike([1, 0.5, 0.5, 0.1]) == model.loglike([1, 0.5, 300, 0]) == -np.inf
    assert model.loglike([30, 0.5, 1.01, 0.1]) < -1e50


@pytest.mark.parametrize("fixed", [None, {"theta": 2}, {"r1": 0.7}, {"theta": -0.5, "r1": 2}])
def test_the_score_vanishes_at_the_fit(fixed):
    res = plain_fit(COLONY.drop([1990, 2005]), WEATHER, dem_variance=0.25, fixed=fixed)
    assert res.nobs == 35
    design, curve = res.model._design, res.model._design.raw.curve
    assert res.converged
    assert not design.estimator.has_settled(
        design.series, design.constraints, design.raw.with_variance(1.1 * curve.env_variance)
    )
    assert res.model.loglike(res.params) == pytest.approx(res.llf, abs=1e-8)
    assert_allclose(res.model.score(res.params) * res.bse, 0, atol=1e-4)
    assert res.df_model == 5 - len(fixed or {})
    for name, value in (fixed or {}).items():
        assert (res.params[name], res.bse[name]) == (value, 0)


@pytest.mark.parametrize("seed", range(6))
def test_many_starts_do_not_beat_the_fit(seed):
    truth = {"theta": 1, "r1": 0.3, "K": 80, "env_variance": 0.05, "dem_variance": seed % 2 / 2}
    counts = surviving(truth, 80 if seed < 3 else 4, 25, np.random.default_rng(seed))
    ours = plain_fit(counts, dem_variance=truth["dem_variance"]).llf
    assert many_starts(counts, truth["dem_variance"], (-0.9, 1, 6, 25)) < ours + 1e-6


@pytest.mark.parametrize(("name", "value"), [("gamma", 0.2), ("gamma", 1.5), ("log_K", 5.4)])
def test_restricted_fits_are_maxima(name, value):
    model = lh.ThetaLogistic(COLONY, dem_variance=0.25)
    fit = model._design.fit(Constraints(**{name: value}))
    assert getattr(fit.curve, name) == pytest.approx(value)
    theta, r1, K, variance = model._design.to_params(fit)

    def cost(point):
        theta, other, variance = point
        if name == "gamma":
            return -model.loglike([theta, value * (1 - other**-theta) / theta, other, variance])
        return -model.loglike([theta, other, np.exp(value), variance])

    start = np.array([theta, K if name == "gamma" else r1, variance])
    found = optimize.minimize(cost, 1.1 * start, method="Nelder-Mead", tol=1e-8)
    assert found.fun == pytest.approx(cost(start), abs=1e-6)


def test_replicates_reach_the_maximum_that_the_data_would():
    design = lh.ThetaLogistic(COLONY.iloc[15:], WEATHER, dem_variance=0.25)._design
    batch, constraints = (
        design.simulate(design.raw, 40, 0).batch,
        [Constraints(), Constraints(gamma=0.4)],
    )
    for rule, fits in zip(
        constraints, design.estimator.fit_replicates(batch, *constraints), strict=True
    ):
        best = [design.estimator.fit_data(batch.take([i]), rule).deviance[0] for i in range(40)]
        assert_allclose(fits.deviance, best, atol=0.01)


@pytest.mark.parametrize(
    "null",
    [
        Constraints(slope=0.0),
        Constraints(theta=4.0),
        Constraints(gamma=0.2),
        Constraints(r1=1.0),
        Constraints(log_K=4.0),
    ],
)
def test_ratios_that_are_left_early_are_on_the_right_side_of_the_data(null):
    design = lh.ThetaLogistic(COLONY.iloc[15:], dem_variance=0.25)._design
    batch = design.simulate(design.fit(null), 500, 0).batch
    within, free = design.estimator.fit_replicates(batch, null, Constraints())
    exact, quick = (
        within.deviance - free.deviance,
        design.estimator.ratios(batch, null, Constraints(), 3),
    )
    clear = np.abs(exact - 3) > 0.01
    assert np.mean((quick > 3) != (exact > 3), where=clear) < 0.005
    assert np.quantile(quick, 0.95) == pytest.approx(np.quantile(exact, 0.95), rel=0.02)


@pytest.mark.parametrize(("spread", "least"), [(1e-5, -1), (0.3, -1), (3.0, -1), (3.0, -8)])
def test_the_scan_finds_the_peak_whatever_the_range_of_the_counts(spread, least):
    counts = np.exp(20 + spread * np.random.default_rng(0).normal(size=30))
    design = lh.ThetaLogistic(counts, theta_bounds=(least, 30))._design
    assert design.rough_profile(Constraints(), 1).deviance == pytest.approx(
        design.raw.deviance, abs=0.01
    )


@pytest.mark.parametrize("variance", [0.3, 1.0])
def test_the_dead_are_replaced_by_fair_survivors(variance):
    """Against a plain loop that runs each series again until it lives."""
    design = lh.ThetaLogistic(COLONY)._design
    fit = design.raw.with_variance(variance)
    theta, r1, K, _ = design.to_params(fit)
    truth = {"theta": theta, "r1": r1, "K": K, "env_variance": variance, "dem_variance": 0}
    rng, start = np.random.default_rng(0), COLONY.iloc[0]
    runs = np.array([simulate(truth, start, len(COLONY), rng) for _ in range(3000)])
    survivors = np.log(runs[runs[:, -1] > 0])
    found = design.simulate(fit, 400, 0)
    assert found.died == pytest.approx(1 - len(survivors) / len(runs), abs=0.06)
    logs = np.log(start) + found.batch.change.cumsum(axis=0)
    assert logs.shape[1] == len(np.unique(logs[-1])) == 400
    living = logs[:, : 400 - found.revived]
    assert living.min() >= 0
    assert stats.ks_2samp(living.min(axis=0), survivors[:, 1:].min(axis=1)).pvalue > 1e-3
    assert_array_equal(design.simulate(fit, 400, 0).batch.change, found.batch.change)


def test_gompertz_is_the_autoregression_on_logs():
    counts = COLONY.drop(1999)
    ours = plain_fit(counts, WEATHER, fixed={"theta": 0}, hold_back=3)
    linear = lh.StageStructuredAR(counts, WEATHER, maturity=1, log=True, hold_back=3).fit(reps=0)
    for name in ("nobs", "llf", "aic", "aicc", "bic"):
        assert getattr(ours, name) == pytest.approx(getattr(linear, name))
    assert_allclose(ours.resid, linear.resid, atol=1e-7)
    assert ours.derived().loc["gamma", "estimate"] == pytest.approx(1 - linear.params["b1"])
    assert ours.bse["rain"] == pytest.approx(linear.bse["rain"])


def test_logistic_is_least_squares_on_counts():
    line = sm.OLS(np.diff(np.log(COLONY)), sm.add_constant(COLONY.to_numpy()[:-1])).fit()
    res, variance = plain_fit(COLONY, fixed={"theta": 1}), line.ssr / 39
    r0 = line.params[0] + variance / 2
    assert_allclose(res.params, [1, r0 + line.params[1], -r0 / line.params[1], variance])
    assert (res.llf, res.rsquared) == pytest.approx((line.llf, line.rsquared))
    expected = COLONY.shift() * np.exp(r0 + line.params[1] * COLONY.shift())
    assert_allclose(res.predict(), expected.iloc[1:])


def test_profile_is_the_fit_with_theta_fixed():
    res = plain_fit(COLONY, dem_variance=0.25)
    for theta, value in res.profile_theta([-1, 0, 4]).items():
        fixed = plain_fit(COLONY, dem_variance=0.25, fixed={"theta": theta})
        assert value == pytest.approx(fixed.llf)
    assert res.profile_theta().max() == pytest.approx(res.llf)
    assert res.profile_theta().index[[0, -1]].tolist() == [-1, 30]


@given(st.floats(0, 45))
def test_the_form_does_not_depend_on_the_unit(power):
    res, scaled = plain_fit(COLONY), plain_fit(COLONY * 10**power)
    assert scaled.llf == pytest.approx(res.llf, abs=1e-7)
    assert_allclose(
        scaled.params[["theta", "K"]], res.params[["theta", "K"]] * [1, 10**power], 1e-4
    )


def test_formula():
    data = pd.concat([COLONY.rename("pairs"), WEATHER], axis=1).iloc[::-1]
    res = lh.ThetaLogistic.from_formula("pairs ~ lag(rain)", data, fixed={"theta": 1}).fit(reps=0)
    assert_allclose(res.params, plain_fit(COLONY, WEATHER.shift(), fixed={"theta": 1}).params)


def changed(year, value):
    return COLONY.mask(COLONY.index == year, value)


@pytest.mark.parametrize(
    ("counts", "exog", "message"),
    [
        (changed(1990, 0), None, "zero in 1990.*NaN.*StageStructuredAR"),
        (changed(1991, 0.4), None, "below 1 in 1991.*individuals"),
        (COLONY.iloc[:6], None, "Too few years"),
        ([3, 3, 3, 3, 3, 3, 3, 9], None, "only 1 different value"),
        ([3, 5, 5, 3, 5, 3, 3, 5], None, "fixed="),
        (2.0 ** np.arange(12), None, "no noise"),
        (COLONY, np.log(COLONY).shift().rename("last"), "collinear with last year's count"),
        (COLONY, WEATHER.rename("gamma"), "Rename"),
    ],
)
def test_bad_data(counts, exog, message):
    with pytest.raises(lh.CensusError, match=message):
        plain_fit(counts, exog)


def test_real_zeros_are_named(real_census):
    stork = real_census("white_stork_switzerland")
    with pytest.raises(lh.CensusError, match=f"zero in {stork.index[stork == 0][0]}"):
        lh.ThetaLogistic(stork)


@pytest.mark.parametrize(
    "options",
    [
        {"fixed": {"K": 300}},
        {"fixed": ["theta"]},
        {"fixed": {"r1": 0}},
        {"fixed": {"theta": "1"}},
        {"theta_bounds": (2, 1)},
        {"theta_bounds": (-1, np.inf)},
        {"theta_bounds": (-100, 1)},
        {"dem_variance": -0.1},
    ],
)
def test_bad_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        lh.ThetaLogistic(COLONY, **options)
