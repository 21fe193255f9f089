"""The likelihood of many series at once, by the prediction-error decomposition.

The Kalman filter turns the series y and each regressor of its mean into innovations e(t), with
variances F(t). Then ln|V| = sum of ln F(t), and a' inv(V) b = sum of e_a(t) e_b(t) / F(t), which is
all that `MeanPosterior` needs. Arrays end with an axis of columns, one for each evaluation.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.latent.initial_state import MeanDraws, MeanPosterior
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.protocols import Advance, Effort, ProfiledParameters, no_progress
from lifehistory_ts.latent.series.design import SeriesDesign, SeriesParameters

_BATCH = 4000  # large enough to hide the cost of each numpy call, and small enough for the cache
_MOST_VALUES = 5_000_000  # in a batch, which a long series shortens
_STARTS_PER_LAG, _MOST_STARTS = 40, 200
_STEP = 1e-5
_RIDGE = 1e-6  # drops a direction in which a parameter has come to rest at its bound


class SeriesLikelihood:
    """A `Likelihood` of each column of `series`, with the mean and any free scale removed.

    With `reml` it explains every count, and the mean is integrated out as `MeanDesign` says.
    Otherwise it explains the design's `rows`, at the best mean.
    """

    is_linearised = False

    def __init__(
        self,
        design: SeriesDesign,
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
        self.dimensions = design.transform.size - (strength is not None)
        rows = np.flatnonzero(design.seen) if reml else design.rows
        self._left_out = np.setdiff1d(np.arange(design.length), rows)
        self.size = len(rows) - design.mean.prior(reml=reml).free
        starts = min(_STARTS_PER_LAG * max(design.transform.size - 1, 1), _MOST_STARTS)
        # The full likelihood's lesser maxima are reported too, and so need more descents.
        descents = starts // 4 if reml else starts
        chains = 1000 if design.order == 1 else 500
        self.effort = Effort(2e-3, 1e-8, spread=starts, descents=descents, chains=chains)

    def __call__(self, unconstrained: np.ndarray, datasets: np.ndarray) -> np.ndarray:
        self._advance(1)
        size = min(_BATCH, _MOST_VALUES // (self.design.length * self.design.mean.size))
        deviance = np.empty(len(datasets))
        for first in range(0, len(datasets), size):
            batch = slice(first, first + size)
            process = self.process(unconstrained[:, batch], datasets[batch])
            log_det, mean = self._filtered(process, datasets[batch])
            deviance[batch] = log_det + mean.deviance
        return np.where(np.isfinite(deviance), deviance, np.inf)

    def process(self, unconstrained: np.ndarray, datasets: np.ndarray) -> Process:
        strength = None if self.strength is None else self.strength[datasets]
        return self.design.transform.process(unconstrained, self.design.known_error, strength)

    def _filtered(
        self, process: Process, datasets: np.ndarray, draws: MeanDraws | None = None
    ) -> tuple[np.ndarray, MeanPosterior]:
        """ln|V|, and the regression of the series' innovations on those of the regressors."""
        design, size = self.design, self.design.mean.size + 1
        with np.errstate(all="ignore"):
            # One block, which the allocator then keeps for the next batch.
            block = np.empty((size + 2, design.length, len(datasets)))
            values, variance, weighted = block[:size], block[-2], block[-1]
            design.mean.prewhitened(process, values[:-1])
            self._centred.take(datasets, axis=1, out=weighted, mode="clip")
            ar_kernel.prewhiten(process.coefs, weighted, values[-1])
            to_innovations(
                process, values.swapaxes(0, 1), variance, design.error_pattern, design.seen
            )
            values[:, self._left_out], variance[self._left_out] = 0.0, 1.0
            log_det = batch_algebra.sum_of_logs(variance)
            weights = np.reciprocal(variance, out=variance)
            products = np.empty((size, size, len(datasets)))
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

    def fit(
        self, unconstrained: np.ndarray, datasets: np.ndarray, draws: MeanDraws | None = None
    ) -> ProfiledParameters:
        process = self.process(unconstrained, datasets)
        mean = self._filtered(process, datasets, draws)[1]
        with np.errstate(all="ignore"):
            scale, linear = mean.estimate(draws)
            linear[0] += self._centres[datasets]
            std_err = self.design.unit * np.sqrt(
                mean.variance(self.design.equilibrium_weights(process))
            )
            return ProfiledParameters(
                SeriesParameters(process.scaled(scale), linear), std_err, mean.presence()
            )

    def released(self) -> SeriesLikelihood:
        return SeriesLikelihood(self.design, self.data, reml=self._reml, advance=self._advance)

    def candidates(self, also: np.ndarray | None = None) -> list[np.ndarray]:
        design = self.design
        groups = design.transform.candidates(self._centred, design.seen, self.strength is None)
        return groups if also is None else [*groups, also[:, None]]

    def linearise(self, unconstrained: np.ndarray | None) -> None:
        """The filter is exact."""

    def refined(self, ends: np.ndarray) -> None:
        return None

    @property
    def boundaries(self) -> dict[str, float]:
        return self.design.transform.boundaries(self.design.known_error)

    def pure_error(self) -> np.ndarray:
        return np.append(np.full(self.dimensions - 1, np.pi / 2), 0.0)[:, None]


