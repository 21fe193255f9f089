"""Replicates of a VAR: series built from resampled residual vectors, and refitted all at once.

The model is x(t) = c + B z(t) + A x(t-1) + noise, for a vector x of classes and covariates z.
`coefs` is the matrix [c, B, A]', with a column for each equation.

A `VARDesign` holds the census and its least-squares fit in standard coordinates, in which
``counts = center + mixing @ x``. Its `rows` are the positions of the fitted years, and `used` adds
the year before each. Its `drivers` are z, and its slices `effects` and `lags` find B' and A' among
the rows of `coefs`.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.inference.composite import proportional_runs
from lifehistory_ts.models.var.design import VARDesign

_BATCH_VALUES = 200_000  # simulated counts in a batch, enough to make numpy's cost per call small
_SMALLEST_BATCH = 100  # replicates, unless the next limit forbids so many
_MOST_VALUES = 20_000_000  # of regressors in a batch, which a very long series shortens


class VARBatchFit(NamedTuple):
    """Least-squares fits, with replicates as the first axis. One that cannot be fitted is NaN."""

    coefs: np.ndarray  # (reps, regressors, classes)
    inverse_gram: np.ndarray  # (reps, regressors, regressors): inv(X'X) of the regressors X
    noise_cov: np.ndarray  # (reps, classes, classes), divided by the residual degrees of freedom


# A function that returns a row, or a value, for each replicate of a batch.
BatchStatistic = Callable[[VARBatchFit], np.ndarray]


def observed_fit(design: VARDesign) -> VARBatchFit:
    """Return the data's own fit, as a batch of one."""
    return VARBatchFit(design.raw[None], design.inverse_gram[None], design.noise_cov[None])


def fit_batch(design: VARDesign, series: np.ndarray) -> VARBatchFit:
    """Fit each replicate of the (years, reps, classes) `series`, with the data's gaps.

    The series start in the year before the first fitted one. For regressors X and responses Y, the
    sweep operator turns [[X'X, X'Y], [Y'X, Y'Y]] into [[-inv(X'X), coefs], [coefs', E'E]], where E
    are the residuals.
    """
    regressors = slice(design.n_regressors)
    responses = slice(design.n_regressors, None)
    sums = _cross_products(design, np.ascontiguousarray(series.swapaxes(1, 2)))
    swept = batch_algebra.sweep(sums, design.n_regressors).T  # which puts the replicates first
    return VARBatchFit(
        coefs=swept[:, regressors, responses],
        inverse_gram=-swept[:, regressors, regressors],
        noise_cov=swept[:, responses, responses] / design.df_resid,
    )


def _cross_products(design: VARDesign, series: np.ndarray) -> np.ndarray:
    """Return the lower triangle of the sums of products over the fitted years, replicates last.

    `series` is (years, classes, reps), from the year before the first fitted one. The variables are
    in three blocks: the constant and covariates, last year's classes, and this year's classes.
    The result is (variables, variables, reps). Above its diagonal it may hold anything.
    """
    rows = design.rows - design.used[0]  # the fitted years' positions in `series`
    has_gaps = rows[-1] > len(rows)  # without gaps they are 1, 2, ..., len(rows)
    if has_gaps:
        before = series[rows - 1]
        after = series[rows]
    else:  # slices copy nothing
        before = series[:-1]
        after = series[1:]

    # These find the three blocks among the variables.
    fixed = slice(design.lags.start)
    lagged = design.lags
    current = slice(design.n_regressors, None)
    n_variables = design.n_regressors + design.n_classes
    sums = np.empty((n_variables, n_variables, series.shape[-1]))

    # 1. Fill the columns of the constant and the covariates, which all replicates share.
    # Each product below is (fixed, years) @ (classes, years, reps), giving (classes, fixed, reps).
    fixed_regressors = design.covariates.with_constant  # (fitted years, fixed)
    sums[fixed, fixed] = (fixed_regressors.T @ fixed_regressors)[..., None]
    sums[lagged, fixed] = fixed_regressors.T @ before.swapaxes(0, 1)
    sums[current, fixed] = fixed_regressors.T @ after.swapaxes(0, 1)

    # 2. Find the years in which `after` differs from `before`. It has the last year of each
    # unbroken stretch, which gets the sign +1, in place of the first, which gets -1. For example,
    # the rows 1, 2, 5, 6 have the lags 0, 1, 4, 5. So the years 2 and 6 get +1, and the years 0 and
    # 4 get -1. `bincount` marks each year in its list with a 1.
    sign_by_year = np.bincount(rows) - np.bincount(rows - 1, minlength=rows[-1] + 1)
    is_end = sign_by_year != 0
    ends = series[is_end]
    signs = sign_by_year[is_end, None]

    # 3. Fill the classes' blocks by rows, summing over the years t for each class j and replicate
    # r. The sums of `after` are those of `before`, plus the signed products of the end years.
    # Indexing by two slices gives a view, so the assignments reach `sums`.
    for i in range(design.n_classes):
        up_to_i = slice(i + 1)
        of_before = np.einsum("tr,tjr->jr", before[:, i], before[:, up_to_i])
        of_ends = np.einsum("tr,tjr->jr", signs * ends[:, i], ends[:, up_to_i])
        sums[lagged, lagged][i, up_to_i] = of_before
        sums[current, lagged][i] = np.einsum("tr,tjr->jr", after[:, i], before)
        sums[current, current][i, up_to_i] = of_before + of_ends
    return sums


