"""The covariance of estimates. A fixed parameter gets 0, and an undefined one NaN."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def from_bootstrap(params: np.ndarray, draws: np.ndarray) -> np.ndarray:
    defined = np.isfinite(params) & (np.isfinite(draws).sum(axis=0) > 1)
    draws = draws[np.isfinite(draws[:, defined]).all(axis=1)][:, defined]
    covariance = np.full((len(defined),) * 2, np.nan)
    if len(draws) > 1 and defined.any():
        # Shifted, so that a fixed parameter gets exactly 0.
        covariance[np.ix_(defined, defined)] = np.cov(draws - draws[0], rowvar=False)
    return covariance


def from_hessian(
    maximum: np.ndarray, hessian: Callable[[np.ndarray], np.ndarray], free: np.ndarray
) -> np.ndarray:
    covariance = np.zeros((len(free),) * 2)
    block = np.ix_(free, free)
    covariance[block] = np.nan
    if np.isfinite(maximum).all():
        information = -hessian(maximum)[block]
        if np.isfinite(information).all() and (np.diag(information) > 0).all():
            size = np.sqrt(np.diag(information))  # parameters differ by many powers of ten
            scaled = information / size / size[:, None]
            if np.linalg.eigvalsh(scaled)[0] > 1e-14:
                covariance[block] = np.linalg.inv(scaled) / size / size[:, None]
    return covariance
