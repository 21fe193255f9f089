"""This module tests mu_D by a likelihood ratio, and inverts the test for an interval.

mu_D, or the `strength` of regulation, is 1 less the sum of the autoregressive coefficients. The
restricted likelihood L (REML) does not involve the level, and so is continuous at mu_D = 0. The
statistic for a null `value` is the signed root of the ratio,

    r = sign(estimate - value) sqrt(2 ln(L(estimate) / L(value))),

so its square is a difference of deviances, -2 ln L. Its null distribution comes from a parametric
bootstrap: "replicates" are simulated from the fit under the null, and searched as the data were.

A `Design` is one census laid out, and can simulate others like it. Data sets lie along the last
axis. The likelihood of whole counts "is linearised": it is a normal approximation to theirs.

A `Likelihood` gives the deviance of each of its data sets, as a function of "unconstrained"
parameters. The design's `transform` maps those to a process, and `has_narrow_modes` if the
likelihood can have peaks so narrow that a search easily misses them.

The searches are `descend` and `quick_search`, which first moves any linearisation near the maximum.
Both run a few descents of the deviance for each data set, and return `Minima`: the best `points`,
as (parameters, data sets), and the deviances there, `values`. A search leaves a data set once its
deviance is below `enough`. With -inf that never happens, but descents that meet go on as one.

Whole counts are Poisson or negative binomial ones. The mean of a data set may have a drift, or a
start far from equilibrium. Replicates do not share one estimate of those: each draws its own from
their posterior under the null, with the random numbers in a `MeanDraws`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.composite import OtherNull, composite_null
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.inversion import LOWER, UPPER, InvertibleTest, NullSimulation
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
_LEAST_SCALE = 10 * _NEAR_ZERO  # of the rough standard error that guides the search for an end
_GRID_POINTS = 40
_USUAL_CRITICAL_ROOT = 2.0  # about the size of root at which a test at 5% rejects
_SURELY_REJECTED_ROOT = 3.5  # a peak of the likelihood with a larger root is not even tested
_ROOT_ROUNDING = 0.01  # the search can leave so much noise in a root
_END_TOLERANCE = 0.1  # as a share of the rough standard error


class Ratios(NamedTuple):
    """The signed roots of some data sets, and their fits under the null."""

    roots: np.ndarray  # (data sets,)
    null: Likelihood  # with mu_D held at the null value
    unconstrained: np.ndarray  # (parameters, data sets): the maximum of that likelihood

    def null_parameters(self, datasets: np.ndarray, draws: MeanDraws | None = None) -> Any:
        """Return these data sets' fits under the null. `draws` give each a drift and start."""
        return self.null.fit(self.unconstrained[:, datasets], datasets, draws).parameters


