"""ThetaLogistic with a known census error."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

import lifehistory_ts as lh
from lifehistory_ts.models.theta import posterior
from lifehistory_ts.models.theta.batch import Constraints
from lifehistory_ts.models.theta.inference import regulation_ratios

TRUTH = lh.ThetaLogisticGenerator(theta=1, r1=0.4, K=500, env_variance=0.01, dem_variance=0.3)
COUNTS = TRUTH.simulate(30, initial=40, obs_cv=0.1, rng=0)
RAIN = pd.Series(np.random.default_rng(0).normal(size=30), COUNTS.index, name="rain")


def test_the_gompertz_likelihood_is_statsmodels_kalman_filter():
    cv = pd.Series(np.linspace(0.05, 0.3, 30), COUNTS.index)
    r1, K, effect, variance = 1.5, 450, 0.03, 0.02
    errors, slope = np.log1p(cv.to_numpy() ** 2), 1 - r1 / np.log(K)
    logs, level = np.log(COUNTS.to_numpy()) + errors / 2, r1 - variance / 2
    pushes = level + effect * (RAIN.iloc[1:] - RAIN.iloc[1:].mean()).to_numpy()
    kalman = KalmanFilter(1, 1, design=[[1.0]], transition=[[slope]], selection=[[1.0]])
    kalman.bind(logs[1:].copy())
    kalman["state_cov"], kalman["obs_cov"] = [[variance]], errors[None, None, 1:]
    kalman["state_intercept"] = np.roll(pushes, -1)[None]
    kalman.initialize_known([pushes[0] + slope * logs[0]], [[slope**2 * errors[0] + variance]])
    model = lh.ThetaLogistic(COUNTS, RAIN, obs_cv=cv)
    assert model.loglike([0, r1, K, effect, variance]) == pytest.approx(kalman.loglike(), abs=1e-4)


@pytest.mark.parametrize(
    "constraints",
    [
        Constraints(),
        Constraints(gamma=0.2),
        Constraints(log_K=6.0),
        Constraints(r1=0.3, log_K=6.3),
        Constraints(r1=0.3),
        Constraints(slope=0.0),
        Constraints(env_variance=0.03),
    ],
)
def test_a_tiny_error_gives_the_exact_fit(constraints):
    exact, tiny = (
        lh.ThetaLogistic(COUNTS.drop(12), RAIN, dem_variance=0.3, harvest=9, obs_cv=cv)._design.fit(
            constraints
        )
        for cv in (0, 1e-5)
    )
    assert tiny.deviance == pytest.approx(exact.deviance, abs=1e-3)
    assert_allclose(
        tiny.curve.growth(np.log([100, 500])), exact.curve.growth(np.log([100, 500])), atol=2e-3
    )


def test_scipy_finds_no_higher_likelihood():
    res = lh.ThetaLogistic(COUNTS, dem_variance=0.3, obs_cv=0.1, harvest=9).fit(reps=0)
    assert res.converged and res.model.loglike(res.params) == pytest.approx(res.llf)
    for start in ([0.3, 0.8, 5, 1], [3, 0.3, 4, 2]):
        found = optimize.minimize(
            lambda point: -res.model.loglike(point * [1, 1, 100, 0.01]),
            start,
            bounds=[(-1, 30), (0.01, 9), (1, 20), (0, 20)],
        )
        assert -found.fun == pytest.approx(res.llf, abs=1e-3)


def test_the_chains_draw_as_the_exact_model_does():
    curves = [
        posterior.regulated_draws(
            lh.ThetaLogistic(COUNTS, obs_cv=cv)._design, 4000, np.random.default_rng(0)
        ).curve
        for cv in (0, 1e-5)
    ]
    for name in ("theta", "gamma", "env_variance"):
        exact, chains = (getattr(curve, name) for curve in curves)
        below = [np.mean(chains < edge) for edge in np.quantile(exact, [0.05, 0.5, 0.95])]
        assert_allclose(below, [0.05, 0.5, 0.95], atol=0.05)


def test_a_long_noisy_culled_census_gives_back_its_parameters():
    counts = TRUTH.simulate(400, harvest=20, obs_cv=0.1, rng=1)
    options = {"dem_variance": 0.3, "harvest": 20, "fixed": {"theta": 1}}
    naive, aware = (lh.ThetaLogistic(counts, obs_cv=cv, **options).fit(reps=0) for cv in (0, 0.1))
    assert naive.params["r1"] > 0.55 and naive.params["env_variance"] > 0.02
    errors = (aware.params - [1, 0.4, 500, 0.01]) / aware.bse
    assert (errors.iloc[1:].abs() < 3).all() and aware.bse["r1"] < 0.07


@pytest.mark.parametrize(("step", "noise"), [(1, 0.05), (3, 0.08)])
def test_a_null_estimated_without_noise_is_simulated_with_some(step, noise):
    years = np.arange(0, 30, step)
    line = 500 * np.exp(0.02 * years + 0.1 * (-1.0) ** years)
    design = lh.ThetaLogistic(line, time=years, obs_cv=0.1, gaps="bridge")._design
    assert design.unit_root_fit.curve.env_variance == 0
    critical = np.quantile(regulation_ratios(design, 999, 0)[1], 0.95)
    # What a walk needs with this noise, that often looks like this line.
    batch = design.simulate(design.unit_root_fit.with_variance(noise**2), 999, 1).batch
    walk, free = design.estimator.fit_replicates(batch, Constraints(slope=0.0), Constraints())
    assert np.mean(walk.deviance - free.deviance > critical) < 0.08


def test_forecasts_are_of_the_true_population():
    spiked = COUNTS.mask(COUNTS.index == 29, 750)
    res = lh.ThetaLogistic(spiked, obs_cv=0.2, fixed={"theta": 1}).fit(reps=39, rng=0)
    true, counted = (res.get_forecast(1, census_error=flag) for flag in (False, True))
    added = np.log(counted.paths).var(axis=1) - np.log(true.paths).var(axis=1)
    assert added.iloc[0] == pytest.approx(np.log1p(0.04), rel=0.15)
    assert true.median.iloc[0] < 0.95 * res.get_forecast(1, initial=750).median.iloc[0]
    assert "true population" in true.notes[0]
    summary = lh.ThetaLogistic(COUNTS, obs_cv=0.5).fit(reps=0).summary()
    assert "CV 0.5" in str(summary) and "obs_cv is probably too large" in " ".join(
        str(summary).split()
    )


def test_sensitivity_refits_with_the_same_options_and_seed():
    counts = dataclasses.replace(TRUTH, r1=0.9).simulate(30, obs_cv=0.1, harvest=9, rng=0)
    exact, noisy = (
        lh.ThetaLogistic(counts, harvest=9, obs_cv=cv, fixed={"theta": 1}).fit(reps=39, rng=0)
        for cv in (0, 0.12)
    )
    table = exact.obs_error_sensitivity([0.12])
    assert table.loc[0.12, "pvalue"] == noisy.test_density_dependence().pvalue
    assert table.loc[0.12, "estimate"] == noisy.derived().loc["gamma", "estimate"]
    assert exact.test_density_dependence().pvalue <= 0.05 and 0 < table["critical_cv"].iloc[0] < 0.3
    assert any("obs_error_sensitivity()" in note for note in exact.notes)
