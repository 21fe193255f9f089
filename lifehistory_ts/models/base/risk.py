"""The risk of falling below a threshold, from many paths under each plausible set of parameters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.years import year_index
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.hypothesis import check_enough_reps
from lifehistory_ts.models.base.family import Fit, Scenario
from lifehistory_ts.models.base.forecast import Outlook
from lifehistory_ts.models.base.future_covariates import MAX_STEPS
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.unregulated import Runs, unregulated_share

SETS, PATHS_A_SET = 1000, 200
_FAR_BELOW = 0.5  # of the smallest count
_NOTABLE = 0.05  # a share of the risk


@runtime_checkable
class WithRival(Protocol):
    """A fit whose forecast leaves out accounts of the counts that the risk's interval must span.

    A test that finds no regulation hands the forecast to the walk, yet is no evidence for one. And
    a model on counts has a lower tail far longer than that of the same model on logarithms.
    """

    def rival_runs(self, scenario: Scenario) -> Runs:
        """With `rival_share` of walks, and each scale of a linear model as far as it is likely."""


def rival_share(pvalue: float, reps: int) -> float:
    """The p-value, which is the confidence that the inverted test puts on no regulation.

    It is never above the forecast's share, which is without the p-value's floor.
    """
    return float(np.fmin(pvalue, unregulated_share(pvalue, reps)))


def checked_horizon(horizon: Any) -> int:
    return arguments.whole_number("horizon", horizon, maximum=MAX_STEPS)


def table(
    spec: Specification, fit: Fit, outlook: Outlook, threshold: Any, alpha: float, reps: int
) -> pd.DataFrame:
    alpha = arguments.significance_level(alpha)
    check_enough_reps(reps or SETS, alpha)
    totals = spec.totals()
    threshold = _checked_threshold(threshold, totals, outlook, fit.allows_for_census_error)
    with np.errstate(all="ignore"):
        groups, walks = simulated_totals(fit, outlook.scenario)
        risks = np.array([list(_risk_by_set(years, threshold)) for years in groups])
    columns = estimate_and_interval(risks, alpha)
    found = pd.DataFrame(columns, index=year_index(outlook.years))
    notes = [*outlook.notes, *_cautions(risks[0, -1], walks, columns["upper"][-1])]
    own, rival = risks[0, -1], risks[-1, -1].mean()
    if rival - max(np.quantile(own, 1 - alpha / 2), own.mean()) > 1 / PATHS_A_SET:
        notes.append(
            f"The probability may be too low. Regulated paths that the forecast leaves out give "
            f"{rival:.2g} by the last year, and the interval allows for them."
        )
    if threshold < _FAR_BELOW * totals.min():
        notes.append(
            f"The threshold of {threshold:g} is far below the smallest count, {totals.min():g}, so "
            f"this risk is an extrapolation. {spec.traits.below_the_counts}"
        )
    if len(spec.census.names) > 1:
        notes.append("The threshold applies to the total.")
    if fit.allows_for_census_error:
        notes.append("This is the risk of the true population, not of its counts.")
    found.attrs.update(threshold=threshold, notes=tuple(notes))
    return found


def simulated_totals(fit: Fit, scenario: Scenario) -> tuple[list[Iterator[np.ndarray]], int]:
    """Each year as (paths, sets), for the forecast's sets and for any rival's.

    The number is how many of the forecast's sets, which come first among them, are walks.
    """
    # The forecast's own paths get other noise, so that no parameter depends on the horizon.
    scenario = scenario._replace(noise=stream(scenario.seed, "unused paths"))
    futures = fit.futures(scenario)
    groups, walks = {"extinction": futures.runs}, round(futures.walk_share * SETS)
    del futures  # its paths are large
    if isinstance(fit, WithRival):
        groups["rival extinction"] = fit.rival_runs(scenario)
    years = (runs((PATHS_A_SET, SETS), stream(scenario.seed, use)) for use, runs in groups.items())
    return [map(_total, each) for each in years], walks


def estimate_and_interval(risks: np.ndarray, alpha: float) -> dict[str, np.ndarray]:
    """From (groups, ..., sets): the first group's mean, and ends that span every group's."""
    mean = risks[0].mean(axis=-1)
    lower, upper = np.quantile(risks, [alpha / 2, 1 - alpha / 2], axis=-1)
    return {
        "probability": mean,
        "lower": np.minimum(lower.min(axis=0), mean),
        "upper": np.maximum(upper.max(axis=0), mean),
    }


def _total(sizes: np.ndarray) -> np.ndarray:
    return sizes if sizes.ndim == 2 else sizes.sum(axis=-1)


def _risk_by_set(years: Iterator[np.ndarray], threshold: float) -> Iterator[np.ndarray]:
    lost = np.zeros((PATHS_A_SET, SETS), dtype=bool)
    for sizes in years:
        lost |= sizes < threshold
        yield lost.mean(axis=0)


def _checked_threshold(threshold: Any, totals: np.ndarray, outlook: Outlook, noisy: bool) -> float:
    if (initial := outlook.scenario.initial) is not None:
        most, what = initial.sum(), "initial"
    elif noisy:  # the true population may be well above its last count
        most, what = totals.max(), "the largest count"
    else:
        most, what = totals[-1], "the last count"
    hint = f"It is a population size, no larger than {what}."
    return arguments.real_number("threshold", threshold, above=0, at_most=most, hint=hint)


def _cautions(last: np.ndarray, walks: int, upper: float) -> Iterator[str]:
    """`last` is each set's risk in the last year, and the first `walks` sets are unregulated."""
    if upper == 0:
        yield (
            f"Each set of parameters has {PATHS_A_SET} paths, so the interval cannot resolve "
            f"risks below about {1 / PATHS_A_SET:.1%}. A 0 means small, not impossible."
        )
    if walks == len(last):
        yield (
            "The counts give no sign of regulation, so this is the risk of a random walk that "
            "keeps their trend. The interval also allows for what regulation they leave possible."
        )
    elif last[:walks].sum() > _NOTABLE * last.sum():
        yield (
            f"Regulation is not certain, so {walks / len(last):.1%} of the paths are random "
            f"walks with the counts' trend. Their risk by the last year is "
            f"{last[:walks].mean():.2g}, and that of the regulated paths is "
            f"{last[walks:].mean():.2g}."
        )
