"""The risk of falling below a threshold, from many paths under each set of parameters.

A set is one draw of the parameters and of the present size. Its own risk is the share of its paths
that have fallen below the threshold. The mean of the sets' risks is the probability that is
reported, and their spread gives its interval.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.reading.year_labels import words_of
from lifehistory_ts.census.years import year_index
from lifehistory_ts.inference.hypothesis import check_enough_reps
from lifehistory_ts.models.base.averaging import average
from lifehistory_ts.models.base.family import Fit
from lifehistory_ts.models.base.forecast import LabelledRequest
from lifehistory_ts.models.base.future_covariates import MAX_STEPS
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.warning_control import warn

SETS = 1000
PATHS_A_SET = 200
# Estimates of a number of animals need not be whole. But fractions whose median is below this are
# far likelier to be an index or a density.
_FEWEST_ESTIMATED = 20
# Words in a column's name that say that it holds no number of animals.
_RELATIVE_WORDS = {"index", "indices", "density", "cpue", "per", "relative", "biomass", "thousands"}
_FAR_BELOW = 0.5  # a threshold below this share of the smallest count gets a note
_NOTABLE = 0.05  # random walks that carry more than this share of the risk get a note


class _Default(int):
    """A default value that can be told, by its identity, from the same number given by a user."""


ONE_ANIMAL = _Default(1)  # the default threshold


def checked_horizon(horizon: Any) -> int:
    """Return the user's horizon as a number of years, or raise an error."""
    return arguments.whole_number("horizon", horizon, maximum=MAX_STEPS)


def table(
    spec: Specification,
    fit: Fit,
    labelled: LabelledRequest,
    threshold: Any,
    alpha: float,
    reps: int,
) -> pd.DataFrame:
    """Return the table of `extinction_risk`, with a row for each year of the `labelled` request.

    `spec` describes the model and its census. `reps` is the number of replicates of the `fit`,
    which must be enough for a `1 - alpha` interval.

    `average` shares the sets between the fit's regulated variants and its random walks, which are
    the first `unit_roots` sets. `totals` holds the total over all series in each counted year.
    """
    alpha = arguments.significance_level(alpha)
    # The level is limited by the fit's replicates or, if it has none, by the number of sets.
    check_enough_reps(reps or SETS, alpha)
    # These are the counted sizes by year, over all series.
    totals = spec.totals()
    notes = []
    if threshold is ONE_ANIMAL:  # the user gave no threshold
        notes = _warn_unless_animals(spec, totals)
    threshold = _checked_threshold(
        threshold, totals, labelled.request.initial, has_error=fit.allows_for_census_error
    )

    # Simulate the paths, under a mixture of regulated sets and random walks.
    with np.errstate(all="ignore"):
        mixture = average(fit.variants(), spec.census.counts, labelled.request, SETS)
        risks = _risk_by_set(mixture.runs(PATHS_A_SET, "extinction"), threshold)
    columns = estimate_and_interval(risks, mixture.unit_roots, alpha)

    notes += labelled.notes
    # The last row of `risks`, which is (years, sets), is each set's risk by the horizon.
    notes += _cautions(risks[-1], mixture.unit_roots, columns["upper"][-1])
    if threshold < _FAR_BELOW * totals.min():
        notes.append(
            f"The threshold of {threshold:g} is far below the smallest count, {totals.min():g}, so "
            f"this risk is an extrapolation. {spec.traits.below_the_counts}"
        )
    if len(spec.census.names) > 1:
        notes.append("The threshold applies to the total.")
    if fit.allows_for_census_error:
        notes.append("This is the risk of the true population, not of its counts.")

    frame = pd.DataFrame(columns, index=year_index(labelled.years))
    frame.attrs.update(threshold=threshold, notes=tuple(notes))
    return frame


