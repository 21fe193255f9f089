"""This module builds the regressors of a latent process's mean path, for one series or many sites.

A population's true size is a mean path plus the stationary deviations of an autoregression, with
`order` lags b1, b2, ... Its strength of regulation is mu_D = 1 - sum(b). The mean path is linear in
its coefficients, but some regressors are the autoregression's response to a yearly "push" z,

    x(t) = z(t) + b1 x(t-1) + b2 x(t-2) + ...,

and so depend on the lags. A `Process` holds many sets of lags, one in each "column" of the last
axis. A `Term` says whether a group of coefficients is absent, or how the likelihood removes it.

A process's `coefs` are the lags, as (order, columns), and its `strength` is mu_D. Its `partial` has
a row for each lag, and its `signal` an entry for each column. `ar_kernel.recurse` runs the
recursion above in place, on a block that holds `order` starting years and then the pushes.
`ar_kernel.prewhiten` is its inverse.

`Term.FREE` integrates a group out under a flat prior, and `Term.MAXIMISED` sets it to its best
value. `Term.AVERAGED` integrates it out under a mixture of normal priors, with half the weight on
0. That is in the restricted likelihood (REML). The full likelihood maximises over every group, but
is "charged" for an averaged one: its deviance pays a penalty that comes from that prior.
"""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.latent.initial_state import MeanDraws, MeanPrior, Term
from lifehistory_ts.latent.process import Process

