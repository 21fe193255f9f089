"""The likelihood of many series at once, with the mean path and the scale profiled out."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.innovations import to_surprises
from lifehistory_ts.latent.process import Process

_BATCH = 6000  # large enough to hide the cost of each numpy call, and small enough for the cache
_MOST_VALUES = 5_000_000  # in a batch, which a long series shortens


@dataclass(frozen=True)
class Profile:
    """The generalised least-squares fit of the mean path, given each column's process."""

    deviance: np.ndarray  # -2 log-likelihood in standard units; inf where it cannot be computed
    process: Process  # up to `scale`
    scale: np.ndarray
    factor: np.ndarray  # Cholesky factor of the weighted cross-products, with the series last

    def fit(self, scale: np.ndarray | None = None, normal: np.ndarray | None = None) -> LatentFit:
        """The best parameters; or, with standard `normal` draws, a sample around them."""
        scale = self.scale if scale is None else scale
        right = self.factor[-1, :-1] + (0 if normal is None else np.sqrt(scale) * normal)
        return LatentFit(self.process.scaled(scale), batch_algebra.solve_upper(self.factor, right))

    def std_err(self, weights: np.ndarray) -> np.ndarray:
        """That of a contrast of the linear coefficients, given the process."""
        return np.sqrt(self.scale * (batch_algebra.solve_lower(self.factor, weights) ** 2).sum(0))


class Likelihood:
    """The likelihood of each column of `series`, as a function of the design's coordinates.

    With `differences` it is that of the differences between all the counts, which does not involve
    the mean and so stays finite at mu_D = 0. `strength` fixes mu_D: one value, or one a series.
    """

    def __init__(
        self,
        design: LatentDesign,
        series: np.ndarray,
        *,
        differences: bool,
        strength: float | np.ndarray | None = None,
        advance: Callable[[int], object] = lambda steps: None,
    ) -> None:
        self.design, self.count, self._advance = design, series.shape[1], advance
        # Centred where the mean does not matter, as runs near a unit root start far from theirs.
        centered = series - np.nanmean(series, axis=0) if differences else series
        self.series = np.ascontiguousarray(np.nan_to_num(centered))
        self.strength = None if strength is None else np.broadcast_to(strength, self.count)
        rows = np.flatnonzero(design.seen) if differences else design.rows
        self._left_out = np.setdiff1d(np.arange(design.length), rows)
        # A drift that was merely fitted would take up much of a walk's own noise.
        removed = design.linear_size if design.free_start else design.fixed_columns.shape[1]
        self._removed = removed if differences else 0
        self.size = len(rows) - self._removed

    def __call__(self, angles: np.ndarray, owners: np.ndarray) -> np.ndarray:
        """The deviance at each column of `angles`, for the series that `owners` names."""
        self._advance(1)
        size = min(_BATCH, _MOST_VALUES // (self.design.length * self.design.linear_size))
        batches = [slice(start, start + size) for start in range(0, len(owners), size)]
        return np.concatenate([self.profile(angles[:, b], owners[b]).deviance for b in batches])

    def process(self, angles: np.ndarray, owners: np.ndarray) -> Process:
        strength = None if self.strength is None else self.strength[owners]
        return self.design.coordinates.process(angles, self.design.known_error, strength)

    def profile(self, angles: np.ndarray, owners: np.ndarray | None = None) -> Profile:
        owners = np.arange(self.count) if owners is None else owners
        design, process = self.design, self.process(angles, owners)
        with np.errstate(all="ignore"):
            # One block, which the allocator then keeps for the next batch.
            block = np.empty((design.linear_size + 2, design.length, len(owners)))
            values, variance = block[:-1].swapaxes(0, 1), block[-1]
            values[:, :-1] = design.regressors(process)
            self.series.take(owners, axis=1, out=values[:, -1], mode="clip")
            to_surprises(process, values, variance, design.error_pattern, design.seen)
            values[self._left_out], variance[self._left_out] = 0.0, 1.0
            deviance = batch_algebra.sum_of_logs(variance)
            weights = np.reciprocal(variance, out=variance)
            products = np.empty((values.shape[1], *values.shape[1:]))
            for i in range(len(products)):
                for j in range(i + 1):
                    products[i, j] = np.einsum("tr,tr,tr->r", values[:, i], values[:, j], weights)
            factor = batch_algebra.cholesky(products)
            squares = factor[-1, -1] ** 2
            scale = squares / self.size if design.known_error is None else np.ones(len(owners))
            deviance += squares / scale + self.size * np.log(2 * np.pi * scale)
            for removed in range(self._removed):
                deviance += 2 * np.log(factor[removed, removed])
        return Profile(np.where(np.isfinite(deviance), deviance, np.inf), process, scale, factor)