def _warn_unless_animals(spec: Specification, totals: np.ndarray) -> list[str]:
    """Warn if the default threshold means nothing in the unit of the counts, and return that note.

    `totals` has the sum over the census's columns in each counted year.
    """
    census = spec.census
    has_small_fractions = (census.counts % 1 > 0).any() and np.median(totals) < _FEWEST_ESTIMATED
    are_named_relative = all(_RELATIVE_WORDS.intersection(words_of(name)) for name in census.names)
    if spec.detection is not None:
        reason = "are the counts for one unit of any exposure, with any obs_exog at 0"
    elif has_small_fractions or are_named_relative:
        reason = "seem not to be counts of animals"
    else:
        return []
    note = (
        f"These values, from {totals.min():.3g} to {totals.max():.3g}, {reason}, so the default "
        "threshold of one animal does not mean extinction. Give threshold= "
        f"in their unit, such as {totals[-1] / 2:.3g} for half the last value."
    )
    if totals.max() < ONE_ANIMAL:  # no path could start above the threshold
        raise ValueError(note)
    warn(note)
    return [note]


def estimate_and_interval(
    risks: np.ndarray, unit_roots: int, alpha: float
) -> dict[str, np.ndarray]:
    """Return the mean of the sets' `risks`, with its interval.

    The sets are the last axis, and the first `unit_roots` of them are random walks. The interval
    spans the percentiles of all sets and those of the regulated sets alone. A large p-value is no
    evidence for a walk, so the interval must not rest on the weight given to one.
    """
    mean = risks.mean(axis=-1)
    spanned = [mean]  # a very skewed risk can have its mean outside the percentiles
    for group in (risks, risks[..., unit_roots:]):
        if group.size:
            spanned.extend(np.quantile(group, [alpha / 2, 1 - alpha / 2], axis=-1))
    return {"probability": mean, "lower": np.min(spanned, axis=0), "upper": np.max(spanned, axis=0)}


def _risk_by_set(years: Iterator[np.ndarray], threshold: float) -> np.ndarray:
    """Return the share of each set's paths that have fallen below `threshold`, as (years, sets).

    Each of `years` holds the sizes as (paths, sets), with a further axis for several series.
    """
    has_fallen = np.zeros((PATHS_A_SET, SETS), dtype=bool)
    risks = []
    for totals in map(_total, years):
        has_fallen |= totals < threshold
        risks.append(has_fallen.mean(axis=0))
    return np.array(risks)


def _total(sizes: np.ndarray) -> np.ndarray:
    """Add up the series, if there are several."""
    return sizes if sizes.ndim == 2 else sizes.sum(axis=-1)


def _checked_threshold(
    threshold: Any, totals: np.ndarray, initial: np.ndarray | None, *, has_error: bool
) -> float:
    """Return the user's threshold, which must not lie above the size that the paths start from."""
    if initial is not None:
        most = initial.sum()
        what = "initial"
    elif has_error:  # the true population may be well above its last count
        most = totals.max()
        what = "the largest count"
    else:
        most = totals[-1]
        what = "the last count"
    hint = f"It is a population size, no larger than {what}."
    return arguments.real_number("threshold", threshold, above=0, at_most=most, hint=hint)


def _cautions(final_risks: np.ndarray, unit_roots: int, upper: float) -> Iterator[str]:
    """Yield notes on the last year, given each set's risk then and the interval's `upper` end.

    The first `unit_roots` sets are random walks.
    """
    if upper == 0:
        yield (
            f"Each set of parameters has {PATHS_A_SET} paths, so the interval cannot resolve "
            f"risks below about {1 / PATHS_A_SET:.1%}. A 0 means small, not impossible."
        )
    of_walks = final_risks[:unit_roots]
    of_regulated = final_risks[unit_roots:]
    if of_walks.sum() > _NOTABLE * final_risks.sum():
        yield (
            f"Regulation is not certain, so {unit_roots / len(final_risks):.1%} of the paths are "
            f"random walks with the counts' trend. Their risk by the last year is "
            f"{of_walks.mean():.2g}, and that of the regulated paths is {of_regulated.mean():.2g}."
        )
