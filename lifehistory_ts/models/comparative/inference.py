"""Profile-likelihood intervals and tests that allow for groups, and each population's posterior."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from lifehistory_ts.models.comparative.estimation import (
    MEAN,
    SPREAD,
    Hierarchy,
    Point,
    Target,
    beta_shape,
    strength_weights,
)
from lifehistory_ts.models.comparative.likelihood import FRACTIONS

# Variances are multiplied by 1 + BARTLETT x parameters / series. Without it, intervals from 25
# simulated series covered 90%, because the errors and starts are then fitted too closely.
BARTLETT = 1.0
# An end is open if the data still allow a change of this much in the log means (root mean square).
OPEN_BEYOND = 12.0
# An interval leaves 0 over this much of the regulation test's statistic, and so has no jump.
RAMP = 0.5
# A population's lower end allows this prior chance that it is not regulated at all. A beta
# distribution has none, and intervals then covered 79% when half of 25 populations were walks.
UNREGULATED_SHARE = 0.1

_MOST_WITH_CLOSE_MAXIMA = 300  # series; with more, local maxima lie far apart in likelihood
_WIDEST_MEAN = 0.25  # as a fraction; a prior with a higher mean would skip the moderate strengths
_MOST_PROFILES = 12
_UPPER_NODE_ALPHA = 2 * special.ndtr(-np.sqrt(3))
_LEAST_DF = 0.1
_NO_REGULATION = -30.0  # a log mean
_LEAST_RESIDUAL = 0.01  # of 1 - leverage: a group that alone decides a coefficient leaves none
_SPREAD_NODES = special.logit(np.linspace(0.04, 0.76, 10)) + 1  # evenly spaced in the spread
_HERMITE = ((-np.sqrt(3), 1 / 6), (0.0, 2 / 3), (np.sqrt(3), 1 / 6))


class SignedRoot(NamedTuple):
    """The signed root of an adjusted likelihood ratio, and the df of its t distribution."""

    statistic: float
    df: float

    @property
    def upper_tail(self) -> float:
        return float(special.stdtr(self.df, -self.statistic))


def _power(matrices: np.ndarray, exponent: float, least: float = 1e-200) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, least)[..., None, :] ** exponent) @ vectors.swapaxes(
        -1, -2
    )


def _larger(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A covariance that is the larger of the two along each of their common axes."""
    root, inverse = _power(first, 0.5), _power(first, -0.5)
    return root @ _power(inverse @ second @ inverse, 1, least=1) @ root


def chi_bar_root(deviance: float) -> float:
    """The normal deviate with the same upper tail as a deviance for two parameters bounded at 0.

    Regulation can show in the fluctuations, or in a return from distant starts, whose weights do
    not exist under the null. The deviance is then chi-bar-square, with weights 1/4, 1/2 and 1/4 on
    0, 1 and 2 degrees of freedom. As a plain signed root it found regulation in 13% of databases.
    """
    log_tail = np.logaddexp(special.log_ndtr(-np.sqrt(deviance)), -deviance / 2 - np.log(4))
    return float(-special.ndtri_exp(log_tail))


def critical_value(df: float, alpha: float) -> float:
    return float(special.stdtrit(df, 1 - alpha / 2))


