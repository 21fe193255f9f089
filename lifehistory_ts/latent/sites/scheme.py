"""This module lays out a monitoring scheme: which sites were counted when and how, and their mean.

The true log size of a site is its mean path plus a stationary deviation. The deviation is an
autoregression with the lags b1, b2, ..., and its `strength` of regulation is mu_D = 1 - sum(b). The
mean path is

    the site's level + any slope of its own * time + regressors @ coefs.

All sites share the coefs. The regressors, which a `MeanDesign` describes, are any straight trend,
the covariates, and the "initial state", which lets the counts start far from equilibrium.

A covariate is either a "line", which is straight in time and the same at all sites, or a "driver".
A driver's coefficient is its effect on one year's growth, and its regressor is the autoregression's
response to it. A line is its own regressor, so its coefficient is its effect on the size.

A scheme may also have a `Detection`: an exposure, and covariates that act on the count. The effects
of those are among the coefs, but they add to the expected log count and not to the true size.

The last axis of an array holds "columns", each a separate set of parameters or data set.

A `Process` holds the lags, as `coefs` and as partial autocorrelations, with two variances: `error`,
that of the census error, and `signal`, half that of the true yearly change. `Dynamics` adds the
`synchrony`, which is the share of the noise that all sites have in common, each site's variance
over the average as `scales`, and the standard deviation of the sites' slopes, `trend_sd`. A `Term`
says whether a part of the mean is absent, free, or averaged over a prior.
"""

from __future__ import annotations

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from lifehistory_ts.census.regressors import first_dependent_column
from lifehistory_ts.generators.sites import log_errors
from lifehistory_ts.latent.detection import Detection
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.mean import RESERVED_COUNTS, MeanDesign, initial_state_shapes, response
from lifehistory_ts.latent.process import NEGLIGIBLE, Process, Transform
from lifehistory_ts.latent.sites.gaussian import Dynamics, centred_years, linear_predictor

# If a census begins with years of zeros, its start is put this many years before the first animal.
# Those last zeros still bound how fast the population first grew.
TELLING_ZEROS = 3
# From so many sites, with so many lognormal counts for each lag, the signed root of the likelihood
# ratio can be taken as standard normal. The validation measures the test and the interval at this
# very limit.
MANY_SITES = 40
ENOUGH_COUNTS = 10

# A batch of columns stays in the cache if its arrays have no more cells than this.
_CACHED_CELLS = 60_000  # in an array of years by sites
_CACHED_SQUARE_CELLS = 500_000  # in an array of years by years
# A narrow batch is mostly overhead, so it gets this many columns and this many series (columns
# times sites), as long as its cells do not fill the memory.
_FEWEST_COLUMNS = 50
_FEWEST_SERIES = 200
_MOST_CELLS = 300_000

_NEARLY_NORMAL_MEAN = 30.0  # of a Poisson count
_HIGHEST_PROBABILITY = 1 - 1e-12  # a sum of probabilities reaches this in spite of rounding


