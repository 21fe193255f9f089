"""The tables against dense normals and quadrature, and the mixture against scipy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, optimize, signal, special, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tsa.arima_process import arma_acovf

from lifehistory_ts.models.comparative import likelihood, processes, search, strengths
from lifehistory_ts.models.comparative.mixture import Mixture
from lifehistory_ts.models.comparative.processes import ERROR_SHARES, FRACTIONS, MOMENTA, WALK_KINDS

YEARS = np.delete(np.arange(24), [1, 9, 10])
LOGS = np.random.default_rng(0).normal(0, 0.2, 24).cumsum()[YEARS] + 5 - 0.7**YEARS
IDENTITY = np.eye(len(YEARS))
STARTS = 1 + len(processes.START_SCALES)
FIRST_WALK = STARTS * len(FRACTIONS)


def lags(maturity=1, survival=None, pathway="fecundity"):
    return processes.lags_of(maturity, survival, ((pathway, 1.0),))


def schedule(life=(), trend=True, error=None, wandering=False):
    relative = None if error is None else tuple(error / error.mean())
    return likelihood.Schedule(tuple(YEARS.tolist()), relative, lags(*life), trend, wandering)


def table(error=None, **options):
    """The log-likelihoods, as (rows, momenta, error shares)."""
    mean_error = None if error is None else error.mean()
    series = likelihood.LogSeries(schedule(error=error, **options), LOGS, mean_error)
    relative, peak = likelihood.likelihood_tables([series], lambda done: None)
    return (np.log(relative[0].astype(float)) + peak).reshape(-1, len(MOMENTA), len(ERROR_SHARES))


def contrasts(trend=True):
    return linalg.null_space(np.vander(YEARS, 1 + trend).T).T


def dense(covariance, trend=True):
    """The density of the contrasts at the best scale."""
    basis = contrasts(trend)
    values, covariance = basis @ LOGS, basis @ covariance @ basis.T
    scale = values @ np.linalg.solve(covariance, values) / len(values)
    return stats.multivariate_normal(cov=scale * covariance).logpdf(values)


def to_best_scale(n):
    """What turns an integral over ln s^2 into the density at the best scale."""
    return n / 2 * (np.log(n / 2) - 1) - special.gammaln(n / 2)


def stationary(polynomial):
    return linalg.toeplitz(arma_acovf(polynomial, [1], 24))[np.ix_(YEARS, YEARS)]


def walk(momentum, window=(1,), times=1):
    """The covariance of a walk with autocorrelated steps, summed `times` and then filtered."""
    effects = signal.lfilter([1], [1, -momentum], np.eye(224), axis=0)
    for _ in range(times):
        effects = effects.cumsum(axis=0)
    effects = signal.lfilter(window, [1], effects, axis=0)[200 + YEARS]
    return effects @ effects.T


@pytest.mark.parametrize("trend", [True, False])
@pytest.mark.parametrize("life", [(), (1, 0.5), (3, 0.7), (5, 0.8, "adult_survival")])
def test_a_regulated_cell_is_the_dense_normal_of_the_contrasts(life, trend):
    ours = table(life=life, trend=trend)
    for j, m, k in [(1, 0, 0), (4, 4, 3), (7, 2, 6), (10, 1, 4)]:
        strength, momentum = FRACTIONS[j] * lags(*life).strongest, MOMENTA[m]
        polynomial = [1, -(1 - strength + momentum), momentum]
        if life:
            own = np.zeros(life[0])
            own[0] += life[1]
            own[-1] += 1 - life[1]
            own[0 if "adult_survival" in life else -1] -= strength
            polynomial = np.convolve([1, *-own], [1, -momentum])
        covariance = (1 - ERROR_SHARES[k]) * stationary(polynomial) + ERROR_SHARES[k] * IDENTITY
        assert ours[STARTS * j, m, k] == pytest.approx(dense(covariance, trend), abs=1e-5)


@pytest.mark.parametrize(("m", "k"), [(0, 1), (3, 4)])
def test_each_walk_is_the_dense_normal_of_the_contrasts(m, k):
    ours, share = table()[FIRST_WALK:, m, k], ERROR_SHARES[k]
    plain = (1 - share) * walk(MOMENTA[m]) + share * IDENTITY
    assert ours[0] == pytest.approx(dense(plain), abs=1e-3)
    wandering = plain + (1 - share) * processes.WANDER_SCALES[1] ** 2 * walk(0, times=2)
    assert ours[WALK_KINDS.index("wandering") + 1] == pytest.approx(dense(wandering), abs=1e-3)
    smoothed_error = np.maximum(2 - np.abs(np.subtract.outer(YEARS, YEARS)), 0)
    smoothed = (1 - share) * walk(MOMENTA[m], [1, 1]) + share * smoothed_error
    assert ours[WALK_KINDS.index("smoothed")] == pytest.approx(dense(smoothed), abs=1e-3)


def test_a_wandering_equilibrium_adds_an_integrated_walk():
    j, k, share = 8, 2, ERROR_SHARES[2]
    process = stationary([1, FRACTIONS[j] * lags().strongest - 1]) + 0.06**2 * walk(0, times=2)
    ours = table(wandering=True)[(STARTS + 3) * j + STARTS, 0, k]
    assert ours == pytest.approx(dense((1 - share) * process + share * IDENTITY), abs=1e-4)


def with_path(covariance, path):
    """The likelihood with z times `path` added, by quadrature over z and the scale."""
    basis = contrasts()
    values, n = basis @ LOGS, len(basis)
    normal = stats.multivariate_normal(cov=basis @ covariance @ basis.T)
    z, sds = np.linspace(-7, 7, 141), np.exp(np.linspace(-3.5, 0.5, 81))
    density = normal.pdf(values / sds[:, None, None] - np.outer(z, basis @ path))
    total = (density / sds[:, None] ** n @ (z**2 * stats.norm.pdf(z))).sum() * 0.1 * 0.1
    return total * np.exp(to_best_scale(n))


def test_a_distant_start_and_a_bend_are_integrals_over_their_size():
    j, k, share, ours = 7, 2, ERROR_SHARES[2], table()
    slope = 1 - FRACTIONS[j] * lags().strongest
    covariance = (1 - share) * stationary([1, -slope]) + share * IDENTITY
    expected = with_path(covariance, processes.START_SCALES[1] * slope**YEARS)
    assert ours[STARTS * j + 2, 0, k] == pytest.approx(np.log(expected), abs=1e-5)
    covariance = (1 - share) * walk(0) + share * IDENTITY
    bends = [processes.BEND_SCALES[1] * np.maximum(YEARS - 2.3 * t, 0) for t in range(1, 10)]
    expected = np.mean([with_path(covariance, bend) for bend in bends])
    assert ours[FIRST_WALK + 2, 0, k] == pytest.approx(np.log(expected), abs=1e-3)


def test_a_known_error_averages_the_dense_normal_over_the_scales_of_its_share():
    j, k, error = 7, 3, np.linspace(0.005, 0.02, len(YEARS))
    share, basis = ERROR_SHARES[k], contrasts()
    covariance = (1 - share) * stationary([1, FRACTIONS[j] * lags().strongest - 1])
    covariance = basis @ (covariance + np.diag(share * error / error.mean())) @ basis.T
    low, high = np.sin(np.pi / 14 * np.array([k - 0.5, k + 0.5])) ** 2
    shape = 6 / np.log(high / low) ** 2
    precision = stats.gamma(shape, scale=share / error.mean() / shape)

    def integrand(value):
        normal = stats.multivariate_normal(cov=covariance / value)
        return normal.pdf(basis @ LOGS) * precision.pdf(value)

    total = integrate.fixed_quad(np.vectorize(integrand), *precision.ppf([1e-12, 1 - 1e-12]), n=60)
    expected = np.log(total[0]) + to_best_scale(len(basis))
    assert table(error)[STARTS * j, 0, k] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("error", [None, np.linspace(1, 2, len(YEARS))])
@pytest.mark.parametrize("kind", ["plain", "bent", "wandering", "smoothed"])
def test_simulated_series_have_the_density_of_their_cell(kind, error):
    """Then the posterior probability of their cell, against a neighbour, has a known mean."""
    row, column, count = FIRST_WALK + WALK_KINDS.index(kind), 10, 500
    rows, columns = np.repeat([row, row + 1], count), np.repeat([column, column + 1], count)
    rng = np.random.default_rng(0)
    tables = likelihood.simulated_tables(schedule(error=error), rows, columns, rng)
    first, second = tables[:, row, column], tables[:, row + 1, column + 1]
    chances = first / (first + second)
    assert chances.mean() == pytest.approx(0.5, abs=3 * chances.std() / np.sqrt(2 * count))
    assert chances[:count].mean() > chances[count:].mean()


@given(st.floats(-3.7, -0.4), st.integers(0, 2))
def test_the_weights_keep_the_mean_and_the_spread_of_their_beta(log_mean, shape):
    weights = strengths.weights_by_log_mean()(log_mean)[shape]
    mean, a = np.exp(log_mean), strengths.SHAPES[shape]
    assert weights.min() > 0 and weights.sum() == pytest.approx(1, abs=1e-8) and a >= 1
    assert weights @ FRACTIONS == pytest.approx(mean, rel=1e-4)
    variance = stats.beta(a, a * (1 - mean) / mean).var()
    assert weights @ (FRACTIONS - mean) ** 2 == pytest.approx(variance, rel=0.03, abs=0.006 * mean)


@given(st.integers(0, 1000))
def test_the_mean_strength_with_walks_as_zero_is_log_linear_in_the_traits(seed):
    rng = np.random.default_rng(seed)
    traits = np.column_stack([np.ones(20), rng.uniform(5, 6, (20, 2))])
    mixture = Mixture(traits, rng.uniform(2, 4, 20))
    params = rng.normal(size=mixture.size)
    params[mixture.mean] = rng.uniform(-0.1, 0.03, 3)
    rows = mixture.weights(params).of_rows()
    means = rows[:, :FIRST_WALK] @ FRACTIONS.repeat(STARTS) * mixture.limits
    np.testing.assert_allclose(rows.sum(axis=1), 1)
    np.testing.assert_allclose(means, np.exp(traits @ mixture.coefs(params)), rtol=0.02)


@pytest.fixture(scope="module")
def objective(res):
    database = res.model._database
    return search.Objective(database.mixture, database.tables().relative.astype(float))


def test_the_gradient_is_that_of_the_objective(res, objective):
    params = np.random.default_rng(1).normal(0, 0.5, res.model._database.mixture.size)
    slopes = approx_fprime(params, lambda x: objective.at(x).objective, 1e-5, centered=True)
    np.testing.assert_allclose(objective.at(params).gradient, slopes, atol=1e-6)


def test_scipy_finds_the_same_maximum(res, objective):
    def loss(params):
        point = objective.at(params)
        return -point.objective, -point.gradient

    mixture = res.model._database.mixture
    starts = np.random.default_rng(0).normal(0, 0.2, (4, mixture.size))
    best = min((optimize.minimize(loss, x, jac=True) for x in starts), key=lambda found: found.fun)
    np.testing.assert_allclose(mixture.coefs(best.x), res.params_raw, atol=1e-3)
