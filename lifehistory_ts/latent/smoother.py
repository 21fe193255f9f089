"""One set of parameters through statsmodels' Kalman filter and smoother, in standard units."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

from lifehistory_ts.latent.design import LatentDesign, LatentFit


class Moments(NamedTuple):
    """Of the true size, on the scale of the fit, in each year."""

    mean: np.ndarray
    variance: np.ndarray


def _view(fit: LatentFit) -> np.ndarray:
    """The weights of the state, which is newest first, in the deviation from the mean path."""
    loadings = fit.process.loadings
    return np.eye(len(fit.process.partial))[0] if loadings is None else loadings[::-1, 0].copy()


def _moments(fit: LatentFit, path: np.ndarray, state: np.ndarray, cov: np.ndarray) -> Moments:
    view, years = _view(fit), len(path)
    variance = np.einsum("i,ijt,j->t", view, cov, view)[:years]
    return Moments(path + view @ state[:, :years], np.maximum(variance, 0))


def _system(design: LatentDesign, fit: LatentFit, path: np.ndarray) -> KalmanSmoother:
    order, process = design.order, fit.process
    transition = np.eye(order, k=-1)
    transition[0] = process.coefs[:, 0]
    # tolerance=0: the filter never assumes that it has settled, which a gap would make untrue.
    system = KalmanSmoother(k_endog=1, k_states=order, k_posdef=1, tolerance=0)
    system.bind(design.series - path)
    system["design"], system["selection"] = _view(fit)[None], np.eye(order, 1)
    system["transition"], system["state_cov"] = transition, process.sigma2[None]
    system["obs_cov"] = (design.error_pattern * process.error)[None, None]
    system.initialize_known(np.zeros(order), process.stationary_covariance()[:, :, 0])
    return system


def loglike(design: LatentDesign, fit: LatentFit) -> float:
    """On the scale of the fit, for the years that it explains, each given all earlier counts."""
    by_year = _system(design, fit, design.mean_path(fit)[:, 0]).loglikeobs()
    return float(by_year[design.rows].sum() - len(design.rows) * np.log(design.unit))


def predicted(design: LatentDesign, fit: LatentFit) -> Moments:
    """Given the earlier counts."""
    path = design.mean_path(fit)[:, 0]
    found = _system(design, fit, path).filter()
    return _moments(fit, path, found.predicted_state, found.predicted_state_cov)


def smoothed(design: LatentDesign, fit: LatentFit) -> Moments:
    """Given all the counts."""
    path = design.mean_path(fit)[:, 0]
    found = _system(design, fit, path).smooth()
    return _moments(fit, path, found.smoothed_state, found.smoothed_state_cov)