def signed_roots(
    design: Design[Any],
    data: np.ndarray,
    value: float | np.ndarray,
    advance: Advance = no_progress,
    observed: float = 0.0,
    best: Minima | None = None,
) -> Ratios:
    """Return the signed root of each data set in `data`, for the null that mu_D is `value`.

    Parameters
    ----------
    design, data
        The census's layout, and data sets like that census.
    value
        One null value, or one for each data set.
    advance
        Moves a progress bar.
    observed
        The real data's root, if these are its replicates. A p-value needs only to know on which
        side of it they lie, so the searches stop early for a root that cannot reach it. With 0 none
        is cut short for that reason.
    best
        The maximum with mu_D free, if it is known. One column serves for copies of one data set.
        Whole counts are linearised under the null, so theirs is sought afresh all the same.
    """
    null = likelihood_of(design, data, strength=value, advance=advance)  # holds mu_D at `value`
    free = null.with_free_strength()  # shares any linearisation with `null`
    transform = design.transform

    # 1. Maximise with mu_D free.
    if best is None or null.is_linearised:
        # On the way to a narrow mode, a descent can gain little at first and much later.
        may_give_up = observed != 0 and not transform.has_narrow_modes
        best = _free_maximum(null, free, root_to_reach=observed if may_give_up else None)
    # `process` takes points and the number of each one's data set. Its `strength` is mu_D.
    datasets = np.arange(len(best.values))
    estimates = free.process(best.points, datasets).strength
    sign = np.sign(estimates - value)

    # 2. Maximise under the null. Each step of that search can only shrink a root. So it stops at
    # once if the sign is not that of `observed`, and otherwise once the root is under half of it.
    # A root is half of `observed` when the null's deviance is (observed / 2)^2 above the best.
    has_other_sign = sign * observed < 0
    enough = np.where(has_other_sign, np.inf, best.values + (observed / 2) ** 2)
    near_free_maximum = None
    if transform.has_narrow_modes:
        # A narrow mode that only the free search had found would reject the values right beside it.
        # So the null's search also starts from the free maximum, moved to the null value.
        assert null.strength is not None  # it is `value`, with an entry for each data set
        # `best` may have one column for all, and this makes it (parameters, data sets).
        free_points = np.broadcast_to(best.points, (free.dimensions, free.count))
        near_free_maximum = transform.with_strength(free_points, null.strength)
    under_null = descend(null, extra_start=near_free_maximum, enough=enough)

    # 3. Differences that the search cannot resolve are ties, which count against rejection.
    # A descent ends once a step gains less deviance than its `quick_tolerance`.
    with np.errstate(invalid="ignore"):  # an undefined deviance is inf, and inf - inf is NaN
        difference = under_null.values - best.values
    # This includes a negative difference, where the null's search did better than the free one.
    is_tie = difference < min(null.effort.quick_tolerance, _WIDEST_TIE)
    roots = sign * np.sqrt(np.where(is_tie, 0.0, difference))
    return Ratios(roots, null, under_null.points)


def _free_maximum(null: Likelihood, free: Likelihood, root_to_reach: float | None) -> Minima:
    """Return the maximum of the `free` likelihood, which shares its data sets with the `null` one.

    With `root_to_reach`, a descent is given up when it is too slow ever to give so large a root.
    """
    to_beat: np.ndarray | float = np.inf
    if root_to_reach is not None or null.is_linearised:
        # This linearises any whole counts under the null. Then, as any deviance is `enough`, it
        # only evaluates the null's starts. The null's least deviance is at most theirs.
        at_null_starts = quick_search(null, enough=np.inf)
        if root_to_reach is not None:
            # So the root can be that large only if the free deviance falls below this.
            to_beat = at_null_starts.values - root_to_reach**2
    # With -inf no deviance is enough, but descents that meet go on as one.
    return descend(free, enough=-np.inf, to_beat=to_beat)


def is_normal(roots: np.ndarray | float, roots_at_zero: np.ndarray | float) -> np.ndarray:
    """Return where the signed roots of a large sample may be compared with the standard normal.

    That is at null values above the estimate, or anywhere if regulation is unmistakable.
    """
    return np.less_equal(roots, 0) | np.greater_equal(roots_at_zero, UNMISTAKABLE)


def null_noise(design: Design[Any], seed: int, reps: int) -> tuple[np.ndarray, MeanDraws]:
    """Return the random numbers for the replicates: for their years, and for their drift and start.

    The same numbers serve every null value, so that p-values change smoothly with it and the data.

    The first result holds the standard normal draws for `design.simulate`, with a replicate on each
    position of the last axis. The second draws the coefficients of each replicate's mean. `stream`
    gives an independent generator for each named purpose.
    """
    normal = design.noise(stream(seed, "likelihood ratio"), reps)
    return normal, MeanDraws.sample(stream(seed, "start"), design.mean.size, reps)


