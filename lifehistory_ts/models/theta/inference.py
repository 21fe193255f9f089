"""This module holds the Monte Carlo likelihood-ratio tests, and the intervals that invert them.

A hypothesis is a set of `Constraints`, which hold some quantities at given values. A test compares
the data's likelihood ratio with those of series simulated from the best fit under the null. An
interval holds the values that such tests do not reject (Bølviken and Skovlund). A `ThetaDesign`
holds the census, fits it and simulates it; its own `constraints` are those of the user's model.

A field of `Constraints` is None unless that quantity is held. The model's growth rate falls with
size in a form that theta sets, and env_variance is the variance of its yearly environmental noise.
The "profile" of a quantity is the data's likelihood ratio as a function of the value at which it is
held. The design's `filter` is None unless the likelihood needs the Kalman filter.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.generators.theta.kernel import MAX_LOG_K
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.models.theta.batch import Constraints
from lifehistory_ts.models.theta.design import ThetaDesign

# Under census error, env_variance is often estimated at 0, and a null without noise gives ratios
# that are too small. So nulls add this share of the error's variance for each year between counts,
# since sparser counts hide more of it. Without it a 5% test rejects 10% of random walks, or more.
NULL_EXTRA_NOISE = 0.2

CHI_SQUARE_95 = 3.841458820694124  # with one degree of freedom

_ROUNDING = 1e-7  # a smaller difference between two deviances counts as 0
_FAR = 1e4  # a rate that is not rejected here has an open interval
_LEAST_K = 1.001

# The outline of a profile is first computed at these distances on either side of the estimate,
_OFFSETS = np.array([0.03, 0.1, *np.arange(0.3, 2.5, 0.35), 3, 4, 5.5, 8, 12, 20, 50])
# and at this many places spread evenly between the bounds.
_EVEN_PLACES = 12
# An interval usually ends where the root of the likelihood ratio is between these two.
_LOW_CRITICAL_ROOT = 1.0
_HIGH_CRITICAL_ROOT = 3.5
# There, a larger step in the outline is split in four, in up to so many rounds.
_LARGEST_ROOT_STEP = 0.6
_REFINEMENTS = 2
_END_TOLERANCE = 0.04  # in the root, for the end of an interval


class LikelihoodRatios(NamedTuple):
    """Twice the log-likelihood ratio, for the data and for series simulated under the null."""

    observed: float
    simulated: np.ndarray

    @property
    def pvalue(self) -> float:
        return upper_tail_pvalue(self.observed, self.simulated)


def likelihood_ratios(
    design: ThetaDesign,
    null: Constraints,
    alternative: Constraints,
    reps: int,
    seed: int,
    subset: np.ndarray | None = None,
) -> LikelihoodRatios:
    """Return the likelihood ratio of `null` against `alternative`, in the data and in simulations.

    The ratio is the deviance (-2 log-likelihood) of the best fit under the null, less that under
    the alternative. ``design.series`` is the data, and ``design.estimator`` does the fitting.

    The `alternative` must contain the `null`. The `reps` series are simulated from the best fit
    under the null. With census error they get some environmental variance beyond that fit's, for
    the reason given at `NULL_EXTRA_NOISE`. If `subset` is given, only the series with those indices
    are fitted.

    A p-value needs only the side of the data's ratio on which each simulated one lies. So the fit
    of a series stops once its side is sure, and only the ratios near the data's are exact.
    """
    # 1. Fit the data under both hypotheses. `design.fit` has the precision of an estimate. Stating
    #    a tolerance asks only for that of a test, and `first` takes the one fit out of its batch.
    if alternative == design.constraints:
        free = design.raw  # the model's own fit, which is already at hand
    else:
        free = design.fit(alternative)
    restricted = design.estimator.fit_data(design.series, null, tolerance=_ROUNDING).first()
    # Nested maxima cannot give a ratio below 0, so any such difference is put down to the search.
    observed = float(_without_rounding(restricted.deviance - free.deviance))

    # 2. Choose the process to simulate. A null that holds env_variance at a value gets no more.
    null_process = restricted
    estimates_variance = null.env_variance is None
    if design.has_error and estimates_variance:
        error_variance = design.series.error.mean()  # the mean over the ln counts
        years_between_counts = design.spans.mean()  # 1, unless gaps are bridged
        extra_noise = NULL_EXTRA_NOISE * error_variance * years_between_counts
        null_process = restricted.with_variance(restricted.curve.env_variance + extra_noise)

    # 3. Simulate all the series, so that each has the same noise in any subset, and fit them.
    batch = design.simulate(null_process, reps, seed).batch
    if subset is not None:
        batch = batch.take(subset)
    simulated = design.estimator.ratios(batch, null, alternative, observed)
    return LikelihoodRatios(observed, _without_rounding(simulated))


def regulation_ratios(design: ThetaDesign, reps: int, seed: int) -> LikelihoodRatios:
    """Test the fit against a random walk with drift. A fixed theta is kept, but not a given r1."""
    random_walk = Constraints(slope=0.0)
    regulated = Constraints(theta=design.constraints.theta)
    return likelihood_ratios(design, random_walk, regulated, reps, seed)


def r1_pvalue(design: ThetaDesign, reps: int, seed: int) -> float:
    """Test the given r1 against what the counts say alone; by chi-square without replicates."""
    counts_alone = Constraints(theta=design.constraints.theta)
    if reps:
        return likelihood_ratios(design, design.constraints, counts_alone, reps, seed).pvalue
    ratio = _without_rounding(design.raw.deviance - design.fit(counts_alone).deviance)
    return float(special.chdtrc(1, ratio))


def _without_rounding(ratio: np.ndarray) -> np.ndarray:
    """Return the likelihood ratios, with 0 for those that are negative or mere rounding."""
    return np.where(ratio < _ROUNDING, 0.0, ratio)


class ProfiledQuantity(NamedTuple):
    """A quantity whose values are tested, and the range in which its interval is sought.

    The search runs on the place asinh(value / unit), which is linear in the value below the unit,
    and logarithmic above it.
    """

    name: str
    estimate: float
    bounds: tuple[float, float]
    unit: float


class ProfileTest(InvertibleTest):
    """Tests of one quantity, with the other parameters at their best under each null.

    A value is rejected when its likelihood ratio is large, whichever side of the estimate it is on.
    That suits an estimate at a bound, and keeps the estimate inside its interval.

    `InvertibleTest` expects a statistic that falls as the tested value rises. Here that is the
    signed root: the square root of the ratio, which is positive for a value below the estimate.
    """

    def __init__(
        self, design: ThetaDesign, quantity: ProfiledQuantity, reps: int, seed: int
    ) -> None:
        bounds = (float(quantity.bounds[0]), float(quantity.bounds[1]))
        estimate = float(np.clip(quantity.estimate, *bounds))
        self._design = design
        self._name = quantity.name
        self._unit = float(quantity.unit)
        self._reps = reps
        self._seed = seed
        rough_std_err = max(abs(estimate), 3 * self._unit) / 4
        super().__init__(self._signed_roots, estimate=estimate, scale=rough_std_err, bounds=bounds)

    def _null(self, value: np.ndarray | float) -> Constraints:
        """Return the model's constraints, with the quantity also held at `value`."""
        if self._name == "K":
            return self._design.constraints._replace(log_K=np.log(value))
        return self._design.constraints._replace(**{self._name: value})

    def _roots(self, value: float, subset: np.ndarray | None = None) -> tuple[float, np.ndarray]:
        """Return the data's signed root under the null `value`, and the replicates' plain roots."""
        design = self._design
        ratios = likelihood_ratios(
            design, self._null(value), design.constraints, self._reps, self._seed, subset
        )
        sign = 1 if value < self.estimate else -1
        return sign * ratios.observed**0.5, np.sqrt(ratios.simulated)

    def _signed_roots(self, value: float) -> tuple[float, np.ndarray]:
        """Return the data's signed root, and the replicates' roots, a 0, and their negatives.

        With the roots so mirrored, twice the smaller tail is the likelihood ratio's p-value.
        """
        observed, roots = self._roots(value)
        return observed, np.concatenate([roots, [0.0], -roots])

    def _some_signed_roots(self, value: float, indices: np.ndarray) -> tuple[float, np.ndarray]:
        """Return `_signed_roots`, but compute only these `indices` of its mirrored array."""
        # The index `reps` is the 0 in the middle. It is given the last replicate, with the sign 0.
        replicates = np.minimum(indices % (self._reps + 1), self._reps - 1)
        signs = np.sign(self._reps - indices)
        observed, roots = self._roots(value, replicates)
        return observed, signs * roots

    def _value_at(self, place: np.ndarray | float) -> np.ndarray:
        return np.clip(self._unit * np.sinh(place), *self.bounds)

    def _data_roots(self, places: np.ndarray) -> np.ndarray:
        """Return the root of the data's likelihood ratio at each place; huge where it has none."""
        fits = self._design.rough_profile(self._null(self._value_at(places)), len(places))
        ratios = _without_rounding(fits.deviance - self._design.raw.deviance)
        return np.sqrt(np.nan_to_num(ratios, nan=1e300))

    @cached_property
    def _outline(self) -> tuple[np.ndarray, np.ndarray]:
        """Places from bound to bound, and the strictly rising `_rising_score` at each.

        The outline needs no simulation. It has extra places where an interval is likely to end.
        A place is asinh(value / unit), and its root is that of the data's likelihood ratio there.
        """
        # 1. Start with the bounds, the estimate (`centre`), the value 0, which is often tested,
        # places on either side of the estimate, and an even spread.
        landmarks = np.array([self.bounds[0], self.estimate, self.bounds[1]])
        low, centre, high = np.arcsinh(landmarks / self._unit)
        wanted = np.concatenate(
            [
                [low, 0.0, centre, high],
                centre - _OFFSETS,
                centre + _OFFSETS,
                np.linspace(low, high, _EVEN_PLACES),
            ]
        )
        places = np.unique(np.clip(wanted, low, high))
        # The ratio is 0 at the estimate by definition, whatever the rough fit there gives.
        roots = np.where(places == centre, 0.0, self._data_roots(places))
        score = _rising_score(places, roots, centre)

        # 2. Refine. `is_coarse` has an entry for each step from one place to the next.
        for _ in range(_REFINEMENTS):
            is_coarse = _is_coarse_near_an_end(score)
            if not is_coarse.any():
                break
            # Add the three inner quarter points of each coarse step.
            quarters = np.linspace(places[:-1][is_coarse], places[1:][is_coarse], 5)
            added = quarters[1:-1].ravel()
            places = np.append(places, added)
            roots = np.append(roots, self._data_roots(added))
            roots = roots[np.argsort(places)]
            places = np.sort(places)
            score = _rising_score(places, roots, centre)

        # 3. The score may be level in parts. Make it rise strictly, so that each gives one place.
        tie_breaker = 1e-9 * np.arange(len(score))
        return places, score + tie_breaker

    def interval(self, alpha: float) -> tuple[float, float]:
        lower, upper = sorted([self._end(alpha, side=1), self._end(alpha, side=-1)])
        return min(lower, self.estimate), max(upper, self.estimate)

    def _end(self, alpha: float, side: int) -> float:
        """Return the interval's lower end for a `side` of 1, or its upper end for -1.

        The search runs on the score of `_outline`, and not on the quantity. On that scale the
        data's statistic is a line of slope -1, so few simulations are needed.

        `InvertibleTest.crossing` seeks the score at which the data's statistic reaches the
        simulated quantile with alpha / 2 in one tail. `statistics` is `_signed_roots`, as the base
        class offers it.
        """
        places, scores = self._outline

        def value_with(score: float) -> float:
            """Return the quantity's value at `score`, or exactly its bound at either extreme."""
            if scores[0] < score < scores[-1]:
                return float(self._value_at(np.interp(score, scores, places)))
            if score >= scores[-1]:
                return self.bounds[1]
            return self.bounds[0]

        def simulate(score: float) -> tuple[float, np.ndarray]:
            return self.statistics(value_with(score))

        def simulate_some(score: float, indices: np.ndarray) -> tuple[float, np.ndarray]:
            return self._some_signed_roots(value_with(score), indices)

        # If an end may fall near 0, the search tests 0 itself, so that the interval holds 0 exactly
        # when the p-value says so. The search always agrees with the test of its `anchor`. That is
        # used only for a quantity that can be negative.
        anchor = None
        score_of_zero = float(np.interp(0.0, places, scores))
        may_end_near_zero = _LOW_CRITICAL_ROOT < abs(score_of_zero) < _HIGH_CRITICAL_ROOT
        if self.bounds[0] < 0 and may_end_near_zero:
            anchor = score_of_zero

        # On the scale of the score, the estimate is at 0 and a standard error is about 1.
        search = InvertibleTest(
            simulate,
            estimate=0.0,
            scale=1.0,
            bounds=(scores[0], scores[-1]),
            anchor=anchor,
            tolerance=_END_TOLERANCE,
        )
        # The Kalman filter's fits cost far more than simulating, so it pays to refit only some.
        # With `simulate_some`, the search's later steps repeat only the replicates near the tail.
        if self._design.filter:
            search.simulate_some = simulate_some
        return value_with(search.crossing(alpha / 2, side))