# The largest autocorrelation at which a covariate is traced back before the census. At 1 its
# effect on a walk would have built up for ever.
MOST_PERSISTENT = 0.98
# A fit keeps this many counts, beyond one for each parameter, before the initial state gets any.
RESERVED_COUNTS = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanDesign:
    """The regressors of a mean path. They come in these groups, of which any may be empty.

    "level"
        A constant.
    "trend"
        The time from the middle of the census.
    "lines"
        The covariates that are straight in time, each as it is.
    "drivers"
        The response to each other covariate, whose effect builds up through the lags.
    "detection"
        The covariates that act on the count, each as it is. They are no part of the true size, and
        are 0 in any years after the census.
    "initial_state"
        The paths that follow from each of the `initial_shapes`, and then the step. The shapes let a
        population with several lags be moving already at its first count.

    The step is the response to a push in every year, f(t) = 1 + b1 f(t-1) + ... with f(0) = 0.
    Without regulation it is a straight line, and its coefficient a drift. With regulation it levels
    off at 1 / mu_D, so the same coefficient measures the distance to equilibrium.
    """

    lines: np.ndarray  # (years, lines)
    drivers: np.ndarray  # (years, drivers, sites or 1), less their means
    initial_shapes: np.ndarray  # (order, shapes), from `initial_state_shapes`
    has_level: bool  # False where each site has a level of its own
    initial_state: Term = Term.AVERAGED
    trend: Term = Term.ABSENT
    first_row: int = 0  # the year at which the step is 0. Before it, growth is at the starting rate
    obs_covariates: np.ndarray | None = None  # (years, covariates, sites or 1), not centred
    obs_term: Term = Term.FREE  # how their effects enter the restricted likelihood

    @cached_property
    def _groups(self) -> dict[str, tuple[Term, int]]:
        """Return each group's treatment in the restricted likelihood, and its size."""
        n_trends = 0 if self.trend is Term.ABSENT else 1
        n_initial = 0
        if self.initial_state is not Term.ABSENT:
            n_initial = self.initial_shapes.shape[1] + 1
        n_obs = 0 if self.obs_covariates is None else self.obs_covariates.shape[1]
        return {
            "level": (Term.FREE, int(self.has_level)),
            "trend": (self.trend, n_trends),
            "lines": (Term.FREE, self.lines.shape[1]),
            "drivers": (Term.MAXIMISED, self.drivers.shape[1]),
            "detection": (self.obs_term, n_obs),
            "initial_state": (self.initial_state, n_initial),
        }

    @cached_property
    def columns(self) -> dict[str, range]:
        """Return the positions of each group among the regressors."""
        positions = {}
        first = 0
        for name, (_, size) in self._groups.items():
            positions[name] = range(first, first + size)
            first += size
        return positions

    @property
    def size(self) -> int:
        """Return the number of regressors."""
        return self.columns["initial_state"].stop

    @cached_property
    def _ml_prior(self) -> MeanPrior:
        if Term.AVERAGED in (self.initial_state, self.trend):
            return self._reml_prior._replace(is_charged=True)
        return MeanPrior.of([(Term.MAXIMISED, self.size)])

    @cached_property
    def _reml_prior(self) -> MeanPrior:
        return MeanPrior.of(list(self._groups.values()))

    def prior(self, *, reml: bool, draws: MeanDraws | None = None) -> MeanPrior:
        """Return how the restricted likelihood, or else the full one, treats each coefficient.

        The full likelihood is charged for the terms that the restricted one averages over.

        If `draws` are for simulating a null, even a free start gets the averaged prior. A fitted
        drift may be chance, and taking it for real would make the test too eager.
        """
        if draws is not None and draws.of_null and self.initial_state is Term.FREE:
            return dataclasses.replace(self, initial_state=Term.AVERAGED).prior(reml=reml)
        return self._reml_prior if reml else self._ml_prior

    @cached_property
    def _persistence(self) -> np.ndarray:
        """Return each driver's lag-1 autocorrelation, as (drivers, sites or 1)."""
        earlier = self.drivers[:-1]
        later = self.drivers[1:]
        # Each year is regressed on the next, since the driver is to be traced back in time.
        slope = (later * earlier).sum(axis=0) / (later**2).sum(axis=0).clip(1e-300)
        return np.clip(slope, 0, MOST_PERSISTENT)

    def regressors(self, process: Process, later: np.ndarray | None = None) -> list[np.ndarray]:
        """Return each regressor as (years, sites or 1, columns or 1).

        `later` holds the drivers of any years after the census, through which they then continue.
        """
        drivers = self.drivers if later is None else np.vstack([self.drivers, later])
        return self._regressors(process, drivers)

    def _regressors(self, process: Process, drivers: np.ndarray) -> list[np.ndarray]:
        """Return the regressors for the years of `drivers`: the census's, or fewer, or more.

        `drivers` is (years, drivers, sites or 1), and starts in the census's first year. The list
        is in the order of the groups, and each entry is (years, sites or 1, columns or 1).
        """
        census_length = len(self.drivers)
        # The two axes of length 1 say that a regressor is the same for all sites and columns.
        years = np.arange(len(drivers), dtype=float)[:, None, None]
        regressors = []
        if self.has_level:
            regressors.append(np.ones(years.shape))
        if self.trend is not Term.ABSENT:
            # The middle is that of the whole census, however many years are asked for.
            regressors.append(years - (census_length - 1) / 2)
        for line in self.lines.T:
            # The line is rebuilt from its two ends, so that it can be given for any years.
            slope = (line[-1] - line[0]) / (census_length - 1)
            regressors.append(line[0] + slope * years)
        # A driver's persistence, its autocorrelation, says how it is traced back before the census.
        for position, persistence in enumerate(self._persistence):
            regressors.append(response(process, drivers[:, position], persistence))
        if self.obs_covariates is not None:
            known = self.obs_covariates[: len(years)]
            later = np.zeros((len(years) - len(known), *known.shape[1:]))
            regressors.extend(np.vstack([known, later]).swapaxes(0, 1)[..., None])
        if self.initial_state is not Term.ABSENT:
            for shape in self.initial_shapes.T:
                regressors.append(_path_from(process, shape, len(years)))
            regressors.append(self._step(process, years))
        return regressors

    def _step(self, process: Process, years: np.ndarray) -> np.ndarray:
        """Return the step f(t) at (years, 1, 1) of `years`, counting t from `first_row`."""
        since_start = years - self.first_row
        pushes = (since_start[:, 0] > 0).astype(float)
        step = response(process, pushes)
        if self.first_row:
            return step + np.minimum(since_start, 0)  # the earlier years rise by 1 a year
        return step

    def prewhitened(self, process: Process, out: np.ndarray) -> None:
        """Write x(t) - b1 x(t-1) - ... of each regressor x into `out`.

        `out` is (regressors, years, columns). This serves one series, which has no "trend" group.
        Only the first order + 1 years need the regressors themselves, which spares a recursion
        through all the years.
        """
        head = len(process.partial) + 1
        regressors = self._regressors(process, self.drivers[:head])
        for row, regressor in zip(out, regressors, strict=True):
            # Index 0 drops the axis of the one site.
            ar_kernel.prewhiten(process.coefs, regressor[:, 0], row[:head])
            # After those years the level and the initial state give a constant. The rows of the
            # lines and the drivers are put right below.
            row[head:] = row[head - 1]
        # A line goes on from there with mu_D times its slope.
        for position, line in zip(self.columns["lines"], self.lines.T, strict=True):
            out[position, head:] += np.outer(line[head:] - line[head - 1], process.strength)
        # The response to a driver gives back the driver itself.
        out[self.columns["drivers"], head:] = self.drivers[head:].swapaxes(0, 1)
        # A covariate of the count has no such shortcut.
        if self.obs_covariates is not None:
            by_covariate = self.obs_covariates.swapaxes(0, 1)
            for position, values in zip(self.columns["detection"], by_covariate, strict=True):
                ar_kernel.prewhiten(process.coefs, values, out[position])


