"""The extended Kalman filter of the true ln N, for many series and curves at once.

Each year's step is taken as linear around the filter's own estimate. That is exact for theta = 0
without demographic variance or harvest. Tests simulate the real process, and so allow for the rest.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.theta.kernel import Curve
from lifehistory_ts.models.theta.least_squares import Batch

_LEAST_THETA = 1e-6  # stands in for 0, which saves the loop a special case
_LARGEST_POWER = 50.0


class Errors(NamedTuple):
    """For each transition, the variance of the error in the ln count before and after it."""

    before: np.ndarray
    after: np.ndarray
    restarts: np.ndarray  # whether it opens a run of years, which knows only its first count


class Filtered(NamedTuple):
    surprises: np.ndarray  # each ln count less its prediction, with transitions as the first axis
    variances: np.ndarray
    last_excess: np.ndarray  # the last true ln N less the ln count
    last_variance: np.ndarray
    largest: np.ndarray  # the largest true ln N that a year grew from, less the pivot

    @property
    def deviance(self) -> np.ndarray:
        found = (np.log(self.variances) + self.surprises**2 / self.variances).sum(axis=0)
        return np.where(np.isnan(found), np.inf, found)


def run_filter(batch: Batch, errors: Errors, curve: Curve, forcing: np.ndarray | None) -> Filtered:
    """`curve` has the batch's pivot, and its fields broadcast against the batch's series."""
    theta = np.where(np.abs(curve.theta) < _LEAST_THETA, _LEAST_THETA, curve.theta)
    reach = curve.slope / theta
    level = curve.rate + reach - curve.env_variance / 2
    targets = batch.change + (errors.after[:, None] + batch.dem_noise) / 2
    shape = np.broadcast_shapes(np.shape(level), batch.pivot.shape)
    surprises, variances = np.empty((2, len(targets), *shape))
    is_harvested, has_dem_noise = (
        len(each) == len(targets) for each in (batch.leverage, batch.dem_noise)
    )
    largest = np.full(shape, -np.inf)
    for i, error in enumerate(errors.after):
        if errors.restarts[i]:
            excess, unknown = np.full(shape, errors.before[i] / 2), np.full(shape, errors.before[i])
        if is_harvested:
            excess, unknown = excess * batch.leverage[i], unknown * batch.leverage[i] ** 2
        power = excess + batch.offset[i]
        np.maximum(largest, power, out=largest)
        power *= theta
        np.exp(np.minimum(power, _LARGEST_POWER, out=power), out=power)
        surprise = np.multiply(reach, power, out=surprises[i])
        surprise += targets[i]
        surprise -= level
        surprise -= excess
        if forcing is not None:
            surprise -= forcing[i]
        power *= curve.slope
        power -= 1
        unknown *= np.square(power, out=power)
        unknown += curve.env_variance
        if has_dem_noise:
            unknown += batch.dem_noise[i]
        doubt = error / np.add(unknown, error, out=variances[i])
        excess = error / 2 - doubt * surprise
        unknown *= doubt
    return Filtered(surprises, variances, excess, unknown, largest)