def std_errors(design: VARDesign, fit: VARBatchFit) -> np.ndarray:
    """Return the least-squares standard errors in the user's units, a flat row for each replicate.

    A coefficient's variance is its regressor's diagonal entry of inv(X'X), times the noise variance
    of its class. Each is converted from standard coordinates as the diagonal of M S M'.
    """
    by_regressor = ((design.scaling @ fit.inverse_gram) * design.scaling).sum(axis=2)
    by_class = ((design.mixing @ fit.noise_cov) * design.mixing).sum(axis=2)
    return np.sqrt(by_regressor[:, :, None] * by_class[:, None]).reshape(len(by_class), -1)


def total_and_std_err(design: VARDesign, fit: VARBatchFit) -> tuple[np.ndarray, np.ndarray]:
    """Return each replicate's total count at equilibrium, and its standard error.

    The equilibrium is m = inv(I - A) c, and the total changes by w'dm for the `total_weights` w. By
    the delta method that is g'(dc + dA m), with g = inv(I - A') w. The bracket is the error of the
    regression's prediction at m, whose covariance is the noise covariance times the leverage of m.
    """
    equilibrium = design.equilibrium(fit.coefs)
    reps = len(equilibrium)

    identity_minus_transpose = np.eye(design.n_classes) - fit.coefs[:, design.lags]
    weights = np.broadcast_to(design.total_weights[:, None], (reps, design.n_classes, 1))
    gradient = np.linalg.solve(identity_minus_transpose, weights)[..., 0]  # g
    noise_variance = np.einsum("ri,rij,rj->r", gradient, fit.noise_cov, gradient)

    regressors = np.zeros((reps, design.n_regressors))  # with the covariates at their mean of 0
    regressors[:, 0] = 1
    regressors[:, design.lags] = equilibrium
    leverage = np.einsum("ri,rij,rj->r", regressors, fit.inverse_gram, regressors)

    return design.to_counts(equilibrium).sum(axis=1), np.sqrt(noise_variance * leverage)


