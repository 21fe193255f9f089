"""What a fit says of its harvest, and the plan that its forecasts follow."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from lifehistory_ts.census.harvest import Plan, checked_plan
from lifehistory_ts.census.years import list_years
from lifehistory_ts.models.base.family import Note, background
from lifehistory_ts.models.base.forecast import LabelledRequest
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.theta.design import ThetaDesign


def facts(design: ThetaDesign) -> Iterator[tuple[str, str]]:
    for label, sign in (("Harvest", 1), ("Releases", -1)):
        if (used := sign * design.removed > 0).any():
            number, share = (sign * each[used].mean() for each in (design.removed, design.shares))
            yield label, f"in {used.sum()} years; mean {number:.4g}, or {share:.0%} of the count"


def notes(design: ThetaDesign) -> Iterator[Note]:
    if design.is_harvested:
        yield background(
            "Each year grows from its count less its harvest. r1, K, gamma, sd_N and generator() "
            "describe the population left alone. The harvest is taken as exact, and as the same "
            "kind of animal as the counts: if those miss a share of the population, growth is "
            "overstated."
        )


def planned(
    spec: Specification, design: ThetaDesign, labelled: LabelledRequest, harvest: Any, rate: Any
) -> LabelledRequest:
    """`labelled` with its plan, and notes that spell it out."""
    years, initial = labelled.years - 1, labelled.request.initial
    if initial is not None and initial[0] < 1:
        raise ValueError(f"initial is a number of individuals, at least 1, not {initial[0]:g}.")
    taken = spec.past.options.get("harvest", {}).get(int(years[0]), np.nan)
    notes = list(labelled.notes)
    if is_default := harvest is None and rate is None:
        if not (design.is_harvested or np.nan_to_num(taken)):
            return labelled
        rate = float(np.maximum(design.shares, 0).mean())
    plan = checked_plan(harvest, rate, years, taken, spec.past.year_name)
    if stands := bool(plan.numbers[0] == taken and not plan.rates[0]):
        if initial is not None and initial[0] - taken < 1:
            raise ValueError(
                f"The recorded harvest of {taken:g} in {years[0]} would leave nothing of "
                f"initial={initial[0]:g}. Give the plan as a Series that includes {years[0]}."
            )
        notes.append(f"The harvest of {years[0]} is the recorded one, {taken:g}.")
    if len(coming := years[int(stands) :]):
        text = _in_words(Plan(*(values[int(stands) :] for values in plan)))
        when = f"after each count of {list_years(coming)}"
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
