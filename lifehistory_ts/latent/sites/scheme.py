"""The layout of a scheme: which sites were counted when and how, and the shape of their mean."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from lifehistory_ts.census.regressors import first_dependent_column
from lifehistory_ts.generators.sites import log_errors
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.mean import MeanDesign, initial_state_shapes, response
from lifehistory_ts.latent.process import NEGLIGIBLE, Process, Transform
from lifehistory_ts.latent.sites.gaussian import Dynamics, centred_years, combined

TELLING_ZEROS = 3  # of an opening run, the last ones, which still bound the first growth
# From so many sites with so many lognormal counts each, the signed root can be taken as standard
# normal. The validation measures the test and the interval at this very limit.
MANY_SITES, ENOUGH_COUNTS = 40, 10

_CELLS, _SQUARE_CELLS = 60_000, 500_000  # in a batch, so that it stays in the cache
_MOST_CELLS = 300_000
_NEARLY_NORMAL = 30.0  # a Poisson mean


@dataclass(frozen=True, eq=False)
class SiteParameters:
    """A batch of fits, one a column."""

    dynamics: Dynamics
    levels: np.ndarray  # (sites, columns), on logarithms
    coefs: np.ndarray  # those of the scheme's regressors
    slopes: np.ndarray | None = None  # (sites, columns): the sites' own trends, if they have any

    @property
    def process(self) -> Process:
        return self.dynamics.process

    def take(self, columns: np.ndarray) -> SiteParameters:
        slopes = None if self.slopes is None else self.slopes[:, columns]
        return SiteParameters(
            self.dynamics.take(columns), self.levels[:, columns], self.coefs[:, columns], slopes
        )

    def to_array(self) -> np.ndarray:
        dynamics, process = self.dynamics, self.dynamics.process
        rows = [process.partial, process.signal, process.error, dynamics.synchrony]
        trends = [] if self.slopes is None else [dynamics.trend_sd**2, self.slopes]
        return np.vstack([*rows, dynamics.scales, self.levels, self.coefs, *trends])


@dataclass(frozen=True, eq=False, kw_only=True)
class Scheme:
    """The mean of a site's logarithms is its level and own trend, plus the shared `regressors`."""

    counts: np.ndarray  # (years, sites), NaN where not counted
    covariates: np.ndarray  # (years, covariates, sites or 1), less their means; 0 where unknown
    transform: Transform  # their first parameters must be the arc cosines of the partials
    poisson: bool  # whether the counts are whole, and drawn around the size times an error
    known_variance: np.ndarray | None  # of that error: (years,), or (years, sites)
    equal_variances: bool
    initial_state: Term = Term.AVERAGED
    trend: Term = Term.ABSENT
    negative_binomial: bool = (
        False  # whether the error is gamma, which makes whole counts negative binomial
    )
    site_trends: bool = False  # whether each site has a random slope
    exists: np.ndarray | None = None  # (years, sites); by default every site in every year

    @property
    def data(self) -> np.ndarray:
        return self.counts[:, :, None]

    @cached_property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.counts)

    @property
    def length(self) -> int:
        return len(self.counts)

    @property
    def sites(self) -> int:
        return self.counts.shape[1]

    @property
    def order(self) -> int:
        return self.transform.order

    @cached_property
    def known_error(self) -> float | None:
        known = self.known_variance
        if known is None:
            return None
        return float(known[self.seen if known.ndim > 1 else self.seen.any(axis=1)].mean())

    @cached_property
    def present(self) -> np.ndarray:
        """(years, sites): which sites are part of the total."""
        return np.ones(self.counts.shape, dtype=bool) if self.exists is None else self.exists

    @property
    def is_large_sample(self) -> bool:
        """Whole counts never are, since more sites only sharpen the bias of their linearisation."""
        long_enough = self.seen.sum(axis=0) >= ENOUGH_COUNTS * self.order
        return not self.poisson and long_enough.sum() >= MANY_SITES

    @property
    def has_free_scale(self) -> bool:
        """Whether all the variances can be multiplied by one factor, which is then profiled."""
        return self.known_variance is None and not self.poisson

    @cached_property
    def is_line(self) -> np.ndarray:
        """For each covariate, whether it is one straight line in time at every site."""
        years = np.flatnonzero(self.seen.any(axis=1))
        return np.array(
            [
                not np.ptp(values, axis=1).any()
                and first_dependent_column(np.column_stack([years, values[:, 0]])) is not None
                for values in self.covariates[years].swapaxes(0, 1)
            ],
            dtype=bool,
        )

    @cached_property
    def mean(self) -> MeanDesign:
        """The start lies no more than a few years before the first animal.

        Decades earlier it would be all but unknown, and the restricted likelihood would favour
        strong regulation for the room that this leaves. A year of zeros could lie anywhere far
        below, so it gets no initial shape of its own.
        """
        has_animals = np.nansum(self.counts, axis=1) > 0
        spare = self.seen.sum() - self.sites - len(self.is_line) - self.transform.size - 2
        return MeanDesign(
            lines=self.covariates[:, self.is_line, 0],
            drivers=self.covariates[:, ~self.is_line],
            initial_shapes=initial_state_shapes(has_animals, self.order, spare * has_animals[0]),
            has_level=False,
            initial_state=self.initial_state,
            trend=self.trend,
            first_row=max(int(np.argmax(has_animals)) - TELLING_ZEROS, 0),
        )

    def for_testing(self) -> Scheme:
        """Several sites can always spare a shared trend, so that no steady rise or fall matters."""
        is_level = self.initial_state is self.trend is Term.ABSENT and not self.is_line.any()
        return dataclasses.replace(self, trend=Term.FREE) if self.sites > 1 and is_level else self

    @cached_property
    def places(self) -> np.ndarray:
        """Each covariate's place among the regressors."""
        first = self.mean.columns["lines"].start
        return first + np.argsort(np.argsort(~self.is_line, kind="stable"))

    def from_array(self, rows: np.ndarray) -> SiteParameters:
        """The inverse of `SiteParameters.to_array`."""
        ends = np.cumsum([self.order, 3, self.sites, self.sites, self.mean.size])
        partial, (signal, error, synchrony), scales, levels, coefs, trends = np.split(rows, ends)
        variance, slopes = (trends[0], trends[1:]) if len(trends) else (None, None)
        dynamics = Dynamics(Process(partial, signal, error), synchrony, scales, variance)
        return SiteParameters(dynamics, levels, coefs, slopes)

    def snapped(self, fit: SiteParameters) -> SiteParameters:
        process, synchrony = fit.process, fit.dynamics.synchrony
        if self.known_error is None:
            error = np.where(process.error < NEGLIGIBLE * process.signal, 0.0, process.error)
            process = dataclasses.replace(process, error=error)
        is_extreme = np.abs(synchrony - 0.5) > 0.5 - NEGLIGIBLE
        synchrony = np.where(is_extreme, synchrony.round(), synchrony)
        dynamics = dataclasses.replace(fit.dynamics, process=process, synchrony=synchrony)
        return dataclasses.replace(fit, dynamics=dynamics)

    @cached_property
    def _slopes(self) -> np.ndarray:
        change = (self.covariates[-1, :, 0] - self.covariates[0, :, 0]) / (self.length - 1)
        return change * self.is_line

    def batches(self, count: int, width: int = 1) -> list[np.ndarray]:
        size = _CELLS // (self.counts.size * width)
        if self.sites > 1:
            size = min(size, _SQUARE_CELLS // self.length**2)
        # A narrow batch is mostly overhead, but a wide one of a large scheme would fill the memory.
        narrowest = min(max(200 // self.sites, 50), _MOST_CELLS // self.counts.size)
        size = max(size, narrowest // width, 1)
        return np.array_split(np.arange(count), -(-count // size))

    def error_variance(self, dynamics: Dynamics) -> np.ndarray:
        """That of the error, by year and site. An estimated one grows with the site's own noise."""
        if self.known_variance is None:
            return (dynamics.process.error * dynamics.scales)[None]
        pattern = self.known_variance / self.known_error if self.known_error else np.ones(1)
        return pattern.reshape(len(pattern), -1, 1) * dynamics.process.error

    def usual_error(self, dynamics: Dynamics) -> np.ndarray:
        """(sites, columns): the mean `error_variance` of each site's counts."""
        variance, seen = self.error_variance(dynamics), self.seen[:, :, None]
        if len(variance) == 1:
            return variance[0] + 0 * dynamics.scales
        return (variance * seen).sum(axis=0) / seen.sum(axis=0)

    def regressors(self, process: Process, future: np.ndarray | None = None) -> np.ndarray:
        """(years, regressors, sites or 1, columns or 1), continued by `future` covariates."""
        parts = self.mean.regressors(process, None if future is None else future[:, ~self.is_line])
        years = self.length + (0 if future is None else len(future))
        for position in np.flatnonzero(self.is_line & (years > self.length)):
            # A future that leaves the line acts as any covariate does.
            assert future is not None
            line, departure = parts[self.places[position]], np.zeros((years, future.shape[-1]))
            departure[self.length :] = future[:, position] - line[self.length :, 0]
            parts[self.places[position]] = line + response(process, departure) * process.strength
        if not parts:
            return np.empty((years, 0, 1, 1))
        return np.stack(np.broadcast_arrays(*parts), axis=1)

    def mean_path(self, fit: SiteParameters, future: np.ndarray | None = None) -> np.ndarray:
        path = fit.levels + combined(self.regressors(fit.process, future), fit.coefs)
        if fit.slopes is None:
            return path
        return path + fit.slopes * centred_years(self.length, len(path) - self.length)

    def effect_factors(self, process: Process) -> np.ndarray:
        """What turns each covariate's coefficient into its effect on one year's growth."""
        return np.where(self.is_line[:, None], process.strength, 1.0)

    def equilibrium_weights(self, process: Process) -> np.ndarray:
        """What each coefficient adds to the log equilibrium, at the covariates' means."""
        weights = np.zeros((self.mean.size, len(process.signal)))
        trailing = np.arange(1, self.order + 1) @ process.coefs  # behind a moving target
        weights[self.places] = self._slopes[:, None] * trailing
        if self.mean.columns["initial_state"]:
            weights[-1] = 1
        return weights / process.strength

    def log_equilibria(self, fit: SiteParameters) -> np.ndarray:
        return fit.levels + (self.equilibrium_weights(fit.dynamics.process) * fit.coefs).sum(axis=0)

    def equilibrium(self, fit: SiteParameters) -> np.ndarray:
        """The logarithm of the sum of the equilibria of the sites that still exist."""
        return special.logsumexp(self.log_equilibria(fit)[self.present[-1]], axis=0)

    def noise(self, rng: np.random.Generator, reps: int) -> np.ndarray:
        """The standard normal draws that `simulate` needs."""
        rows = self.length + self.site_trends
        return rng.standard_normal((rows, (2 + self.poisson) * self.sites + 1, reps))

    def simulate(
        self, fit: SiteParameters, normal: np.ndarray, like: np.ndarray
    ) -> tuple[np.ndarray, SiteParameters]:
        """(years, sites, columns) of counts, and the fit with the levels that they were given.

        Each site's level is moved until its counts are as large as those of `like`. A walk has no
        level of its own, and what Poisson counts can tell depends on their size.
        """
        sites, seen = self.sites, self.seen[:, :, None]
        if self.site_trends:
            fit = dataclasses.replace(fit, slopes=fit.dynamics.trend_sd * normal[-1, :sites])
        normal = normal[: self.length]
        logs = self.mean_path(fit) + fit.dynamics.run(normal[:, : sites + 1])
        errors = self.error_variance(fit.dynamics), normal[:, sites + 1 : 2 * sites + 1]
        logs += log_errors(*errors, clumped=self.negative_binomial)
        logs = np.where(seen, logs, -np.inf)
        if self.poisson:
            shift = np.log(np.nansum(like, axis=0)) - special.logsumexp(logs, axis=0)
            counts = poisson_quantile(np.exp(logs + shift), normal[:, -sites:])
            # A site where nothing was ever seen is refused, so it cannot be among the data.
            counts += (logs == logs.max(axis=0)) & ~counts.any(axis=0)
        else:
            shift = np.where(seen, np.log(like) - logs, 0).sum(axis=0) / seen.sum(axis=0)
            counts = np.exp(logs + shift)
        return np.where(seen, counts, np.nan), dataclasses.replace(fit, levels=fit.levels + shift)


def poisson_quantile(means: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Poisson counts that rise with their means under the same draws, as inverting a test needs.

    Large means use the Cornish-Fisher expansion, since scipy's quantile is far too slow.
    """
    counts = np.maximum(np.round(means + np.sqrt(means) * normal + (normal**2 - 1) / 6), 0)
    small = np.flatnonzero(means < _NEARLY_NORMAL)
    rates = means.ravel()[small]
    term, flat = np.exp(-rates), counts.reshape(-1)
    rest = np.minimum(special.ndtr(normal.ravel()[small]), 1 - 1e-12)
    count = 0
    while len(small):
        flat[small], rest, count = count, rest - term, count + 1
        more = rest > 0
        small, rates, rest = small[more], rates[more], rest[more]
        term = term[more] * rates / count
    return flat.reshape(means.shape)
