"""Monte Carlo likelihood-ratio tests, and the intervals that invert them."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import special

from lifehistory_ts.generators.theta.kernel import MAX_LOG_K
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.least_squares import Constraints
from lifehistory_ts.models.theta.search import Fits

# Under census error, env_variance is often estimated at 0, and a null without noise gives ratios
# that are too small. So nulls add this share of the error's variance for each year between counts,
# since sparser counts hide more of it. Without it a 5% test rejects 10% of random walks, or more.
NULL_EXTRA_NOISE = 0.2

CHI_SQUARE_95 = 3.841458820694124
_ROUNDING = 1e-7  # of a deviance
_FAR = 1e4  # a rate that is not rejected here has an open interval
_OFFSETS = np.array([0.03, 0.1, *np.arange(0.3, 2.5, 0.35), 3, 4, 5.5, 8, 12, 20, 50])
_DECISIVE = (1.0, 3.5)  # the roots of the likelihood ratio between which an interval usually ends


def likelihood_ratios(
    design: ThetaDesign,
    null: Constraints,
    alternative: Constraints,
    reps: int,
    seed: int,
    some: np.ndarray | None = None,
) -> tuple[float, np.ndarray]:
    """Twice the log-likelihood ratio: the data's, and that of series from the best null fit.

    Those of the series are exact only near the data's, which is all that a p-value needs.
    `some` picks the replicates to fit.
    """
    best = design.raw if alternative == design.constraints else design.fit(alternative)
    restricted = Fits(design.estimator.fit_data(design.series, null, _ROUNDING).table[:, 0])
    source = restricted
    if design.has_error and null.env_variance is None:
        added = NULL_EXTRA_NOISE * design.series.error.mean() * design.spans.mean()
        source = restricted.with_variance(restricted.curve.env_variance + added)
    observed = float(_ratio(restricted.deviance - best.deviance))
    batch = design.simulate(source, reps, seed).batch
    batch = batch if some is None else batch.take(some)
    return observed, _ratio(design.estimator.ratios(batch, null, alternative, observed))


def regulation_ratios(design: ThetaDesign, reps: int, seed: int) -> tuple[float, np.ndarray]:
    """Against a random walk with drift. A fixed theta is kept, but not a fixed r1."""
    return likelihood_ratios(
        design, Constraints(slope=0.0), Constraints(theta=design.constraints.theta), reps, seed
    )


def r1_pvalue(design: ThetaDesign, reps: int, seed: int) -> float:
    """Of the outside r1, against what the counts say alone; by chi-square without replicates."""
    alone = Constraints(theta=design.constraints.theta)
    if reps:
        return upper_tail_pvalue(*likelihood_ratios(design, design.constraints, alone, reps, seed))
    return float(special.chdtrc(1, _ratio(design.raw.deviance - design.fit(alone).deviance)))


def _ratio(difference: np.ndarray) -> np.ndarray:
    return np.where(difference < _ROUNDING, 0.0, difference)


class ProfileTest(InvertibleTest):
    """Tests of one quantity, with the other parameters at their best under each null.

    A value is rejected when its likelihood ratio is large, whichever side of the estimate it is on.
    That suits an estimate at a bound, and keeps the estimate inside its interval.

    `hold` turns values into restrictions. Below `unit` the quantity is searched linearly, and
    above it by its logarithm.
    """

    def __init__(
        self,
        design: ThetaDesign,
        hold: Callable[[Any], Constraints],
        *,
        estimate: float,
        bounds: tuple[float, float],
        unit: float,
        reps: int,
        seed: int,
    ) -> None:
        estimate = float(np.clip(estimate, *bounds))
        scale = max(abs(estimate), 3 * unit) / 4
        super().__init__(self._signed_roots, estimate=estimate, scale=scale, bounds=bounds)
        self._design, self._hold, self._unit = design, hold, unit
        self._reps, self._seed = reps, seed

    def _signed_roots(self, value: float) -> tuple[float, np.ndarray]:
        design = self._design
        observed, simulated = likelihood_ratios(
            design, self._hold(value), design.constraints, self._reps, self._seed
        )
        # Mirrored around one 0, so that twice the smaller tail is the likelihood ratio's p-value.
        roots = np.sqrt(simulated)
        sign = 1 if value < self.estimate else -1
        return sign * observed**0.5, np.concatenate([roots, [0.0], -roots])

    def _some_roots(self, value: float, positions: np.ndarray) -> tuple[float, np.ndarray]:
        """`_signed_roots`, at only these `positions` of its mirrored replicates."""
        design, some = self._design, np.minimum(positions % (self._reps + 1), self._reps - 1)
        observed, simulated = likelihood_ratios(
            design, self._hold(value), design.constraints, self._reps, self._seed, some
        )
        sign = 1 if value < self.estimate else -1
        return sign * observed**0.5, np.sign(self._reps - positions) * np.sqrt(simulated)

    def _to_value(self, place: Any) -> np.ndarray:
        return np.clip(self._unit * np.sinh(place), *self.bounds)

    def _roots(self, places: np.ndarray) -> np.ndarray:
        fits = self._design.rough_profile(self._hold(self._to_value(places)), len(places))
        return np.sqrt(np.nan_to_num(_ratio(fits.deviance - self._design.raw.deviance), nan=1e300))

    @cached_property
    def _outline(self) -> tuple[np.ndarray, np.ndarray]:
        """Places, and a rising score that is the root of the likelihood ratio with a sign.

        Where the profile has several peaks the score bridges the dips between them, so that an
        interval reaches the outermost value that is not rejected.
        """
        low, centre, high = np.arcsinh(
            np.array([self.bounds[0], self.estimate, self.bounds[1]]) / self._unit
        )
        wanted = [low, 0.0, centre, high, *(centre - _OFFSETS), *(centre + _OFFSETS)]
        places = np.unique(np.clip([*wanted, *np.linspace(low, high, 12)], low, high))
        roots = np.where(places == centre, 0.0, self._roots(places))
        for refinements_left in (2, 1, 0):
            below = np.maximum.accumulate(-roots[places < centre])
            above = np.minimum.accumulate(roots[places >= centre][::-1])[::-1]
            score = np.concatenate([below, above])
            sizes = np.sort(np.abs([score[:-1], score[1:]]), axis=0)
            coarse = (np.diff(score) > 0.6) & (sizes[1] > _DECISIVE[0]) & (sizes[0] < _DECISIVE[1])
            if not (refinements_left and coarse.any()):
                break
            added = np.linspace(places[:-1][coarse], places[1:][coarse], 5)[1:-1].ravel()
            places, roots = np.append(places, added), np.append(roots, self._roots(added))
            places, roots = np.sort(places), roots[np.argsort(places)]
        return places, score + 1e-9 * np.arange(len(score))

    def interval(self, alpha: float) -> tuple[float, float]:
        lower, upper = sorted(self._end(alpha, side) for side in (1, -1))
        return min(lower, self.estimate), max(upper, self.estimate)

    def _end(self, alpha: float, side: int) -> float:
        """The search runs on the score of `_outline`, where the data's statistic is a line."""
        places, score = self._outline

        def value_at(level: float) -> float:
            if not score[0] < level < score[-1]:
                return self.bounds[int(level >= score[-1])]
            return float(self._to_value(np.interp(level, score, places)))

        at_zero = float(np.interp(0.0, places, score))
        matters = self.bounds[0] < 0 and _DECISIVE[0] < abs(at_zero) < _DECISIVE[1]
        search = InvertibleTest(
            lambda level: self.statistics(value_at(level)),
            estimate=0.0,
            scale=1.0,
            bounds=(score[0], score[-1]),
            anchor=at_zero if matters else None,
            tolerance=0.04,
        )
        if self._design.filter:  # its fits cost far more than the simulation
            search.simulate_some = lambda level, some: self._some_roots(value_at(level), some)
        return value_at(search.crossing(alpha / 2, side))


