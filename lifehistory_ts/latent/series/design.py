"""This module lays out one census as a state-space model, in standard units.

The counts, or their logarithms, are centred and scaled by the size of their changes, so no result
depends on their unit. They are a mean path, plus the stationary deviations of a `Process` with the
lags b1, b2, ..., plus census error. The process's `strength` of regulation is mu_D = 1 - sum(b).

The mean path is linear in its coefficients. Their regressors, which a `MeanDesign` builds, are

- the level;
- a straight line in time, if the covariates span one;
- the autoregression's response to each other covariate, or "driver";
- any covariates of the "detection", which act on the count and are no part of the true size;
- any "initial state", which lets the series start far from equilibrium. Its last regressor is the
  "step", the response to a push of 1 in every year, which levels off at 1 / mu_D.

The same model has three forms. `SeriesParameters` holds the process and those coefficients. The
"standardised" form is (intercept, covariate effects, b1, b2, ..., noise variance, error variance)
of x(t) = intercept + effects' z(t) + b1 x(t-1) + ..., in standard units. The user's `params` are
the same in the counts' own units. In both, the effects on the count follow those on the population.
The last axis holds "columns", each a set of parameters.

A process's `error` is the variance of the census error, and its `signal` is half the variance of
the true yearly change. Its `partial` holds the partial autocorrelations, and `ma` any moving
average of its noise. `mean.columns` gives the positions of each group of regressors, and is an
empty range for a group that is absent. K is the equilibrium, and the "scale of the fit" is that of
the counts or of their logarithms, whichever are modelled.
"""

from __future__ import annotations

import copy
import dataclasses
from dataclasses import dataclass

import numpy as np

from lifehistory_ts.census.regressors import Covariates
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.units import StandardSeries
from lifehistory_ts.latent.detection import Detection, effects_from_changes
from lifehistory_ts.latent.initial_state import MeanPosterior, Term
from lifehistory_ts.latent.kalman import Filtered, State, run_filter
from lifehistory_ts.latent.mean import RESERVED_COUNTS, MeanDesign, initial_state_shapes
from lifehistory_ts.latent.process import NEGLIGIBLE, UNREGULATED, Process, Transform


@dataclass(frozen=True, eq=False)
class SeriesParameters:
    """All the parameters of a series, with one set in each column."""

    process: Process  # the lags and the variances
    linear: np.ndarray  # (coefficients, columns): those of the mean path

    def take(self, columns: np.ndarray) -> SeriesParameters:
        """Return the sets of parameters at these positions."""
        return SeriesParameters(self.process.take(columns), self.linear[:, columns])

    def to_array(self) -> np.ndarray:
        """Return the parameters as the rows of one array. Saved results hold this layout."""
        process = self.process
        rows = [process.partial, process.signal, process.error]
        if process.ma is not None:
            rows.append(process.ma)
        rows.append(self.linear)
        return np.vstack(rows)