def _rising_score(places: np.ndarray, roots: np.ndarray, centre: float) -> np.ndarray:
    """Return the roots of the likelihood ratio, negative below `centre`, and made never to fall.

    Each place gets the smallest root that is found there or further out. That bridges the dips of a
    profile with several peaks, so that an interval reaches the outermost value not rejected.
    """
    below = np.maximum.accumulate(-roots[places < centre])
    from_the_top = roots[places >= centre][::-1]
    above = np.minimum.accumulate(from_the_top)[::-1]
    return np.concatenate([below, above])


def _is_coarse_near_an_end(score: np.ndarray) -> np.ndarray:
    """Return, for each step of `score`, whether it is large and an interval may end within it."""
    smaller, larger = np.sort(np.abs([score[:-1], score[1:]]), axis=0)
    may_hold_an_end = (larger > _LOW_CRITICAL_ROOT) & (smaller < _HIGH_CRITICAL_ROOT)
    return (np.diff(score) > _LARGEST_ROOT_STEP) & may_hold_an_end


class GammaTest(ProfileTest):
    """Tests of gamma that agree with the test of regulation, whose p-value is `unit_root_pvalue`.

    A random walk has a gamma of 0. So no value below the estimate is rejected more firmly than the
    walk, and the interval reaches 0 if the walk is not rejected.
    """

    def __init__(
        self,
        design: ThetaDesign,
        quantity: ProfiledQuantity,
        reps: int,
        seed: int,
        unit_root_pvalue: float,
    ) -> None:
        super().__init__(design, quantity, reps, seed)
        self._unit_root_pvalue = unit_root_pvalue

    def pvalue(self, value: float) -> float:
        pvalue = super().pvalue(value)
        if value < self.estimate:
            return max(pvalue, self._unit_root_pvalue)
        return pvalue

    def interval(self, alpha: float) -> tuple[float, float]:
        if self._unit_root_pvalue > alpha:
            return 0.0, max(self._end(alpha, side=-1), self.estimate)
        return super().interval(alpha)


