"""Replicates of a VAR: from resampled residual vectors, and refitted all at once."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.inference.composite import proportional_runs
from lifehistory_ts.models.var.design import VARDesign

Reader = Callable[["VARBatchFit"], np.ndarray]

_BATCH_VALUES = 200_000  # enough to make numpy's cost per call small
_SMALLEST_BATCH = 100
_MOST_VALUES = 20_000_000  # of regressors in a batch, which a very long series shortens


class VARBatchFit(NamedTuple):
    """Replicates are the first axis. One that cannot be fitted is NaN."""

    standardised: np.ndarray
    inverse_gram: np.ndarray
    noise_cov: np.ndarray  # divided by the residual degrees of freedom


def observed_fit(design: VARDesign) -> VARBatchFit:
    """The data's own fit, as a batch of one."""
    return VARBatchFit(design.raw[None], design.inverse_gram[None], design.noise_cov[None])


def fit_batch(design: VARDesign, series: np.ndarray) -> VARBatchFit:
    """Fit (years, reps, classes), which starts in the year before the first fitted one."""
    rows, width, lags = design.rows - design.used[0], design.width, design.lags
    series = np.ascontiguousarray(series.swapaxes(1, 2))
    has_gaps = rows[-1] > len(rows)
    before, after = (series[rows - 1], series[rows]) if has_gaps else (series[:-1], series[1:])
    # The lower triangle of the sums of products of the covariates, `before` and `after`.
    sums = np.empty((width + design.classes, width + design.classes, series.shape[-1]))
    fixed = design.covariates.with_constant
    sums[: lags.start, : lags.start] = (fixed.T @ fixed)[..., None]
    sums[lags, : lags.start] = fixed.T @ before.swapaxes(0, 1)
    sums[width:, : lags.start] = fixed.T @ after.swapaxes(0, 1)
    # `after` has the years of `before`, with the last of each run in place of the first.
    signs = np.bincount(rows) - np.bincount(rows - 1, minlength=rows[-1] + 1)
    ends, signs = series[signs != 0], signs[signs != 0]
    for i in range(design.classes):
        lagged_products = np.einsum("tr,tjr->jr", before[:, i], before[:, : i + 1])
        sums[lags, lags][i, : i + 1] = lagged_products
        sums[width + i, lags] = np.einsum("tr,tjr->jr", after[:, i], before)
        lagged_products += np.einsum("tr,tjr->jr", signs[:, None] * ends[:, i], ends[:, : i + 1])
        sums[width:, width:][i, : i + 1] = lagged_products
    swept = batch_algebra.sweep(sums, width).T
    noise_cov = swept[:, width:, width:] / design.df_resid
    return VARBatchFit(swept[:, :width, width:], -swept[:, :width, :width], noise_cov)


def std_errors(design: VARDesign, fit: VARBatchFit) -> np.ndarray:
    """The least-squares standard errors of the flat parameters, a row for each replicate."""
    by_regressor = ((design.scaling @ fit.inverse_gram) * design.scaling).sum(axis=2)
    by_class = ((design.mixing @ fit.noise_cov) * design.mixing).sum(axis=2)
    return np.sqrt(by_regressor[:, :, None] * by_class[:, None]).reshape(len(by_class), -1)


def total_and_error(design: VARDesign, fit: VARBatchFit) -> tuple[np.ndarray, np.ndarray]:
    """The total at equilibrium, and its standard error by the delta method."""
    level = design.level(fit.standardised)
    gap = np.eye(design.classes) - fit.standardised[:, design.lags]
    weights = np.broadcast_to(design.mixing.sum(axis=0)[:, None], (*level.shape, 1))
    response = np.linalg.solve(gap, weights)[..., 0]
    point = np.zeros((len(level), design.width))
    point[:, 0], point[:, design.lags] = 1, level
    noise = np.einsum("ri,rij,rj->r", response, fit.noise_cov, response)
    leverage = np.einsum("ri,rij,rj->r", point, fit.inverse_gram, point)
    return design.to_counts(level).sum(axis=1), np.sqrt(noise * leverage)


def batch_size(years: int, classes: int, width: int) -> int:
    usual = max(_BATCH_VALUES // (years * classes), _SMALLEST_BATCH)
    return max(min(usual, _MOST_VALUES // (years * width)), 1)


class ResampledProcess(NamedTuple):
    """What a simulation runs, in standard coordinates."""

    matrix: np.ndarray
    forcing: np.ndarray  # (years, classes): the intercept plus the covariates' effect
    residuals: np.ndarray
    start: np.ndarray
    observe: Callable[[np.ndarray], np.ndarray] = np.asarray  # for a run in other coordinates


def process_at(
    design: VARDesign, standardised: np.ndarray, *, unbiased_noise: bool
) -> ResampledProcess:
    """The process that starts from the first observation and resamples the raw residuals."""
    forcing = standardised[0] + design.drivers @ standardised[design.effects]
    inflation = np.sqrt(design.nobs / design.df_resid) if unbiased_noise else 1.0
    start = design.series[design.used[0]]
    return ResampledProcess(
        design.matrix(standardised), forcing, inflation * design.residuals, start
    )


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
        self, process: ResampledProcess, read: Reader, *, among: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """`read` each batch of fits, of the replicates at the positions `among`."""
        with np.errstate(all="ignore"):
            return np.concatenate([read(fit) for fit in self._fits(process, self._picks[among])])

    def refit_proportional(self, read: Reader) -> np.ndarray:
        """As `refit`, for counts that rise or fall in proportion without regulation."""
        design, rng, readings = self.design, stream(self._seed, "proportional"), []
        counts = design.values[self._years]
        with np.errstate(all="ignore"):
            for done in range(0, self.reps, self._batch):
                shape = (len(counts), min(self._batch, self.reps - done), design.classes)
                runs = proportional_runs(counts, 1, rng.standard_normal(shape))
                readings.append(read(fit_batch(design, design.to_series(runs))))
        return np.concatenate(readings)

    def whole_fit(self, process: ResampledProcess) -> VARBatchFit:
        with np.errstate(all="ignore"):
            parts = zip(*self._fits(process, self._picks), strict=True)
            return VARBatchFit(*map(np.concatenate, parts))

    def _fits(self, process: ResampledProcess, picks: np.ndarray) -> Iterator[VARBatchFit]:
        for done in range(0, len(picks), self._batch):
            noise = process.residuals.take(picks[done : done + self._batch].T, axis=0).swapaxes(
                1, 2
            )
            # Replicates lie side by side in memory, so that numpy's inner loops are long.
            series = np.add(noise, process.forcing[self._years, :, None], order="C").swapaxes(1, 2)
            series[0] = process.start
            var_kernel.recurse(process.matrix, series)
            yield fit_batch(self.design, process.observe(series))
