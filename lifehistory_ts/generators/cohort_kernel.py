"""This module projects the age classes of Wilmers et al. (2007, eq. 1 to 4) on plain arrays.

Class 1 is juvenile, and the last class holds all older animals. Each year, class i survives with
the probability p_i and moves up a class. The adults that survive then have f_i young each. Every
one of these rates follows a Maynard Smith-Slatkin curve (eq. 3 and 4):

    rate = maximum / (1 + (N / (R gamma)) ** delta),
    R = alpha r(t - i) + (1 - alpha) r(t).

N is the whole population, r(t) the resources of year t, and t - i the birth year of class i. The
weight alpha of the birth year is the cohort effect.

Arrays of rates have 2 * classes - 1 rows: the survival of every class, and then the fecundity of
every adult class.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np


class RateCurves(NamedTuple):
    """This record holds the rates' parameters, in one column or in one for each replicate."""

    maxima: np.ndarray  # (rates, columns): the rate without crowding
    gammas: np.ndarray  # (rates, columns): the N / R at which the rate is halved
    deltas: np.ndarray  # (rates, columns): how abruptly the rate falls
    cohort_effect: np.ndarray  # (columns,): alpha

    def at(self, densities: np.ndarray) -> np.ndarray:
        """Return the rates of curves with one column at each N / R, as (rates, densities)."""
        with np.errstate(over="ignore"):
            return self.maxima / (1 + (densities / self.gammas) ** self.deltas)


def lead_years(classes: int) -> int:
    """Return how many years of resources `project` needs before the years that it returns.

    They are the birth year of each starting class, and then the starting year itself.
    """
    return classes + 1


def project(
    curves: RateCurves,
    resources: np.ndarray,
    start: np.ndarray,
    rates_out: np.ndarray | None = None,
) -> np.ndarray:
    """Return the numbers in the years after `start`, as (years, classes, reps).

    `start` is (classes, reps), or one column for all. `resources` is (lead years + years, reps);
    see `lead_years`. If `rates_out` is given, as (1 + years, rates, reps), it receives the vital
    rates of the starting year and of each returned year.
    """
    classes = len(start)
    reps = resources.shape[1]
    years = len(resources) - lead_years(classes)

    # The parameters get a column for every replicate, because numpy's loops are about twice as
    # fast without broadcasting.
    shape = (2 * classes - 1, reps)
    maxima = np.broadcast_to(curves.maxima, shape).copy()
    log_gammas = np.broadcast_to(np.log(curves.gammas), shape).copy()
    deltas = np.broadcast_to(curves.deltas, shape).copy()
    # These are what each year's resources add to R, as a birth year and as the present year.
    as_birth_year = curves.cohort_effect * resources
    as_present_year = (1 - curves.cohort_effect) * resources

    # Row 0 is the start. One more year is projected than is returned, to get the last rates.
    counts = np.empty((1 + years + 1, classes, reps))
    counts[0] = start
    # For speed, each year is computed in place in `work`, of which the next two are views.
    work = np.empty(shape)
    survival_rows = work[:classes]
    fecundity_rows = work[classes:]

    with np.errstate(divide="ignore", over="ignore"):
        for year, (this_year, next_year) in enumerate(pairwise(counts)):
            # 1. Put R for each class in the survival rows. The youngest class was born last.
            present = year + classes  # this year's row in `resources`
            np.add(as_birth_year[year:present][::-1], as_present_year[present], out=survival_rows)

            # 2. Turn R into ln(N / R). An adult class has the same value for its fecundity.
            np.divide(this_year.sum(axis=0), survival_rows, out=survival_rows)
            np.log(survival_rows, out=survival_rows)
            fecundity_rows[:] = survival_rows[1:]

            # 3. Turn that into the rates, maximum / (1 + exp(delta (ln(N / R) - ln gamma))).
            work -= log_gammas
            work *= deltas
            np.exp(work, out=work)
            work += 1
            np.divide(maxima, work, out=work)
            if rates_out is not None:
                rates_out[year] = work

            # 4. Turn the rates into numbers: the survivors, and the young of the adult survivors.
            survival_rows *= this_year
            fecundity_rows *= survival_rows[1:]

            # 5. The young are the new first class. Survivors move up, or stay in the last class.
            if classes == 2:  # There is only one row, and copying it is faster than a sum.
                next_year[0] = fecundity_rows[0]
            else:
                next_year[0] = fecundity_rows.sum(axis=0)
            next_year[1:] = survival_rows[:-1]
            next_year[-1] += survival_rows[-1]
    return counts[1:-1]
