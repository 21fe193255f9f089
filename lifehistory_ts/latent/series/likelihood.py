"""This module gives the likelihood of many series at once, by the prediction-error decomposition.

A series is a mean path, which is linear in some regressors, plus a stationary `Process` with the
lags b1, b2, ..., plus census error. V is the covariance of the last two. The Kalman filter turns
the series and each regressor into innovations e(t), with variances F(t). For any two, a and b,

    ln|V| = sum of ln F(t),     a' inv(V) b = sum of e_a(t) e_b(t) / F(t),

which is all that `MeanPosterior` needs to remove the mean and any free scale.

A `SeriesDesign` holds the real series and the form of its model. The others are simulated like it.
Arrays end with an axis of "columns", one for each evaluation, which is r in `einsum`. The search's
parameters are `unconstrained`, as (parameters, columns), and `datasets` gives the number of the
series that each column is for. A deviance is minus twice a log-likelihood.

A process's `coefs` are the lags, `partial` their partial autocorrelations, `sigma2` the variance of
the noise and `error` that of the census error. Its `loadings` are the weights of any moving
average, oldest first, or None. mu_D, the `strength` of regulation, is 1 - sum(b). The design's
`transform` maps unconstrained parameters to a process, and its `mean` builds the regressors. If its
`known_error` is None, the variances are searched only up to a common factor, the "free scale".

The mean may have terms for a drift or a start far from equilibrium. `mean.prior` says how each
coefficient is removed, and its `free` is the number that have a flat prior. A "simulated null" is a
series that is simulated under a test's null hypothesis.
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
_STARTS_PER_LAG = 40
_MOST_STARTS = 200
_DIFFERENCE = 1e-5  # the spacing of the score test's derivatives
_RIDGE = 1e-6  # drops a direction in which a parameter has come to rest at its bound


class SeriesLikelihood:
    """The deviance of some series, as a `Likelihood` of latent/protocols.py.

    Parameters
    ----------
    design
        The census that the series are like.
    series
        The (years, series) values in standard units, with NaN in the census's gaps.
    reml
        Whether the likelihood is the restricted one. That explains every count, and integrates the
        mean out as the design says. The full one explains the design's `rows`, at the best mean.
    strength
        The value at which mu_D is held, for all the series or for each. By default it is free.
    advance
        Moves a progress bar.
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
        self.design = design
        self.data = series
        self.count = series.shape[1]
        self.effort = _effort(design, reml=reml)
        self._reml = reml
        self._advance = advance

        # Each series is centred, since a run near a unit root can lie far from the process's mean.
        # `fit` adds the centre back to the level. The gaps get 0, a value that the filter ignores.
        # Each year's values are kept together in memory, for the copies that `_regression` takes.
        self._centres = np.nanmean(series, axis=0)
        self._centred = np.ascontiguousarray(np.nan_to_num(series - self._centres))

        self.strength: np.ndarray | None = None
        self.dimensions = design.transform.size  # the number of parameters that are searched
        if strength is not None:
            self.strength = np.broadcast_to(strength, self.count)
            self.dimensions -= 1  # holding mu_D uses up one

        explained_rows = np.flatnonzero(design.seen) if reml else design.rows
        # These are the gaps, and for the full likelihood any years that are held back.
        self._left_out = np.setdiff1d(np.arange(design.length), explained_rows)
        # The degrees of freedom are the counts less the coefficients that have a flat prior.
        self.size = len(explained_rows)
        if reml:
            self.size -= design.mean.prior(reml=True).free

    def __call__(self, unconstrained: np.ndarray, datasets: np.ndarray) -> np.ndarray:
        """Return the deviance at each column of parameters, or inf where it is undefined."""
        self._advance(1)
        batch_size = min(_BATCH, _MOST_VALUES // (self.design.length * self.design.mean.size))
        deviance = np.empty(len(datasets))
        for first in range(0, len(datasets), batch_size):
            batch = slice(first, first + batch_size)
            process = self.process(unconstrained[:, batch], datasets[batch])
            log_det, mean = self._regression(process, datasets[batch])
            deviance[batch] = log_det + mean.deviance
        return np.where(np.isfinite(deviance), deviance, np.inf)

    def process(self, unconstrained: np.ndarray, datasets: np.ndarray) -> Process:
        """Return the process that each column stands for, before any free scale is estimated."""
        strength = None if self.strength is None else self.strength[datasets]
        return self.design.transform.process(unconstrained, self.design.known_error, strength)

    def _regression(
        self, process: Process, datasets: np.ndarray, draws: MeanDraws | None = None
    ) -> tuple[np.ndarray, MeanPosterior]:
        """Return ln|V|, and the regression of each series' innovations on the regressors'.

        The regression is a `MeanPosterior`, which holds the rest of the deviance and can estimate
        or draw the mean's coefficients. `draws` are the random numbers with which the caller will
        draw those. Here they only choose the prior, which can differ for a simulated null.
        """
        design = self.design
        n_rows = design.mean.size + 1  # the regressors, and last the series
        # All the work is done in one block, which the allocator then keeps for the next batch.
        block = np.empty((n_rows + 2, design.length, len(datasets)))
        values = block[:n_rows]  # (rows, years, columns)
        variance = block[-2]  # (years, columns), which will hold F
        scratch = block[-1]
        # A column whose arithmetic fails ends as NaN or inf, which `__call__` reports as undefined.
        with np.errstate(all="ignore"):
            # 1. Prewhiten each row x to x(t) - b1 x(t-1) - ..., as the filter wants. Each column's
            # own series is first copied to `scratch`, where "clip" only spares `take` a buffer.
            design.mean.prewhitened(process, out=values[:-1])
            self._centred.take(datasets, axis=1, out=scratch, mode="clip")
            ar_kernel.prewhiten(process.coefs, scratch, values[-1])

            # 2. Turn them into e and F. A year that is left out must add nothing to either sum.
            # The filter wants the years first, and works in place through that view.
            to_innovations(
                process, values.swapaxes(0, 1), variance, design.error_pattern, design.seen
            )
            values[:, self._left_out] = 0.0
            variance[self._left_out] = 1.0
            log_det = batch_algebra.sum_of_logs(variance)  # over the years, for each column

            # 3. Sum the lower triangle of e_a e_b / F over the years, t. Row i is paired with each
            # row j up to itself. The upper triangle is left unset, and is never read.
            weights = np.reciprocal(variance, out=variance)
            products = np.empty((n_rows, n_rows, len(datasets)))
            for i, row in enumerate(values):
                weighted_row = np.multiply(row, weights, out=scratch)
                np.einsum("tr,jtr->jr", weighted_row, values[: i + 1], out=products[i, : i + 1])

            # 4. Remove the mean. The prior of a distant start is scaled by one year's variance.
            mean = MeanPosterior(
                products,
                design.mean.prior(reml=self._reml, draws=draws),
                noise_variance=process.sigma2 + process.error,
                n_values=design.length - len(self._left_out),
                free_scale=design.known_error is None,
            )
        return log_det, mean

    def fit(
        self, unconstrained: np.ndarray, datasets: np.ndarray, draws: MeanDraws | None = None
    ) -> ProfiledParameters:
        """Return all the parameters at each column, with the mean and any free scale filled in.

        Those are estimated, or drawn from their posterior with the random numbers in `draws`. With
        the parameters come the standard error of the equilibrium, on the scale of the counts or
        their logarithms, and the probability that each coefficient of the mean is not 0.
        """
        process = self.process(unconstrained, datasets)
        _, mean = self._regression(process, datasets, draws)
        with np.errstate(all="ignore"):
            scale, linear = mean.estimate(draws)
            linear[0] += self._centres[datasets]  # the level takes back the series' centre
            parameters = SeriesParameters(process.scaled(scale), linear)
            # The equilibrium is a weighted sum of the mean's coefficients.
            equilibrium_variance = mean.variance(self.design.equilibrium_weights(process))
            std_err = self.design.unit * np.sqrt(equilibrium_variance)
            return ProfiledParameters(parameters, std_err, mean.presence())

    def with_free_strength(self) -> SeriesLikelihood:
        """Return the likelihood of the same series with mu_D free."""
        return SeriesLikelihood(self.design, self.data, reml=self._reml, advance=self._advance)

    def candidates(self, extra_start: np.ndarray | None = None) -> list[np.ndarray]:
        """Return groups of (parameters, candidates, series). The best of each becomes a start.

        `extra_start`, as (parameters, series), is a group of its own.
        """
        is_free = self.strength is None
        groups = self.design.transform.candidates(self._centred, self.design.seen, is_free)
        if extra_start is None:
            return groups
        return [*groups, extra_start[:, None]]

    def linearise(self, unconstrained: np.ndarray | None) -> None:
        """Do nothing, since the filter is exact."""

    def refined(self, ends: np.ndarray) -> None:
        """Return no better approximation, since the filter is exact."""

    @property
    def boundaries(self) -> dict[str, float]:
        """Return the last parameter's values at which a fit may have no "signal" or no "error"."""
        return self.design.transform.boundaries(self.design.known_error)

    def pure_error(self) -> np.ndarray:
        """Return the point, as (parameters, 1), at which the population has no noise or lags."""
        no_lags = np.full(self.dimensions - 1, np.pi / 2)  # whose cosines are 0
        return np.append(no_lags, 0.0)[:, None]


def _effort(design: SeriesDesign, *, reml: bool) -> Effort:
    """Return how hard the likelihood of this design is searched and sampled."""
    # All the search's parameters but one, the variance, count as lags.
    starts = min(_STARTS_PER_LAG * max(design.transform.size - 1, 1), _MOST_STARTS)
    # The full likelihood's lesser maxima are reported too, and so need more descents.
    descents = starts // 4 if reml else starts
    chains = 1000 if design.order == 1 else 500
    return Effort(
        quick_tolerance=2e-3,
        fine_tolerance=1e-8,
        spread_points=starts,
        descents=descents,
        chains=chains,
    )


def to_innovations(
    process: Process,
    values: np.ndarray,
    variance: np.ndarray,
    error_pattern: np.ndarray,
    seen: np.ndarray,
) -> None:
    """Run the Kalman filter in Harvey's form, in place, at half the cost of `kalman.run_filter`.

    The state a is what the past adds to this year and each of the next few. With b the lags, w the
    noise's moving-average weights, h the error variance, P the state's covariance and S the shift
    up by one year, a counted year does

        F = P[0, 0] + h,     C = S P[:, 0] - h b,     e = u - a[0],
        a <- S a + (C / F) e,     P <- S P S' + sigma2 w w' + h b b' - C C' / F.

    Here u is the prewhitened value, y(t) - b1 y(t-1) - ...: the lags have already acted on the
    counts, errors and all, and the terms in h undo that. C is the covariance of the next state with
    e. A year that is not `seen` has the gain -b in place of C / F, which takes its value out again.

    `values` is (years, series, columns) of u, and becomes e. `variance` is (years, columns), and is
    filled with F. `error_pattern` is each year's h over `process.error`, the mean of h.
    """
    coefs = process.coefs
    order = len(coefs)
    b = coefs[:, None]  # (order, 1, columns), which broadcasts as a column vector
    # The weights are newest first. Without a moving average they are (1, 0, 0, ...).
    w = np.eye(order, 1) if process.loadings is None else process.loadings[::-1]
    noise_covariance = process.sigma2 * w[:, None] * w  # sigma2 w w', as (order, order, columns)
    # `covariance` is P and `mean` is a. Both start from the stationary distribution.
    covariance = _stationary_state_covariance(process, w)
    mean = np.zeros((order, *values.shape[1:]))
    for year in range(len(values)):
        # 1. The terms in h are computed again only when h changes.
        if year == 0 or error_pattern[year] != error_pattern[year - 1]:
            h = error_pattern[year] * process.error
            h_b = h * coefs
            added_covariance = noise_covariance + b * h_b  # sigma2 w w' + h b b'
            cross = -h_b  # C, whose last entry gets nothing from S P

        # 2. Find F, C and e.
        innovation_variance = np.add(covariance[0, 0], h, out=variance[year])
        if order > 1:
            # P is symmetric, so S P[:, 0] is its first row without the first entry, and then a 0.
            np.subtract(covariance[0, 1:], h_b[:-1], out=cross[:-1])
        innovation = values[year]  # a view, so u becomes e in `values` too
        innovation -= mean[0]

        # 3. Find the next a and P, but for their shifted terms.
        gain = (cross / innovation_variance)[:, None]  # C / F, as a column vector like b
        next_covariance = gain * cross  # C C' / F, which the next line subtracts in place
        np.subtract(added_covariance, next_covariance, out=next_covariance)
        if not seen[year]:
            # Any other gain than the best adds d d' F to P, where d is their difference.
            difference = gain + b  # C / F less -b. Below, [:, 0] turns it into a row vector, d'
            next_covariance += difference * (difference[:, 0] * innovation_variance)
            gain = -b
        next_mean = gain * innovation

        # 4. Add S a and S P S'.
        if order > 1:
            next_mean[:-1] += mean[1:]
            next_covariance[:-1, :-1] += covariance[1:, 1:]
        mean = next_mean
        covariance = next_covariance


def _stationary_state_covariance(process: Process, ma_weights: np.ndarray) -> np.ndarray:
    """Return the stationary covariance of Harvey's state, as (order, order, columns).

    The state is a linear map M of the pure autoregression's last `order` years, newest first. So
    its covariance is M G M', where G is theirs. The first entry is this year's deviation, whose
    row of M is `ma_weights`. Each later entry is the one before it as expected a year on, less the
    part that its lag takes from this year's deviation.
    """
    coefs = process.coefs
    order = len(coefs)
    state_map = np.zeros((order, *coefs.shape))
    state_map[0] = ma_weights
    for entry in range(1, order):
        before = state_map[entry - 1]
        # A year on, the newest year is expected from the lags, and the others have moved down.
        state_map[entry] = before[0] * coefs - coefs[entry - 1] * ma_weights
        state_map[entry, :-1] += before[1:]
    left_product = np.einsum("ikr,kjr->ijr", state_map, process.stationary_covariance())
    return np.einsum("ikr,jkr->ijr", left_product, state_map)


def score_statistic(likelihood: SeriesLikelihood, unconstrained: np.ndarray) -> np.ndarray:
    """Return Rao's score statistic against free lags, for each series at its best parameters.

    The innovations are regressed on their derivatives, in a Gauss-Newton regression. The statistic
    is what the derivatives along free lags explain beyond those along the model's own parameters,
    over the innovations' mean square.

    `unconstrained` is (parameters, series), and holds the maximum of `likelihood` for each series.
    The model ties its lags together, and the alternative lets each vary freely. A large statistic
    says that the ties do not fit.
    """
    design = likelihood.design
    datasets = np.arange(likelihood.count)
    # `process` lacks any free scale, which would cancel in the statistic. `fit` is needed only for
    # the mean path, (years, series), which its coefficients give.
    process = likelihood.process(unconstrained, datasets)
    fit = likelihood.fit(unconstrained, datasets).parameters
    # The series less their fitted means, as (years, 1, series), with 0 in the gaps.
    deviations = np.nan_to_num(likelihood.data - design.mean_path(fit))[:, None]
    innovations = _scaled_innovations(design, process, deviations)  # (years, 1, series)

    # 1. Move the process a little along each of the model's own parameters.
    # A direction is a unit vector, as (parameters, 1), and moves every series alike.
    moved_processes = []
    for direction in np.eye(len(unconstrained))[:, :, None]:
        moved = unconstrained + _DIFFERENCE * direction
        moved_processes.append(likelihood.process(moved, datasets))

    # 2. Move it along each partial autocorrelation, towards 0 so that it stays stationary.
    # Those fix the lags one to one, so these are the directions of free lags. The sign of a
    # direction does not matter to a regression.
    towards_zero = np.where(process.partial > 0, -1, 1)
    for direction in np.eye(design.order)[:, :, None]:
        partial = process.partial + _DIFFERENCE * direction * towards_zero
        moved_processes.append(dataclasses.replace(process, partial=partial))

    # 3. Collect the derivatives, as (years, directions, series), with the free lags last. Those
    # along the mean's coefficients are the innovations of its regressors, but for their sign.
    by_direction = [_scaled_innovations(design, process, design.regressors(process))]
    for moved_process in moved_processes:
        change = _scaled_innovations(design, moved_process, deviations) - innovations
        by_direction.append(change / _DIFFERENCE)
    derivatives = np.hstack(by_direction)

    # 4. Regress the innovations on them, with and without the free lags.
    # With X the derivatives and y the innovations, `gram` is X'X and `scores` X'y, for each series.
    gram = np.einsum("tir,tjr->rij", derivatives, derivatives)
    scores = np.einsum("tir,tr->ri", derivatives, innovations[:, 0])
    n_own = derivatives.shape[1] - design.order  # the mean's directions and those of step 1
    by_all = _explained_squares(gram, scores)
    by_own = _explained_squares(gram[:, :n_own, :n_own], scores[:, :n_own])
    return (by_all - by_own) / np.mean(innovations[:, 0] ** 2, axis=0)


def _scaled_innovations(design: SeriesDesign, process: Process, values: np.ndarray) -> np.ndarray:
    """Return the innovations of (years, rows, columns or 1) `values`, scaled for the score test.

    Each is divided by its standard deviation, and multiplied by the geometric mean of those. Their
    sum of squares then falls as the likelihood rises. The first count is left out, since its
    variance has no bound near a unit root.
    """
    years = design.rows[1:]
    shape = (*values.shape[:2], len(process.signal))
    filtered = design.filter(process, np.broadcast_to(values, shape).copy())
    sd = np.sqrt(filtered.variance[years])
    geometric_mean = np.exp(np.log(sd).mean(axis=0))
    return filtered.innovations[years] * (geometric_mean / sd)[:, None]


def _explained_squares(gram: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """Return y'X inv(X'X) X'y, from (series, k, k) of X'X and (series, k) of X'y."""
    ridged = gram + _RIDGE * np.eye(scores.shape[1])
    coefs = np.linalg.solve(ridged, scores[:, :, None])[..., 0]
    return np.einsum("ri,ri->r", scores, coefs)