class SeriesDesign(StandardSeries):
    """One series and the form of its model, as a `Design` of latent/protocols.py.

    `StandardSeries` gives it `center`, `unit`, `length` and `series`, the values in standard units.

    Parameters
    ----------
    values
        The count of every year, or with `log` its logarithm; NaN where there is none.
    covariates, covariate_means
        The (years, covariates) values, and their means over the fitted years.
    rows
        The years whose counts the full likelihood explains. The filter reads all of them.
    transform
        The family's map from the search's parameters to a process.
    known_variance
        The variance of every year's census error, or None if the error is estimated.
    log
        Whether the `values` are logarithms.
    detection
        The exposure and the covariates of the log counts, if they have any. `series` is then for
        one unit of exposure.

    Attributes
    ----------
    known_error
        The mean of `known_variance` in standard units, or None.
    error_pattern
        Each year's error variance over the mean one.
    effects, obs_effects, lags
        Their places in the standardised form. Both kinds of effect have the same in `linear`.
    obs_units
        What each covariate of the count is divided by, to make it a standard one.
    mixing
        The matrix that turns centred covariates into standard ones, of which any line is the first.
    has_trend, time_column
        Whether there is a line, and if so the covariate that it replaces.
    scaling, shift
        These give the user's parameters, as scaling @ standardised + shift.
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
        detection: Detection | None = None,
    ) -> None:
        self.seen = ~np.isnan(values)
        obs_covariates = np.empty((len(values), 0))
        if detection is not None:
            values = values - detection.log_exposure[:, 0]
            obs_covariates = detection.covariates[:, :, 0]
        self.obs_units = obs_covariates[self.seen].std(axis=0)
        self._obs_covariates = obs_covariates / self.obs_units

        # The unit comes from the changes that the covariates of the count leave unexplained.
        counted = values[self.seen]
        changes = np.diff(counted)
        if obs_covariates.size:
            obs_changes = np.diff(self._obs_covariates[self.seen], axis=0)
            changes = changes - obs_changes @ effects_from_changes(obs_changes, changes)
        # In this unit, half the mean squared change between successive counts is 1.
        unit = np.sqrt(np.mean(changes**2) / 2)
        super().__init__(values, counted.mean(), unit, log=log)
        self.data = self.series[:, None]  # the census as a batch of one data set
        self.rows = rows
        self.transform = transform
        self.order = transform.order

        # An estimated error, or a known one of 0, has the same variance in every year.
        self.known_error: float | None = None
        self.error_pattern = np.ones(self.length)
        if known_variance is not None:
            mean_variance = float(known_variance[self.seen].mean())
            self.known_error = mean_variance / self.unit**2
            if mean_variance != 0:
                self.error_pattern = known_variance / mean_variance

        self.covariate_means = covariate_means
        self.effects = slice(1, 1 + covariates.shape[1])
        self.obs_effects = slice(self.effects.stop, self.effects.stop + len(self.obs_units))
        self.lags = slice(self.obs_effects.stop, self.obs_effects.stop + self.order)
        # This also sets `mixing`, which `params_scaling` needs below.
        lines, drivers = self._split_covariates(covariates - covariate_means)
        # The initial state may use only counts that the other parameters can spare.
        n_parameters = self.obs_effects.stop + transform.size
        spare_counts = self.seen.sum() - n_parameters - RESERVED_COUNTS
        # `MeanDesign` also serves several sites, and so wants an axis for them in the drivers. The
        # "shapes" are the ways in which the first `order` years may be displaced, each of which
        # gets a regressor. There are fewer of them if few counts are spare.
        self.mean = MeanDesign(
            lines=lines,
            drivers=drivers[:, :, None],
            initial_shapes=initial_state_shapes(self.seen, self.order, spare_counts),
            has_level=True,
            obs_covariates=self._obs_covariates[:, :, None] if obs_covariates.size else None,
        )
        # The two variances are those of the noise and of the census error.
        self.scaling, self.shift = self.params_scaling(self.order, variances=2)

    def params_scaling(self, order: int, variances: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `lag_scaling` for this design, with the effects on the count in their places."""
        # Those effects are scaled as the others. But their covariates are not centred, which is as
        # if their means were 0.
        means = np.append(self.covariate_means, np.zeros(len(self.obs_units)))
        mixing = np.diag(np.append(np.zeros(len(self.mixing)), 1 / self.obs_units))
        mixing[: len(self.mixing), : len(self.mixing)] = self.mixing
        return self.lag_scaling(means, mixing, order, variances)

    def _split_covariates(self, centred: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the standard covariates as (years, 0 or 1) of a line and (years, drivers).

        `centred` is (years, covariates), less their means. There is a line if some weighted sum of
        the covariates is straight in time, which `Covariates.spans_time` tells. This also sets
        `mixing`, `has_trend` and `time_column`. A missing driver is put at its mean.
        """
        complete = np.flatnonzero(~np.isnan(centred).any(axis=1))  # the years with every covariate
        # Its `units` are the covariates' standard deviations over those years.
        covariates = Covariates(centred, complete)
        self.mixing = np.diag(1 / covariates.units)  # gives each the variance 1
        self.has_trend = covariates.spans_time
        self.time_column: int | None = None
        if not self.has_trend:
            return np.empty((self.length, 0)), np.nan_to_num(centred) @ self.mixing

        # Some weighted sum of the covariates is the time. Find it by an exact regression.
        # The time is scaled to the variance 1, like the other standard covariates. `complete` holds
        # the years' numbers, so its standard deviation is that of the time. `_trend_lag` needs the
        # yearly step of that scaled time.
        self._yearly_step = 1 / complete.std()
        time = np.arange(self.length) / complete.std()
        regressors = np.column_stack([np.ones(len(complete)), centred[complete] @ self.mixing])
        solution = np.linalg.lstsq(regressors, time[complete], rcond=None)[0]
        offset = solution[0]
        weights = solution[1:]

        # That sum becomes the first standard covariate, in place of the one that weighs most in it.
        self.time_column = int(np.argmax(np.abs(weights)))
        # Each column of `others` passes one of the remaining covariates through unchanged.
        others = np.delete(np.eye(len(weights)), self.time_column, axis=1)
        self.mixing = self.mixing @ np.column_stack([weights, others])
        drivers = (np.nan_to_num(centred) @ self.mixing)[:, 1:]  # all but the line
        # Less the regression's intercept, the time equals that sum, and is known in every year.
        return (time - offset)[:, None], drivers

    def with_initial_state(self, initial_state: Term) -> SeriesDesign:
        """Return a copy in which a drift or a distant start is treated in this way."""
        design = copy.copy(self)
        design.mean = dataclasses.replace(self.mean, initial_state=initial_state)
        return design

    def with_obs_term(self, term: Term) -> SeriesDesign:
        """Return a copy in which the effects on the count are treated in this way."""
        design = copy.copy(self)
        design.mean = dataclasses.replace(self.mean, obs_term=term)
        return design

    def for_testing(self) -> SeriesDesign:
        """Return the design on which mu_D is tested, which for one series is its own."""
        return self

    def standard_covariates(self, covariates: np.ndarray) -> np.ndarray:
        """Return (years, covariates) of the user's values as standard covariates."""
        return (covariates - self.covariate_means) @ self.mixing

    # The model at some parameters

    def regressors(self, process: Process) -> np.ndarray:
        """Return the regressors of the mean path, as (years, coefficients, columns or 1)."""
        return np.concatenate(np.broadcast_arrays(*self.mean.regressors(process)), axis=1)

    def mean_path(self, fit: SeriesParameters) -> np.ndarray:
        """Return the mean path of `series` in standard units, as (years, columns)."""
        return np.einsum("tcr,cr->tr", self.regressors(fit.process), fit.linear)

    def obs_path(self, fit: SeriesParameters) -> np.ndarray:
        """Return the part of `mean_path` that acts on the count. The rest is the true size's."""
        return self._obs_covariates @ fit.linear[self.obs_effects]

    def obs_params(self, fit: SeriesParameters) -> np.ndarray:
        """Return the effects on the log count in the user's units, as (covariates, columns)."""
        return self.unit * fit.linear[self.obs_effects] / self.obs_units[:, None]

    def filter(self, process: Process, values: np.ndarray) -> Filtered:
        """Run the Kalman filter from the stationary state, with the census's gaps and errors.

        `values` is (years, series, columns) of deviations from the mean path, and is overwritten.
        """
        start = State(np.zeros((self.order, *values.shape[1:])), process.stationary_covariance())
        return run_filter(
            process.coefs,
            process.sigma2,
            start,
            values,
            variance=self.error_pattern[:, None] * process.error,
            seen=self.seen,
            loadings=process.loadings,
        )

    def noise(self, rng: np.random.Generator, reps: int) -> np.ndarray:
        """Return the draws that `simulate` needs, as (2, years, reps): the noise, then the error.

        A moving average reaches back before the first year, and so has more years.
        """
        earlier_years = self.order - 1 if self.transform.ma_count else 0
        return rng.standard_normal((2, earlier_years + self.length, reps))

    def simulate(
        self, fit: SeriesParameters, normal: np.ndarray, like: np.ndarray
    ) -> tuple[np.ndarray, SeriesParameters]:
        """Return (years, columns) of series with the census's gaps, and the parameters they had.

        `normal` comes from `noise`. `like` is (years, 1) of the real series. A random walk, whose
        mu_D is next to 0, has no level of its own. So it is moved to the mean of `like`, and its
        level in the returned parameters moves with it. The other series are not moved.
        """
        process = fit.process
        errors = np.sqrt(self.error_pattern[:, None] * process.error) * normal[1, : self.length]
        series = self.mean_path(fit) + process.run(normal[0]) + errors
        series[~self.seen] = np.nan
        is_walk = process.strength < UNREGULATED
        shift = np.where(is_walk, (like - series)[self.seen].mean(axis=0), 0.0)
        linear = np.vstack([fit.linear[0] + shift, fit.linear[1:]])
        return series + shift, SeriesParameters(process, linear)

    def equilibrium_weights(self, process: Process) -> np.ndarray:
        """Return what each coefficient adds to the equilibrium, as (coefficients, columns)."""
        weights = np.zeros((self.mean.size, len(process.signal)))
        weights[0] = 1  # the level
        if self.mean.columns["initial_state"]:
            weights[-1] = 1 / process.strength  # the step
        return weights

    def equilibrium(self, fit: SeriesParameters) -> np.ndarray:
        """Return each column's K, on the scale of the fit."""
        in_standard_units = (self.equilibrium_weights(fit.process) * fit.linear).sum(axis=0)
        return self.center + self.unit * in_standard_units

    def level(self, params: np.ndarray, lags: slice | None = None) -> np.ndarray:
        """Return K on the scale of the fit, at the covariates' means, for each row of `params`.

        `lags` are the parameters that sum to 1 - mu_D, if they are not the design's own.
        """
        if lags is None:
            lags = self.lags
        intercept = params[:, 0] + params[:, self.effects] @ self.covariate_means
        return intercept / (1 - params[:, lags].sum(axis=1))

    # The forms of the parameters

    def from_array(self, rows: np.ndarray) -> SeriesParameters:
        """Return the parameters that `SeriesParameters.to_array` made into these rows.

        The rows may come from a design without an initial state. Its coefficients, which follow the
        covariates' effects, are then 0.
        """
        order = self.order
        partial = rows[:order]
        signal = rows[order]
        error = rows[order + 1]
        rest = rows[order + 2 :]
        if self.transform.ma_count:
            ma = rest[: order - 1]
            linear = rest[order - 1 :]
        else:
            ma = None
            linear = rest
        n_missing = self.mean.size - len(linear)
        linear = np.insert(linear, [self.obs_effects.stop] * n_missing, 0, axis=0)
        return SeriesParameters(Process(partial, signal, error, ma), linear)

    def snapped(self, fit: SeriesParameters) -> SeriesParameters:
        """Return `fit` with any negligible variance set to 0, which a search only nears."""
        process = fit.process
        signal = process.signal
        error = process.error
        least = NEGLIGIBLE * (signal + error)
        if self.known_error is None:
            error = np.where(error < least, 0.0, error)
        # If any count is exact, its variance would be 0 without process noise.
        if self.error_pattern[self.seen].all():
            signal = np.where(signal < least, 0.0, signal)
        return SeriesParameters(Process(process.partial, signal, error, process.ma), fit.linear)

    def _trend_lag(self, process: Process) -> np.ndarray:
        """Return what a unit of the line adds to the intercept, as the population trails it.

        That is the line's yearly step times b1 + 2 b2 + 3 b3 + ...
        """
        return (self._yearly_step * np.arange(1, self.order + 1)) @ process.coefs

    def to_standard_params(self, fit: SeriesParameters) -> np.ndarray:
        """Return the standardised form of `fit`, as (parameters, columns).

        The intercept and the effects are what the mean path m(t) leaves in m(t) - b1 m(t-1) - ...
        The level and the line's coefficient are multiplied by mu_D, and the drivers' coefficients
        stay as they are. The intercept also gets the step's coefficient, and a constant from the
        line.
        """
        process = fit.process
        terms = fit.linear[: self.obs_effects.stop].copy()  # become the intercept and the effects
        terms[0] *= process.strength
        if self.has_trend:
            terms[1] *= process.strength
            terms[0] += fit.linear[1] * self._trend_lag(process)
        if self.mean.columns["initial_state"]:
            terms[0] += fit.linear[-1]  # the step
        return np.vstack([terms, process.coefs, process.sigma2, process.error])

    def to_params(self, fit: SeriesParameters) -> np.ndarray:
        """Return the user's parameters, with a row for each column of `fit`."""
        return self.to_standard_params(fit).T @ self.scaling.T + self.shift

    def from_standard_params(
        self, standard_params: np.ndarray, ma: np.ndarray | None = None
    ) -> SeriesParameters | None:
        """Return one column of parameters from a vector in the standardised form.

        The result is None outside the stationary region. `ma` holds any moving average. The
        standardised form says nothing of the initial state. So if the design has a free one, its
        coefficients are set to their most likely values. Any other is left at equilibrium.
        """
        if not np.isfinite(standard_params).all():
            return None
        if not ar_kernel.is_stationary(standard_params[self.lags]):
            return None
        column = standard_params[:, None]
        # The form ends with the variances of the noise and of the census error.
        process = Process.from_coefs(column[self.lags], sigma2=column[-2], error=column[-1], ma=ma)

        # Undo the steps of `to_standard_params`.
        linear = column[: self.obs_effects.stop].copy()
        # Row 0 turns from the intercept into the level, and with a trend row 1 is the line's. The
        # step's coefficient is taken as 0 here, so it has no term to undo.
        if self.has_trend:
            linear[1] /= process.strength
            linear[0] -= linear[1] * self._trend_lag(process)
        linear[0] /= process.strength

        n_initial = len(self.mean.columns["initial_state"])
        at_equilibrium = SeriesParameters(process, np.vstack([linear, np.zeros((n_initial, 1))]))
        if self.mean.initial_state is not Term.FREE:
            return at_equilibrium
        return self._with_best_initial_state(at_equilibrium)

    def _with_best_initial_state(self, fit: SeriesParameters) -> SeriesParameters | None:
        """Return one column with its start fitted by generalised least squares, and K as it was.

        The result is None if the filter fails.

        `fit` is one set of parameters, whose coefficients for the initial state are 0.
        """
        # 1. Each column of `moves` is a change of the coefficients that leaves K as it is, and
        # there is one for each regressor of the initial state. Those before the step fade to 0, and
        # so can change alone. The step adds 1 / mu_D to K, so the last move pairs -mu_D in the step
        # with 1 in the level.
        moves = np.eye(self.mean.size)[:, self.obs_effects.stop :]
        moves[0, -1] = 1  # the level is the first coefficient
        moves[-1, -1] = -fit.process.strength[0]  # and the step is the last

        # 2. Whiten each move's path, and last the series' residuals, by the Kalman filter. Its last
        # axis is for sets of parameters, of which there is one. It ignores the values in the gaps,
        # which are set to 0.
        regressors = self.regressors(fit.process)[:, :, 0]
        residuals = self.series - regressors @ fit.linear[:, 0]
        whitened = self._whitened(fit.process, np.column_stack([regressors @ moves, residuals]))
        if not np.isfinite(whitened).all():
            return None

        # 3. Regress the residuals on the paths, which gives the best amount of each move. Whitened
        # values are independent with equal variance, so ordinary least squares is right for them.
        amounts = np.linalg.lstsq(whitened[:, :-1], whitened[:, -1:], rcond=None)[0]
        return SeriesParameters(fit.process, fit.linear + moves @ amounts)

    def _whitened(self, process: Process, values: np.ndarray) -> np.ndarray:
        """Return the standardised innovations in `rows` of (years, series) of `values`."""
        with np.errstate(all="ignore"):
            filtered = self.filter(process, np.nan_to_num(values)[:, :, None])
            return filtered.innovations[self.rows, :, 0] / np.sqrt(filtered.variance[self.rows])

    def with_charged_start(self, fit: SeriesParameters) -> tuple[SeriesParameters, float]:
        """Return one column with the best start for its K, and the deviance that this start costs.

        `fit` is one set of parameters. The design must average over the initial state, whose
        coefficients v then have a prior that is a mixture of normals about 0. The best start is
        that of a penalised regression under the best of its components. The cost is |v|^2 over that
        component's variance, plus a "charge" for the component, which is 0 for that of a stationary
        start; see initial_state.py. Both results are NaN if the filter fails.

        A `MeanPosterior` solves such a regression from the cross-products of the whitened
        regressors and values. One year's `noise_variance` is the unit of the prior's variances.
        """
        process = fit.process
        strength = process.strength[0]
        start = list(self.mean.columns["initial_state"])
        prior = self.mean.prior(reml=False)
        noise_variance = process.sigma2 + process.error
        n_values = len(self.rows)

        # 1. Let the step bear all of K. Near a unit root K is vast, but the step's push is not.
        linear = fit.linear.copy()
        # K is level + step / mu_D, and the level is the first coefficient and the step the last.
        linear[-1] += strength * linear[0]
        linear[0] = 0.0
        regressors = self.regressors(process)[:, :, 0]
        residuals = self.series - regressors @ linear[:, 0]
        whitened = self._whitened(process, np.column_stack([regressors, residuals]))

        # 2. Each column of `moves` raises one element of v by 1, and leaves the equilibrium.
        moves = np.eye(self.mean.size)[:, start]
        # A unit of the step adds 1 / mu_D to K, which the level takes off again.
        moves[0, -1] = -1 / strength
        # The last column of `whitened` is the residuals, which stay last as the response.
        along_moves = np.column_stack([whitened[:, :-1] @ moves, whitened[:, -1]])

        # 3. The charges come from the whole regression, and the best start from that on the moves.
        with np.errstate(all="ignore"):
            products = (whitened.T @ whitened)[:, :, None]
            whole = MeanPosterior(products, prior, noise_variance, n_values, free_scale=False)
            # The second regression's coefficients are the amounts of the moves. As v is
            # linear[start] plus those, a prior about v = 0 centres them on -linear[start].
            prior = prior.of_averaged_only()._replace(charges=whole.charges, centres=-linear[start])
            products = (along_moves.T @ along_moves)[:, :, None]
            best = MeanPosterior(products, prior, noise_variance, n_values, free_scale=False)
            _, amounts = best.estimate()
            squares, charge = best.penalty()
        return SeriesParameters(process, linear + moves @ amounts), float(squares[0] + charge[0])
