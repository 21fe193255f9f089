"""What a fit says of its harvest, and the plan that its forecasts follow."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.harvest import Plan, checked_plan
from lifehistory_ts.census.years import list_years
from lifehistory_ts.models.base.family import Note, background
from lifehistory_ts.models.base.forecast import LabelledRequest
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.theta.design import ThetaDesign

# The coefficient of variation, of the harvest or of its share, below which it hardly varied.
STEADY_HARVEST = 0.4


def facts(design: ThetaDesign) -> Iterator[tuple[str, str]]:
    whole = "the population before it" if design.after_harvest else "the count"
    for label, sign in (("Harvest", 1), ("Releases", -1)):
        if (used := sign * design.removed > 0).any():
            number, share = (sign * each[used].mean() for each in (design.removed, design.shares))
            yield label, f"in {used.sum()} years; mean {number:.4g}, or {share:.0%} of {whole}"
    if design.is_harvested or design.after_harvest:
        yield "Counted", f"{'after' if design.after_harvest else 'before'} each year's harvest"


def notes(design: ThetaDesign) -> Iterator[Note]:
    if design.is_harvested:
        timing = "Each year grows from its count less its harvest."
        if design.after_harvest:
            timing = "Each count is what the year's growth and then its harvest left."
        yield background(
            f"{timing} r1, K, gamma, sd_N and generator() "
            "describe the population left alone. The harvest is taken as exact, and as the same "
            "kind of animal as the counts: if those miss a share of the population, growth is "
            "overstated."
        )


def too_hopeful(design: ThetaDesign) -> tuple[str, ...]:
    """The warning that goes first on all advice, if the counts cannot show the curve."""
    records = np.maximum([design.removed, design.shares], 0)
    if design.constraints.knows_r1 or not (records.std(1) < STEADY_HARVEST * records.mean(1)).any():
        return ()
    error = "" if design.has_error else ", and the counts' error as obs_cv"
    return (
        "This is likely to be too hopeful. The harvest varied too little to show "
        "how growth would answer another one, and census error makes that answer look stronger. "
        f"Give the species' highest growth rate as fixed={{'r1': ...}} with its r1_se{error}.",
    )


def yield_notes(design: ThetaDesign, table: pd.DataFrame) -> Iterator[str]:
    """`table` is that of the sustainable yield."""
    most, size, _ = table["estimate"]
    if np.isnan(most):
        yield "The fitted curve has no finite K, so it has no maximum and the estimates are NaN."
    elif not design.left.min() <= size - most * (not design.after_harvest) <= design.left.max():
        yield "The maximum lies at a size that the census never saw, so it is an extrapolation."
    if np.isinf(table["upper"]).any():
        yield "The interval is open, because the counts do not rule out growth without a limit."
    yield (
        "This is the mean yield of a population that is held at that size, and no safe quota: a "
        "fixed harvest so large ends in collapse. Check a plan with extinction_risk()."
    )


def planned(
    spec: Specification, design: ThetaDesign, labelled: LabelledRequest, harvest: Any, rate: Any
) -> LabelledRequest:
    """`labelled` with its plan, and notes that spell it out."""
    years, initial = labelled.years - (not design.after_harvest), labelled.request.initial
    if initial is not None and initial[0] < 1:
        raise ValueError(f"initial is a number of individuals, at least 1, not {initial[0]:g}.")
    record = spec.past.options.get("harvest", {})
    taken = list(takewhile(np.isfinite, (record.get(year, np.nan) for year in years.tolist())))
    notes = [*too_hopeful(design), *labelled.notes]
    if is_default := harvest is None and rate is None:
        if not (design.is_harvested or any(taken)):
            return labelled
        rate = float(np.maximum(design.shares, 0).mean())
    plan = checked_plan(harvest, rate, years, taken, spec.past.year_name)
    stands = np.zeros(len(years), dtype=bool)
    stands[: len(taken)] = (plan.numbers[: len(taken)] == taken) & (plan.rates[: len(taken)] == 0)
    if stands[0] and not design.after_harvest and initial is not None and initial[0] - taken[0] < 1:
        raise ValueError(
            f"The recorded harvest of {taken[0]:g} in {years[0]} would leave nothing of "
            f"initial={initial[0]:g}. Give the plan as a Series that includes {years[0]}."
        )
    if stands.any():
        numbers = ", ".join(f"{number:g}" for number in plan.numbers[stands])
        notes.append(f"The harvest of {list_years(years[stands])} is the recorded one, {numbers}.")
    if len(coming := years[~stands]):
        text = _in_words(Plan(*(values[~stands] for values in plan)))
        when = f"{'before' if design.after_harvest else 'after'} each count of {list_years(coming)}"
        if is_default:
            notes.append(
                f"No plan was given, so this assumes {text} {when}, the mean of the fitted years"
                f"{', and no releases' * bool((design.removed < 0).any())}. Give harvest= or "
                "harvest_rate= for another plan."
            )
        else:
            notes.append(f"The plan is {text} {when}.")
    return LabelledRequest(labelled.years, labelled.request._replace(plan=plan), tuple(notes))


def _in_words(plan: Plan) -> str:
    values, form = (plan.rates, "{:.1%}") if plan.rates.any() else (plan.numbers, "{:g}")
    if not values.any():
        return "no harvest"
    kind, values = ("a release", -values + 0.0) if values.max() <= 0 else ("a harvest", values)
    ends = dict.fromkeys(form.format(end) for end in (values.min(), values.max()))
    return f"{kind} of {' to '.join(ends)}"
