"""The regressors of a latent process's mean path, for one series or many sites."""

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


@dataclass(frozen=True, eq=False, kw_only=True)
class MeanDesign:
    """The columns are a level, a trend, the `lines`, `drivers` and `initial_shapes`, and a step.

    The step is the response to a push in every year, f(t) = 1 + b1 f(t-1) + ... with f(0) = 0.
    Without regulation it is a straight line, and its coefficient a drift. With regulation it levels
    off at 1 / mu_D, so the same coefficient measures the distance to equilibrium. The initial
    shapes let a population with several lags be moving already at its first count.
    """

    lines: np.ndarray  # (years, lines): covariates that are straight in time, as is their effect
    drivers: np.ndarray  # (years, drivers, sites or 1): covariates whose effect builds up
    initial_shapes: np.ndarray  # (order, shapes), from `initial_state_shapes`
    has_level: bool
    initial_state: Term = Term.AVERAGED
    trend: Term = Term.ABSENT
    first_row: int = 0  # of the step. Before it, growth is at the starting rate

    @cached_property
    def _groups(self) -> dict[str, tuple[Term, int]]:
        return {
            "level": (Term.FREE, int(self.has_level)),
            "trend": (self.trend, int(self.trend is not Term.ABSENT)),
            "lines": (Term.FREE, self.lines.shape[1]),
            "drivers": (Term.MAXIMISED, self.drivers.shape[1]),
            "initial_state": (
                self.initial_state,
                (self.initial_state is not Term.ABSENT) * (self.initial_shapes.shape[1] + 1),
            ),
        }

    @cached_property
    def columns(self) -> dict[str, range]:
        """Those of each group above. The "initial_state" ends with the step."""
        ends = np.cumsum([0, *(size for _, size in self._groups.values())]).tolist()
        return dict(zip(self._groups, map(range, ends, ends[1:]), strict=False))

    @property
    def size(self) -> int:
        return self.columns["initial_state"].stop

    @cached_property
    def _priors(self) -> tuple[MeanPrior, MeanPrior]:
        return MeanPrior.of([(Term.MAXIMISED, self.size)]), MeanPrior.of([*self._groups.values()])

    def prior(self, *, reml: bool, draws: MeanDraws | None = None) -> MeanPrior:
        """A null is simulated under the averaged start even if it is free.

        A fitted drift may be chance, and taking it for real would make the test too eager.
        """
        if draws is not None and draws.of_null and self.initial_state is Term.FREE:
            return dataclasses.replace(self, initial_state=Term.AVERAGED).prior(reml=reml)
        return self._priors[reml]

    @cached_property
    def _persistence(self) -> np.ndarray:
        past = self.drivers
        lagged = (past[1:] * past[:-1]).sum(axis=0) / (past[1:] ** 2).sum(axis=0).clip(1e-300)
        return np.clip(lagged, 0, MOST_PERSISTENT)

    def regressors(self, process: Process, later: np.ndarray | None = None) -> list[np.ndarray]:
        """Each as (years, sites or 1, columns or 1), continued by the drivers of `later` years."""
        drivers = self.drivers if later is None else np.vstack([self.drivers, later])
        return self._regressors(process, drivers)

    def _regressors(self, process: Process, drivers: np.ndarray) -> list[np.ndarray]:
        length, years = len(self.drivers), np.arange(len(drivers), dtype=float)[:, None, None]
        parts = [np.ones(years.shape)] * self.has_level
        parts += [years - (length - 1) / 2] * len(self.columns["trend"])
        parts += [line[0] + (line[-1] - line[0]) / (length - 1) * years for line in self.lines.T]
        for pushes, persistence in zip(drivers.swapaxes(0, 1), self._persistence, strict=True):
            parts.append(response(process, pushes, persistence))
        if self.initial_state is Term.ABSENT:
            return parts
        for shape in self.initial_shapes.T:
            parts.append(np.zeros((len(years), 1, len(process.signal))))
            parts[-1][: len(shape)] = shape[:, None, None]
            ar_kernel.recurse(process.coefs, parts[-1][:, 0])
        since = years - self.first_row
        step = response(process, 1.0 * (since[:, 0] > 0))
        return [*parts, step + np.minimum(since, 0) if self.first_row else step]

    def prewhitened(self, process: Process, out: np.ndarray) -> None:
        """Fill (regressors, years, columns) with x(t) - b1 x(t-1) - ..., for one series.

        This needs no recursion through the years: a response gives back its pushes, and after the
        first few years everything else is a straight line.
        """
        head = len(process.partial) + 1
        for row, regressor in zip(out, self._regressors(process, self.drivers[:head]), strict=True):
            ar_kernel.prewhiten(process.coefs, regressor[:, 0], row[:head])
            row[head:] = row[head - 1]
        for column, line in zip(self.columns["lines"], self.lines.T, strict=True):
            out[column, head:] += np.outer(line[head:] - line[head - 1], process.strength)
        out[self.columns["drivers"], head:] = self.drivers[head:].swapaxes(0, 1)


def response(
    process: Process, pushes: np.ndarray, persistence: np.ndarray | None = None
) -> np.ndarray:
    """(years, sites, columns): the autoregression driven by (years, sites) of `pushes`.

    Before the census the pushes are taken to fade to 0 at their `persistence`, or to be 0.
    """
    coefs, order = process.coefs, len(process.partial)
    block = np.empty((order + len(pushes), pushes.shape[1], coefs.shape[1]))
    block[:order], block[order:] = 0.0, pushes[:, :, None]
    if persistence is not None:
        fading = persistence ** np.arange(1, order + 1)[:, None]
        block[:order] = fading[::-1, :, None] * block[order] / (1 - fading.T @ coefs)
    ar_kernel.recurse(coefs[:, None], block)
    return block[order:]


def initial_state_shapes(seen: np.ndarray, order: int, spare: int) -> np.ndarray:
    """The first `order` years, as a column for each that is `seen` but the first.

    Another year lies between its neighbours. In a short series the later years keep to the earlier
    ones, so that half the `spare` counts are left for the lags.
    """
    counted = np.flatnonzero(seen[:order])[: 1 + max(spare // 2, 0)]
    shapes = [np.interp(np.arange(order), counted, unit) for unit in np.eye(len(counted))[1:]]
    return np.reshape(shapes, (-1, order)).T
