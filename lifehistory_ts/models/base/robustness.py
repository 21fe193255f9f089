"""What a finding rests on: the fit beside its `alternatives`, in a table and in plain words.

An alternative is the same census under one changed assumption, such as another scale. Each is
refitted with the fit's own seed. The functions here are given a way to read a refit's results,
because the results class imports this module.
"""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from lifehistory_ts.census.alignment import list_sites
from lifehistory_ts.census.statistics_columns import is_named_like_effort
from lifehistory_ts.exceptions import LifeHistoryWarning, problem_of
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.models.base.alternatives import (
    CLEARLY_BETTER,
    EXACT_COUNTS,
    ON_THE_COUNT,
    OUTLYING,
    Alternative,
    Alternatives,
)
from lifehistory_ts.models.base.family import LEVEL, Note, doubt
from lifehistory_ts.models.base.summary import number, pvalue_text
from lifehistory_ts.warning_control import silenced

# A finding rests on one count if, without it, p passes this, or passes the test's level while that
# count is `OUTLYING`. The level alone would qualify most true findings whose p is near it, because
# the count is chosen to raise p.
EVIDENCE_GONE = 0.2
# With this share of the fit's estimate left, and some evidence, a test has only lost power.
ESTIMATE_HOLDS = 0.5

_COUNT_FORM_REMEDY = (
    "If that is how it acts, give it to StateSpaceAR or MultiSiteAR as exposure= or obs_exog=."
)

_OTHER_MODELS_REPS = 500  # a state-space fit takes far longer than one by least squares
_ROUGH_REPS = 99  # for the refit behind a summary's note on a trend
_WIDTH = 88  # characters in a printed line
_FORMATS: dict[str, Any] = {"float_format": "{:.3f}".format, "formatters": {"pvalue": pvalue_text}}


class Finding(NamedTuple):
    """One row of the table. These fields are saved, in this order."""

    label: str  # the assumption that was changed
    quantity: str  # the name of the strength of regulation in that model
    estimate: float
    lower: float
    upper: float
    pvalue: float  # of the test of regulation

    @property
    def regulated(self) -> bool:
        return self.pvalue <= LEVEL


class AssumptionsTable(pd.DataFrame):
    """A DataFrame that prints its ``attrs["notes"]`` beneath it. Any part of it is a plain one."""

    def __repr__(self) -> str:
        table = self.to_string(**_FORMATS)
        paragraphs = [textwrap.fill(note, _WIDTH) for note in self.attrs["notes"]]
        return "\n\n".join([table, *paragraphs])

    def _repr_html_(self) -> str:
        table = self.to_html(**_FORMATS)
        return table + "".join(f"<p>{html.escape(note)}</p>" for note in self.attrs["notes"])


def _refit(alternative: Alternative, settings: FitSettings, **changes: Any) -> Any:
    """Fit an alternative with the `settings` of the fit, apart from any `changes`."""
    same = {"reps": settings.reps, "bias_correct": settings.bias_correct, "rng": settings.seed}
    with silenced(LifeHistoryWarning):  # the fit itself has warned of its data
        return alternative.model().fit(**{**same, **changes}, progress=False)


def rests_on_one_count(alternatives: Alternatives, settings: FitSettings) -> str:
    """Return what a finding of regulation must add if it rests on one count; usually nothing.

    The model is refitted without its most influential count, and without bias correction, which the
    test does not need. `count.distance` is how far that count lies from what the others predict, in
    standard deviations. `EVIDENCE_GONE` explains the two limits on the p-value.
    """
    alternative, count = alternatives.without_count(regulated=True)
    try:
        pvalue = _refit(alternative, settings, bias_correct=False).test_density_dependence().pvalue
    except ValueError:
        outcome = "the model cannot be fitted"
    else:
        limit = LEVEL if count.distance > OUTLYING else EVIDENCE_GONE
        if pvalue <= limit:
            return ""
        outcome = "the data cannot tell" if math.isnan(pvalue) else f"p = {pvalue_text(pvalue)}"
    return (
        f"But this rests on one count, that of {count.year}: without it, {outcome}. Check that "
        "count before you rely on the finding."
    )


