"""The composite null of no regulation, by an intersection-union test.

A steady proportional decline flattens towards 0, and a fit on counts reads that as a return to
equilibrium. So such a fit rejects "no regulation" only if it rejects both its own unit root and
growth in proportion to size: the p-value is the largest of theirs.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.inversion import InvertibleTest, NullSimulation

# The later half of the counts over the earlier, between which the null for counts with zeros fades
# out. It is like the data only after a fall: fitted to steady counts, it would plunge all the same.
FALLEN = (0.5, 0.7)
# The coefficients of variation between which the null on logarithms fades in, for a statistic on
# counts. Below them logarithms are nearly linear, and a second null would only cost power.
UNSTEADY = (0.075, 0.125)

_LEAST = 1e-12  # of the largest count


class OtherNull(NamedTuple):
    """Given the data's statistic, `simulate` returns it, or another, and that of the replicates."""

    simulate: NullSimulation
    weight: float  # how far it is admissible, from 0 to 1


def proportional_nulls(
    counts: np.ndarray,
    on_logs: NullSimulation | None,
    with_zeros: NullSimulation,
    *,
    same_statistic: bool = False,
) -> list[OtherNull]:
    """Those that are admissible for (years, series) of `counts`.

    `on_logs` simulates a unit root on logarithms, and `with_zeros` the `proportional_runs`. The
    first should use the statistic of the fit on logarithms; otherwise pass `same_statistic`.
    """
    totals = counts.sum(axis=1)
    totals, nulls = totals[~np.isnan(totals)], []
    if on_logs is not None:
        cv = totals.std() / totals.mean() if same_statistic else np.inf
        nulls.append(OtherNull(on_logs, float(np.interp(cv, UNSTEADY, [0, 1]))))
    if (counts == 0).any():
        earlier, later = (half.mean() for half in np.array_split(totals, 2))
        weight = np.interp(later / max(earlier, _LEAST * later), FALLEN, [1, 0])
        nulls.append(OtherNull(with_zeros, float(weight)))
    return [null for null in nulls if null.weight]


def composite_null(primary: NullSimulation, others: Sequence[OtherNull]) -> NullSimulation:
    """`primary`, but at 0 with the least favourable null's replicates, as far as its weight."""

    def simulate(value: float) -> tuple[float, np.ndarray]:
        observed, simulated = primary(value)
        for other in others if value == 0 else ():
            reference, replicates = other.simulate(observed)
            taken = round(other.weight * len(simulated))
            mixed = np.append((observed + (replicates - reference))[:taken], simulated[taken:])
            pvalues = [upper_tail_pvalue(observed, each) for each in (simulated, mixed)]
            simulated = (simulated, mixed)[np.nan_to_num(pvalues, nan=-1).argmax()]
        return observed, simulated

    return simulate


class IntersectionUnionTest(InvertibleTest):
    """`test`, but 0 is rejected from above only if the `others` are too."""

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
        # The others have no say in the upper end, which they could otherwise pull down to 0.
        return super().crossing(tail, side) if side == 1 else self._test.crossing(tail, side)


def proportional_runs(counts: np.ndarray, order: int, normal: np.ndarray) -> np.ndarray:
    """Runs shaped like `normal`, (years, reps, series), from the first of (years, series) `counts`.

    Each year is a linear function of the `order` before it, with no intercept, times a lognormal
    factor. The large counts decide the fit, as they decide a statistic on the count scale, while
    logarithms would be decided by the stand-ins for the zeros.
    """
    years, seen = np.arange(len(counts)), ~np.isnan(counts).any(axis=1)
    # Straight lines bridge the gaps, to start the runs and to complete the lags of counted years.
    filled = np.column_stack([np.interp(years, years[seen], each[seen]) for each in counts.T])
    rows = years[order:][seen[order:]]
    earlier = np.hstack([filled[rows - lag] for lag in range(order, 0, -1)])
    coefs = np.linalg.lstsq(earlier, filled[rows], rcond=None)[0]
    fitted = earlier @ coefs
    misses, sizes = filled[rows] - fitted, np.linalg.norm(fitted, axis=0) + _LEAST * filled.max()
    root = np.linalg.qr(misses / sizes, mode="r")
    runs = np.exp(normal @ root)
    runs[:order] = filled[:order, None]
    for year in years[order:]:
        expected = np.hstack(list(runs[year - order : year])) @ coefs
        runs[year] *= np.maximum(expected, _LEAST * filled.max())
    return runs
