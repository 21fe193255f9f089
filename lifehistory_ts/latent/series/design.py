"""One census laid out as a state-space model, in standard units.

The counts, or their logarithms, are centred and scaled by the size of their changes, so no result
depends on their unit. They are a mean path, which is linear in its coefficients, plus a `Process`.
"""

from __future__ import annotations

import copy
import dataclasses
from dataclasses import dataclass

import numpy as np

from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.units import StandardSeries
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.kalman import Filtered, State, run_filter
from lifehistory_ts.latent.mean import MeanDesign, initial_state_shapes
from lifehistory_ts.latent.process import NEGLIGIBLE, UNREGULATED, Process, Transform


@dataclass(frozen=True, eq=False)
class SeriesParameters:
    """A batch of parameter sets, one a column."""

    process: Process
    linear: np.ndarray  # the coefficients of the `MeanDesign`

    def take(self, columns: np.ndarray) -> SeriesParameters:
        return SeriesParameters(self.process.take(columns), self.linear[:, columns])

    def to_array(self) -> np.ndarray:
        process = self.process
        ma = [] if process.ma is None else [process.ma]
        return np.vstack([process.partial, process.signal, process.error, *ma, self.linear])


class SeriesDesign(StandardSeries):
    """`values`, `covariates` and `known_variance` have a row for every year, counted or not.

    `rows` are the years whose counts the full likelihood explains; the filter reads all of them.
    """

    is_large_sample = False

    def __init__(
        self,
        values: np.ndarray,
        covariates: np.ndarray,
        covariate_means: np.ndarray,
        rows: np.ndarray,
        transform: Transform,
        known_variance: np.ndarray | None,
        *,
        log: bool = True,
    ) -> None:
        self.seen = seen = ~np.isnan(values)
        unit = np.sqrt(np.mean(np.diff(values[seen]) ** 2) / 2)
        super().__init__(values, values[seen].mean(), unit, log=log)
        self.rows, self.transform, self.data = rows, transform, self.series[:, None]
        self.order = order = transform.order

        self.known_error: float | None = None
        self.error_pattern = np.ones(self.length)  # each year's variance over the mean one
        if known_variance is not None:
            mean = float(known_variance[seen].mean())
            self.known_error = mean / self.unit**2
            self.error_pattern = known_variance / mean if mean else self.error_pattern

        self.covariate_means = covariate_means
        self.effects = slice(1, 1 + covariates.shape[1])
        self.lags = slice(self.effects.stop, self.effects.stop + order)
        lines, drivers = self._split_covariates(covariates - covariate_means)
        spare = seen.sum() - self.effects.stop - transform.size - 2
        self.mean = MeanDesign(
            lines=lines,
            drivers=drivers[:, :, None],
            initial_shapes=initial_state_shapes(seen, order, spare),
            has_level=True,
        )
        # params = scaling @ theta + shift, where theta holds the same quantities in standard units
        self.scaling, self.shift = self.lag_scaling(covariate_means, self.mixing, order, 2)

    def _split_covariates(self, centered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Into a straight line in time, if they span one, and the drivers; as `mixing` gives."""
        whole = np.flatnonzero(~np.isnan(centered).any(axis=1))
        covariates = Covariates(centered, whole)
        self.mixing, self.has_trend = np.diag(1 / covariates.units), covariates.spans_time
        standard, lines = centered[whole] @ self.mixing, np.empty((self.length, 0))
        self.time_column: int | None = None  # the covariate that the line replaces
        if self.has_trend:
            time = np.arange(self.length) / whole.std()
            with_constant = np.column_stack([np.ones(len(whole)), standard])
            offset, *weights = np.linalg.lstsq(with_constant, time[whole], rcond=None)[0]
            self.time_column = int(np.argmax(np.abs(weights)))
            others = np.delete(np.eye(len(weights)), self.time_column, axis=1)
            self.mixing = self.mixing @ np.column_stack([weights, others])
            lines, self._yearly_step = (time - offset)[:, None], 1 / whole.std()
        return lines, (np.nan_to_num(centered) @ self.mixing)[:, int(self.has_trend) :]

    def with_initial_state(self, initial_state: Term) -> SeriesDesign:
        design = copy.copy(self)
        design.mean = dataclasses.replace(self.mean, initial_state=initial_state)
        return design

    def for_testing(self) -> SeriesDesign:
        return self

    def from_array(self, rows: np.ndarray) -> SeriesParameters:
        """The inverse of `to_array`. Coefficients of the initial state that it lacks are 0."""
        order, rest = self.order, rows[self.order + 2 :]
        ma, linear = (
            (rest[: order - 1], rest[order - 1 :]) if self.transform.ma_count else (None, rest)
        )
        linear = np.insert(linear, [self.effects.stop] * (self.mean.size - len(linear)), 0, axis=0)
        return SeriesParameters(Process(rows[:order], rows[order], rows[order + 1], ma), linear)

    def snapped(self, fit: SeriesParameters) -> SeriesParameters:
        process = fit.process
        signal, error = process.signal, process.error
        least = NEGLIGIBLE * (signal + error)
        if self.known_error is None:
            error = np.where(error < least, 0.0, error)
        if self.error_pattern[self.seen].all():  # exact counts need some process noise
            signal = np.where(signal < least, 0.0, signal)
        return SeriesParameters(Process(process.partial, signal, error, process.ma), fit.linear)

    def standard_covariates(self, covariates: np.ndarray) -> np.ndarray:
        return (covariates - self.covariate_means) @ self.mixing

    def regressors(self, process: Process) -> np.ndarray:
        """(years, coefficients, columns or 1): the mean path's response to each coefficient."""
        return np.concatenate(np.broadcast_arrays(*self.mean.regressors(process)), axis=1)

    def mean_path(self, fit: SeriesParameters) -> np.ndarray:
        return np.einsum("tcr,cr->tr", self.regressors(fit.process), fit.linear)

    def filter(
        self,
        process: Process,
        values: np.ndarray,
        seen: np.ndarray | None = None,
        error_pattern: np.ndarray | None = None,
    ) -> Filtered:
        """For (years, series, columns) of deviations from the mean path, which it overwrites.

        Other years than the census's need their own `seen` and `error_pattern`.
        """
        if seen is None or error_pattern is None:
            seen, error_pattern = self.seen, self.error_pattern
        initial_state = State(
            np.zeros((self.order, *values.shape[1:])), process.stationary_covariance()
        )
        errors = error_pattern[:, None] * process.error
        return run_filter(
            process.coefs,
            process.sigma2,
            initial_state,
            values,
            errors,
            seen,
            None,
            process.loadings,
        )

    def noise(self, rng: np.random.Generator, reps: int) -> np.ndarray:
        """The draws that `simulate` needs. A moving average reaches back before the first year."""
        earlier = self.order - 1 if self.transform.ma_count else 0
        return rng.standard_normal((2, earlier + self.length, reps))

    def simulate(
        self, fit: SeriesParameters, normal: np.ndarray, like: np.ndarray
    ) -> tuple[np.ndarray, SeriesParameters]:
        """Series with the census's gaps and covariates. Only a walk needs the level of `like`."""
        errors = np.sqrt(self.error_pattern[:, None] * fit.process.error) * normal[1, : self.length]
        series = self.mean_path(fit) + fit.process.run(normal[0]) + errors
        series[~self.seen] = np.nan
        shift = (fit.process.strength < UNREGULATED) * (like - series)[self.seen].mean(axis=0)
        linear = np.vstack([fit.linear[0] + shift, fit.linear[1:]])
        return series + shift, SeriesParameters(fit.process, linear)

    def _trend_lag(self, process: Process) -> np.ndarray:
        """What a unit slope adds to the intercept, as the population trails a moving target."""
        return self._yearly_step * np.arange(1, self.order + 1) @ process.coefs

    def to_standardised(self, fit: SeriesParameters) -> np.ndarray:
        """(intercept, covariate effects, b1.., noise variance, error variance) by column."""
        process, linear = fit.process, fit.linear.copy()
        linear[: 1 + self.has_trend] *= process.strength
        if self.has_trend:
            linear[0] += fit.linear[1] * self._trend_lag(process)
        if self.mean.columns["initial_state"]:
            linear[0] += linear[-1]
        return np.vstack(
            [linear[: self.effects.stop], process.coefs, process.sigma2, process.error]
        )

    def from_standardised(
        self, standardised: np.ndarray, ma: np.ndarray | None = None
    ) -> SeriesParameters | None:
        """None outside the stationary region. A free start is the most likely one."""
        if not np.isfinite(standardised).all() or not ar_kernel.is_stationary(
            standardised[self.lags]
        ):
            return None
        process = Process.from_coefs(
            standardised[self.lags, None], standardised[-2:-1], standardised[-1:], ma
        )
        linear = standardised[: self.effects.stop, None].copy()
        if self.has_trend:
            linear[1] /= process.strength
            linear[0] -= linear[1] * self._trend_lag(process)
        linear[0] /= process.strength
        starts = len(self.mean.columns["initial_state"])
        settled = SeriesParameters(process, np.vstack([linear, np.zeros((starts, 1))]))
        return self._with_best_initial_state(settled) if starts else settled

    def _with_best_initial_state(self, fit: SeriesParameters) -> SeriesParameters | None:
        """One column with its equilibrium kept, and its start by generalised least squares."""
        moves = np.eye(self.mean.size)[:, self.effects.stop :]
        moves[[0, -1], -1] = 1, -fit.process.strength[0]
        paths = self.regressors(fit.process)[:, :, 0]
        values = np.column_stack([paths @ moves, self.series - paths @ fit.linear[:, 0]])
        with np.errstate(all="ignore"):
            filtered = self.filter(fit.process, np.nan_to_num(values)[:, :, None])
            scaled = filtered.innovations[self.rows, :, 0] / np.sqrt(filtered.variance[self.rows])
        if not np.isfinite(scaled).all():
            return None
        best = np.linalg.lstsq(scaled[:, :-1], scaled[:, -1:], rcond=None)[0]
        return SeriesParameters(fit.process, fit.linear + moves @ best)

    def equilibrium_weights(self, process: Process) -> np.ndarray:
        """The contrast of the linear coefficients that is the equilibrium, for each column."""
        weights = np.zeros((self.mean.size, len(process.signal)))
        weights[0] = 1
        if self.mean.columns["initial_state"]:
            weights[-1] = 1 / process.strength
        return weights

    def equilibrium(self, fit: SeriesParameters) -> np.ndarray:
        level = (self.equilibrium_weights(fit.process) * fit.linear).sum(axis=0)
        return self.center + self.unit * level

    def to_params(self, fit: SeriesParameters) -> np.ndarray:
        """One row for each column of `fit`."""
        return self.to_standardised(fit).T @ self.scaling.T + self.shift

    def level(self, params: np.ndarray, lags: slice | None = None) -> np.ndarray:
        """K on the scale of the fit, at the covariates' means, for each row of `params`."""
        intercept = params[:, 0] + params[:, self.effects] @ self.covariate_means
        return intercept / (1 - params[:, lags or self.lags].sum(axis=1))
