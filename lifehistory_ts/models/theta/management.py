"""This module says what a fit assumes of its harvest, and makes the plan that its forecasts follow.

A `ThetaDesign` holds the fitted census. For each fitted year it has the number of animals `removed`
(negative for a release), their `shares` of the population, and the number `left`. Its
`after_harvest` says whether each count was made after its year's harvest, and not before it.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.harvest import Plan, checked_plan
from lifehistory_ts.census.years import list_years
from lifehistory_ts.models.base.family import Note, background
from lifehistory_ts.models.base.forecast import LabelledRequest
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.surplus import left_at_maximum
from lifehistory_ts.models.theta.transitions import harvest_years

# The coefficient of variation, of the harvest or of its share, below which it hardly varied.
STEADY_HARVEST = 0.4


def facts(design: ThetaDesign) -> Iterator[tuple[str, str]]:
    """Yield the summary's facts on harvests and releases, each as a label and a text."""
    share_of = "the population before it" if design.after_harvest else "the count"
    for label, sign in (("Harvest", 1), ("Releases", -1)):
        happened = sign * design.removed > 0
        if happened.any():
            number = sign * design.removed[happened].mean()
            share = sign * design.shares[happened].mean()
            text = f"in {happened.sum()} years; mean {number:.4g}, or {share:.0%} of {share_of}"
            yield label, text
    if design.after_harvest:
        yield "Counted", "after each year's harvest"
    elif design.is_harvested:
        yield "Counted", "before each year's harvest"


def notes(design: ThetaDesign) -> Iterator[Note]:
    """Yield the summary's note on how a harvest enters the fit, if there is a harvest."""
    if not design.is_harvested:
        return
    if design.after_harvest:
        timing = "Each count is what the year's growth and then its harvest left."
    else:
        timing = "Each year grows from its count less its harvest."
    yield background(
        f"{timing} r1, K, gamma, sd_N and generator() "
        "describe the population left alone. The harvest is taken as exact, and as the same "
        "kind of animal as the counts: if those miss a share of the population, growth is "
        "overstated."
    )


def steady_harvest_warning(design: ThetaDesign) -> tuple[str, ...]:
    """Return the warning that goes first on all advice if the harvest hardly varied, or nothing.

    Under such a harvest the counts cannot show the growth curve, unless r1 is given.
    """
    # A release counts as no harvest. The harvest is steady if either its number or its share is.
    numbers_and_shares = np.maximum([design.removed, design.shares], 0)
    is_steady = numbers_and_shares.std(axis=1) < STEADY_HARVEST * numbers_and_shares.mean(axis=1)
    if design.constraints.knows_r1 or not is_steady.any():
        return ()
    and_error = "" if design.has_error else ", and the counts' error as obs_cv"
    return (
        "This is likely to be too hopeful. The harvest varied too little to show "
        "how growth would answer another one, and census error makes that answer look stronger. "
        f"Give the species' highest growth rate as fixed={{'r1': ...}} with its r1_se{and_error}.",
    )


def yield_notes(design: ThetaDesign, table: pd.DataFrame) -> Iterator[str]:
    """Yield the cautions that go with this table of the maximum sustainable yield."""
    left = left_at_maximum(table, after_harvest=design.after_harvest)
    if np.isnan(table.loc["yield", "estimate"]):
        yield "The fitted curve has no finite K, so it has no maximum and the estimates are NaN."
    elif not design.left.min() <= left <= design.left.max():
        yield "The maximum lies at a size that the census never saw, so it is an extrapolation."
    if np.isinf(table["upper"]).any():
        yield "The interval is open, because the counts do not rule out growth without a limit."
    yield (
        "This is the mean yield of a population that is held at that size, and no safe quota: a "
        "fixed harvest so large ends in collapse. Check a plan with extinction_risk()."
    )


