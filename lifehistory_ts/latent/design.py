"""One census laid out as a state-space model, in standard units.

The counts, or their logarithms, are centred and scaled by the size of their changes, so no result
depends on their unit. They are a mean path, which is linear in its coefficients, plus a `Process`.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.units import StandardSeries
from lifehistory_ts.latent.kalman import Filtered, State, run_filter
from lifehistory_ts.latent.process import Coordinates, Process

_MOST_PERSISTENT = 0.98


@dataclass(frozen=True, eq=False)
class LatentFit:
    """A batch of parameter sets, one a column."""

    process: Process
    linear: np.ndarray  # the mean, any slope in time, the drivers' effects, and any free start

    def take(self, columns: np.ndarray) -> LatentFit:
        return LatentFit(self.process.take(columns), self.linear[:, columns])

    def to_array(self) -> np.ndarray:
        process = self.process
        ma = [] if process.ma is None else [process.ma]
        return np.vstack([process.partial, process.signal, process.error, *ma, self.linear])

    @classmethod
    def from_array(cls, rows: np.ndarray, coordinates: Coordinates) -> LatentFit:
        order, rest = coordinates.order, rows[coordinates.order + 2 :]
        ma, linear = (
            (rest[: order - 1], rest[order - 1 :]) if coordinates.ma_count else (None, rest)
        )
        return cls(Process(rows[:order], rows[order], rows[order + 1], ma), linear)


def opening_shapes(seen: np.ndarray, order: int, spare: int) -> np.ndarray:
    """The first `order` years, as a column for each that is `seen` but the first.

    Another year lies between its neighbours. In a short series the later years keep to the earlier
    ones, so that half the `spare` counts are left for the lags.
    """
    counted = np.flatnonzero(seen[:order])[: 1 + max(spare // 2, 0)]
    shapes = [np.interp(np.arange(order), counted, unit) for unit in np.eye(len(counted))[1:]]
    return np.reshape(shapes, (-1, order)).T


class LatentDesign(StandardSeries):
    """`values`, `covariates` and `known_variance` have a row for every year, counted or not.

    `rows` are the years whose counts the likelihood explains; the filter reads all of them.

    With `free_start` the mean path begins anywhere. Its first coefficient is then where it begins,
    and its last a push in every year, which at a unit root is a drift. The path is level before
    the first count, unless `free_lags` lets each count among the first `order` years lie anywhere.
    """

    def __init__(
        self,
        values: np.ndarray,
        covariates: np.ndarray,
        covariate_means: np.ndarray,
        rows: np.ndarray,
        coordinates: Coordinates,
        known_variance: np.ndarray | None,
        *,
        free_start: bool = False,
        free_lags: bool = False,
        log: bool = True,
    ) -> None:
        self.seen = seen = ~np.isnan(values)
        unit = np.sqrt(np.mean(np.diff(values[seen]) ** 2) / 2)
        super().__init__(values, values[seen].mean(), unit, log=log)
        self.rows, self.coordinates, self.free_start = rows, coordinates, free_start
        self.order = order = coordinates.order

        self.known_error: float | None = None
        self.error_pattern = np.ones(self.length)  # each year's variance over the mean one
        if known_variance is not None:
            mean = float(known_variance[seen].mean())
            self.known_error = mean / self.unit**2
            self.error_pattern = known_variance / mean if mean else self.error_pattern

        self.covariate_means = covariate_means
        self._lay_out(covariates - covariate_means)
        self.effects = slice(1, 1 + covariates.shape[1])
        spare = seen.sum() - self.effects.stop - coordinates.size - 2 if free_lags else 0
        self._openings = opening_shapes(seen, order, spare)
        self.start_size = free_start + self._openings.shape[1]
        self.linear_size = self.effects.stop + self.start_size
        self.lags = slice(self.effects.stop, self.effects.stop + order)

        # params = scaling @ theta + shift, where theta holds the same quantities in standard units
        self.scaling, self.shift = self.lag_scaling(covariate_means, self.mixing, order, 2)

    def _lay_out(self, centered: np.ndarray) -> None:
        """Split the covariates into a straight line in time, if they hold one, and `drivers`.

        A line's past is known, so its effect is a line too. That of a driver builds up by year.
        """
        whole = np.flatnonzero(~np.isnan(centered).any(axis=1))
        covariates = Covariates(centered, whole)
        self.mixing, self.has_trend = np.diag(1 / covariates.units), covariates.spans_time
        standard = centered[whole] @ self.mixing
        self.fixed_columns = np.ones((self.length, 1))
        self.time_column: int | None = None  # the covariate that the line replaces
        if self.has_trend:
            time = np.arange(self.length) / whole.std()
            with_constant = np.column_stack([np.ones(len(whole)), standard])
            offset, *weights = np.linalg.lstsq(with_constant, time[whole], rcond=None)[0]
            self.time_column = int(np.argmax(np.abs(weights)))
            others = np.delete(np.eye(len(weights)), self.time_column, axis=1)
            self.mixing = self.mixing @ np.column_stack([weights, others])
            self.fixed_columns = np.column_stack([self.fixed_columns, time - offset])
            self._yearly_step = 1 / whole.std()
        self.drivers = (np.nan_to_num(centered) @ self.mixing)[:, int(self.has_trend) :]
        lagged = (self.drivers[1:] * self.drivers[:-1]).sum(axis=0)
        persistence = lagged / (self.drivers[1:] ** 2).sum(axis=0).clip(1e-12)
        self._persistence = np.clip(persistence, 0, _MOST_PERSISTENT)

    def standard_covariates(self, covariates: np.ndarray) -> np.ndarray:
        return (covariates - self.covariate_means) @ self.mixing

    def regressors(self, process: Process) -> np.ndarray:
        """(years, linear coefficients, columns): the mean path's response to each coefficient.

        Before the census, each driver is taken to fade to its mean at its own autocorrelation.
        """
        order, coefs, fixed = self.order, process.coefs, self.fixed_columns.shape[1]
        if self.linear_size == fixed:
            return self.fixed_columns[:, :, None]  # the same for every column
        paths = np.empty((order + self.length, self.linear_size, coefs.shape[1]))
        starts = np.zeros((self.length, self.start_size))
        starts[:order, : self._openings.shape[1]] = self._openings[: self.length]
        starts[1:, -1:] = 1
        paths[order:] = np.column_stack([self.fixed_columns, self.drivers, starts])[:, :, None]
        for column, persistence in enumerate(self._persistence, start=fixed):
            fading = persistence ** np.arange(1, order + 1)
            paths[:order, column] = fading[::-1, None] * paths[order, column] / (1 - fading @ coefs)
            ar_kernel.recurse(coefs, paths[:, column])
        if self.free_start:
            for column in range(self.effects.stop, self.linear_size - 1):
                ar_kernel.recurse(coefs, paths[order:, column])
            paths[:order, -1] = 0
            ar_kernel.recurse(coefs, paths[:, -1])
        return paths[order:]

    def mean_path(self, fit: LatentFit) -> np.ndarray:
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
        start = State(np.zeros((self.order, *values.shape[1:])), process.stationary_covariance())
        errors = error_pattern[:, None] * process.error
        return run_filter(
            process.coefs, process.sigma2, start, values, errors, seen, None, process.loadings
        )

    def noise(self, rng: np.random.Generator, reps: int) -> np.ndarray:
        """The draws that `simulate` needs. A moving average reaches back before the first year."""
        earlier = self.order - 1 if self.coordinates.ma_count else 0
        return rng.standard_normal((2, earlier + self.length, reps))

    def simulate(self, fit: LatentFit, normal: np.ndarray) -> np.ndarray:
        """Series with the census's gaps and covariates, from `noise`."""
        errors = np.sqrt(self.error_pattern[:, None] * fit.process.error) * normal[1, : self.length]
        series = self.mean_path(fit) + fit.process.run(normal[0]) + errors
        series[~self.seen] = np.nan
        return series

    def _trend_lag(self, process: Process) -> np.ndarray:
        """What a unit slope adds to the intercept, as the population trails a moving target."""
        return self._yearly_step * np.arange(1, self.order + 1) @ process.coefs

    def to_theta(self, fit: LatentFit) -> np.ndarray:
        """(intercept, covariate effects, b1.., noise variance, error variance) by column."""
        process, linear = fit.process, fit.linear.copy()
        linear[: 1 + self.has_trend] *= process.strength
        if self.has_trend:
            linear[0] += fit.linear[1] * self._trend_lag(process)
        if self.free_start:
            linear[0] += linear[-1]
        return np.vstack(
            [linear[: self.effects.stop], process.coefs, process.sigma2, process.error]
        )

    def from_theta(self, theta: np.ndarray, ma: np.ndarray | None = None) -> LatentFit | None:
        """None outside the stationary region. A free start is the most likely one."""
        if not np.isfinite(theta).all() or not ar_kernel.is_stationary(theta[self.lags]):
            return None
        process = Process.from_coefs(theta[self.lags, None], theta[-2:-1], theta[-1:], ma)
        linear = theta[: self.effects.stop, None].copy()
        if self.has_trend:
            linear[1] /= process.strength
            linear[0] -= linear[1] * self._trend_lag(process)
        linear[0] /= process.strength
        settled = LatentFit(process, np.vstack([linear, np.zeros((self.start_size, 1))]))
        return self._from_best_start(settled) if self.free_start else settled

    def _from_best_start(self, fit: LatentFit) -> LatentFit | None:
        """One column with its equilibrium kept, and its start by generalised least squares."""
        moves = np.eye(self.linear_size)[:, self.effects.stop :]
        moves[[0, -1], -1] = 1, -fit.process.strength[0]
        paths = self.regressors(fit.process)[:, :, 0]
        values = np.column_stack([paths @ moves, self.series - paths @ fit.linear[:, 0]])
        with np.errstate(all="ignore"):
            found = self.filter(fit.process, np.nan_to_num(values)[:, :, None])
            scaled = found.surprises[self.rows, :, 0] / np.sqrt(found.variance[self.rows])
        if not np.isfinite(scaled).all():
            return None
        best = np.linalg.lstsq(scaled[:, :-1], scaled[:, -1:], rcond=None)[0]
        return LatentFit(fit.process, fit.linear + moves @ best)

    def equilibrium_weights(self, process: Process) -> np.ndarray:
        """The contrast of the linear coefficients that is the equilibrium, for each column."""
        weights = np.zeros((self.linear_size, len(process.signal)))
        weights[0] = 1
        if self.free_start:
            weights[-1] = 1 / process.strength
        return weights

    def to_params(self, fit: LatentFit) -> np.ndarray:
        """One row for each column of `fit`."""
        return self.to_theta(fit).T @ self.scaling.T + self.shift

    def level(self, params: np.ndarray, lags: slice | None = None) -> np.ndarray:
        """K on the scale of the fit, at the covariates' means, for each row of `params`."""
        intercept = params[:, 0] + params[:, self.effects] @ self.covariate_means
        return intercept / (1 - params[:, lags or self.lags].sum(axis=1))