@dataclass(frozen=True, eq=False)
class SiteParameters:
    """All the parameters of a scheme, with one set in each column."""

    dynamics: Dynamics  # the lags, the variances and the synchrony
    levels: np.ndarray  # (sites, columns), on logarithms
    coefs: np.ndarray  # (regressors, columns)
    slopes: np.ndarray | None = None  # (sites, columns): the sites' own trends, if they have any

    @property
    def process(self) -> Process:
        """Return the autoregression and the error of the average site."""
        return self.dynamics.process

    def take(self, columns: np.ndarray) -> SiteParameters:
        """Return the sets of parameters at these positions."""
        slopes = None if self.slopes is None else self.slopes[:, columns]
        return SiteParameters(
            self.dynamics.take(columns), self.levels[:, columns], self.coefs[:, columns], slopes
        )

    def to_array(self) -> np.ndarray:
        """Return the parameters as the rows of one array. Saved results hold this layout."""
        dynamics = self.dynamics
        process = dynamics.process
        rows = [process.partial, process.signal, process.error, dynamics.synchrony]
        rows += [dynamics.scales, self.levels, self.coefs]
        if self.slopes is not None:
            rows += [dynamics.trend_sd**2, self.slopes]
        return np.vstack(rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class Scheme:
    """The counts of one or more sites, and the form of their model.

    It is a `Design` of latent/protocols.py, which is what the search and the tests work with.
    """

    counts: np.ndarray  # (years, sites), NaN where not counted
    covariates: np.ndarray  # (years, covariates, sites or 1), less their means; 0 where unknown
    # This maps the search's parameters to a process. The first of them must be the arc cosines of
    # the partial autocorrelations.
    transform: Transform
    whole_counts: bool  # whether each count is Poisson, around the size times an error
    known_variance: np.ndarray | None  # of the error: (years,) or (years, sites); None to estimate
    equal_variances: bool  # whether all sites are equally noisy
    initial_state: Term = Term.AVERAGED  # how a drift or a distant start enters the likelihood
    trend: Term = Term.ABSENT  # how a shared straight trend does
    negative_binomial: bool = False  # whether the error of whole counts is gamma, not lognormal
    site_trends: bool = False  # whether each site has a random slope
    exists: np.ndarray | None = None  # (years, sites); by default every site in every year
    detection: Detection | None = None  # by default a count is expected to equal the true size
    obs_term: Term = Term.FREE  # how the effects on the count enter the restricted likelihood

    # The counts

    @property
    def data(self) -> np.ndarray:
        """Return the counts as a batch of one data set."""
        return self.counts[:, :, None]

    @cached_property
    def seen(self) -> np.ndarray:
        """Return whether each year and site was counted."""
        return ~np.isnan(self.counts)

    @cached_property
    def present(self) -> np.ndarray:
        """Return whether each site is part of the total in each year, as (years, sites)."""
        if self.exists is None:
            return np.ones(self.counts.shape, dtype=bool)
        return self.exists

    @property
    def length(self) -> int:
        """Return the number of years, counted or not."""
        return len(self.counts)

    @property
    def sites(self) -> int:
        """Return the number of sites."""
        return self.counts.shape[1]

    @property
    def order(self) -> int:
        """Return the number of lags."""
        return self.transform.order

    @property
    def is_large_sample(self) -> bool:
        """Return whether the signed root of the likelihood ratio can be standard normal.

        For whole counts it never is, since more sites only sharpen the bias of their linearisation.
        """
        is_long_enough = self.seen.sum(axis=0) >= ENOUGH_COUNTS * self.order
        return not self.whole_counts and is_long_enough.sum() >= MANY_SITES

    def batches(self, count: int, width: int = 1) -> list[np.ndarray]:
        """Split the positions of `count` columns into batches of a size that is quick to solve.

        `width` is the memory that a column will take, as a multiple of the usual.
        """
        cells = self.counts.size
        # 1. Find the most columns that stay in the processor's cache.
        cached_size = _CACHED_CELLS // (cells * width)
        if self.sites > 1:  # the shared path needs a matrix of years by years
            cached_size = min(cached_size, _CACHED_SQUARE_CELLS // self.length**2)
        # 2. Find the fewest that are worth a batch's overhead, as far as the memory allows.
        least_size = max(_FEWEST_SERIES // self.sites, _FEWEST_COLUMNS)
        least_size = min(least_size, _MOST_CELLS // cells)
        # 3. Take the larger of the two, and make the batches nearly equal.
        size = max(cached_size, least_size // width, 1)
        return np.array_split(np.arange(count), math.ceil(count / size))

    # The error

    @cached_property
    def known_error(self) -> float | None:
        """Return the mean of the known error variances over the counts, or None without any."""
        if self.known_variance is None:
            return None
        if self.known_variance.ndim == 1:
            return float(self.known_variance[self.seen.any(axis=1)].mean())
        return float(self.known_variance[self.seen].mean())

    @property
    def has_free_scale(self) -> bool:
        """Return whether all the variances have one unknown factor, which is then profiled out."""
        return self.known_variance is None and not self.whole_counts

    def error_variance(self, dynamics: Dynamics) -> np.ndarray:
        """Return the variance of the error, as (years or 1, sites or 1, columns).

        An estimated error grows with the site's own noise. A known one keeps its stated pattern.
        """
        if self.known_variance is None:
            return (dynamics.process.error * dynamics.scales)[None]
        # The pattern is each count's variance over the mean one, or 1 if they are all 0.
        pattern = np.ones(1)
        if self.known_error:
            pattern = self.known_variance / self.known_error
        return pattern.reshape(len(pattern), -1, 1) * dynamics.process.error

    def usual_error(self, dynamics: Dynamics) -> np.ndarray:
        """Return the mean `error_variance` of each site's counts, as (sites, columns)."""
        variance = self.error_variance(dynamics)
        if len(variance) == 1:  # it is the same in every year, and may still need a row a site
            return variance[0] + np.zeros_like(dynamics.scales)
        seen = self.seen[:, :, None]
        return (variance * seen).sum(axis=0) / seen.sum(axis=0)

    # The detection

    @property
    def log_exposure(self) -> np.ndarray:
        """Return the logarithm of the exposure, as (years or 1, sites or 1, 1)."""
        if self.detection is None:
            return np.zeros((1, 1, 1))
        return self.detection.log_exposure[:, :, None]

    def obs_params(self, fit: SiteParameters) -> np.ndarray:
        """Return the effects on the log count, as (covariates, columns)."""
        return fit.coefs[self.mean.columns["detection"]]

    def log_detection(self, fit: SiteParameters) -> np.ndarray:
        """Return what turns a log size into a log count, as (years, sites or 1, columns or 1)."""
        if self.detection is None:
            return np.zeros((self.length, 1, 1))
        return self.detection.logs(self.obs_params(fit))

    def with_obs_term(self, term: Term) -> Scheme:
        """Return the scheme with the effects on the count treated in this way."""
        return dataclasses.replace(self, obs_term=term)

    # The mean

    @cached_property
    def is_line(self) -> np.ndarray:
        """Return whether each covariate is one straight line in time at every site."""
        years = np.flatnonzero(self.seen.any(axis=1))
        is_line = np.zeros(self.covariates.shape[1], dtype=bool)
        for position in range(len(is_line)):
            values = self.covariates[years, position]  # (years, sites or 1)
            differs_by_site = np.ptp(values, axis=1).any()
            if not differs_by_site:
                beside_time = np.column_stack([years, values[:, 0]])
                # A column is dependent if a constant and the columns before it reproduce it.
                is_line[position] = first_dependent_column(beside_time) is not None
        return is_line

    @cached_property
    def mean(self) -> MeanDesign:
        """Return the design of the regressors that all sites share.

        The start, `first_row`, is the year from which the initial state acts. It lies no more than
        a few years before the first animal. Decades earlier it would be all but unknown, and the
        restricted likelihood would favour strong regulation for the room that this leaves.
        """
        has_animals = np.nansum(self.counts, axis=1) > 0
        first_with_animals = int(np.argmax(has_animals))  # the row of the first True
        obs_covariates = None if self.detection is None else self.detection.covariates
        # With several lags, each of the years just after the first can be displaced by a regressor
        # of its own, its "shape", as far as the other parameters leave counts to spare. A year of
        # zeros could lie anywhere far below, so it gets no shape of its own, and after a first year
        # of zeros there are no shapes at all.
        spare_counts = 0
        if has_animals[0]:
            # These are the levels, the covariates' effects, and the lags with one variance.
            n_parameters = self.sites + self.covariates.shape[1] + self.transform.size
            if obs_covariates is not None:
                n_parameters += obs_covariates.shape[1]
            spare_counts = self.seen.sum() - n_parameters - RESERVED_COUNTS
        return MeanDesign(
            lines=self.covariates[:, self.is_line, 0],  # the same at all sites, so the first serves
            drivers=self.covariates[:, ~self.is_line],
            initial_shapes=initial_state_shapes(has_animals, self.order, spare_counts),
            has_level=False,  # each site has its own
            initial_state=self.initial_state,
            trend=self.trend,
            first_row=max(first_with_animals - TELLING_ZEROS, 0),
            obs_covariates=obs_covariates,
            obs_term=self.obs_term,
        )

    def for_testing(self) -> Scheme:
        """Return the scheme on which mu_D is tested.

        Several sites can always spare a shared trend. So if their mean is level they are given one,
        and then no steady rise or fall matters.
        """
        is_level = (
            self.initial_state is Term.ABSENT
            and self.trend is Term.ABSENT
            and not self.is_line.any()
        )
        if self.sites > 1 and is_level:
            return dataclasses.replace(self, trend=Term.FREE)
        return self

    @cached_property
    def places(self) -> np.ndarray:
        """Return each covariate's place among the regressors, where the lines precede the rest."""
        lines_first = np.argsort(~self.is_line, kind="stable")
        return self.mean.columns["lines"].start + np.argsort(lines_first)

    def regressors(self, process: Process, future: np.ndarray | None = None) -> np.ndarray:
        """Return the regressors of the mean, as (years, regressors, sites or 1, columns or 1).

        They depend on the lags of `process`. `future` holds the covariates of any years after the
        census, in the form of `covariates`, and continues the regressors through those years.
        """
        # `mean.regressors` gives a list, with (years, sites or 1, columns or 1) for each regressor.
        # Of later years it needs only the drivers.
        years = self.length
        if future is None or not len(future):
            regressors = self.mean.regressors(process)
        else:
            years += len(future)
            regressors = self.mean.regressors(process, future[:, ~self.is_line])
            # The lines have been continued straight. Where the future leaves a line, the departure
            # acts as a driver does: its effect on growth is mu_D times the line's coefficient, and
            # `response` builds that up through the lags.
            for position in np.flatnonzero(self.is_line):
                place = self.places[position]  # among the regressors, not among the covariates
                line = regressors[place]  # (years, 1, 1)
                departure = np.zeros((years, future.shape[-1]))  # (years, sites or 1)
                departure[self.length :] = future[:, position] - line[self.length :, 0]
                regressors[place] = line + response(process, departure) * process.strength
        if not regressors:  # the mean is only the sites' own levels and slopes
            return np.empty((years, 0, 1, 1))
        return np.stack(np.broadcast_arrays(*regressors), axis=1)

    def size_regressors(self, process: Process, future: np.ndarray | None = None) -> np.ndarray:
        """Return `regressors` with 0 in place of those that act on the count."""
        regressors = self.regressors(process, future)
        regressors[:, self.mean.columns["detection"]] = 0.0
        return regressors

    def mean_path(self, fit: SiteParameters, future: np.ndarray | None = None) -> np.ndarray:
        """Return the mean log size as (years, sites, columns), on through any `future` years."""
        path = fit.levels + linear_predictor(self.size_regressors(fit.process, future), fit.coefs)
        if fit.slopes is None:
            return path
        return path + fit.slopes * centred_years(self.length, later=len(path) - self.length)

    def count_path(self, fit: SiteParameters) -> np.ndarray:
        """Return the mean log count before its error, as (years, sites, columns)."""
        if self.detection is None:
            return self.mean_path(fit)
        return self.mean_path(fit) + self.log_detection(fit)

    def effect_factors(self, process: Process) -> np.ndarray:
        """Return what turns each covariate's coefficient into its effect on one year's growth."""
        return np.where(self.is_line[:, None], process.strength, 1.0)

    @cached_property
    def _line_slopes(self) -> np.ndarray:
        """Return the yearly change of each covariate that is a line, and 0 for a driver."""
        change = (self.covariates[-1, :, 0] - self.covariates[0, :, 0]) / (self.length - 1)
        return change * self.is_line

    def equilibrium_weights(self, process: Process) -> np.ndarray:
        """Return what each coefficient adds to the log equilibrium, as (regressors, columns).

        The equilibrium is that at the covariates' means. A coefficient adds to it what it adds to
        the autoregression's intercept, divided by mu_D.
        """
        on_intercept = np.zeros((self.mean.size, len(process.signal)))
        # A population trails a moving equilibrium, so a line adds its slope times b1 + 2 b2 + ...
        trailing = np.arange(1, self.order + 1) @ process.coefs
        on_intercept[self.places] = self._line_slopes[:, None] * trailing
        if self.mean.columns["initial_state"]:
            on_intercept[-1] = 1  # the last regressor is the response to a constant push
        return on_intercept / process.strength

    def log_equilibria(self, fit: SiteParameters) -> np.ndarray:
        """Return the logarithm of each site's equilibrium, as (sites, columns)."""
        return fit.levels + (self.equilibrium_weights(fit.process) * fit.coefs).sum(axis=0)

    def equilibrium(self, fit: SiteParameters) -> np.ndarray:
        """Return the logarithm of the sum of the equilibria of the sites that still exist."""
        return special.logsumexp(self.log_equilibria(fit)[self.present[-1]], axis=0)

    # The parameters

    def from_array(self, rows: np.ndarray) -> SiteParameters:
        """Return the parameters that `SiteParameters.to_array` made into these rows."""
        # The three single rows are the signal, the error variance and the synchrony.
        ends = np.cumsum([self.order, 3, self.sites, self.sites, self.mean.size])
        partial, single_rows, scales, levels, coefs, trend_rows = np.split(rows, ends)
        signal, error, synchrony = single_rows
        trend_variance = None
        slopes = None
        if len(trend_rows):
            trend_variance = trend_rows[0]
            slopes = trend_rows[1:]
        dynamics = Dynamics(Process(partial, signal, error), synchrony, scales, trend_variance)
        return SiteParameters(dynamics, levels, coefs, slopes)

    def snapped(self, fit: SiteParameters) -> SiteParameters:
        """Return `fit` with an error near 0, or a synchrony near 0 or 1, put exactly there."""
        process = fit.process
        if self.known_error is None:
            error = np.where(process.error < NEGLIGIBLE * process.signal, 0.0, process.error)
            process = dataclasses.replace(process, error=error)
        synchrony = fit.dynamics.synchrony
        is_extreme = np.abs(synchrony - 0.5) > 0.5 - NEGLIGIBLE
        synchrony = np.where(is_extreme, synchrony.round(), synchrony)
        dynamics = dataclasses.replace(fit.dynamics, process=process, synchrony=synchrony)
        return dataclasses.replace(fit, dynamics=dynamics)

    # Simulation

    def noise(self, rng: np.random.Generator, reps: int) -> np.ndarray:
        """Return the standard normal draws that `simulate` needs, as (rows, draws, reps).

        Each year has a row. It holds a draw for each site's own noise, one for the shared noise,
        one for each site's error, and for whole counts one for each site's Poisson sampling. If the
        sites have slopes, those come from one more row.
        """
        rows = self.length + 1 if self.site_trends else self.length
        draws_per_site = 3 if self.whole_counts else 2
        return rng.standard_normal((rows, draws_per_site * self.sites + 1, reps))

    def simulate(
        self, fit: SiteParameters, normal: np.ndarray, like: np.ndarray
    ) -> tuple[np.ndarray, SiteParameters]:
        """Return (years, sites, columns) of counts, and `fit` with the levels and slopes they had.

        `fit` has a column for each data set, and `normal` comes from `noise`. Any slopes of the
        sites are drawn afresh. `like` is (years, sites, 1) of the real counts, and each site's
        level is moved until its counts are as large as those. That is because a random walk has no
        level of its own, and what Poisson counts can tell depends on their size.
        """
        sites = self.sites
        seen = self.seen[:, :, None]
        # The draws are split in the order that `noise` describes. Those for Poisson sampling are
        # empty for lognormal counts, and the slopes use the extra last row.
        process_draws = normal[: self.length, : sites + 1]
        error_draws = normal[: self.length, sites + 1 : 2 * sites + 1]
        poisson_draws = normal[: self.length, 2 * sites + 1 :]
        if self.site_trends:
            fit = dataclasses.replace(fit, slopes=fit.dynamics.trend_sd * normal[-1, :sites])

        # 1. Simulate the log sizes, and add the logarithms of their lognormal or gamma errors. A
        # gap gets -inf, a size of 0, so that it adds nothing to the sums below.
        logs = self.count_path(fit) + fit.dynamics.run(process_draws)
        error_variance = self.error_variance(fit.dynamics)
        logs += log_errors(error_variance, error_draws, negative_binomial=self.negative_binomial)
        logs = np.where(seen, logs, -np.inf)

        # 2. Shift each site to match `like`: in its sum for whole counts, else in its mean log.
        if self.whole_counts:
            # This is ln(sum of the real counts / sum of the simulated means), as (sites, columns).
            shift = np.log(np.nansum(like, axis=0)) - special.logsumexp(logs, axis=0)
            counts = poisson_quantile(np.exp(logs + shift), poisson_draws)
            # The model refuses a site where nothing was ever seen, so the data have none. Such a
            # site gets one animal, in the year of its highest mean.
            is_empty = ~counts.any(axis=0)
            is_highest_year = logs == logs.max(axis=0)
            counts[is_empty & is_highest_year] = 1
        else:
            shift = np.where(seen, np.log(like) - logs, 0).sum(axis=0) / seen.sum(axis=0)
            counts = np.exp(logs + shift)
        return np.where(seen, counts, np.nan), dataclasses.replace(fit, levels=fit.levels + shift)


def poisson_quantile(means: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return Poisson counts with these `means`, as the quantiles at standard `normal` draws.

    Under the same draws the counts then rise with their means, as inverting a test needs. scipy's
    quantile function is far too slow for this.
    """
    # Large means use the Cornish-Fisher expansion, a normal quantile with a term for skew. It is
    # computed for every mean, and the small ones are overwritten below.
    expansion = np.round(means + np.sqrt(means) * normal + (normal**2 - 1) / 6)
    counts = np.maximum(expansion, 0).reshape(-1)  # flat, so that one index picks any entry

    # Small means use exact inversion. The probabilities of 0, 1, 2, ... are taken in turn from the
    # draw's own probability, and the count is the one that uses it up.
    # At a mean of 1, a draw at 0.5 outlasts P(0) = 0.37 but not P(1) = 0.37, so its count is 1.
    pending = np.flatnonzero(means < _NEARLY_NORMAL_MEAN)  # the entries whose count is still sought
    rates = means.ravel()[pending]
    remaining = np.minimum(special.ndtr(normal.ravel()[pending]), _HIGHEST_PROBABILITY)
    count = 0
    probability = np.exp(-rates)  # of that count
    while len(pending):
        counts[pending] = count  # this is final unless the entry goes on
        remaining = remaining - probability
        goes_on = remaining > 0
        pending = pending[goes_on]
        rates = rates[goes_on]
        remaining = remaining[goes_on]
        count += 1
        probability = probability[goes_on] * rates / count  # P(k) = P(k - 1) rate / k
    return counts.reshape(means.shape)