class Nulls:
    """The parametric bootstrap of the signed root, under any null value of mu_D.

    The data get the same short search as the replicates, since a better one would make the test
    reject too often. So `estimate` can differ from the reported one, which has a long search.

    `settings` gives the seed, the number of replicates and whether to show progress.
    `design.for_testing()` is the design itself, or for several sites with a level mean a copy that
    allows a shared trend.
    """

    def __init__(self, design: Design[Any], settings: FitSettings) -> None:
        self.design = design.for_testing()
        self.strongest = design.transform.strongest  # the largest mu_D
        self.normal, self._mean_draws = null_noise(self.design, settings.seed, settings.reps)
        self._progress = settings.progress
        free = likelihood_of(self.design)
        self._best = quick_search(free, enough=-np.inf)
        self.estimate = float(free.process(self._best.points, np.zeros(1, dtype=int)).strength[0])

    def roots(self, values: np.ndarray) -> np.ndarray:
        """Return the data's signed root at each of these null values."""
        copies = np.repeat(self.design.data, len(values), axis=-1)
        roots = signed_roots(self.design, copies, values, best=self._best).roots
        return np.where(values == self.estimate, 0.0, roots)

    @cached_property
    def _root_at_zero(self) -> float:
        return float(self.roots(np.zeros(1))[0])

    def simulate(self, value: float, among: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """Return the data's root at the null `value`, and the roots of replicates under that null.

        `among` gives the positions of the replicates that are wanted. By default all are. In a
        large sample, where the root is known to be nearly standard normal, nothing is simulated and
        normal quantiles are returned for the replicates' roots.
        """
        design = self.design
        reps = self.normal.shape[-1]  # `normal` holds the random numbers of all the replicates
        if among is None:
            among = np.arange(reps)
        # `design.data` is the real census, as a batch of one data set.
        ratios = signed_roots(design, design.data, value, best=self._best)
        observed = float(ratios.roots[0])

        if design.is_large_sample and is_normal(observed, self._root_at_zero):
            # Evenly spaced quantiles of the normal stand in for the replicates: number i, counted
            # from 0, is the quantile at (i + 1) / (reps + 1).
            quantiles = special.ndtri((among + 1) / (reps + 1))
            if value == 0:  # no estimate lies below 0, so no root is negative
                return observed, np.maximum(quantiles, 0)
            return observed, quantiles

        # Every replicate comes from the null fit of the real data, with a drift and start of its
        # own. `like` moves a replicate that has no level of its own to that of the real data.
        real_dataset = np.zeros_like(among)  # its number, 0, once for each replicate
        fits = ratios.null_parameters(real_dataset, self._mean_draws.take(among))
        # The second result, the parameters after that move, is not needed.
        replicates, _ = design.simulate(fits, self.normal.take(among, axis=-1), like=design.data)
        return observed, self.roots_of(replicates, value, observed)

    def roots_of(self, replicates: np.ndarray, value: float, observed: float) -> np.ndarray:
        """Return the roots of `replicates` at `value`, exact enough to compare with `observed`."""
        with progress_bar(f"testing mu_D = {value:.3g}", None, self._progress) as advance:
            return signed_roots(self.design, replicates, value, advance, observed).roots


class RatioTest(InvertibleTest):
    """The tests of every value of mu_D, and their interval, for a likelihood with several peaks.

    From `InvertibleTest` come `statistics(value)`, which gives the data's root and the replicates',
    and the search for the value at which the test begins to reject. A `side` is `LOWER`, 1, for the
    lower end of the interval, or `UPPER`, -1. Times the side, a root rises towards that end.
    `pvalue_above(value)` is the one-sided p-value against a larger mu_D, and `bounds` is the range
    of mu_D.

    Parameters
    ----------
    nulls
        The bootstrap.
    progress
        Whether to show a progress bar.
    reported
        The estimate of mu_D that the user sees, which can differ from that of `nulls`.
    tests_one
        Whether the sum of the lags is a parameter, whose p-value tests mu_D = 1.
    others
        Further models without regulation, which must be rejected too. At mu_D = 0, `composite_null`
        takes the replicates of whichever null gives the largest p-value.
    """

    def __init__(
        self,
        nulls: Nulls,
        progress: bool | None,
        reported: float,
        *,
        tests_one: bool,
        others: Sequence[OtherNull] = (),
    ) -> None:
        self._tests_one = tests_one
        self._progress = progress
        self._reported = reported

        # The size of the data's root along a grid shows the likelihood's peaks, with no simulation.
        # The grid also holds the estimate, and mu_D = 1 if that is possible. `nulls.strongest` is
        # the largest possible mu_D, and `union1d` sorts the values.
        even_in_logs = np.geomspace(_NEAR_ZERO, nulls.strongest, _GRID_POINTS)
        self._grid = np.union1d(even_in_logs, [nulls.estimate, min(nulls.strongest, 1)])
        self._root_sizes = np.abs(nulls.roots(self._grid))

        # The values that the usual critical root accepts span about four standard errors. They
        # always include the estimate, whose root is 0.
        plausible = self._grid[self._root_sizes <= _USUAL_CRITICAL_ROOT]
        # The base class takes the function that simulates all the replicates at a null value. Its
        # `estimate` and `scale`, a rough standard error, guide the search for an end. With
        # `simulate_some` that search can repeat only the replicates that may be in the tail.
        super().__init__(
            composite_null(nulls.simulate, others),
            estimate=nulls.estimate,
            scale=max(np.ptp(plausible) / 4, _LEAST_SCALE),
            bounds=(0.0, nulls.strongest),
            simulate_some=nulls.simulate,
        )

    def interval(self, alpha: float) -> tuple[float, float]:
        """Return the least and the greatest value that the equal-tailed test does not reject.

        With several local maxima those values can form several stretches, and the interval spans
        them. It also holds the reported estimate.
        """
        tail = alpha / 2
        with progress_bar("interval for mu_D", None, self._progress) as advance:

            def statistics(value: float) -> tuple[float, np.ndarray]:
                advance(1)
                return self.statistics(value)

            holds_zero = self.pvalue_above(0.0) > tail
            lower = 0.0 if holds_zero else self._end(statistics, tail, LOWER)
            upper = self._end(statistics, tail, UPPER)
        # The search for the upper end starts at `_NEAR_ZERO`, so an end there stands for 0.
        if holds_zero and upper <= _NEAR_ZERO:
            upper = 0.0
        return min(lower, upper, self._reported), max(lower, upper, self._reported)

    def spanning_pvalue(self, value: float) -> float:
        """Return a two-sided p-value of mu_D = `value`, made to go with `interval`.

        `value` must be at least 0, which is not checked. The interval spans all values that are not
        rejected, so it holds `value` if that or any value further from the estimate is accepted.
        The p-value is therefore the largest of theirs. Values nearer the estimate cannot stretch
        the interval to `value`, and are not tested. Of those further out only the likelihood's
        peaks are, since each test costs a simulation and a peak has the smallest root around it.

        The two agree only approximately. The interval's ends are found to a tolerance, so a value
        very near one can be inside with a p-value just below alpha, or the reverse.

        A value above the largest possible mu_D gets the least p-value. One strictly between the
        test's own estimate and the reported one gets 1, since every interval holds both. One that
        equals either is tested like any other, and so need not get exactly 1.
        """
        if value > self.bounds[1]:
            # Such a null cannot be simulated. With n replicates a one-sided p-value is (1 + those
            # as extreme as the data) / (1 + n), so the least two-sided one is 2 / (1 + n).
            _, replicates = self.statistics(0.0)  # wanted only for their number
            return 2 / (1 + len(replicates))
        # The two differences have opposite signs exactly when the value lies between them.
        is_between_estimates = (value - self.estimate) * (value - self._reported) < 0
        if is_between_estimates:
            return 1.0

        side = LOWER if value < self.estimate else UPPER  # the estimate itself counts as above
        tested = [value, *self._peaks_beyond(value, side)]
        if side == LOWER:
            tested.append(0.0)  # since `interval` reaches down to 0 whenever 0 is not rejected
        tails = []
        for null_value in tested:
            root, replicates = self.statistics(null_value)
            # This is about the share of the replicates whose root is as far towards this side.
            tails.append(upper_tail_pvalue(side * root, side * replicates))
        return min(1.0, 2 * max(tails))  # doubled, from one side to two

    def _outwards_from(self, start: float, side: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the grid's values from `start` towards this side's end, and their roots' sizes."""
        if side == LOWER:
            positions = np.flatnonzero(self._grid <= start)[::-1]
        else:
            positions = np.flatnonzero(self._grid >= start)
        return self._grid[positions], self._root_sizes[positions]

    def _peaks_beyond(self, start: float, side: int) -> np.ndarray:
        """Return where the data's likelihood peaks again beyond `start`, the outermost first.

        They are values of mu_D on the grid, from `start` towards this `side`'s end. A peak whose
        root is so large that it would surely be rejected is left out.
        """
        values, root_sizes = self._outwards_from(start, side)
        # A peak of the likelihood is a dip in the root's size, by more than the search's rounding.
        # With this padding the first value is never one, and the last can be.
        padded = np.concatenate([[-np.inf], root_sizes, [np.inf]])
        inner_neighbours = padded[:-2]
        outer_neighbours = padded[2:]
        is_peak = (root_sizes < inner_neighbours - _ROOT_ROUNDING) & (
            root_sizes <= outer_neighbours
        )
        if side == UPPER:
            is_peak[-1] = True  # the likelihood levels off there, as all the variance becomes error
        return values[is_peak & (root_sizes < _SURELY_REJECTED_ROOT)][::-1]

    def _end(self, statistics: NullSimulation, tail: float, side: int) -> float:
        """Return the end of the interval on this `side`, where the one-sided p-value is `tail`.

        `statistics` is the method of that name, made to move the progress bar too.
        """
        # 1. The end lies beyond the outermost peak that is not rejected, or else the estimate.
        # The end is sought from there, `inner`, out to this side's bound on mu_D, `outer`.
        inner = max(self.estimate, _NEAR_ZERO)  # the grid goes no lower, but for the estimate
        for peak in self._peaks_beyond(inner, side):
            statistics(peak)  # moves the bar; `_excess` then reuses the simulation
            # The excess is the data's root less the critical one. Times the side, it is negative at
            # a value that the test accepts.
            is_accepted = side * self._excess(peak, tail, side) < 0
            if is_accepted:
                inner = peak
                break
        outer = self.bounds[0] if side == LOWER else self.bounds[1]
        if inner == outer:  # the bound itself is accepted, or is the estimate
            return outer
        low = min(inner, outer)
        high = max(inner, outer)

        # 2. Guess the end: the first value of the grid beyond `inner` that the usual critical root
        # would reject. The guess must differ from `inner`, or the scale in step 4 would be 0.
        values, root_sizes = self._outwards_from(inner, side)
        unlikely = values[(values != inner) & (root_sizes > _USUAL_CRITICAL_ROOT)]
        guess = unlikely[0] if len(unlikely) else outer

        # 3. The end must agree with the p-value that is reported for mu_D = 1, or else for 0. The
        # search makes sure of that for its `anchor`, a value that it always tests, and leaves
        # outside the interval exactly when it is rejected. 0 can lie only on the lower side.
        passes_one = self._tests_one and low < 1 < high
        anchor = None
        if passes_one:
            anchor = 1.0
        elif side == LOWER:
            anchor = 0.0

        # 4. Search between the inner value and the bound. The search first tries two scales from
        # its `estimate`, so this scale makes it start at the guess.
        search = InvertibleTest(
            statistics,
            estimate=inner,
            scale=abs(guess - inner) / 2,
            bounds=(low, high),
            anchor=anchor,
            tolerance=_END_TOLERANCE,
            simulate_some=self.simulate_some,
        )
        end = float(search.crossing(tail, side))  # where the test begins to reject, or the bound
        if passes_one:
            # This search was anchored at 1, and so may end at 0. But a lower end is sought only if
            # 0 has been rejected, so the end is kept above it.
            return max(end, _NEAR_ZERO)
        return end