class Profile:
    """Inference at the maximum `best`, where `groups` numbers each series' group from 0.

    The likelihood treats the series as independent and the strengths as beta. So each deviance is
    divided by the ratio of the sandwich variance to the model's (Rao and Scott's adjustment), which
    is never taken below 1, and its signed root is referred to Student's t.
    """

    def __init__(self, hierarchy: Hierarchy, best: Point, groups: np.ndarray | None) -> None:
        self.hierarchy, self.best, self._groups = hierarchy, best, groups
        self._inverse = _power(best.information, -1, least=1e-4)
        self._axes = np.eye(len(best.params))

    def _sums(self, values: np.ndarray) -> np.ndarray:
        """Over the series of each group."""
        if self._groups is None:
            return values
        sums = np.zeros((self._groups.max() + 1, *values.shape[1:]))
        np.add.at(sums, self._groups, values)
        return sums

    @cached_property
    def _leverages(self) -> np.ndarray:
        """(groups, columns, columns): each group's share of the traits' cross-products."""
        basis = self.hierarchy.basis
        return self._sums(basis[:, :, None] * basis[:, None] / len(basis))

    def _sandwich(
        self, model: np.ndarray, influence: np.ndarray, grouped: np.ndarray
    ) -> np.ndarray:
        """The larger of the model's covariance and the series' own, times the design effect.

        Taking the two ratios apart keeps the second where the ridge makes every score small.
        """
        alone = influence.T @ influence * len(influence) / (len(influence) - self.hierarchy.width)
        alone += 1e-9 * model
        larger = _larger(model, alone) * (1 + BARTLETT * len(self._axes) / len(influence))
        if self._groups is None:
            return larger
        stretch = _power(larger, 0.5) @ _power(alone, -0.5)
        return stretch @ _larger(alone, grouped.T @ grouped) @ stretch.T

    @cached_property
    def covariance(self) -> np.ndarray:
        """Of the parameters of the mean, with Bell and McCaffrey's correction for leverage."""
        width, scores = self.hierarchy.width, self.best.scores
        grouped = influence = (scores - scores.mean(axis=0)) @ self._inverse[:, :width]
        if self._groups is not None:
            correction = _power(np.eye(width) - self._leverages, -0.5, _LEAST_RESIDUAL)
            grouped = np.einsum("gij,gj->gi", correction, self._sums(influence))
        return self._sandwich(self._inverse[:width, :width], influence, grouped)

    def _scalar_variance(
        self, scores: np.ndarray, inverse: np.ndarray, slopes: np.ndarray
    ) -> float:
        influence = (scores - scores.mean(axis=0)) @ (inverse @ slopes)[:, None]
        grouped = self._sums(influence) * np.sqrt(1 + 1 / self._pooled_df)
        return self._sandwich(np.array([[slopes @ inverse @ slopes]]), influence, grouped).item()

    def variance(self, slopes: np.ndarray) -> float:
        """Of a function with this gradient."""
        of_mean, others = np.split(slopes, [self.hierarchy.width])
        if others.any():
            return self._scalar_variance(self.best.scores, self._inverse, slopes)
        return float(of_mean @ self.covariance @ of_mean)

    @cached_property
    def _pooled_df(self) -> float:
        """`df` for one mean of all populations, so that no formula changes the test of it."""
        shares = self._leverages[:, 0, 0]
        df = 1 / np.sum(shares**2 / np.maximum(1 - shares, _LEAST_RESIDUAL))
        return float(np.clip(df, _LEAST_DF, len(shares) - 1))

    def df(self, slopes: np.ndarray) -> float:
        """Satterthwaite's degrees of freedom, which are few if a few groups decide the matter."""
        series, width = self.hierarchy.basis.shape
        if self._groups is None:
            return series - width
        contrast = self._axes[0, :width] if slopes[width:].any() else slopes[:width]
        weighted = self._leverages @ contrast / np.linalg.norm(contrast)
        shares = weighted @ contrast / np.linalg.norm(contrast)
        leverage = (weighted**2).sum(axis=1) / np.maximum(shares, 1e-200)
        df = 1 / np.sum(shares**2 / np.maximum(1 - leverage, _LEAST_RESIDUAL))
        return float(np.clip(df, _LEAST_DF, len(shares) - 1))

    def linear(self, slopes: np.ndarray) -> Target:
        """The target with these slopes on the first parameters."""
        slopes = np.pad(slopes, (0, len(self._axes) - len(slopes)))
        return lambda params: (float(slopes @ params), slopes)

    def log_mean(self, params: np.ndarray) -> tuple[float, np.ndarray]:
        """The target that is the log of the mean strength over all populations."""
        logs, slopes = self.hierarchy.log_means(params), np.zeros(len(params))
        means = np.exp(logs - logs.max())
        slopes[: self.hierarchy.width] = means @ self.hierarchy.basis / means.sum()
        return float(logs.max() + np.log(means.mean())), slopes

    def _held(self, target: Target, value: float, solved: list[Point]) -> Point:
        """The maximum with `target` at `value`. It starts from those `solved`, and joins them."""
        near = min(solved, key=lambda point: abs(target(point.params)[0] - value))
        at, slopes = target(near.params)
        path = _power(near.information, -1, least=1e-2) @ slopes
        step = path * (value - at) / (slopes @ path)
        step[self.hierarchy.roles != MEAN] /= max(1, np.abs(step).max() / 3)
        solved.append(self.hierarchy.maximise(near.params + step, held=(target, value)))
        return solved[-1]

    def _checked(self, target: Target, value: float, solved: list[Point]) -> Point:
        """As `_held`. A higher maximum from a fresh start takes its place."""
        followed = self._held(target, value, solved)
        if len(followed.scores) > _MOST_WITH_CLOSE_MAXIMA:
            return followed
        fresh = self.hierarchy.best(held=(target, value), tolerance=1e-3)
        if fresh.objective > followed.objective + 1e-2:
            solved[-1] = fresh
        return solved[-1]

    def _inflation(self, slopes: np.ndarray) -> float:
        return self.variance(slopes) / float(slopes @ self._inverse @ slopes)

    def _root(self, point: Point, inflation: float) -> float:
        return float(np.sqrt(2 * max(self.best.llf - point.llf, 0) / inflation))

    def pvalue(self, target: Target, value: float = 0.0) -> float:
        """Two-sided, in agreement with `end`."""
        estimate, slopes = target(self.best.params)
        reach = OPEN_BEYOND * np.linalg.norm(slopes)
        value, solved = np.clip(value, estimate - reach, estimate + reach), [self.best]
        self._held(target, (estimate + value) / 2, solved)
        root = self._root(self._checked(target, value, solved), self._inflation(slopes))
        return 2 * SignedRoot(root, self.df(slopes)).upper_tail

    def end(self, target: Target, alpha: float, side: int) -> tuple[float, Point]:
        """The lower (-1) or upper (1) end of an interval, and the maximum there."""
        estimate, slopes = target(self.best.params)
        critical, inflation = critical_value(self.df(slopes), alpha), self._inflation(slopes)
        unit, solved = float(np.linalg.norm(slopes)), [self.best]

        known = {0.0: -critical}

        def excess(distance: float) -> float:
            if distance not in known:
                point = self._held(target, estimate + side * distance, solved)
                known[distance] = self._root(point, inflation) - critical
            return known[distance]

        near, far = 0.0, min(critical * np.sqrt(self.variance(slopes)), unit)
        while True:
            while excess(far) < 0:
                if far >= OPEN_BEYOND * unit:
                    return side * np.inf, solved[-1]
                near, far = far, min(1.6 * far, OPEN_BEYOND * unit)
            near = optimize.brentq(excess, near, far, xtol=1e-3 * far)
            point = self._checked(target, estimate + side * near, solved)
            known = {near: self._root(point, inflation) - critical}
            if known[near] > -0.02 * critical:
                return estimate + side * near, point
            far, solved[:] = 1.1 * near, [point]  # the interval goes on along another ridge

    def _kept(self, alpha: float) -> float:
        """0 if the test of regulation does not reject at alpha / 2, and 1 if it clearly does."""
        margin = self.regulation.statistic - critical_value(self.regulation.df, alpha)
        return float(np.clip(margin / RAMP, 0, 1))

    def log_mean_interval(self, target: Target, alpha: float) -> tuple[float, float]:
        """It is open below unless some populations are regulated."""
        kept = self._kept(alpha)
        lower = self.end(target, alpha, -1)[0] + np.log(kept) if kept else -np.inf
        return lower, self.end(target, alpha, 1)[0]

    def effect_interval(self, target: Target, alpha: float) -> tuple[float, float]:
        """It holds 0 unless some populations are regulated; see `effect_pvalue`."""
        lower, upper = (self.end(target, alpha, side)[0] for side in (-1, 1))
        kept = self._kept(min(2 * alpha, 1))
        return lower * kept if lower > 0 else lower, upper * kept if upper < 0 else upper

    def effect_pvalue(self, target: Target) -> float:
        """An intersection-union test: a trait also has no effect if no population is regulated."""
        return max(self.pvalue(target), self.regulation.upper_tail)

    @cached_property
    def regulation(self) -> SignedRoot:
        """The test that every strength is 0, against one mean for all with a fixed spread.

        Neither the spread nor the traits' effects exist under the null, so a search over them
        would have no standard distribution.
        """
        hierarchy = self.hierarchy
        fixed = np.where(np.isin(hierarchy.roles, (MEAN, SPREAD)), 0.0, np.nan)
        fixed[0] = _NO_REGULATION
        null = hierarchy.best(fixed=fixed, tolerance=1e-4)
        fixed[0] = np.nan
        pooled, free = hierarchy.best(fixed=fixed, tolerance=1e-4), np.isnan(fixed)
        inverse = _power(pooled.information[free][:, free], -1, least=1e-4)
        variance = self._scalar_variance(pooled.scores[:, free], inverse, self._axes[0, free])
        deviance = 2 * max(pooled.llf - null.llf, 0) * inverse[0, 0] / variance
        return SignedRoot(chi_bar_root(deviance), self._pooled_df)

    def mean_interval(self, alpha: float) -> tuple[float, float]:
        lower, upper = np.exp(self.log_mean_interval(self.log_mean, alpha))
        return float(lower), float(min(upper, self.hierarchy.limits.mean()))

    def spread(self, params: np.ndarray) -> float:
        """The strengths' coefficient of variation about their own means."""
        hierarchy = self.hierarchy
        fraction = np.minimum(np.exp(hierarchy.log_means(params)) / hierarchy.limits, 1)
        shape = beta_shape(params[hierarchy.width])
        return float(np.sqrt(np.mean((1 - fraction) / (shape + fraction))))

    def spread_interval(self, alpha: float) -> tuple[float, float]:
        target = self.linear(self._axes[self.hierarchy.width])
        (low, below), (high, above) = (self.end(target, alpha, side) for side in (-1, 1))
        lower = self.spread(below.params) if np.isfinite(low) else 0.0
        return lower, self.spread(above.params) if np.isfinite(high) else np.inf

    def error_interval(self, alpha: float) -> tuple[float, float]:
        """Wald's, on the arcsine of the square root."""
        share, slopes = self.hierarchy.error_share(self.best.params)
        reach = np.sqrt(self.variance(slopes) / (4 * share * (1 - share)))
        reach *= critical_value(self.df(slopes), alpha)
        angles = np.clip(np.arcsin(np.sqrt(share)) + np.array([-reach, reach]), 0, np.pi / 2)
        return float(np.sin(angles[0]) ** 2), float(np.sin(angles[1]) ** 2)

    @property
    def posterior(self) -> np.ndarray:
        return self._posteriors[0]

    def population_intervals(self, alpha: float) -> np.ndarray:
        """(2, series): the lower ends and the upper, in the units that are compared."""
        ends = map(posterior_quantiles, self._posteriors[1:], (alpha / 2, 1 - alpha / 2))
        return np.array(list(ends)) * self.hierarchy.limits

    def _upper_log_means(self, rows: np.ndarray) -> np.ndarray:
        """The profile's upper ends for these series' means; for many traits, that of all."""
        traits, inverse = np.unique(
            self.hierarchy.basis[rows].round(9), axis=0, return_inverse=True
        )
        targets = list(map(self.linear, traits))
        if len(targets) > _MOST_PROFILES:
            targets, inverse = [self.log_mean], 0 * inverse
        ends = np.array([self.end(target, _UPPER_NODE_ALPHA, 1)[0] for target in targets])
        return ends[inverse.ravel()]

    @cached_property
    def _posteriors(self) -> np.ndarray:
        """(3, series, FRACTIONS), by empirical Bayes: for the estimate and for each end.

        They are averaged over each series' mean, and over the spread.
        The spread has a flat prior and its profile likelihood. Without that average, a spread that
        is estimated at 0 would give every population the same narrow interval.
        """
        hierarchy, solved = self.hierarchy, [self.best]
        width, basis = hierarchy.width, hierarchy.basis
        target, inflation = self.linear(self._axes[width]), self._inflation(self._axes[width])
        std_err = np.sqrt(((basis @ self.covariance) * basis).sum(axis=1))
        # Beyond 1 the normal approximation on logarithms fails, as for a mean near 0. For the upper
        # end, the highest node then moves over to where the profile likelihood puts it.
        by_profile, std_err = np.clip(std_err - 1, 0, 1), np.minimum(std_err, 1)
        highest, weak = np.zeros(len(basis)), by_profile > 0
        ends = self._upper_log_means(weak) - np.log(hierarchy.limits[weak])
        highest[weak] = np.minimum(ends, np.log(_WIDEST_MEAN))
        points = [self._held(target, spread, solved) for spread in _SPREAD_NODES]
        weights = special.softmax([point.llf / inflation for point in points])
        total = np.zeros((3, len(basis), len(FRACTIONS)))
        for point, weight in zip(points, weights, strict=True):
            centre = hierarchy.log_means(point.params) - np.log(hierarchy.limits)
            nodes = [centre + node * std_err for node, _ in _HERMITE]
            raised = nodes[-1] + by_profile * np.maximum(highest - nodes[-1], 0)
            weights_at = [
                strength_weights(at, point.params[width])[:, 0] for at in (*nodes, raised)
            ]
            shares = [share for _, share in _HERMITE]
            prior = sum(map(np.multiply, shares, weights_at))
            nuisance = hierarchy.nuisance_weights(point.params)[:, :, None]
            lower = (1 - UNREGULATED_SHARE) * prior + UNREGULATED_SHARE * (FRACTIONS == 0)
            priors = np.array(
                [prior, lower, prior + shares[-1] * (weights_at[-1] - weights_at[-2])]
            )
            joint = priors * (hierarchy.grid.relative @ nuisance)[:, :, 0]
            total += weight * joint / joint.sum(axis=2, keepdims=True)
        return total


def posterior_quantiles(posterior: np.ndarray, levels: np.ndarray | float) -> np.ndarray:
    """As fractions. Each node's weight is spread over its cell, but that of 0 stays at 0."""
    edges = np.concatenate([[0], (FRACTIONS[1:-1] + FRACTIONS[2:]) / 2, [1]])
    rows = zip(np.broadcast_to(levels, len(posterior)), posterior.cumsum(axis=1), strict=True)
    return np.array([np.interp(level, cumulative, edges) for level, cumulative in rows])