def rests_on_covariate_form(alternatives: Alternatives, settings: FitSettings) -> str:
    """Return what a finding of regulation must add if it rests on how the covariates act.

    That is so if the counts fit better when the covariates act on them, and the finding is then
    lost. Usually there is nothing to add.
    """
    form = alternatives.count_form
    if form is None or not form.advantage > 0:
        return ""
    reps = _reps_of(form.alternative, alternatives, settings)
    results = _refit(form.alternative, settings, reps=reps, bias_correct=False)
    pvalue = results.test_density_dependence().pvalue
    if pvalue <= LEVEL:
        return ""
    outcome = "the data cannot tell" if math.isnan(pvalue) else f"p = {pvalue_text(pvalue)}"
    return (
        f"But this rests on how the covariates act. The data fit better with "
        f"{list_sites(form.names)} acting on the count, as effort or a method does, and then "
        f"{outcome}. {_COUNT_FORM_REMEDY}"
    )


def count_form_notes(alternatives: Alternatives) -> Iterator[Note]:
    """Yield a doubt if covariates fit clearly better on the count, or are named as effort is."""
    form = alternatives.count_form
    if form is None:
        return
    efforts = [name for name in form.names if is_named_like_effort(name)]
    if efforts and not form.advantage > CLEARLY_BETTER:
        yield doubt(
            f"By its name, {list_sites(efforts)} may be the effort behind the counts. As a "
            "covariate it is taken to act on the population, and effort then makes regulation look "
            f"stronger than it is. {_COUNT_FORM_REMEDY}"
        )
    if form.advantage > CLEARLY_BETTER:
        yield doubt(
            f"The log-likelihood is {form.advantage / 2:.1f} higher with {list_sites(form.names)} "
            "acting on the count, and not on the population. A covariate that only changes the "
            f"share that is seen makes regulation look stronger than it is. {_COUNT_FORM_REMEDY}"
        )


def _count_form_remarks(alternatives: Alternatives) -> list[str]:
    """Return the table's sentence on which covariates were moved to the count, and on its fit."""
    form = alternatives.count_form
    if form is None or math.isnan(form.advantage):
        return []
    direction = "higher" if form.advantage > 0 else "lower"
    return [
        f"With {list_sites(form.names)} acting on the count, and not on the population, the "
        f"log-likelihood is {abs(form.advantage) / 2:.1f} {direction}."
    ]


def _reps_of(alternative: Alternative, alternatives: Alternatives, settings: FitSettings) -> int:
    """Return the number of replicates for an alternative's row of the table."""
    if alternative.class_name == alternatives.spec.class_name:
        return settings.reps
    return min(settings.reps, _OTHER_MODELS_REPS)


def around_trend(
    alternatives: Alternatives, settings: FitSettings, strength_of: Callable[[Any], float]
) -> tuple[float, float]:
    """Return a rough strength of regulation around a moving equilibrium, and its p-value.

    Both are NaN if that model is not tried or cannot be fitted. `strength_of` reads the strength
    from its results.
    """
    if settings.reps and alternatives.checked_in_summary:
        with suppress(ValueError):
            reps = min(settings.reps, _ROUGH_REPS)
            results = _refit(alternatives.with_trend(), settings, reps=reps)
            return strength_of(results), results.test_density_dependence().pvalue
    return math.nan, math.nan


def refitted(
    alternatives: Alternatives,
    settings: FitSettings,
    finding_of: Callable[[Any, str], Finding],
    fit: Finding,
) -> tuple[list[tuple[Any, ...]], list[str]]:
    """Refit every alternative, and return the table's rows and its remarks as plain values.

    The first row is `fit`, the finding of the fit itself. `finding_of` makes the others from a
    refit's results and its label. The remarks say why any row is missing.
    """
    findings = [fit]
    remarks = []
    # The verdict decides which count is left out: the one that weighs most in its favour.
    wanted = list(alternatives.listed(regulated=fit.regulated))
    with progress_bar("assumptions", len(wanted), settings.progress) as advance:
        for alternative in wanted:
            reps = _reps_of(alternative, alternatives, settings)
            try:
                results = _refit(alternative, settings, reps=reps)
                findings.append(finding_of(results, alternative.label))
            except ValueError as error:
                # `problem_of` gives what went wrong, without the remedy or a full stop.
                remarks.append(f"There is no row for {alternative.label}. {problem_of(error)}.")
            advance(1)
    remarks += _count_form_remarks(alternatives)
    # These are the family's own sentences on what the table does not check.
    remarks += alternatives.remarks()
    return [tuple(finding) for finding in findings], remarks


