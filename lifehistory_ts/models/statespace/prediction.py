"""The true population in the past and the future, over all parameters that the counts allow.

Bootstrap estimates would not do here. They repeat the estimate's bias towards strong regulation,
and when a variance is estimated at 0 they leave out that it may well be larger.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.models.statespace import kalman
from lifehistory_ts.models.statespace.design import Fit, StateSpaceDesign
from lifehistory_ts.models.statespace.likelihood import Likelihood, run_filter
from lifehistory_ts.models.statespace.search import spread_of_starts

_CANDIDATES, _CHAINS = 2000, 400
_STEPS_PER_ANGLE = 20
_PATHS_PER_CHAIN = 10
_BISECTIONS = 30


def plausible_fits(design: StateSpaceDesign, modes: np.ndarray, rng: np.random.Generator) -> Fit:
    """Parameters drawn in proportion to the likelihood of the differences between counts.

    They are the ends of Metropolis chains, flat in the angles. `modes` holds the modes' angles.
    """
    likelihood = Likelihood(design, design.series[:, None], differences=True)
    candidates = np.hstack([modes, spread_of_starts(design.order, _CANDIDATES)])
    deviance = likelihood(candidates, np.zeros(candidates.shape[1], dtype=int))
    # The modes only give the chains a foothold; they must not outweigh the even spread.
    deviance[: modes.shape[1]] = np.maximum(
        deviance[: modes.shape[1]], deviance[modes.shape[1] :].min()
    )
    weights = np.exp((deviance.min() - deviance) / 2)
    angles = candidates[:, rng.choice(len(weights), _CHAINS, p=weights / weights.sum())]
    owners = np.zeros(_CHAINS, dtype=int)
    deviance = likelihood(angles, owners)
    for _ in range(_STEPS_PER_ANGLE * len(angles)):
        sizes = 10 ** rng.uniform(-1.5, 0, _CHAINS)  # some step suits each ridge and each mode
        proposed = angles + sizes * rng.standard_normal(angles.shape)
        found = likelihood(proposed, owners)
        taken = found < deviance + 2 * rng.standard_exponential(_CHAINS)
        angles[:, taken], deviance[taken] = proposed[:, taken], found[taken]
    profile = likelihood.profile(angles, owners)
    scale = profile.scale
    if design.known_error is None:
        scale = scale * likelihood.size / rng.chisquare(likelihood.size, _CHAINS)
    return profile.fit(scale, rng.standard_normal((len(profile.factor) - 1, _CHAINS)))


def smoothed_mixture(design: StateSpaceDesign, fits: Fit) -> kalman.Moments:
    """The smoother's moments as (fits, years)."""
    each = [kalman.smoothed(design, fits.take(np.array([i]))) for i in range(fits.linear.shape[1])]
    return kalman.Moments(np.array([m.mean for m in each]), np.array([m.variance for m in each]))


def mixture_quantile(mixture: kalman.Moments, probability: float) -> np.ndarray:
    """Each year's quantile of the equal mixture of normals."""
    sd = np.sqrt(np.maximum(mixture.variance, 1e-24))
    separate = mixture.mean + special.ndtri(probability) * sd
    low, high = separate.min(axis=0), separate.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = special.ndtr((middle - mixture.mean) / sd).mean(axis=0) < probability
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low + high) / 2


def _last_years(design: StateSpaceDesign, fit: Fit) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the last `order` true sizes, and a root (columns first) of their covariance."""
    path = design.mean_path(fit)
    filtered = run_filter(design, fit.process, (design.series[:, None] - path)[:, None])
    values, vectors = np.linalg.eigh(filtered.covariance.T)
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.transpose(0, 2, 1)
    return path[-design.order :] + filtered.state[:, 0], root


def _continue(
    design: StateSpaceDesign, fit: Fit, future: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """The true sizes in the years of `future`, driven by (order + years, columns) `normal`."""
    order, theta = design.order, design.to_theta(fit)
    mean, root = _last_years(design, fit)
    block = normal * np.sqrt(fit.process.sigma2)
    block[:order] = mean + (root @ normal[:order].T[:, :, None])[:, :, 0].T
    block[order:] += theta[0] + future @ theta[design.effects]
    coefs = fit.process.coefs
    ar_kernel.recurse(coefs if coefs.shape[1] > 1 else coefs[:, 0], block)
    return block[order:]


def expected_future(design: StateSpaceDesign, fit: Fit, future: np.ndarray) -> kalman.Moments:
    """At one set of parameters. `future` holds the standardised covariates, one row a year."""
    size = design.order + len(future)
    # The process is linear, so the variance sums the squared responses to each unit shock.
    responses = _continue(design, fit, future, np.eye(size, design.order + 2, k=1))
    shocks = (responses[:, 1:] - responses[:, :1]) ** 2
    return kalman.Moments(responses[:, 0], shocks[:, :-1].sum(axis=1) + np.cumsum(shocks[:, -1]))


def future_paths(
    design: StateSpaceDesign, fits: Fit, future: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """(years, paths), several for each of `fits`."""
    columns = np.repeat(np.arange(fits.linear.shape[1]), _PATHS_PER_CHAIN)
    normal = rng.standard_normal((design.order + len(future), len(columns)))
    return _continue(design, fits.take(columns), future, normal)
