"""This module tests the composite null of no regulation, by an intersection-union test.

A steady proportional decline flattens towards 0, and a fit on counts reads that as a return to
equilibrium. So such a fit rejects "no regulation" only if it rejects both its own unit root and
growth in proportion to size: the p-value is the largest of theirs.

A `NullSimulation` takes a null value of the strength of regulation. It returns the data's statistic
and those of "replicates" simulated under that null. A large statistic is evidence of regulation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.inversion import LOWER, InvertibleTest, NullSimulation

# The later half of the counts over the earlier, between which the null for counts with zeros fades
# out. It is like the data only after a fall: fitted to steady counts, it would plunge all the same.
FALLEN = (0.5, 0.7)
# The coefficients of variation between which the null on logarithms fades in, for a statistic on
# counts. Below them logarithms are nearly linear, and a second null would only cost power.
UNSTEADY = (0.075, 0.125)

_TINY_SHARE = 1e-12  # of a count; it stands in for 0, in a divisor or an expected size

# This simulates one of the other nulls. It takes the data's statistic. It returns that statistic,
# or another of the data's that suits this null better, and the same statistic of each replicate.
OtherSimulation = Callable[[float], tuple[float, np.ndarray]]


class OtherNull(NamedTuple):
    """A model without regulation, other than the fit's own unit root."""

    simulate: OtherSimulation
    weight: float  # how far this null applies to the counts at hand, from 0 to 1


def proportional_nulls(
    counts: np.ndarray,
    on_logs: OtherSimulation | None,
    with_zeros: OtherSimulation,
    *,
    same_statistic: bool = False,
) -> list[OtherNull]:
    """Return the nulls of proportional growth that are admissible for (years, series) of `counts`.

    There are at most two, each with a weight from 0 to 1. One whose weight is 0 is left out.
    `counts` has NaN where there is no count.

    Parameters
    ----------
    on_logs
        Simulates a unit root on logarithms, if the counts allow that.
    with_zeros
        Simulates the `proportional_runs`, which serve if a count is 0.
    same_statistic
        Whether `on_logs` uses the statistic of the fit on counts. It should use that of the fit on
        logarithms, and is otherwise admissible only as far as the counts are unsteady.
    """
    totals = counts.sum(axis=1)
    totals = totals[~np.isnan(totals)]  # of the years in which every series was counted
    nulls = []
    if on_logs is not None:
        weight = 1.0
        if same_statistic:
            # The weight rises in a line across the range `UNSTEADY`, and is level outside it.
            variation = totals.std() / totals.mean()
            weight = float(np.interp(variation, UNSTEADY, [0, 1]))
        nulls.append(OtherNull(on_logs, weight))
    if (counts == 0).any():
        earlier_half, later_half = np.array_split(totals, 2)
        later_mean = later_half.mean()
        # The floor avoids a division by 0 when the whole earlier half is 0.
        later_over_earlier = later_mean / max(earlier_half.mean(), _TINY_SHARE * later_mean)
        # The weight is 1 if the counts have at least halved, and falls to 0 across `FALLEN`.
        fall_weight = float(np.interp(later_over_earlier, FALLEN, [1, 0]))
        nulls.append(OtherNull(with_zeros, fall_weight))
    return [null for null in nulls if null.weight != 0]


def composite_null(primary: NullSimulation, others: Sequence[OtherNull]) -> NullSimulation:
    """Return a simulation that also tries the `others` when it tests for no regulation.

    At any other null value it is just `primary`. At 0, the replicates of each of the `others` in
    turn replace those kept so far, if that raises the p-value. With weights of 1 the p-value is
    then the largest of all the nulls', as an intersection-union test requires.

    A null with a smaller weight replaces only that share of the replicates, and the rest stay those
    kept so far, which may already be a mixture. So the p-value does not jump as the counts pass
    through the ranges `FALLEN` and `UNSTEADY`. Every null has the same number of replicates, and
    they are in random order.
    """

    def simulate(value: float) -> tuple[float, np.ndarray]:
        observed, simulated = primary(value)
        if value != 0:  # the other nulls are models of no regulation, and bear only on that value
            return observed, simulated
        for other in others:
            # The other null may use another statistic. Shifting its replicates by the difference
            # between the data's two statistics keeps its p-value, and lets them be mixed in.
            other_observed, other_simulated = other.simulate(observed)
            shifted = observed + (other_simulated - other_observed)
            # With a weight of 0.3 and 1,000 replicates, the first 300 come from the other null.
            n_taken = round(other.weight * len(simulated))
            mixed = np.append(shifted[:n_taken], simulated[n_taken:])
            # A p-value is about the share of the replicates that reach the data's statistic.
            if _pvalue_for_ranking(observed, mixed) > _pvalue_for_ranking(observed, simulated):
                simulated = mixed
        return observed, simulated

    return simulate