def profile_test(
    design: ThetaDesign, name: str, reps: int, seed: int, unit_root_pvalue: float
) -> ProfileTest | None:
    """Return the test of a parameter or of gamma, or None if the quantity has no such test.

    `unit_root_pvalue` is the p-value of the test of regulation.
    """
    quantity = _profiled_quantity(design, name)
    if quantity is None:
        return None
    # The test of regulation ignores an outside r1, so it does not bind an interval that uses one.
    if name == "gamma" and not design.constraints.knows_r1:
        return GammaTest(design, quantity, reps, seed, unit_root_pvalue)
    return ProfileTest(design, quantity, reps, seed)


def _profiled_quantity(design: ThetaDesign, name: str) -> ProfiledQuantity | None:
    """Return a quantity's raw estimate and range; None for a covariate, or gamma with r1 fixed.

    The `curve` is the growth curve of maximum likelihood. r1 is its growth rate at N = 1, K the
    size at which growth is 0, and gamma the rate of return to K. A curve whose `slope` is 0 is
    flat. `known_noise` is the variance that demography and census error add in a typical year.

    Each `unit` is a small value of its quantity, below which the search no longer takes ever finer
    steps. `design.bounds` are those of theta, and `design.before` the ln N that years grew from.
    """
    curve = design.raw.curve
    if name == "theta":
        return ProfiledQuantity(name, curve.theta, design.bounds, unit=0.3)
    if name == "r1":
        # r1 extrapolates the curve from the largest N down to 1. With a negative theta that
        # multiplies it by about N^-theta, so its range must reach that much further.
        reach = np.exp(max(-design.bounds[0], 0) * design.before.max())
        return ProfiledQuantity(name, float(curve.r1), (-_FAR, _FAR * reach), unit=0.02)
    if name == "gamma" and design.constraints.r1 is None:  # no fit can hold both gamma and r1
        gamma = float(curve.gamma) if curve.slope > 0 else 0.0
        return ProfiledQuantity(name, gamma, (0.0, _FAR), unit=0.02)
    if name == "K":
        # A curve without a K has NaN as its `log_K`. It is put at the upper bound if it grows, and
        # else at the lower one. `MAX_LOG_K` is the largest ln K that counts as finite.
        stand_in = MAX_LOG_K if curve.r1 > 0 else 0.0
        log_K = np.nan_to_num(curve.log_K, nan=stand_in)
        return ProfiledQuantity(name, np.exp(log_K), (_LEAST_K, np.exp(MAX_LOG_K)), unit=1.0)
    if name == "env_variance":
        # The variance can be 0 only if there is some other noise.
        whole_variance = curve.env_variance + design.known_noise
        least = 0.0 if design.known_noise else whole_variance / _FAR
        bounds = (least, _FAR * whole_variance)
        return ProfiledQuantity(name, curve.env_variance, bounds, unit=whole_variance / 30)
    return None
