"""The distribution of the strength among regulated populations, as weights on a grid.

Strengths are fractions of the largest stable one. They follow a mixture of beta distributions that
have the same mean. Well below 1, a beta is a gamma distribution, whose coefficient of variation is
1 / sqrt(shape).
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special
from scipy.interpolate import BSpline

from lifehistory_ts.models.comparative.processes import FRACTIONS

# The first shapes of the betas. Below 1 the density would be infinite at 0, and regulated
# populations could pass for unregulated ones.
SHAPES = np.array([0.1, 0.5, 1.0]) ** -2
HIGHEST_MEAN = 0.9  # as a fraction; a beta distribution needs a mean below 1

_LOG_MEANS = np.arange(-60, 6) / 10
_LEAST_WEIGHT = 1e-12


def spline_knots(centres: np.ndarray) -> np.ndarray:
    """Return the knots of cubic B-splines that peak at these evenly spaced `centres`."""
    return centres[0] + (centres[1] - centres[0]) * np.arange(-2, len(centres) + 2)


def beta_weights(nodes: np.ndarray, log_means: np.ndarray, shapes: np.ndarray) -> np.ndarray:
    """Return beta distributions as weights on `nodes`, as (shapes, log means, nodes).

    A node's weight is the expectation of its hat function, which is a second divided difference of
    the shortfall E max(node - X, 0). That keeps the mean exact, however narrow the distribution.
    The result is meant as the coefficients of cubic B-splines in the evenly spaced `log_means`.
    Those would raise each mean by a known factor, so it is first lowered by as much.
    """
    spline_factor = (2 + np.cosh(log_means[1] - log_means[0])) / 3
    means = np.minimum(np.exp(log_means) / spline_factor, HIGHEST_MEAN)[:, None]
    a = shapes[:, None, None]
    b = a * (1 - means) / means
    shortfall = nodes * special.betainc(a, b, nodes) - means * special.betainc(a + 1, b, nodes)
    slopes = np.diff(shortfall) / np.diff(nodes)
    return np.maximum(np.diff(slopes, prepend=0, append=1), _LEAST_WEIGHT)


@cache
def weights_by_log_mean() -> BSpline:
    """Return the spline from log mean fractions to weights, as (series, shapes, FRACTIONS)."""
    weights = beta_weights(FRACTIONS, _LOG_MEANS, SHAPES)
    return BSpline(spline_knots(_LOG_MEANS), weights.swapaxes(0, 1), 3)
