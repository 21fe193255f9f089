"""The REML likelihood ratio for mu_D, its parametric bootstrap, and the interval that inverts it.

mu_D, or the `strength`, is 1 less the sum of the autoregressive coefficients. The restricted
likelihood does not involve the level, and so is continuous at mu_D = 0.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.composite import OtherNull, composite_null
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.latent.initial_state import MeanDraws
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.newton import Minima
from lifehistory_ts.latent.protocols import Advance, Design, Likelihood, no_progress
from lifehistory_ts.latent.search import descend, quick_search

# A signed root at mu_D = 0 beyond which regulation is unmistakable. Short of it, even many sites
# can confuse regulation with error, and the normal would give up to three times the false alarms.
UNMISTAKABLE = 5.0

_WIDEST_TIE = 0.01  # in deviance
_NEAR_ZERO = 1e-3  # the least mu_D that can be an upper end; below it the interval is [0, 0]
_GRID_POINTS = 40
_USUAL_CRITICAL, _HOPELESS = 2.0, 3.5  # sizes of the signed root
_TOLERANCE = 0.1


class Ratios(NamedTuple):
    """For each data set: r = sign(estimate - value) sqrt(2 ln(L(estimate) / L(value)))."""

    roots: np.ndarray
    null: Likelihood
    unconstrained: np.ndarray  # the null's maximum, in the transform's parameters

    def null_parameters(self, datasets: np.ndarray, draws: MeanDraws | None = None) -> Any:
        """The fits under the null, each with a drift and start drawn from their posterior."""
        return self.null.fit(self.unconstrained[:, datasets], datasets, draws).parameters


def signed_roots(
    design: Design[Any],
    data: np.ndarray,
    value: float | np.ndarray,
    advance: Advance = no_progress,
    observed: float = 0.0,
    best: Minima | None = None,
) -> Ratios:
    """A root that cannot reach `observed` is left rough, since a p-value needs only its side.

    A search stops once its deviance is below `enough`, and gives up if it cannot get below
    `to_beat`. The search under the null can only shrink a root, so it stops at half of `observed`.

    `best` is the free maximum, if that is known. Whole counts are linearised under the null, so
    theirs is sought afresh.
    """
    null = likelihood_of(design, data, strength=value, advance=advance)
    free, transform = null.released(), design.transform
    if best is None or null.is_linearised:
        # On the way to a narrow mode, a descent can gain little at first and much later.
        may_give_up = observed and not transform.has_narrow_modes
        at_starts = quick_search(null, enough=np.inf) if may_give_up or null.is_linearised else None
        to_beat = at_starts.values - observed**2 if at_starts and may_give_up else np.inf
        best = descend(free, enough=-np.inf, to_beat=to_beat)
    sign = np.sign(free.process(best.points, np.arange(len(best.values))).strength - value)
    enough = np.where(sign * observed < 0, np.inf, best.values + (observed / 2) ** 2)
    # A narrow mode that only the free search had found would reject the values right beside it.
    nearby = None
    if transform.has_narrow_modes:
        assert null.strength is not None
        nearby = transform.with_strength(
            np.broadcast_to(best.points, (free.dimensions, free.count)), null.strength
        )
    under_null = descend(null, nearby, enough)
    with np.errstate(invalid="ignore"):
        ratio = under_null.values - best.values
    # Differences that the search cannot resolve are ties, which count against rejection.
    is_tie = ratio < min(null.effort.quick_tolerance, _WIDEST_TIE)
    return Ratios(sign * np.sqrt(np.where(is_tie, 0.0, ratio)), null, under_null.points)


def is_normal(roots: np.ndarray | float, roots_at_zero: np.ndarray | float) -> np.ndarray:
    """Where the signed roots of a large sample may be compared with the standard normal."""
    return np.less_equal(roots, 0) | np.greater_equal(roots_at_zero, UNMISTAKABLE)


def null_noise(design: Design[Any], seed: int, reps: int) -> tuple[np.ndarray, MeanDraws]:
    """One block serves every null value, so that p-values change smoothly with it and the data."""
    normal = design.noise(stream(seed, "likelihood ratio"), reps)
    return normal, MeanDraws.sample(stream(seed, "start"), design.mean.size, reps)


class Nulls:
    """The parametric bootstrap of the signed root, under any null value of mu_D.

    The data get the same short search as the replicates, since a better one would make the test
    reject too often. So `estimate` can differ from the reported one, which has a long search.
    """

    def __init__(self, design: Design[Any], settings: FitSettings) -> None:
        self.design, self._progress = design.for_testing(), settings.progress
        self.normal, self._draws = null_noise(self.design, settings.seed, settings.reps)
        self.strongest, free = design.transform.strongest, likelihood_of(self.design)
        self._best = quick_search(free, enough=-np.inf)
        self.estimate = float(free.process(self._best.points, np.zeros(1, int)).strength[0])

    def roots(self, values: np.ndarray) -> np.ndarray:
        """The data's, at each value."""
        copies = np.repeat(self.design.data, len(values), axis=-1)
        roots = signed_roots(self.design, copies, values, best=self._best).roots
        return np.where(values == self.estimate, 0.0, roots)

    @cached_property
    def _root_at_zero(self) -> float:
        return float(self.roots(np.zeros(1))[0])

    def simulate(self, value: float, among: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """The data's root, and those of all the replicates or of the ones at these positions."""
        design = self.design
        among = np.arange(self.normal.shape[-1]) if among is None else among
        ratios = signed_roots(design, design.data, value, best=self._best)
        observed = float(ratios.roots[0])
        if design.is_large_sample and is_normal(observed, self._root_at_zero):
            quantiles = special.ndtri((among + 1) / (self.normal.shape[-1] + 1))
            return observed, quantiles if value else np.maximum(quantiles, 0)
        fits = ratios.null_parameters(np.zeros_like(among), self._draws.take(among))
        replicates = design.simulate(fits, self.normal.take(among, axis=-1), design.data)[0]
        return observed, self.roots_of(replicates, value, observed)

    def roots_of(self, replicates: np.ndarray, value: float, observed: float) -> np.ndarray:
        with progress_bar(f"testing mu_D = {value:.3g}", None, self._progress) as advance:
            return signed_roots(self.design, replicates, value, advance, observed).roots


class RatioTest(InvertibleTest):
    def __init__(
        self,
        nulls: Nulls,
        progress: bool | None,
        maximum: float,
        *,
        tests_one: bool,
        others: Sequence[OtherNull] = (),
    ) -> None:
        """`tests_one` if the sum of the lags is a parameter, whose p-value tests mu_D = 1.

        `others` are further models without regulation, which must be rejected too.
        """
        self._tests_one = tests_one
        self._progress, self._maximum = progress, maximum
        estimate, top = nulls.estimate, nulls.strongest
        self._grid = np.union1d(
            np.geomspace(_NEAR_ZERO, top, _GRID_POINTS), [estimate, min(top, 1)]
        )
        self._roots = np.abs(nulls.roots(self._grid))
        scale = max(np.ptp(self._grid[self._roots <= _USUAL_CRITICAL]) / 4, 10 * _NEAR_ZERO)
        super().__init__(
            composite_null(nulls.simulate, others),
            estimate=estimate,
            scale=scale,
            bounds=(0.0, top),
            simulate_some=nulls.simulate,
        )

    def interval(self, alpha: float) -> tuple[float, float]:
        """From the least to the greatest value that is not rejected.

        With several local maxima those values can form several stretches, and the interval spans
        them. It also holds `maximum`, the estimate that is reported beside it.
        """
        with progress_bar("interval for mu_D", None, self._progress) as advance:

            def statistics(value: float) -> tuple[float, np.ndarray]:
                advance(1)
                return self.statistics(value)

            at_zero = self.pvalue_above(0.0) > alpha / 2
            lower = 0.0 if at_zero else self._end(statistics, alpha / 2, side=1)
            upper = self._end(statistics, alpha / 2, side=-1)
        ends = lower, 0.0 if at_zero and upper <= _NEAR_ZERO else upper, self._maximum
        return min(ends), max(ends)

    def spanning_pvalue(self, value: float) -> float:
        """The two-sided p-value that agrees with `interval`: the largest from `value` outwards."""
        if value > self.bounds[1]:
            return 2 / (1 + len(self.statistics(0.0)[1]))  # the least that the replicates can show
        if (value - self.estimate) * (value - self._maximum) < 0:
            return 1.0
        side = 1 if value < self.estimate else -1
        further = [*self._local_maxima(value, side), *([0.0] if side == 1 else [])]
        tails = [
            upper_tail_pvalue(side * root, side * others)
            for root, others in map(self.statistics, [value, *further])
        ]
        return min(1.0, 2 * max(tails))

    def _local_maxima(self, start: float, side: int) -> np.ndarray:
        """Where the data's likelihood peaks again, below `start` or above it; outermost first."""
        beyond = side * (self._grid - start) <= 0
        values, roots = self._grid[beyond][::-side], self._roots[beyond][::-side]
        padded = np.concatenate([[-np.inf], roots, [np.inf]])
        # A peak of the likelihood is a dip in |root|, by more than the search's rounding.
        peaks = (roots < padded[:-2] - 0.01) & (roots <= padded[2:])
        peaks[-1] |= side == -1  # it also levels off, where all the variance becomes error
        return values[peaks & (roots < _HOPELESS)][::-1]

    def _end(
        self, statistics: Callable[[float], tuple[float, np.ndarray]], tail: float, side: int
    ) -> float:
        """The lower end for `side` 1, and the upper for -1."""
        inner = max(self.estimate, _NEAR_ZERO)
        for value in self._local_maxima(inner, side):
            statistics(value)
            if side * self._excess(value, tail, side) < 0:
                inner = value
                break
        outer = self.bounds[side == -1]
        if inner == outer:
            return outer
        unlikely = self._grid[(side * (self._grid - inner) < 0) & (self._roots > _USUAL_CRITICAL)]
        guess = unlikely[::-side][0] if len(unlikely) else outer
        # The end must fall on the side of 1 that its p-value says.
        passes_one = self._tests_one and min(inner, outer) < 1 < max(inner, outer)
        search = InvertibleTest(
            statistics,
            estimate=inner,
            scale=abs(guess - inner) / 2,
            bounds=(min(inner, outer), max(inner, outer)),
            anchor=1.0 if passes_one else 0.0 if side == 1 else None,
            tolerance=_TOLERANCE,
            simulate_some=self.simulate_some,
        )
        return max(float(search.crossing(tail, side)), _NEAR_ZERO * passes_one)
