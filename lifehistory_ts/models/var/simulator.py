"""Simulate and refit: series from resampled residual vectors, with the data's gaps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.inference.composite import proportional_runs
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.estimator import BatchFit, fit_batch

Reader = Callable[[BatchFit], np.ndarray]

_BATCH_VALUES = 200_000  # enough to make numpy's cost per call small
_SMALLEST_BATCH = 100
_MOST_VALUES = 20_000_000  # of regressors in a batch, which a very long series shortens


def batch_size(years: int, classes: int, width: int) -> int:
    usual = max(_BATCH_VALUES // (years * classes), _SMALLEST_BATCH)
    return max(min(usual, _MOST_VALUES // (years * width)), 1)


class Process(NamedTuple):
    """What a simulation runs, in standard coordinates."""

    matrix: np.ndarray
    forcing: np.ndarray  # (years, classes): the intercept plus the covariates' effect
    residuals: np.ndarray
    start: np.ndarray
    observe: Callable[[np.ndarray], np.ndarray] = np.asarray  # for a run in other coordinates


def process_at(design: VARDesign, theta: np.ndarray, *, unbiased_noise: bool) -> Process:
    """The process that starts from the first observation and resamples the raw residuals."""
    forcing = theta[0] + design.drivers @ theta[design.effects]
    inflation = np.sqrt(design.nobs / design.df_resid) if unbiased_noise else 1.0
    start = design.series[design.used[0]]
    return Process(design.matrix(theta), forcing, inflation * design.residuals, start)


class VARSimulator:
    """One choice of residuals serves every process, so that results vary smoothly with it."""

    def __init__(self, design: VARDesign, reps: int, seed: int) -> None:
        self.design, self.reps, self._seed = design, reps, seed
        self._years = slice(design.used[0], design.used[-1] + 1)
        length = self._years.stop - self._years.start
        rng = stream(seed, "residuals")
        self._picks = rng.integers(design.nobs, size=(reps, length), dtype=np.int32)
        self._batch = batch_size(length, design.classes, design.width)

    def refit(
        self, process: Process, read: Reader, *, among: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """`read` each batch of fits, of the replicates at the positions `among`."""
        with np.errstate(all="ignore"):
            return np.concatenate([read(fit) for fit in self._fits(process, self._picks[among])])

    def refit_proportional(self, read: Reader) -> np.ndarray:
        """As `refit`, for counts that rise or fall in proportion without regulation."""
        design, rng, found = self.design, stream(self._seed, "proportional"), []
        counts = design.values[self._years]
        with np.errstate(all="ignore"):
            for done in range(0, self.reps, self._batch):
                shape = (len(counts), min(self._batch, self.reps - done), design.classes)
                runs = proportional_runs(counts, 1, rng.standard_normal(shape))
                found.append(read(fit_batch(design, design.to_series(runs))))
        return np.concatenate(found)

    def whole_fit(self, process: Process) -> BatchFit:
        with np.errstate(all="ignore"):
            parts = zip(*self._fits(process, self._picks), strict=True)
            return BatchFit(*map(np.concatenate, parts))

    def _fits(self, process: Process, picks: np.ndarray) -> Iterator[BatchFit]:
        for done in range(0, len(picks), self._batch):
            noise = process.residuals.take(picks[done : done + self._batch].T, axis=0).swapaxes(
                1, 2
            )
            # Replicates lie side by side in memory, so that numpy's inner loops are long.
            series = np.add(noise, process.forcing[self._years, :, None], order="C").swapaxes(1, 2)
            series[0] = process.start
            var_kernel.recurse(process.matrix, series)
            yield fit_batch(self.design, process.observe(series))