def to_innovations(
    process: Process,
    values: np.ndarray,
    variance: np.ndarray,
    error_pattern: np.ndarray,
    seen: np.ndarray,
) -> None:
    """The Kalman filter in Harvey's form, in place, at half the cost of `kalman.run_filter`.

    The state is what the past adds to this year and each of the next few. With b the lags, w the
    noise's moving-average weights, h the error variance, P the state's covariance and S the shift
    up by one year, a counted year does

        F = P[0, 0] + h,     C = S P[:, 0] - h b,     e = u - a[0],
        a <- S a + (C / F) e,     P <- S P S' + sigma2 w w' + h b b' - C C' / F.

    Here u is the prewhitened value, as `ar_kernel.prewhiten` gives it: the lags have already acted
    on the counts, errors and all, and the terms in h undo that. A year that is not `seen` has the
    gain -b in place of C / F, which takes its value out again.

    `values` is (years, series, columns), and becomes e. `variance` is (years, columns), and becomes
    F.
    """
    coefs = process.coefs
    order, lags = len(coefs), coefs[:, None]
    weights = np.eye(order, 1) if process.loadings is None else process.loadings[::-1]
    noise = process.sigma2 * weights[:, None] * weights
    covariance, mean = _stationary(process, weights), np.zeros((order, *values.shape[1:]))
    for year, (value, total) in enumerate(zip(values, variance, strict=True)):
        if not year or error_pattern[year] != error_pattern[year - 1]:
            error = error_pattern[year] * process.error
            carried = error * coefs
            added = noise + lags * carried
            shared = -carried  # the covariance of the next state with this innovation
        np.add(covariance[0, 0], error, out=total)
        if order > 1:
            np.subtract(covariance[0, 1:], carried[:-1], out=shared[:-1])
        value -= mean[0]
        gain = (shared / total)[:, None]
        next_covariance = gain * shared
        np.subtract(added, next_covariance, out=next_covariance)
        if not seen[year]:  # the gain that cancels the count, and what that loses against the best
            gain, miss = -lags, gain + lags
            next_covariance += miss * (miss[:, 0] * total)
        next_mean = gain * value
        if order > 1:
            next_mean[:-1] += mean[1:]
            next_covariance[:-1, :-1] += covariance[1:, 1:]
        mean, covariance = next_mean, next_covariance


def _stationary(process: Process, weights: np.ndarray) -> np.ndarray:
    """The state's covariance, from the weights of the last years in each of its entries."""
    coefs = process.coefs
    rows = np.zeros((len(coefs), *coefs.shape))
    rows[0] = weights
    for ahead in range(1, len(coefs)):
        rows[ahead] = rows[ahead - 1, 0] * coefs - coefs[ahead - 1] * weights
        rows[ahead, :-1] += rows[ahead - 1, 1:]
    half = np.einsum("ikr,kjr->ijr", rows, process.stationary_covariance())
    return np.einsum("ikr,jkr->ijr", half, rows)


def score_statistic(likelihood: SeriesLikelihood, unconstrained: np.ndarray) -> np.ndarray:
    """Rao's score statistic against free lags, for each series at its best parameters.

    It is what a Gauss-Newton regression of the innovations on their derivatives explains beyond the
    family's own directions, over their mean square.
    """
    design, datasets = likelihood.design, np.arange(likelihood.count)
    process, fit = (
        likelihood.process(unconstrained, datasets),
        likelihood.fit(unconstrained, datasets).parameters,
    )
    deviations = np.nan_to_num(likelihood.data - design.mean_path(fit))

    rows = design.rows[1:]  # the first count's variance has no bound near a unit root

    def scaled_innovations(moved: Process, values: np.ndarray = deviations[:, None]) -> np.ndarray:
        """Scaled so that their sum of squares falls as the likelihood rises."""
        filtered = design.filter(
            moved, np.broadcast_to(values, (*values.shape[:2], len(datasets))).copy()
        )
        sd = np.sqrt(filtered.variance[rows])
        return filtered.innovations[rows] * (np.exp(np.log(sd).mean(axis=0)) / sd)[:, None]

    here = scaled_innovations(process)
    steps = _STEP * np.eye(len(unconstrained))[:, :, None]
    within = [likelihood.process(unconstrained + step, datasets) for step in steps]
    # Towards 0, so that the process stays stationary.
    steps = _STEP * np.eye(design.order)[:, :, None] * np.where(process.partial > 0, -1, 1)
    beyond = [dataclasses.replace(process, partial=process.partial + step) for step in steps]
    slopes = [(scaled_innovations(moved) - here) / _STEP for moved in (*within, *beyond)]
    columns = np.hstack([scaled_innovations(process, design.regressors(process)), *slopes])
    gram, scores = (
        np.einsum("tir,tjr->rij", columns, columns),
        np.einsum("tir,tr->ri", columns, here[:, 0]),
    )

    def explained(size: int) -> np.ndarray:
        block = gram[:, :size, :size] + _RIDGE * np.eye(size)
        return np.einsum(
            "ri,ri->r", scores[:, :size], np.linalg.solve(block, scores[:, :size, None])[..., 0]
        )

    gain = explained(columns.shape[1]) - explained(columns.shape[1] - design.order)
    return gain / np.mean(here[:, 0] ** 2, axis=0)
