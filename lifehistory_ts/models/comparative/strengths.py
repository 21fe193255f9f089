"""The distribution of the strength among regulated populations, as weights on a grid.

Strengths are fractions of the largest stable one, and have a beta distribution. Well below 1 that
is a gamma distribution, whose coefficient of variation is 1 / sqrt(shape).
"""

from __future__ import annotations

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.interpolate import BSpline

from lifehistory_ts.models.comparative.processes import FRACTIONS

# The largest 1 / sqrt(shape). With more, the density would be infinite at 0, and regulated
# populations could pass for unregulated ones.
LARGEST_SPREAD = 1.0
HIGHEST_MEAN = 0.9  # as a fraction; a beta distribution needs a mean below 1

_LOG_MEANS = np.arange(-60, 6) / 10
_SPREAD_LOGITS = np.arange(-24, 25) / 4
_LEAST_WEIGHT = 1e-12


class StrengthWeights(NamedTuple):
    """The weights of FRACTIONS and their derivatives, each as (series, strengths)."""

    values: np.ndarray
    by_log_mean: np.ndarray
    by_spread_logit: np.ndarray


def beta_shape(spread_logit: np.ndarray | float) -> np.ndarray:
    """Return the first shape of the beta distribution."""
    return (LARGEST_SPREAD * special.expit(spread_logit)) ** -2.0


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
def _weights_by_spread() -> BSpline:
    weights = beta_weights(FRACTIONS, _LOG_MEANS, beta_shape(_SPREAD_LOGITS))
    return BSpline(spline_knots(_SPREAD_LOGITS), weights, 3)


def strength_weights(log_means: np.ndarray, spread_logit: float) -> StrengthWeights:
    """Return the weights for each series' log mean fraction, from a table of smooth splines."""
    within_table = min(max(spread_logit, _SPREAD_LOGITS[1]), _SPREAD_LOGITS[-2])
    knots = spline_knots(_LOG_MEANS)
    weights = BSpline.construct_fast(knots, _weights_by_spread()(within_table), 3)
    slopes = BSpline.construct_fast(knots, _weights_by_spread()(within_table, nu=1), 3)
    by_spread_logit = slopes(log_means)
    if within_table != spread_logit:
        by_spread_logit[:] = 0
    return StrengthWeights(weights(log_means), weights(log_means, nu=1), by_spread_logit)