def response(
    process: Process, pushes: np.ndarray, persistence: np.ndarray | None = None
) -> np.ndarray:
    """Return the response to (years, sites) of `pushes`, as (years, sites, columns).

    Without a `persistence` for each site, there were no pushes before the first year. With one, r,
    they fade back from the first year's push z, and were z r^k at k years before it. The response
    was then z r^k / (1 - b1 r - b2 r^2 - ...).

    The response is x(t) of the module's docstring, under each column's lags. The formula follows
    from putting a path that shrinks by r for each year back into that recursion.
    """
    coefs = process.coefs
    order, columns = coefs.shape
    years, sites = pushes.shape
    # The recursion works in place, on the `order` years before the first and then the pushes.
    block = np.empty((order + years, sites, columns))
    block[order:] = pushes[:, :, None]
    if persistence is None:
        block[:order] = 0.0
    else:
        powers = persistence ** np.arange(1, order + 1)[:, None]  # r^k, as (order, sites)
        first_push = block[order]
        divisor = 1 - powers.T @ coefs  # 1 - b1 r - b2 r^2 - ..., as (sites, columns)
        # The powers are reversed, since the earliest year, with k = order, comes first.
        block[:order] = powers[::-1, :, None] * first_push / divisor
    ar_kernel.recurse(coefs[:, None], block)  # the new axis lets all the sites share the lags
    return block[order:]


def _path_from(process: Process, first_years: np.ndarray, length: int) -> np.ndarray:
    """Return the path that follows `first_years` without any push, as (length, 1, columns)."""
    path = np.zeros((length, 1, len(process.signal)))
    path[: len(first_years)] = first_years[:, None, None]
    ar_kernel.recurse(process.coefs, path[:, 0])
    return path


def initial_state_shapes(seen: np.ndarray, order: int, spare: int) -> np.ndarray:
    """Return the ways in which the first `order` years can be displaced, as (order, shapes).

    Each of those years that is `seen`, but the first, has a shape that is 1 there and 0 at the
    others. A year that is not seen lies between its neighbours. The shapes may use up only half of
    the `spare` counts, so that the rest are left for the lags. In a short series the later years
    therefore keep to the last that has a shape.
    """
    most_shapes = max(spare // 2, 0)
    counted = np.flatnonzero(seen[:order])[: 1 + most_shapes]
    years = np.arange(order)
    # Each row of the identity is 1 in one counted year. The first counted year gets no shape, since
    # the level and the step already place it.
    shapes = [np.interp(years, counted, indicator) for indicator in np.eye(len(counted))[1:]]
    return np.reshape(shapes, (-1, order)).T