def table(rows: Sequence[Sequence[Any]], remarks: Sequence[str], alpha: float) -> AssumptionsTable:
    """Return the table of `check_assumptions` with its notes, from what `refitted` gave.

    The first of `rows` is the fit itself. `alpha` only labels their intervals: whether a row is
    regulated is always decided at `LEVEL`.
    """
    findings = [Finding(*row) for row in rows]
    fit, *others = findings
    frame = AssumptionsTable(
        [(each.estimate, each.lower, each.upper, each.pvalue, each.regulated) for each in findings],
        index=pd.Index([each.label for each in findings], name="assumption"),
        columns=["estimate", "lower", "upper", "pvalue", "regulated"],
    )

    # The first note says what the numbers are, and why any row is missing.
    legend = [f"The estimates are of {fit.quantity}, with {100 * (1 - alpha):g}% intervals."]
    for other in others:
        # The only other class of model among the rows is StateSpaceAR, whose strength mu_D is 1
        # less the sum of its lags' coefficients. The one model whose strength is named D defines it
        # in the same way, so its rows compare directly and need no remark.
        if other.quantity != fit.quantity and fit.quantity != "D":
            legend.append(
                f"{_under(other)} it is {other.quantity}, the yearly return rate of a linear "
                "model on logarithms, which compares only roughly."
            )
    legend += remarks

    # The second says what they show, and the third how not to use them.
    reading = (
        _sentences_if_regulated(fit, others)
        if fit.regulated
        else _sentences_if_not_regulated(others)
    )
    caution = (
        "Do not pick the best row: among several tests, one often passes by chance. Report the "
        "first, and the others beside it."
    )
    notes = (" ".join(legend), " ".join(reading), caution)
    # The table prints the notes, and its plot labels the axis with the quantity and the level.
    frame.attrs.update(quantity=fit.quantity, alpha=alpha, notes=notes)
    return frame


def _under(finding: Finding) -> str:
    """Return the words that open a sentence about this row."""
    if finding.label == ON_THE_COUNT:  # the only label that is a clause
        return f"If {finding.label}"
    return f"With {finding.label}"


def _listed(findings: Sequence[Finding]) -> str:
    return "; ".join(finding.label for finding in findings)


def _sentences_if_regulated(fit: Finding, others: Sequence[Finding]) -> Iterator[str]:
    """Yield sentences on what becomes of the fit's finding of regulation in the `others`."""
    survivors = [other for other in others if other.regulated and other.estimate > 0]
    if survivors:
        changes = "every change tried" if len(survivors) == len(others) else "these changes"
        yield f"The finding of regulation survives {changes}: {_listed(survivors)}."
    for other in others:
        if other not in survivors:
            yield f"{_under(other)}, {_what_is_left(fit, other)}."


def _what_is_left(fit: Finding, other: Finding) -> str:
    """Say whether an alternative that does not confirm the fit refutes it, or only lacks power.

    `fit` is the fit's own finding, and `other` the alternative's. The cases run from the strongest
    evidence against the fit's estimate to the weakest.
    """
    estimate = number(other.estimate, 2)
    # The caller passes a row that is regulated only if its estimate is not above 0, so that its
    # test and its estimate disagree.
    if other.regulated or not other.estimate >= 0:  # the latter is also true of NaN
        return "the data cannot tell"
    if other.upper < fit.estimate:
        return (
            f"the finding is lost: the estimate falls to {estimate}, and its interval "
            f"excludes the fit's {number(fit.estimate, 2)}"
        )
    if other.estimate < ESTIMATE_HOLDS * fit.estimate:
        return (
            f"the finding is lost: the estimate falls to {estimate}, although its "
            f"interval still allows the fit's {number(fit.estimate, 2)}"
        )
    if other.pvalue > EVIDENCE_GONE:
        return (
            f"no evidence is left either way: the interval runs from "
            f"{number(other.lower, 2)} to {number(other.upper, 2)}"
        )
    return (
        f"the test loses power: the estimate is still {estimate}, but the counts "
        "cannot show that it is above 0"
    )


def _sentences_if_not_regulated(others: Sequence[Finding]) -> Iterator[str]:
    """Yield sentences on the alternatives to a fit that has found no regulation."""
    found = [other for other in others if other.regulated]
    if not found:
        yield "No row has clear evidence of regulation, which does not rule it out."
        return
    yield f"The fit has no clear evidence of regulation. It appears only with: {_listed(found)}."
    if any(other.label == EXACT_COUNTS for other in found):
        yield "Census error alone looks like regulation, so that needs counts known to be exact."
