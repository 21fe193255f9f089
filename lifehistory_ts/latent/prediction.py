"""The true population in the past and the future."""

from __future__ import annotations

import numpy as np
from scipy import special

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.latent import smoother
from lifehistory_ts.latent.design import LatentDesign, LatentFit

_SMOOTHED_FITS, _PATHS = 200, 5000
_BISECTIONS = 30


def smoothed_mixture(design: LatentDesign, fits: LatentFit) -> smoother.Moments:
    """The smoother's moments as (fits, years), for an evenly weighted sample of `fits`."""
    each = [smoother.smoothed(design, fits.take(np.array([i]))) for i in range(_SMOOTHED_FITS)]
    return smoother.Moments(np.array([m.mean for m in each]), np.array([m.variance for m in each]))


def mixture_quantile(mixture: smoother.Moments, probability: float) -> np.ndarray:
    """Each year's quantile of the equal mixture of normals."""
    sd = np.sqrt(np.maximum(mixture.variance, 1e-24))
    separate = mixture.mean + special.ndtri(probability) * sd
    low, high = separate.min(axis=0), separate.max(axis=0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = special.ndtr((middle - mixture.mean) / sd).mean(axis=0) < probability
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return (low + high) / 2


def _continue(
    design: LatentDesign, fit: LatentFit, future: np.ndarray, normal: np.ndarray
) -> np.ndarray:
    """The true sizes in the years of `future`, driven by (order + years, columns) `normal`."""
    order, theta, process, past = (
        design.order,
        design.to_theta(fit),
        fit.process,
        design.mean_path(fit),
    )
    last = design.filter(process, (design.series[:, None] - past)[:, None]).last
    values, vectors = np.linalg.eigh(last.covariance.T)
    root = (vectors * np.sqrt(np.maximum(values, 0))[:, None]) @ vectors.transpose(0, 2, 1)
    block = normal * np.sqrt(process.sigma2)
    block[:order] = last.mean[:, 0] + (root @ normal[:order].T[:, :, None])[:, :, 0].T
    path = np.vstack([past[-order:], theta[0] + future @ theta[design.effects]])
    for runs in (block, path):
        ar_kernel.recurse(process.coefs if len(process.signal) > 1 else process.coefs[:, 0], runs)
    return path[order:] + process.averaged(block[1:])


def expected_future(design: LatentDesign, fit: LatentFit, future: np.ndarray) -> smoother.Moments:
    """At one set of parameters. `future` holds the standardised covariates, one row a year."""
    size = design.order + len(future)
    # The process is linear, so the variance sums the squared responses to each unit shock.
    responses = _continue(design, fit, future, np.eye(size, design.order + 2, k=1))
    shocks = (responses[:, 1:] - responses[:, :1]) ** 2
    variance = shocks[:, :-1].sum(axis=1) + np.cumsum(shocks[:, -1])
    return smoother.Moments(responses[:, 0], variance)


def expected_counts(
    design: LatentDesign, fit: LatentFit, future: np.ndarray, census_error: bool
) -> np.ndarray:
    mean, variance = expected_future(design, fit, future)
    return design.as_counts(mean, variance + census_error * fit.process.error)


def future_paths(
    design: LatentDesign,
    fits: LatentFit,
    future: np.ndarray,
    census_error: bool,
    rng: np.random.Generator,
    count: int = _PATHS,
) -> np.ndarray:
    """Counts as (years, paths), with the `fits` taken in turn."""
    fits = fits.take(np.arange(count) % fits.linear.shape[1])
    paths = _continue(
        design, fits, future, rng.standard_normal((design.order + len(future), count))
    )
    if census_error:
        paths += np.sqrt(fits.process.error) * rng.standard_normal(paths.shape)
    return design.as_counts(paths)