def planned(
    spec: Specification,
    design: ThetaDesign,
    labelled: LabelledRequest,
    harvest: ArrayLike | None,
    rate: ArrayLike | None,
) -> LabelledRequest:
    """Return the request for a forecast, with its plan of harvest and notes that spell that out.

    `labelled` holds the forecast's years, its request and its notes so far. The user's plan is a
    number of animals in `harvest`, or a share in `rate`. Without either, the fitted years' mean
    share is taken. Harvests that the model in `spec` already records for the first years stand,
    unless the user's plan names those years.

    `years` are the years in which the harvests are dated. `checked_plan` lays the user's plan and
    the record over those years, as `numbers` of animals and as shares (`rates`).
    """
    # The harvest that leads to a forecast count is that of its own year if counts follow the
    # harvest, and otherwise that of the year before.
    years = harvest_years(labelled.years, after_harvest=design.after_harvest)
    initial = labelled.request.initial  # the user's size in place of the last count, if any
    if initial is not None and initial[0] < 1:
        raise ValueError(f"initial is a number of individuals, at least 1, not {initial[0]:g}.")
    recorded = _recorded_harvests(spec, years)  # for the first few of `years`, or for none

    # 1. Make the plan.
    is_default = harvest is None and rate is None
    if is_default:
        if not (design.is_harvested or any(recorded)):  # nothing was ever taken or released
            return labelled
        rate = float(np.maximum(design.shares, 0).mean())  # a release counts as a share of 0
    # `year_name` is the user's name for the column of years, in case the plan is a table.
    plan = checked_plan(harvest, rate, years, taken=recorded, year_name=spec.past.year_name)

    # 2. Find the years in which the record stands: the plan takes that number, and no share.
    on_record = slice(len(recorded))
    as_recorded = np.zeros(len(years), dtype=bool)
    as_recorded[on_record] = (plan.numbers[on_record] == recorded) & (plan.rates[on_record] == 0)
    # If counts precede the harvest, the first harvest comes straight out of `initial`, before any
    # growth. A recorded one must leave at least one animal.
    starts_with_record = as_recorded[0] and not design.after_harvest
    if starts_with_record and initial is not None and initial[0] - recorded[0] < 1:
        raise ValueError(
            f"The recorded harvest of {recorded[0]:g} in {years[0]} would leave nothing of "
            f"initial={initial[0]:g}. Give the plan as a Series that includes {years[0]}."
        )

    # 3. Say what is assumed, for those years and for the others.
    texts = [*steady_harvest_warning(design), *labelled.notes]
    if as_recorded.any():
        numbers = ", ".join(f"{number:g}" for number in plan.numbers[as_recorded])
        texts.append(
            f"The harvest of {list_years(years[as_recorded])} is the recorded one, {numbers}."
        )
    if not as_recorded.all():
        rest = Plan(plan.numbers[~as_recorded], plan.rates[~as_recorded])
        texts.append(_plan_note(design, rest, years[~as_recorded], is_default=is_default))
    return LabelledRequest(labelled.years, labelled.request._replace(plan=plan), tuple(texts))


def _recorded_harvests(spec: Specification, years: np.ndarray) -> list[float]:
    """Return the model's own harvests in `years`, up to the first year for which it has none."""
    by_year = spec.past.options.get("harvest", {})
    recorded = []
    for year in years.tolist():
        number = by_year.get(year, np.nan)
        if not np.isfinite(number):
            break
        recorded.append(number)
    return recorded


def _plan_note(design: ThetaDesign, plan: Plan, years: np.ndarray, *, is_default: bool) -> str:
    """Return the note that states the plan for these years."""
    side = "before" if design.after_harvest else "after"
    statement = f"{_in_words(plan)} {side} each count of {list_years(years)}"
    if not is_default:
        return f"The plan is {statement}."
    no_releases = ", and no releases" if (design.removed < 0).any() else ""
    return (
        f"No plan was given, so this assumes {statement}, the mean of the fitted years"
        f"{no_releases}. Give harvest= or harvest_rate= for another plan."
    )


def _in_words(plan: Plan) -> str:
    """Return the plan as a phrase such as "a harvest of 10 to 20" or "a harvest of 5.0%".

    The plan has a value for each year, either in `rates` (shares of the population) or in `numbers`
    of animals, and zeros in the other. A negative number is a release.
    """
    if plan.rates.any():
        values = plan.rates
        number_format = ".1%"
    else:
        values = plan.numbers
        number_format = "g"
    if not values.any():
        return "no harvest"

    # A plan with both harvests and releases keeps its signs, as in "a harvest of -5 to 10".
    kind = "a harvest"
    if values.max() <= 0:
        kind = "a release"
        values = np.abs(values)
    least = format(values.min(), number_format)
    most = format(values.max(), number_format)
    if least == most:
        return f"{kind} of {least}"
    return f"{kind} of {least} to {most}"
