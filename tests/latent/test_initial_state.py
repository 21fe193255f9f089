"""The likelihood that is integrated over drift and the start, against its definition."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, signal, special, stats
from statsmodels.tsa.arima_process import arma_acovf

import lifehistory_ts as lh
from lifehistory_ts.latent.initial_state import MeanDraws
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.sites.scheme import Scheme
from lifehistory_ts.models.statespace.transforms import FreeLags

SCALES, WEIGHTS = np.array([0, 0.3, 1, 3, 10, 100]), np.array([0.5, 0.2, 0.15, 0.1, 0.04, 0.01])
YEARS, FIRST = 24, np.zeros(1, dtype=int)


def recovery(seed):
    rng = np.random.default_rng(seed)
    logs = 5 - rng.uniform(0, 2) * 0.8 ** np.arange(YEARS) + rng.normal(0, 0.15, YEARS)
    logs[[7, 8, 15]] = np.nan
    return logs


def dense(logs, coefs, sigma2, error):
    """Each component's log density of the differences between counts, and its mean of v."""
    order, seen, polynomial = len(coefs), ~np.isnan(logs), np.r_[1, -coefs]
    starts = [signal.lfilter([1], polynomial, np.arange(YEARS) > 0)]
    for year in range(1, order):
        path = list(np.eye(order)[year])
        while len(path) < YEARS:
            path.append(coefs @ path[: -order - 1 : -1])
        starts.append(path)
    differ = np.diff(np.eye(YEARS)[seen], axis=0)
    U, y = differ @ np.transpose(starts), np.diff(logs[seen])
    plain = linalg.toeplitz(arma_acovf(polynomial, [1], YEARS, sigma2)) + error * np.eye(YEARS)
    densities, steps = [], []
    for variance in SCALES**2 * (sigma2 + error):
        cov = differ @ plain @ differ.T + variance * U @ U.T
        densities.append(stats.multivariate_normal(cov=cov).logpdf(y))
        steps.append(variance * U[:, 0] @ np.linalg.solve(cov, y))
    return np.log(WEIGHTS) + densities, np.array(steps)


@given(st.integers(0, 1000), st.lists(st.floats(0.3, 2.8), min_size=2, max_size=4))
def test_it_is_the_mixture_of_multivariate_normals(seed, unconstrained):
    logs = recovery(seed)
    model = lh.StateSpaceAR(np.exp(logs), maturity=len(unconstrained) - 1, obs_variance=0.01)
    design = model._layout.designs.reml
    likelihood = likelihood_of(design)
    fit, _, presence = likelihood.fit(np.c_[unconstrained], FIRST)
    process = fit.process
    joint, steps = dense(design.series, process.coefs[:, 0], process.sigma2[0], process.error[0])
    assert -likelihood(np.c_[unconstrained], FIRST)[0] / 2 == pytest.approx(
        special.logsumexp(joint)
    )
    assert fit.linear[-1, 0] == pytest.approx(special.softmax(joint) @ steps, rel=1e-8, abs=1e-8)
    assert presence[-1, 0] == pytest.approx(1 - special.softmax(joint)[0])


@given(st.integers(0, 1000), st.lists(st.floats(0.3, 2.8), min_size=2, max_size=4))
def test_the_two_kernels_agree_on_one_series(seed, unconstrained):
    counts, order = np.exp(recovery(seed)), len(unconstrained) - 1
    design = lh.StateSpaceAR(counts, maturity=order)._layout.designs.reml
    scheme = Scheme(
        counts=counts[:, None],
        covariates=np.empty((YEARS, 0, 1)),
        transform=FreeLags(order),
        whole_counts=False,
        known_variance=None,
        equal_variances=True,
    )
    filtered, banded = likelihood_of(design), likelihood_of(scheme)
    expected = filtered(np.c_[unconstrained], FIRST) + 2 * filtered.size * np.log(design.unit)
    assert banded(np.c_[unconstrained], FIRST) == pytest.approx(expected, abs=1e-6)


def test_draws_of_the_start_have_its_posterior_moments():
    design = lh.StateSpaceAR(np.exp(recovery(3)), obs_variance=0.01)._layout.designs.reml
    likelihood, unconstrained, count = likelihood_of(design), np.c_[[0.8, 1.5]], 20_000
    mean, std_err, _ = likelihood.fit(unconstrained, FIRST)
    draws = MeanDraws.sample(np.random.default_rng(0), design.mean.size, count, df=20)
    fits = likelihood.fit(np.tile(unconstrained, count), np.zeros(count, int), draws).parameters
    levels = design.equilibrium(fits)
    assert levels.mean() == pytest.approx(design.equilibrium(mean)[0], abs=4 * std_err[0] / 141)
    assert levels.std() == pytest.approx(std_err[0], rel=0.03)


def test_the_likelihood_is_continuous_at_the_unit_root():
    design = lh.StateSpaceAR(np.exp(recovery(0)))._layout.designs.reml
    at_zero, nearby = (likelihood_of(design, strength=mu)(np.c_[[1.5]], FIRST) for mu in (0, 1e-4))
    assert nearby == pytest.approx(at_zero, abs=0.02)