def _pvalue_for_ranking(observed: float, simulated: np.ndarray) -> float:
    """Return the p-value, or -1 if there is none, so that any real p-value is larger."""
    pvalue = upper_tail_pvalue(observed, simulated)
    return -1.0 if np.isnan(pvalue) else pvalue


class IntersectionUnionTest(InvertibleTest):
    """The same as `test`, but it finds the strength above 0 only if it rejects the `others` too."""

    def __init__(self, test: InvertibleTest, others: Sequence[OtherNull]) -> None:
        super().__init__(
            composite_null(test.statistics, others),
            estimate=test.estimate,
            scale=test.scale,
            bounds=test.bounds,
            simulate_some=test.simulate_some,
        )
        self._test = test

    def crossing(self, tail: float, side: int) -> float:
        """Return the end of the interval on this `side`, where the one-sided p-value is `tail`."""
        if side == LOWER:
            return super().crossing(tail, side)
        # The others have no say in the upper end, which they could otherwise pull down to 0.
        return self._test.crossing(tail, side)


def proportional_runs(counts: np.ndarray, order: int, normal: np.ndarray) -> np.ndarray:
    """Simulate growth in proportion to size, fitted to (years, series) of `counts` that hold zeros.

    Each year is a linear function of the `order` years before it, with no intercept, times a
    lognormal factor. The large counts decide the fit, as they decide a statistic on the count
    scale, while logarithms would be decided by the stand-ins for the zeros.

    `normal` is (years, reps, series) of standard normal draws, and the runs have the same shape.
    They start from the first `order` years of the counts.
    """
    years = np.arange(len(counts))
    seen = ~np.isnan(counts).any(axis=1)
    # Straight lines bridge the gaps, to start the runs and to complete the lags of counted years.
    filled = np.column_stack([np.interp(years, years[seen], series[seen]) for series in counts.T])
    tiny_count = _TINY_SHARE * filled.max()

    # 1. Regress each counted year on the years before it, the oldest first, by least squares.
    rows = years[order:][seen[order:]]  # the counted years that have `order` years before them
    # `lagged` is (rows, order * series), and `coefs` is (order * series, series).
    lagged = np.hstack([filled[rows - lag] for lag in range(order, 0, -1)])
    coefs = np.linalg.lstsq(lagged, filled[rows], rcond=None)[0]
    fitted = lagged @ coefs

    # 2. The variance of a series' log factor is its sum of squared residuals over that of its
    # fitted values, since a factor near 1 leaves a residual of about fitted value * log factor.
    # With E the residuals over the norms of the fitted values, the factors' covariance is E'E. If
    # E = QR then R'R = E'E, so standard normal draws times R have that covariance.
    residuals = filled[rows] - fitted
    fitted_norms = np.linalg.norm(fitted, axis=0) + tiny_count
    covariance_root = np.linalg.qr(residuals / fitted_norms, mode="r")

    # 3. Draw the factors, and multiply each year's by its expected size.
    runs = np.exp(normal @ covariance_root)
    runs[:order] = filled[:order, None]  # every replicate has the same start
    for year in years[order:]:
        # The earlier years are laid side by side as in `lagged`, here with a row for each
        # replicate. A negative coefficient can take the expected size below 0, hence its floor.
        expected = np.hstack(list(runs[year - order : year])) @ coefs
        runs[year] *= np.maximum(expected, tiny_count)
    return runs
