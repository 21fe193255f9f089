"""The risk of falling below a threshold, from many paths under each draw of the parameters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.years import year_index
from lifehistory_ts.inference.hypothesis import check_enough_reps
from lifehistory_ts.models.base.averaging import average
from lifehistory_ts.models.base.family import Fit
from lifehistory_ts.models.base.forecast import LabelledRequest
from lifehistory_ts.models.base.future_covariates import MAX_STEPS
from lifehistory_ts.models.base.specification import Specification

SETS, PATHS_A_SET = 1000, 200
_FAR_BELOW = 0.5  # of the smallest count
_NOTABLE = 0.05  # a share of the risk


def checked_horizon(horizon: Any) -> int:
    return arguments.whole_number("horizon", horizon, maximum=MAX_STEPS)


def table(
    spec: Specification,
    fit: Fit,
    labelled_request: LabelledRequest,
    threshold: Any,
    alpha: float,
    reps: int,
) -> pd.DataFrame:
    alpha = arguments.significance_level(alpha)
    check_enough_reps(reps or SETS, alpha)
    totals = spec.totals()
    threshold = _checked_threshold(threshold, totals, labelled_request, fit.allows_for_census_error)
    with np.errstate(all="ignore"):
        mixture = average(fit.variants(), spec.census.counts, labelled_request.request, SETS)
        years = map(_total, mixture.runs(PATHS_A_SET, "extinction"))
        risks = np.array(list(_risk_by_set(years, threshold)))
    columns = estimate_and_interval(risks, mixture.unit_roots, alpha)
    frame = pd.DataFrame(columns, index=year_index(labelled_request.years))
    notes = [
        *labelled_request.notes,
        *_cautions(risks[-1], mixture.unit_roots, columns["upper"][-1]),
    ]
    if threshold < _FAR_BELOW * totals.min():
        notes.append(
            f"The threshold of {threshold:g} is far below the smallest count, {totals.min():g}, so "
            f"this risk is an extrapolation. {spec.traits.below_the_counts}"
        )
    if len(spec.census.names) > 1:
        notes.append("The threshold applies to the total.")
    if fit.allows_for_census_error:
        notes.append("This is the risk of the true population, not of its counts.")
    frame.attrs.update(threshold=threshold, notes=tuple(notes))
    return frame


def estimate_and_interval(
    risks: np.ndarray, unit_roots: int, alpha: float
) -> dict[str, np.ndarray]:
    """From the risks of the sets, which are the last axis and begin with the `unit_roots`.

    The interval spans the percentiles of all sets and those of the regulated sets alone. A large
    p-value is no evidence for a walk, so the interval must not rest on the weight given to one.
    """
    mean, ends = risks.mean(axis=-1), [alpha / 2, 1 - alpha / 2]
    groups = [group for group in (risks, risks[..., unit_roots:]) if group.size]
    values = [mean, *(end for group in groups for end in np.quantile(group, ends, axis=-1))]
    return {"probability": mean, "lower": np.min(values, axis=0), "upper": np.max(values, axis=0)}


def _total(sizes: np.ndarray) -> np.ndarray:
    return sizes if sizes.ndim == 2 else sizes.sum(axis=-1)


def _risk_by_set(years: Iterator[np.ndarray], threshold: float) -> Iterator[np.ndarray]:
    lost = np.zeros((PATHS_A_SET, SETS), dtype=bool)
    for sizes in years:
        lost |= sizes < threshold
        yield lost.mean(axis=0)


def _checked_threshold(
    threshold: Any, totals: np.ndarray, labelled_request: LabelledRequest, noisy: bool
) -> float:
    if (initial := labelled_request.request.initial) is not None:
        most, what = initial.sum(), "initial"
    elif noisy:  # the true population may be well above its last count
        most, what = totals.max(), "the largest count"
    else:
        most, what = totals[-1], "the last count"
    hint = f"It is a population size, no larger than {what}."
    return arguments.real_number("threshold", threshold, above=0, at_most=most, hint=hint)


def _cautions(last: np.ndarray, unit_roots: int, upper: float) -> Iterator[str]:
    """`last` is each set's risk in the last year. The first sets have the `unit_roots`."""
    if upper == 0:
        yield (
            f"Each set of parameters has {PATHS_A_SET} paths, so the interval cannot resolve "
            f"risks below about {1 / PATHS_A_SET:.1%}. A 0 means small, not impossible."
        )
    if last[:unit_roots].sum() > _NOTABLE * last.sum():
        yield (
            f"Regulation is not certain, so {unit_roots / len(last):.1%} of the paths are random "
            f"walks with the counts' trend. Their risk by the last year is "
            f"{last[:unit_roots].mean():.2g}, and that of the regulated paths is "
            f"{last[unit_roots:].mean():.2g}."
        )
