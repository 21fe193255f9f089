"""Both filters and the smoother, against the multivariate normal written out in full."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.tools import numdiff
from statsmodels.tsa.arima_process import arma_acovf

import lifehistory_ts as lh
from lifehistory_ts.generators.ar_kernel import prewhiten
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.series import prediction
from lifehistory_ts.latent.series.likelihood import to_innovations
from lifehistory_ts.models.statespace.transforms import FreeLags

YEARS = np.arange(1981, 2011)
GAPS = [1982, 1990, 1991, 1992, 1993, 2009]
COEFS = [[0.7], [-0.4], [0.9, -0.5], [0.6, 0.1, 0.2]]


def census(gaps=()):
    counts = lh.ARGenerator([0.6], mean=5, sigma2=0.05, log=True).simulate(30, obs_cv=0.2, rng=1)
    return counts.set_axis(YEARS).drop(list(gaps))


def true_covariance(coefs, sigma2, length=30):
    return linalg.toeplitz(arma_acovf(np.r_[1, -np.array(coefs)], [1], length, sigma2))


def direct_loglike(counts, mean, coefs, sigma2, error):
    seen = counts.index.to_numpy() - YEARS[0]
    covariance = (true_covariance(coefs, sigma2) + np.eye(30) * error)[np.ix_(seen, seen)]
    return stats.multivariate_normal((mean + np.zeros(30))[seen], covariance).logpdf(np.log(counts))


@pytest.mark.parametrize("gaps", [(), GAPS])
@pytest.mark.parametrize("coefs", COEFS)
@pytest.mark.parametrize("error", [0.03, 0.0])
def test_loglike_is_the_multivariate_normal(gaps, coefs, error):
    counts = census(gaps)
    found = lh.StateSpaceAR(counts, maturity=len(coefs)).loglike(
        [5.1 * (1 - sum(coefs)), *coefs, 0.04, error]
    )
    assert found == pytest.approx(direct_loglike(counts, 5.1, coefs, 0.04, error), abs=1e-8)


def test_loglike_with_an_error_for_each_year():
    counts, error = census(GAPS), pd.Series(np.linspace(0, 0.1, 30), YEARS)
    model = lh.StateSpaceAR(counts, obs_variance=error)
    expected = direct_loglike(counts, 5, [0.7], 0.04, error.to_numpy())
    assert model.loglike([1.5, 0.7, 0.04, error[counts.index].mean()]) == pytest.approx(expected)


@pytest.mark.parametrize("with_year", [False, True])
def test_loglike_with_covariates_runs_the_recursion_through_gaps(with_year):
    counts, coefs, past = census(GAPS), [0.9, -0.3], 300
    snow = pd.Series(3 + np.sin(np.arange(30) / 2), YEARS, name="snow")
    exog = pd.concat([snow, pd.Series(YEARS, YEARS, name="t")], axis=1) if with_year else snow
    slope = 0.004 * with_year
    usual = snow[counts.index].mean()
    centered = snow.to_numpy() - usual
    persistence = centered[1:] @ centered[:-1] / (centered[1:] @ centered[1:])
    history = usual + np.r_[centered[0] * persistence ** np.arange(past, 0, -1), centered]
    mean = [0.0, 0.0]
    for year, value in zip(range(YEARS[0] - past, YEARS[-1] + 1), history, strict=True):
        mean.append(1.7 + 0.1 * value + slope * (year - 2000) + np.dot(coefs, mean[:-3:-1]))
    params = [1.7 - 2000 * slope, 0.1, *[slope] * with_year, *coefs, 0.04, 0.03]
    expected = direct_loglike(counts, np.array(mean[-30:]), coefs, 0.04, 0.03)
    assert lh.StateSpaceAR(counts, exog, maturity=2).loglike(params) == pytest.approx(expected)


def test_hold_back_conditions_on_the_first_counts():
    counts, params = census(), [1.5, 0.7, 0.04, 0.03]
    whole, first = (direct_loglike(part, 5, [0.7], 0.04, 0.03) for part in (counts, counts[:3]))
    assert lh.StateSpaceAR(counts, hold_back=3).loglike(params) == pytest.approx(whole - first)


@pytest.mark.parametrize("params", [[0, 1, 1, 1], [0, -1.2, 1, 1], [0, 0, -1, 2], [0, 0, 0, 0]])
def test_impossible_parameters_have_no_likelihood(params):
    assert lh.StateSpaceAR(census()).loglike(params) == -np.inf


def test_score_and_hessian_are_the_derivatives_of_the_multivariate_normal():
    counts, params = census(GAPS), np.array([2.0, 0.9, -0.3, 0.04, 0.03])
    model = lh.StateSpaceAR(counts, maturity=2)

    def direct(p):
        return direct_loglike(counts, p[0] / (1 - p[1] - p[2]), p[1:3], p[3], p[4])

    slope = numdiff.approx_fprime(params, direct, centered=True)
    np.testing.assert_allclose(model.score(params), slope, rtol=1e-5)
    np.testing.assert_allclose(model.hessian(params), numdiff.approx_hess3(params, direct), 1e-3)


angle_lists = st.lists(st.floats(0.3, 2.8), min_size=2, max_size=5)


@given(angle_lists, st.sampled_from([None, 0.02]), st.sampled_from([None, 2]), st.integers(0, 2))
def test_batch_likelihood_equals_statsmodels(unconstrained, obs_variance, hold_back, covariates):
    exog = pd.DataFrame({"snow": np.cos(YEARS), "t": YEARS}, YEARS).iloc[:, :covariates]
    options = {
        "maturity": len(unconstrained) - 1,
        "obs_variance": obs_variance,
        "hold_back": hold_back,
    }
    model = lh.StateSpaceAR(census(GAPS), exog if covariates else None, **options)
    design = model._design
    likelihood, at = likelihood_of(design, reml=False), (np.c_[unconstrained], np.zeros(1, int))
    params = design.to_params(likelihood.fit(*at).parameters)[0]
    batch = -likelihood(*at)[0] / 2 - model.nobs * np.log(design.unit)
    assert batch == pytest.approx(model.loglike(params), abs=1e-6)
    for position in range(1 + covariates):  # the mean path is at its best
        for step in (-1e-4, 1e-4):
            assert model.loglike(params + step * np.eye(len(params))[position]) < batch + 1e-7


@pytest.mark.parametrize("strength", [0.0, 0.3])
@pytest.mark.parametrize("unconstrained", [[1.5], [1.2, 2.0, 1.5]])
def test_likelihood_of_differences_is_their_multivariate_normal(strength, unconstrained):
    design = lh.StateSpaceAR(census(GAPS), maturity=len(unconstrained), free_start=False)._design
    likelihood, at = (
        likelihood_of(design, strength=strength),
        (np.c_[unconstrained], np.zeros(1, int)),
    )
    process = likelihood.fit(*at).parameters.process
    polynomial = np.r_[1, -process.coefs[:, 0]]
    if strength:
        covariance = true_covariance(process.coefs[:, 0], process.sigma2[0])
    else:  # a sum of stationary changes
        changes = true_covariance(-np.cumsum(polynomial)[1:-1], process.sigma2[0])
        covariance = changes.cumsum(axis=0).cumsum(axis=1)
    differ = np.diff(np.eye(30)[design.seen], axis=0)
    covariance = differ @ (covariance + process.error * np.eye(30)) @ differ.T
    expected = stats.multivariate_normal(cov=covariance).logpdf(np.diff(design.series[design.seen]))
    assert -likelihood(*at)[0] / 2 == pytest.approx(expected, abs=1e-3)


@given(angle_lists, st.floats(0.001, 0.9))
def test_restricted_angles_keep_their_strength_and_are_stationary(unconstrained, share):
    strength = np.array([share * 2 ** (len(unconstrained) - 1)])
    coefs = (
        FreeLags(len(unconstrained) - 1)
        .process(np.c_[unconstrained[1:]], None, strength)
        .coefs[:, 0]
    )
    assert 1 - coefs.sum() == pytest.approx(strength[0], rel=0.01)
    assert np.abs(np.roots(np.r_[1, -coefs])).max() < 1


@given(angle_lists)
def test_a_free_process_is_reached_under_its_own_strength(unconstrained):
    lags = FreeLags(len(unconstrained) - 1)
    free = lags.process(np.c_[unconstrained], None)
    again = lags.process(
        lags.with_strength(np.c_[unconstrained], free.strength), None, free.strength
    )
    np.testing.assert_allclose(again.partial, free.partial, atol=1e-8)


@pytest.mark.parametrize("coefs", COEFS)
def test_smoother_and_forecast_are_the_conditional_normal(coefs):
    counts = census(GAPS)
    model = lh.StateSpaceAR(counts, maturity=len(coefs))
    design, seen = model._design, counts.index - YEARS[0]
    fit = design.from_standard_params(
        model._to_standard_units([5 * (1 - sum(coefs)), *coefs, 0.04, 0.03])
    )
    truth = true_covariance(coefs, 0.04, 36)
    gain = truth[:, seen] @ np.linalg.inv(truth[np.ix_(seen, seen)] + 0.03 * np.eye(len(seen)))
    inputs = prediction.FilterInput(
        design.series, design.error_pattern, np.empty((0, 0)), ForecastMemory()
    )
    parts = (
        prediction.smoothed(design, fit),
        prediction.expected_future(design, fit, inputs, np.empty((6, 0)), None),
    )
    mean = design.center + design.unit * np.concatenate([part.mean for part in parts])
    variance = design.unit**2 * np.concatenate([part.variance for part in parts])
    np.testing.assert_allclose(mean, 5 + gain @ (np.log(counts) - 5))
    np.testing.assert_allclose(variance, np.diag(truth - gain @ truth[seen]))


def test_simulated_series_have_the_model_covariance_and_the_gaps():
    coefs, reps = COEFS[-1], 20_000
    design = lh.StateSpaceAR(census(GAPS), maturity=3)._design
    fit = design.from_standard_params(np.array([0, *coefs, 0.5, 1.0])).take(
        np.zeros(reps, dtype=int)
    )
    series = design.simulate(fit, design.noise(np.random.default_rng(0), reps), design.data)[0]
    expected = (true_covariance(coefs, 0.5) + np.eye(30))[np.ix_(design.seen, design.seen)]
    assert np.isnan(series[np.array(GAPS) - YEARS[0]]).all()
    five_standard_errors = 5 * expected.max() * np.sqrt(2 / reps)
    np.testing.assert_allclose(np.cov(series[design.seen]), expected, atol=five_standard_errors)


@given(st.integers(0, 1000), st.integers(1, 5), st.booleans())
def test_surprises_are_those_of_the_cholesky_factor(seed, order, has_ma):
    rng, years = np.random.default_rng(seed), 20
    ma = rng.uniform(-0.5, 0.5, (order - 1, 1)) if has_ma and order > 1 else None
    process = Process(rng.uniform(-0.7, 0.7, (order, 1)), np.ones(1), np.array([0.4]), ma)
    seen, pattern = rng.random(years) < 0.7, rng.choice([0.0, 1.0, 3.0], years)
    seen[rng.integers(years)], values = True, rng.normal(size=(years, 2, 1))
    polynomials = np.r_[1, -process.coefs[:, 0]], np.r_[1, [] if ma is None else ma[:, 0]]
    covariance = linalg.toeplitz(arma_acovf(*polynomials, years, process.sigma2[0]))
    factor = np.linalg.cholesky((covariance + np.diag(0.4 * pattern))[np.ix_(seen, seen)])
    expected = np.linalg.solve(factor / np.diag(factor), values[seen, :, 0])
    prewhiten(process.coefs, values[..., 0].copy(), values[..., 0])
    to_innovations(process, values, variance := np.empty((years, 1)), pattern, seen)
    np.testing.assert_allclose(values[seen, :, 0], expected, atol=1e-7)
    np.testing.assert_allclose(variance[seen, 0], np.diag(factor) ** 2, rtol=1e-7)