def batch_size(years: int, n_classes: int, n_regressors: int) -> int:
    """Return the number of replicates to simulate and fit at a time."""
    for_speed = max(_BATCH_VALUES // (years * n_classes), _SMALLEST_BATCH)
    for_memory = _MOST_VALUES // (years * n_regressors)
    return max(min(for_speed, for_memory), 1)


class ResampledProcess(NamedTuple):
    """The process x(t) = matrix @ x(t-1) + forcing[t] + a row drawn from `residuals`."""

    matrix: np.ndarray  # (classes, classes)
    forcing: np.ndarray  # (years, classes): the intercept plus the covariates' effect
    residuals: np.ndarray  # (fitted years, classes)
    start: np.ndarray  # x in the year before the first fitted one
    # This converts a process that runs in other coordinates to those in which it is fitted.
    to_fitted_scale: Callable[[np.ndarray], np.ndarray] | None = None


def process_at(design: VARDesign, coefs: np.ndarray, *, unbiased_noise: bool) -> ResampledProcess:
    """Return the process with these `coefs` that starts from the first counts.

    It resamples the raw residuals, which `unbiased_noise` inflates for their degrees of freedom.
    """
    inflation = np.sqrt(design.nobs / design.df_resid) if unbiased_noise else 1.0
    return ResampledProcess(
        matrix=design.matrix(coefs),
        forcing=coefs[0] + design.drivers @ coefs[design.effects],
        residuals=inflation * design.residuals,
        start=design.series[design.used[0]],
    )


class VARSimulator:
    """The residual bootstrap: `reps` series with the data's gaps and covariates, and their fits.

    One choice of residuals serves every process (common random numbers), so that results vary
    smoothly with the process.
    """

    def __init__(self, design: VARDesign, reps: int, seed: int) -> None:
        self.design = design
        self.reps = reps
        self._seed = seed
        self._years = slice(design.used[0], design.used[-1] + 1)  # those that are simulated
        length = self._years.stop - self._years.start
        # For each replicate and year, this is the fitted year whose residual vector it takes.
        rng = stream(seed, "residuals")
        self._picks = rng.integers(design.nobs, size=(reps, length), dtype=np.int32)
        self._batch_size = batch_size(length, design.n_classes, design.n_regressors)

    def refit(
        self,
        process: ResampledProcess,
        statistic: BatchStatistic,
        *,
        among: np.ndarray | slice = slice(None),
    ) -> np.ndarray:
        """Simulate `process`, and return the `statistic` of each replicate's fit.

        `among` picks the replicates by position, and by default takes all.
        """
        with np.errstate(all="ignore"):
            batches = self._fitted_batches(process, self._picks[among])
            return np.concatenate([statistic(fit) for fit in batches])

    def refit_proportional(self, statistic: BatchStatistic) -> np.ndarray:
        """Return the `statistic` of fits to unregulated counts that change in proportion."""
        design = self.design
        rng = stream(self._seed, "proportional")
        counts = design.values[self._years]
        values = []
        with np.errstate(all="ignore"):
            for done in range(0, self.reps, self._batch_size):
                shape = (len(counts), min(self._batch_size, self.reps - done), design.n_classes)
                runs = proportional_runs(counts, 1, rng.standard_normal(shape))  # with one lag
                values.append(statistic(fit_batch(design, design.to_series(runs))))
        return np.concatenate(values)

    def all_fits(self, process: ResampledProcess) -> VARBatchFit:
        """Simulate `process`, and return the fits of all the replicates as one batch."""
        with np.errstate(all="ignore"):
            batches = list(self._fitted_batches(process, self._picks))
        return VARBatchFit(
            coefs=np.concatenate([fit.coefs for fit in batches]),
            inverse_gram=np.concatenate([fit.inverse_gram for fit in batches]),
            noise_cov=np.concatenate([fit.noise_cov for fit in batches]),
        )

    def totals(self, process: ResampledProcess) -> np.ndarray:
        """Simulate `process`, and return the total count in the data's years, as (years, reps)."""
        design = self.design
        counted = design.used - design.used[0]
        totals = []
        with np.errstate(all="ignore"):
            for series in self._batches(process, self._picks):
                totals.append(design.center.sum() + series[counted] @ design.total_weights)
        return np.hstack(totals)

    def _fitted_batches(
        self, process: ResampledProcess, picks: np.ndarray
    ) -> Iterator[VARBatchFit]:
        """Simulate a series for each row of `picks`, and yield their fits a batch at a time."""
        for series in self._batches(process, picks):
            yield fit_batch(self.design, series)

    def _batches(self, process: ResampledProcess, picks: np.ndarray) -> Iterator[np.ndarray]:
        """Yield a series for each row of `picks`, in batches of (years, reps, classes).

        `picks` is (replicates, years), and says which row of the residuals each year takes.
        """
        forcing = process.forcing[self._years, :, None]  # (years, classes, 1)
        for done in range(0, len(picks), self._batch_size):
            picks_by_year = picks[done : done + self._batch_size].T
            noise = process.residuals.take(picks_by_year, axis=0)  # (years, reps, classes)
            # The series has that shape too, but is stored as (years, classes, reps). Replicates
            # then lie side by side in memory, so that numpy's inner loops are long.
            series = np.add(noise.swapaxes(1, 2), forcing, order="C").swapaxes(1, 2)
            # Every year now holds its forcing plus its noise. The first gets the start instead.
            series[0] = process.start
            var_kernel.recurse(process.matrix, series)  # adds matrix @ x(t-1) to each year in turn
            if process.to_fitted_scale is None:
                yield series
            else:
                yield process.to_fitted_scale(series)