class GammaTest(ProfileTest):
    """A random walk has a gamma of 0, so no lower value is rejected more firmly than the walk."""

    def __init__(self, *args: Any, unit_root_pvalue: float, **options: Any) -> None:
        super().__init__(*args, **options)
        self._unit_root_pvalue = unit_root_pvalue

    def pvalue(self, value: float) -> float:
        return max(super().pvalue(value), self._unit_root_pvalue if value < self.estimate else 0.0)

    def interval(self, alpha: float) -> tuple[float, float]:
        if self._unit_root_pvalue > alpha:
            return 0.0, max(self._end(alpha, side=-1), self.estimate)
        return super().interval(alpha)


def profile_test(
    design: ThetaDesign, name: str, reps: int, seed: int, unit_root_pvalue: float
) -> ProfileTest | None:
    """The test of a parameter or of gamma; None for a covariate, and for gamma with r1 fixed.

    `unit_root_pvalue` is that of the test of regulation.
    """
    curve, constraints = design.raw.curve, design.constraints
    flat = not curve.slope > 0
    if name == "theta":
        estimate, bounds, unit = curve.theta, design.bounds, 0.3
    elif name == "r1":
        reach = np.exp(max(-design.bounds[0], 0) * design.before.max())
        estimate, bounds, unit = curve.r1, (-_FAR, _FAR * reach), 0.02
    elif name == "gamma" and constraints.r1 is None:
        estimate, bounds, unit = 0.0 if flat else curve.gamma, (0.0, _FAR), 0.02
    elif name == "K":
        log_K = np.nan_to_num(curve.log_K, nan=MAX_LOG_K if curve.r1 > 0 else 0.0)
        estimate, bounds, unit = np.exp(log_K), (1.001, np.exp(MAX_LOG_K)), 1.0
    elif name == "env_variance":
        total = curve.env_variance + design.known_noise
        least = 0.0 if design.known_noise else total / _FAR
        estimate, bounds, unit = curve.env_variance, (least, _FAR * total), total / 30
    else:
        return None

    def hold(value: Any) -> Constraints:
        return (
            constraints._replace(log_K=np.log(value))
            if name == "K"
            else constraints._replace(**{name: value})
        )

    bounds = float(bounds[0]), float(bounds[1])
    # The test of regulation ignores an outside r1, so it does not bind an interval that uses one.
    is_bound = name == "gamma" and not constraints.knows_r1
    make = partial(GammaTest, unit_root_pvalue=unit_root_pvalue) if is_bound else ProfileTest
    return make(
        design, hold, estimate=estimate, bounds=bounds, unit=float(unit), reps=reps, seed=seed
    )
