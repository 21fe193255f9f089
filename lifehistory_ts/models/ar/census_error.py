"""The process behind counts with a known error, by restricted likelihood under a null."""

from __future__ import annotations

import numpy as np
from scipy import linalg, optimize
from scipy.linalg import lapack

from lifehistory_ts.models.ar.design import ARDesign

# The prior variance of the equilibrium and of the first years, in standard units.
VAGUE = 10.0

_EXACT = 1e-6  # stands in for a variance of 0
_LARGEST_MOVE = 2.0
_VARIANCE_GRID = 60


def restricted_given_error(
    design: ARDesign, weights: np.ndarray, start: np.ndarray, *, drift: bool = False
) -> np.ndarray:
    """The most likely `standardised` that has the same contrast as `start`.

    Least squares would take the error for part of the process, and simulations that add it again
    would count it twice. With `drift` the intercept is estimated, and not integrated out.
    """
    intercept_is_free = weights[0] == 0 and not drift
    held = [weights / np.linalg.norm(weights)] + [np.eye(len(weights))[0]] * int(intercept_is_free)
    directions = linalg.null_space(np.array(held))
    deviance = _Deviance(design, intercept_is_free)

    def unpack(moves: np.ndarray) -> np.ndarray:
        return np.append(start[:-1] + directions @ moves[:-1], start[-1] * moves[-1] ** 2)

    bounds = [(-_LARGEST_MOVE, _LARGEST_MOVE)] * directions.shape[1] + [(0.03, _LARGEST_MOVE)]
    best = optimize.minimize(
        lambda moves: deviance(unpack(moves)) / design.nobs,
        np.append(np.zeros(directions.shape[1]), 0.7),
        method="L-BFGS-B",
        bounds=bounds,
        options={"eps": 1e-6, "ftol": 1e-7, "gtol": 1e-4, "maxiter": 50},
    )
    return unpack(best.x)


def posterior_variances(
    design: ARDesign, standardised: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Noise variances in proportion to their likelihood, flat in the standard deviation."""
    largest = 2.5 * np.sqrt(design.restricted(design.sum_of_lags, 1.0)[-1])
    variances = (largest * (np.arange(_VARIANCE_GRID) + 0.5) / _VARIANCE_GRID) ** 2
    deviance = _Deviance(design, intercept_is_free=False)
    deviances = np.array(
        [deviance(np.append(standardised[:-1], variance)) for variance in variances]
    )
    weights = np.exp((deviances.min() - deviances) / 2) * np.sqrt(
        variances
    )  # the drift integrated out
    return rng.choice(variances, count, p=weights / weights.sum())


class _Deviance:
    """-2 log-likelihood of all the counts, with the true sizes integrated out.

    Their precision matrix is banded, so this takes one LAPACK call where a filter would loop over
    years. A free equilibrium is integrated out too, which leaves no drift at a unit root.
    """

    def __init__(self, design: ARDesign, intercept_is_free: bool) -> None:
        self._design, self._intercept_is_free = design, intercept_is_free
        seen = ~np.isnan(design.series)
        self._counts = np.where(seen, design.series - design.error_mean, 0.0)
        self._weights = seen / np.maximum(design.error_variance, _EXACT)
        self._driven = (np.arange(design.length) >= design.order).astype(float)

    def __call__(self, standardised: np.ndarray) -> float:
        design, driven = self._design, self._driven
        order, variance = design.order, standardised[-1]
        polynomial = np.concatenate([[1.0], -standardised[design.lags]])

        def gather(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
            """Sum weights[j] * values[t + j] for each year t."""
            return np.correlate(values, weights, "full")[len(weights) - 1 :]

        band = np.zeros((order + 1, design.length))
        for gap in range(order + 1):
            pairs = polynomial[gap:] * polynomial[: order + 1 - gap]
            band[gap, : design.length - gap] = gather(pairs, driven)[gap:] / variance
        diagonal = self._weights + (1 - driven) / VAGUE
        band[0] += diagonal

        intercept = 0.0 if self._intercept_is_free else standardised[0]
        forcing = driven * (intercept + design.drivers @ standardised[design.effects])
        right_sides = [gather(polynomial, push) / variance for push in (forcing, driven)]
        right_sides[0] += self._weights * self._counts
        factor, sizes, failed = lapack.dpbsv(band, np.transpose(right_sides), lower=1)
        if failed:
            return 1e12

        def misfit(size: np.ndarray, push: np.ndarray, counts: np.ndarray | float) -> np.ndarray:
            noise = (np.convolve(size, polynomial, "valid") - push[order:]) / np.sqrt(variance)
            errors = (size - counts) * np.sqrt(self._weights)
            return np.concatenate([noise, errors, size[:order] / np.sqrt(VAGUE)])

        of_data = misfit(sizes[:, 0], forcing, self._counts)
        total = of_data @ of_data + 2 * np.log(factor[0]).sum() + driven.sum() * np.log(variance)
        if self._intercept_is_free:
            of_level = misfit(sizes[:, 1], driven, 0.0) * polynomial.sum() * np.sqrt(VAGUE)
            information = 1 + of_level @ of_level
            total += np.log(information) - (of_level @ of_data) ** 2 / information
        return float(total)
