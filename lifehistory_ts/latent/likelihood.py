"""The likelihood of many series at once, by the Kalman filter's prediction-error decomposition."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.latent.design import LatentDesign, LatentFit
from lifehistory_ts.latent.innovations import to_surprises
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.protocols import Advance, Effort, Fitted, no_progress
from lifehistory_ts.latent.start import MeanDraws, MeanPosterior

_BATCH = 4000  # large enough to hide the cost of each numpy call, and small enough for the cache
_MOST_VALUES = 5_000_000  # in a batch, which a long series shortens
_STARTS_PER_LAG, _MOST_STARTS = 40, 200


class SeriesLikelihood:
    """A `Likelihood` of each column of `series`, with the mean and any free scale removed.

    With `reml` it explains every count, and the mean is integrated out as `MeanDesign` says.
    Otherwise it explains the design's `rows`, at the best mean.
    """

    is_linearised = False

    def __init__(
        self,
        design: LatentDesign,
        series: np.ndarray,
        *,
        reml: bool,
        strength: float | np.ndarray | None = None,
        advance: Advance = no_progress,
    ) -> None:
        self.design, self.count, self._advance, self._reml = design, series.shape[1], advance, reml
        # Centred, as runs near a unit root lie far from their mean.
        self.data, self._centres = series, np.nanmean(series, axis=0)
        self._centred = np.ascontiguousarray(np.nan_to_num(series - self._centres))
        self.strength = None if strength is None else np.broadcast_to(strength, self.count)
        self.dimensions = design.coordinates.size - (strength is not None)
        rows = np.flatnonzero(design.seen) if reml else design.rows
        self._left_out = np.setdiff1d(np.arange(design.length), rows)
        self.size = len(rows) - design.mean.prior(reml=reml).free
        starts = min(_STARTS_PER_LAG * max(design.coordinates.size - 1, 1), _MOST_STARTS)
        # The full likelihood's lesser maxima are reported too, and so need more descents.
        descents = starts // 4 if reml else starts
        chains = 1000 if design.order == 1 else 500
        self.effort = Effort(2e-3, 1e-8, spread=starts, descents=descents, chains=chains)

    def __call__(self, angles: np.ndarray, owners: np.ndarray) -> np.ndarray:
        self._advance(1)
        size = min(_BATCH, _MOST_VALUES // (self.design.length * self.design.mean.size))
        deviance = np.empty(len(owners))
        for first in range(0, len(owners), size):
            batch = slice(first, first + size)
            process = self.process(angles[:, batch], owners[batch])
            log_det, mean = self._filtered(process, owners[batch])
            deviance[batch] = log_det + mean.deviance
        return np.where(np.isfinite(deviance), deviance, np.inf)

    def process(self, angles: np.ndarray, owners: np.ndarray) -> Process:
        strength = None if self.strength is None else self.strength[owners]
        return self.design.coordinates.process(angles, self.design.known_error, strength)

    def _filtered(
        self, process: Process, owners: np.ndarray, draws: MeanDraws | None = None
    ) -> tuple[np.ndarray, MeanPosterior]:
        """ln|V|, and the regression of the series' innovations on those of the regressors."""
        design, size = self.design, self.design.mean.size + 1
        with np.errstate(all="ignore"):
            # One block, which the allocator then keeps for the next batch.
            block = np.empty((size + 2, design.length, len(owners)))
            values, variance, weighted = block[:size], block[-2], block[-1]
            design.mean.prewhitened(process, values[:-1])
            self._centred.take(owners, axis=1, out=weighted, mode="clip")
            ar_kernel.prewhiten(process.coefs, weighted, values[-1])
            to_surprises(
                process, values.swapaxes(0, 1), variance, design.error_pattern, design.seen
            )
            values[:, self._left_out], variance[self._left_out] = 0.0, 1.0
            log_det = batch_algebra.sum_of_logs(variance)
            weights = np.reciprocal(variance, out=variance)
            products = np.empty((size, size, len(owners)))
            for i, row in enumerate(values):
                np.multiply(row, weights, out=weighted)
                np.einsum("tr,jtr->jr", weighted, values[: i + 1], out=products[i, : i + 1])
            return log_det, MeanPosterior(
                products,
                design.mean.prior(reml=self._reml, draws=draws),
                process.sigma2 + process.error,
                design.length - len(self._left_out),
                free_scale=design.known_error is None,
            )

    def fit(self, angles: np.ndarray, owners: np.ndarray, draws: MeanDraws | None = None) -> Fitted:
        process = self.process(angles, owners)
        mean = self._filtered(process, owners, draws)[1]
        with np.errstate(all="ignore"):
            scale, linear = mean.estimate(draws)
            linear[0] += self._centres[owners]
            std_err = self.design.unit * np.sqrt(
                mean.variance(self.design.equilibrium_weights(process))
            )
            return Fitted(LatentFit(process.scaled(scale), linear), std_err, mean.presence())

    def released(self) -> SeriesLikelihood:
        return SeriesLikelihood(self.design, self.data, reml=self._reml, advance=self._advance)

    def candidates(self, also: np.ndarray | None = None) -> list[np.ndarray]:
        design = self.design
        groups = design.coordinates.candidates(self._centred, design.seen, self.strength is None)
        return groups if also is None else [*groups, also[:, None]]

    def linearise(self, angles: np.ndarray | None) -> None:
        """The filter is exact."""

    def refined(self, ends: np.ndarray) -> None:
        return None

    @property
    def boundaries(self) -> dict[str, float]:
        return self.design.coordinates.boundaries(self.design.known_error)

    def pure_error(self) -> np.ndarray:
        return np.append(np.full(self.dimensions - 1, np.pi / 2), 0.0)[:, None]
