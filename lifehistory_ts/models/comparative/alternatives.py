"""The refits behind `check_assumptions`: the comparison with one assumption changed at a time."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from lifehistory_ts.census.alignment import list_sites
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.models.base.family import LEVEL
from lifehistory_ts.models.base.robustness import Finding
from lifehistory_ts.models.comparative.database import Database
from lifehistory_ts.models.comparative.design import NO_FLUCTUATION, SPARE_POPULATIONS, Comparison
from lifehistory_ts.models.comparative.fit import ComparativeFit

# A changed database with a sentence that describes it, or the reason why there can be none.
Change = tuple[Database, str] | str


def refitted(fit: ComparativeFit, alpha: float) -> tuple[list[tuple[Any, ...]], list[str]]:
    """Return a `Finding` for the fit and for each alternative, and remarks, as plain values."""
    database, settings = fit.database, fit.record.settings
    changes: dict[str, Callable[[Database], Change]] = {
        "no trend" if fit.design.trend else "a trend in each": _other_trend,
        "a wandering equilibrium": _wandering_equilibrium,
        "only the longer series": _longer_series,
        "series with zeros included": _with_zeros,
        "the largest group left out": _without_largest_group,
    }
    findings = [_finding("as fitted", fit, alpha)]
    remarks = ["Each is the mean over the populations in that row's fit."]
    on_effects = []
    with progress_bar("assumptions", len(changes), settings.progress) as advance:
        for label, change in changes.items():
            outcome = change(database)
            if isinstance(outcome, str):
                remarks.append(f"There is no row for {label}. {outcome}.")
            else:
                changed, description = outcome
                refit = ComparativeFit(changed, changed.estimate(replace(settings, progress=False)))
                findings.append(_finding(label, refit, alpha))
                remarks.append(description)
                on_effects.append(_on_effects(label, fit, refit))
            advance(1)
    return findings, [remark for remark in remarks + on_effects if remark]


def _finding(label: str, fit: ComparativeFit, alpha: float) -> tuple[Any, ...]:
    name = fit.design.strength
    mean = fit.derived(alpha)[name]
    return tuple(Finding(label, name, mean.estimate, mean.lower, mean.upper, fit.test().pvalue))


def _on_effects(label: str, fit: ComparativeFit, refit: ComparativeFit) -> str:
    """Return a sentence on the clear effects of `fit` that `refit` does not confirm, if any."""
    is_clear = fit.pvalues[1:] <= LEVEL
    if not is_clear.any():
        return ""
    if refit.design.trait_names != fit.design.trait_names:
        return f"With {label} the traits have other levels, so their effects were not compared."
    has_same_sign = np.sign(refit.params[1:]) == np.sign(fit.params[1:])
    is_lost = is_clear & ~(has_same_sign & (refit.pvalues[1:] <= LEVEL))
    if not is_lost.any():
        return ""
    names = np.array(fit.design.trait_names[1:])[is_lost].tolist()
    return f"With {label}, the effect of {list_sites(names)} is no longer clear."


def _other_trend(database: Database) -> Change:
    design = replace(database.design, trend=not database.design.trend)
    if design.trend and not all(_bends(one.logs, one.schedule.years) for one in database.series):
        return "A series is exactly exponential"
    description = "Without a trend, a population that rises or falls steadily looks unregulated."
    return Database(database.census, design, None), description


def _bends(logs: np.ndarray, years: tuple[int, ...]) -> bool:
    """Return whether the log counts leave a straight line at all."""
    return bool(np.ptp(np.diff(logs) / np.diff(years)) >= NO_FLUCTUATION)


def _wandering_equilibrium(database: Database) -> Change:
    changed = Database(database.census, database.design, None, wandering_equilibrium=True)
    return changed, "A wandering equilibrium lets some walks that bend pass for regulated."


def _longer_series(database: Database) -> Change:
    lengths = database.lengths
    if lengths.min() == lengths.max():
        return "All have the same length"
    shortest_kept = lengths[(lengths >= np.median(lengths)) & (lengths > lengths.min())].min()
    keep = lengths >= shortest_kept
    description = f"The longer series are the {keep.sum():,} with {shortest_kept} counts or more."
    return _subset(database, keep, description)


def _with_zeros(database: Database) -> Change:
    fields = database.design.with_zeros
    if isinstance(fields, str):
        return fields
    design = Comparison(**fields)
    added = len(design.used) - len(database.design.used)
    if not added:
        return "Each of them is also left out for another reason"
    description = (
        f"Series with zeros add {added:,} to the fit. Each zero stands as half the least count "
        "above 0 in its series, which is arbitrary."
    )
    return Database(database.census, design, None), description


def _without_largest_group(database: Database) -> Change:
    groups = database.design.groups
    if groups is None:
        return "No groups were given"
    keep = groups != np.bincount(groups).argmax()
    return _subset(database, keep, f"The largest group has {np.count_nonzero(~keep):,} series.")


def _subset(database: Database, keep: np.ndarray, description: str) -> Change:
    """Return the database of the series for which `keep` is true, if they can be fitted."""
    design = database.design.subset(keep)
    if len(design.used) < len(design.trait_names) + SPARE_POPULATIONS:
        return f"Only {len(design.used)} series would be left"
    if design.groups is not None and not design.groups.any():
        return "Only one group would be left"
    return Database(database.census, design, None), description
