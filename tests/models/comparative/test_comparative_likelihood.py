"""The grid against dense normals and quadrature, and the hierarchy against scipy."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, linalg, optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tsa.arima_process import arma_acovf

from lifehistory_ts.models.comparative import estimation, inference, likelihood
from lifehistory_ts.models.comparative.likelihood import ERROR_SHARES, FRACTIONS, START_SCALES

YEARS = np.arange(24)
LOGS = np.random.default_rng(0).normal(0, 0.2, 24).cumsum() + 5 - 2 * 0.7**YEARS
LOGS[[1, 9, 10]] = np.nan
SEEN = ~np.isnan(LOGS)


def grid(life, trend=True, error=None):
    relative, peak = likelihood.grid_likelihood(
        [likelihood.LogSeries(LOGS, error, life)], trend=trend
    )
    with np.errstate(divide="ignore"):
        return (np.log(relative[0]) + peak).reshape(len(FRACTIONS), len(ERROR_SHARES), -1)


def contrasts(trend=True):
    return linalg.null_space(np.vander(YEARS[SEEN], 1 + trend).T).T @ np.eye(24)[SEEN]


def dense(covariance, trend=True):
    """The density of the contrasts at the best scale."""
    basis = contrasts(trend)
    values, covariance = basis @ np.nan_to_num(LOGS), basis @ covariance @ basis.T
    scale = values @ np.linalg.solve(covariance, values) / len(values)
    return stats.multivariate_normal(cov=scale * covariance).logpdf(values)


def life(maturity=1, survival=0.0, pathway="fecundity"):
    return likelihood.life_history(maturity, survival, ((pathway, 1.0),))


@pytest.mark.parametrize("trend", [True, False])
@pytest.mark.parametrize(
    "history", [(1, 0.0, "fecundity"), (3, 0.7, "fecundity"), (5, 0.8, "adult_survival")]
)
def test_each_series_likelihood_is_the_dense_normal_of_its_contrasts(history, trend):
    (maturity, survival, pathway), ours = history, grid(life(*history), trend)
    for j, k in [(1, 0), (5, 3), (12, 9), (20, 5), (30, 1)]:
        lags = np.zeros(maturity)
        lags[0] += survival
        lags[-1] += 1 - survival
        lags[-1 if pathway == "fecundity" else 0] -= FRACTIONS[j] * life(*history).strongest
        process = linalg.toeplitz(arma_acovf([1, *-lags], [1], 24, 1 - ERROR_SHARES[k]))
        expected = dense(process + ERROR_SHARES[k] * np.eye(24), trend)
        assert ours[j, k, 0] == pytest.approx(expected, abs=1e-8)


def test_a_strength_of_zero_is_a_random_walk_from_any_start():
    share = ERROR_SHARES[4]
    walk = dense((1 - share) * np.minimum.outer(YEARS, YEARS) + share * np.eye(24))
    np.testing.assert_allclose(grid(life())[0, 4], walk, atol=1e-4)


def test_a_displaced_start_is_the_integral_over_its_distance_and_the_scale():
    j, k, at = 11, 3, 3
    slope, share, basis = 1 - FRACTIONS[j] * life().strongest, ERROR_SHARES[k], contrasts()
    pushes = np.tril(slope ** np.subtract.outer(np.arange(25), np.arange(25)).clip(0))[1:]
    covariance = (1 - share) * pushes @ pushes.T + share * np.eye(24)
    normal = stats.multivariate_normal(cov=basis @ covariance @ basis.T)
    z, scales = np.linspace(-8, 8, 161), np.exp(np.linspace(-3.5, 0.5, 81))
    values, path = basis @ np.nan_to_num(LOGS), basis @ slope**YEARS * START_SCALES[at]
    n = len(values)
    density = normal.pdf(values / scales[:, None, None] - z[:, None] * path) / scales[:, None] ** n
    total = (density @ (z**4 * stats.norm.pdf(z) / 3)).sum() * 0.1 * 0.1
    to_maximum = n / 2 * (np.log(n / 2) - 1) - special.gammaln(n / 2)
    assert grid(life())[j, k, at] == pytest.approx(np.log(total) + to_maximum, abs=1e-6)


def test_a_known_error_averages_the_dense_normal_over_its_range_of_scales():
    j, k, error = 11, 3, np.where(SEEN, np.linspace(0.005, 0.02, 24), np.nan)
    slope, share, basis = 1 - FRACTIONS[j] * life().strongest, ERROR_SHARES[k], contrasts()
    mean = np.nanmean(error)
    covariance = linalg.toeplitz(arma_acovf([1, -slope], [1], 24, 1 - share))
    covariance = basis @ (covariance + np.diag(np.nan_to_num(share * error / mean))) @ basis.T
    values, n = basis @ np.nan_to_num(LOGS), len(basis)
    low, high = np.log(mean / np.sin(np.pi / 20 * np.array([k + 0.5, k - 0.5])) ** 2)
    total = integrate.fixed_quad(
        np.vectorize(lambda x: stats.multivariate_normal(cov=np.exp(x) * covariance).pdf(values)),
        low,
        high,
        n=20,
    )[0]
    to_maximum = n / 2 * (np.log(n / 2) - 1) - special.gammaln(n / 2)
    expected = np.log(total / (high - low)) + to_maximum
    assert grid(life(), error=error)[j, k, 0] == pytest.approx(expected, abs=1e-6)


@given(st.floats(-8, -0.4), st.floats(-5, 5))
def test_the_weights_keep_the_mean_and_the_spread_of_their_beta(log_mean, spread):
    weights, mean = (
        estimation.strength_weights(np.array([log_mean]), spread)[0, 0],
        np.exp(log_mean),
    )
    assert weights.min() > 0 and weights.sum() == pytest.approx(1, abs=1e-8)
    assert weights @ FRACTIONS == pytest.approx(mean, rel=1e-4)
    a = estimation.beta_shape(spread)
    variance = stats.beta(a, a * (1 - mean) / mean).var()
    assert weights @ (FRACTIONS - mean) ** 2 == pytest.approx(variance, rel=0.03, abs=0.004 * mean)


def test_the_derivatives_are_those_of_the_objective(res):
    model = res._fit.profile.hierarchy
    params = model.centre + np.random.default_rng(1).normal(0, 0.5, len(model.centre))
    point = model.at(params)
    slopes = approx_fprime(params, lambda x: model.at(x).objective, 1e-5, centered=True)
    np.testing.assert_allclose(point.gradient, slopes, atol=1e-6)
    curvature = approx_fprime(params, lambda x: model.at(x).gradient, 1e-5, centered=True)
    np.testing.assert_allclose(-point.information, curvature, atol=1e-5)


def test_scipy_finds_the_same_maximum_and_interval(res):
    profile = res._fit.profile
    model, best = profile.hierarchy, profile.best

    def maximum(*constraints):
        def loss(x):
            point = model.at(x)
            return -point.objective, -point.gradient

        options = {"method": "SLSQP", "constraints": constraints, "tol": 1e-10}
        starts = model.centre + np.random.default_rng(0).normal(0, 1, (5, len(model.centre)))
        searches = [optimize.minimize(loss, start, jac=True, **options) for start in starts]
        return model.at(min(searches, key=lambda search: search.fun).x)

    np.testing.assert_allclose(maximum().params, best.params, atol=0.01)
    upper, slopes = res.derived().loc["mu_D", "upper"], profile.log_mean(best.params)[1]
    end = maximum({"type": "eq", "fun": lambda x: np.exp(model.log_means(x)).mean() - upper})
    inflation = profile.variance(slopes) / (slopes @ np.linalg.solve(best.information, slopes))
    critical = stats.t(res.df_resid).ppf(0.975) ** 2
    assert inflation >= 1 - 1e-9
    assert 2 * (best.llf - end.llf) / inflation == pytest.approx(critical, rel=0.01)


def test_balanced_groups_have_statsmodels_clustered_variance():
    """With a normal likelihood the sandwich is that of least squares."""
    rng, groups = np.random.default_rng(0), np.arange(200) // 10
    y = 2 * rng.normal(size=20)[groups] + 2 * rng.normal(size=200)
    model = estimation.Hierarchy(None, np.ones((200, 1)), np.ones(200))
    point = estimation.Point(
        y.mean(keepdims=True), 0, 0, (y - y.mean())[:, None], 0, np.array([[200.0]])
    )
    profile = inference.Profile(model, point, groups)
    expected = sm.OLS(y, np.ones(200)).fit(cov_type="cluster", cov_kwds={"groups": groups})
    np.testing.assert_allclose(profile.covariance, expected.cov_params() * (1 + 1 / 200), rtol=1e-8)
    assert profile.df(np.ones(1)) == pytest.approx(19)
