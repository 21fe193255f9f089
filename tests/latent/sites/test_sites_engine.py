"""The banded solution against the multivariate normal written out in full."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats
from statsmodels.tsa.arima_process import arma_acovf

from lifehistory_ts.latent.initial_state import MeanPrior, Term
from lifehistory_ts.latent.likelihood_ratio import signed_roots
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.sites import filtering, moments, prediction
from lifehistory_ts.latent.sites.gaussian import Dynamics, SitesGLS
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters, poisson_quantile
from lifehistory_ts.models.statespace.transforms import FreeLags


def scheme_of(counts, order=1, *, poisson=False):
    return Scheme(
        counts=counts,
        covariates=np.empty((len(counts), 0, 1)),
        transform=FreeLags(order),
        whole_counts=poisson,
        known_variance=None,
        equal_variances=False,
        initial_state=Term.ABSENT,
    )


def example(seed, order, sites, years=9):
    rng = np.random.default_rng(seed)
    process = Process(rng.uniform(-0.8, 0.9, (order, 1)), *rng.uniform(0.1, 1, (2, 1)))
    synchrony = rng.uniform(0, 1, 1) * (sites > 1)
    dynamics = Dynamics(process, synchrony, rng.uniform(0.3, 3, (sites, 1)))
    seen = rng.random((years, sites)) < 0.75
    seen[rng.integers(years, size=sites), range(sites)] = seen[:3, 0] = True
    acovf = arma_acovf([1, *-process.coefs[:, 0]], [1], years, process.sigma2[0])
    sd = np.sqrt(dynamics.scales[:, 0])
    between = np.outer(sd, sd) * (synchrony + (1 - synchrony) * np.eye(sites))
    return rng, dynamics, seen, np.kron(linalg.toeplitz(acovf), between)


@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 4), st.booleans())
def test_the_solution_is_generalised_least_squares(seed, order, sites, free):
    rng, dynamics, seen, prior = example(seed, order, sites)
    errors, values = rng.uniform(0.01, 1, seen.shape), rng.normal(size=seen.shape)
    regressors = rng.normal(size=(len(seen), int(free), sites, 1))
    if free and seed % 2:  # each site has a random slope
        dynamics = dataclasses.replace(dynamics, trend_variance=np.array([0.07]))
        years = np.arange(len(seen)) - (len(seen) - 1) / 2
        trends = 0.07 * np.kron(np.outer(years, years), np.eye(sites))
    else:
        trends = 0 * prior
    prior = prior + trends
    solution = SitesGLS(
        dynamics,
        (seen / errors)[..., None],
        values[..., None],
        regressors,
        free_levels=free,
        prior=MeanPrior.of([(Term.FREE, int(free))]),
    )
    rows, y = seen.ravel(), values[seen]
    inverse = np.linalg.inv(prior[rows][:, rows] + np.diag(errors[seen]))
    design = np.empty((seen.size, 0))
    if free:
        design = np.column_stack([np.tile(np.eye(sites), (len(seen), 1)), regressors.ravel()])
    information = design[rows].T @ inverse @ design[rows]
    mean = design @ np.linalg.solve(information, design[rows].T @ inverse @ y)
    rest = y - mean[rows]
    log_det = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
    constant = (len(y) - design.shape[1]) * np.log(2 * np.pi)
    assert solution.deviance[0] == pytest.approx(
        log_det + rest @ inverse @ rest + constant, abs=1e-7
    )
    found = solution.smoothed()
    np.testing.assert_allclose(
        found.sizes.ravel(), mean + prior[:, rows] @ inverse @ rest, atol=1e-7
    )
    if free:
        np.testing.assert_allclose(
            found.mean.ravel(), mean + trends[:, rows] @ inverse @ rest, atol=1e-7
        )
    else:
        variance = np.diag(prior - prior[:, rows] @ inverse @ prior[rows])
        np.testing.assert_allclose(solution.variance().ravel(), variance, atol=1e-7)


def test_histories_and_predictions_have_the_exact_moments():
    rng, dynamics, seen, prior = example(1, 2, 3)
    logs = np.where(seen, rng.normal(size=seen.shape), np.nan)
    scheme, fit = (
        scheme_of(np.exp(logs), 2),
        SiteParameters(dynamics, np.zeros((3, 1)), np.empty((0, 1))),
    )
    errors = np.tile(dynamics.process.error * dynamics.scales[:, 0], len(seen))

    def conditional(rows):
        gain = prior[:, rows] @ np.linalg.inv((prior + np.diag(errors))[rows][:, rows])
        return gain @ logs.ravel()[rows], np.diag(prior - gain @ prior[rows])

    mean, variance = conditional(seen.ravel())
    draws = prediction.histories(scheme, fit, rng).logs.reshape(seen.size, -1)
    np.testing.assert_allclose(draws.mean(axis=1), mean, atol=1e-7)
    np.testing.assert_allclose(draws.var(axis=1), variance, rtol=0.25)  # 4 standard errors
    exact = conditional((seen & (np.arange(9) < 6)[:, None]).ravel())
    for found, expected in zip(filtering.predicted(scheme, fit), exact, strict=True):
        np.testing.assert_allclose(found[6], expected[18:21], atol=1e-7)


def test_poisson_quantiles_are_scipys():
    rng = np.random.default_rng(0)
    means, normal = 10 ** rng.uniform(-3, 4, 4000), rng.standard_normal(4000)
    excess = poisson_quantile(means, normal) - stats.poisson.ppf(stats.norm.cdf(normal), means)
    assert not excess[means < 30].any()
    assert np.abs(excess).max() <= 1 and np.mean(excess != 0) < 0.005


def test_site_variances_are_found_when_they_differ_and_pooled_when_they_do_not():
    rng = np.random.default_rng(0)
    walks, sd = rng.normal(0, 0.1, (30, 12, 200)).cumsum(axis=0), np.geomspace(0.5, 2, 12)
    for poisson in (False, True):

        def log_scales(logs, poisson=poisson):
            counts = rng.poisson(2000 * np.exp(logs)).astype(float) if poisson else np.exp(logs)
            return np.log(
                moments.describe(scheme_of(counts[..., 0], poisson=poisson), counts).scales
            )

        assert log_scales(walks).std() < 0.1
        slope = np.polyfit(np.log(sd**2), log_scales(walks * sd[:, None]).mean(axis=1), 1)[0]
        assert 0.65 < slope < 1.05


def test_the_statistic_ignores_levels_units_order_and_a_shared_trend():
    rng = np.random.default_rng(0)
    logs = rng.normal(0, 0.2, (15, 5, 8))
    logs[1:] += 0.8 * logs[:-1]
    scheme = scheme_of(np.exp(logs[..., 0])).for_testing()
    roots = signed_roots(scheme, np.exp(logs), 0.0).roots
    assert roots.max() > 1
    moved = 3 * logs[:, ::-1] + rng.normal(0, 3, (5, 1))
    np.testing.assert_allclose(signed_roots(scheme, np.exp(moved), 0.0).roots, roots, atol=0.02)
    falling = logs - 0.05 * np.arange(15)[:, None, None]  # only the sites' weights notice
    np.testing.assert_allclose(signed_roots(scheme, np.exp(falling), 0.0).roots, roots, atol=0.15)
