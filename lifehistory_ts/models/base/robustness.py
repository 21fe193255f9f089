"""What a finding rests on: the fit beside its `alternatives`, in a table and in plain words."""

from __future__ import annotations

import html
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from lifehistory_ts.exceptions import LifeHistoryWarning, problem_of
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.models.base.alternatives import (
    EXACT_COUNTS,
    OUTLYING,
    Alternative,
    Alternatives,
)
from lifehistory_ts.models.base.family import LEVEL
from lifehistory_ts.models.base.summary import number, pvalue_text

# A finding rests on one count if, without it, p passes this, or passes the test's level while that
# count is `OUTLYING`. The level alone would qualify most true findings whose p is near it, because
# the count is chosen to raise p.
EVIDENCE_GONE = 0.2
# With this share of the fit's estimate left, and some evidence, a test has only lost power.
ESTIMATE_HOLDS = 0.5

_OTHER_MODELS_REPS = 500  # a state-space fit takes far longer than one by least squares
_ROUGH_REPS = 99
_WIDTH = 88
_FORMATS: dict[str, Any] = {"float_format": "{:.3f}".format, "formatters": {"pvalue": pvalue_text}}


class Finding(NamedTuple):
    label: str
    quantity: str
    estimate: float
    lower: float
    upper: float
    pvalue: float

    @property
    def regulated(self) -> bool:
        return self.pvalue <= LEVEL


class AssumptionsTable(pd.DataFrame):
    """A DataFrame that prints its ``attrs["notes"]`` beneath it. Any part of it is a plain one."""

    def __repr__(self) -> str:
        table = self.to_string(**_FORMATS)
        return "\n\n".join([table, *(textwrap.fill(n, _WIDTH) for n in self.attrs["notes"])])

    def _repr_html_(self) -> str:
        table = self.to_html(**_FORMATS)
        return table + "".join(f"<p>{html.escape(note)}</p>" for note in self.attrs["notes"])


def _refit(alternative: Alternative, settings: FitSettings, **changes: Any) -> Any:
    same = {"reps": settings.reps, "bias_correct": settings.bias_correct, "rng": settings.seed}
    with warnings.catch_warnings():  # the fit itself has warned of its data
        warnings.simplefilter("ignore", LifeHistoryWarning)
        return alternative.model().fit(**{**same, **changes}, progress=False)


def rests_on_one_count(alternatives: Alternatives, settings: FitSettings) -> str:
    """For a fit that finds regulation, what its verdict must add; empty if nothing."""
    alternative, count = alternatives.without_count(regulated=True)
    try:
        pvalue = _refit(alternative, settings, bias_correct=False).test_density_dependence().pvalue
        without = f"p = {pvalue_text(pvalue)}" if pvalue >= 0 else "the data cannot tell"
    except ValueError:
        pvalue, without = 1.0, "the model cannot be fitted"
    if pvalue <= (LEVEL if count.distance > OUTLYING else EVIDENCE_GONE):
        return ""
    return (
        f"But this rests on one count, that of {count.year}: without it, {without}. Check that "
        "count before you rely on the finding."
    )


def around_trend(
    alternatives: Alternatives, settings: FitSettings, read: Callable[[Any], float]
) -> tuple[float, float]:
    """Roughly, the strength of regulation around a moving equilibrium, and its p-value; or NaN."""
    if settings.reps and alternatives.checked_in_summary:
        with suppress(ValueError):
            reps = min(settings.reps, _ROUGH_REPS)
            moving = _refit(alternatives.with_trend(), settings, reps=reps)
            return read(moving), moving.test_density_dependence().pvalue
    return float("nan"), float("nan")


def refitted(
    alternatives: Alternatives,
    settings: FitSettings,
    read: Callable[[Any, str], Finding],
    fit: Finding,
) -> tuple[list[tuple[Any, ...]], list[str]]:
    """The findings of the fit and its alternatives, and why any is missing, as plain values."""
    findings, missing = [fit], []
    wanted = list(alternatives.listed(regulated=fit.regulated))
    with progress_bar("assumptions", len(wanted), settings.progress) as advance:
        for each in wanted:
            is_same = each.class_name == alternatives.spec.class_name
            reps = settings.reps if is_same else min(settings.reps, _OTHER_MODELS_REPS)
            try:
                findings.append(read(_refit(each, settings, reps=reps), each.label))
            except ValueError as error:
                missing.append(f"There is no row for {each.label}. {problem_of(error)}.")
            advance(1)
    missing += alternatives.remarks()
    return [tuple(finding) for finding in findings], missing


def table(rows: Sequence[Sequence[Any]], missing: Sequence[str], alpha: float) -> AssumptionsTable:
    fit, *others = findings = [Finding(*row) for row in rows]
    frame = AssumptionsTable(
        [(*finding[2:], finding.regulated) for finding in findings],
        pd.Index([finding.label for finding in findings], name="assumption"),
        [*Finding._fields[2:], "regulated"],
    )
    units = f"The estimates are of {fit.quantity}, with {100 * (1 - alpha):g}% intervals."
    units += "".join(
        f" With {other.label} it is {other.quantity}, the yearly return rate of a linear model on "
        "logarithms, which compares only roughly."
        for other in others
        if other.quantity != fit.quantity and fit.quantity != "D"  # both are 1 - sum(b)
    )
    sentences = _after_finding(fit, others) if fit.regulated else _after_none(others)
    caution = (
        "Do not pick the best row: among several tests, one often passes by chance. Report the "
        "first, and the others beside it."
    )
    notes = (" ".join([units, *missing]), " ".join(sentences), caution)
    frame.attrs.update(quantity=fit.quantity, alpha=alpha, notes=notes)
    return frame


def _listed(findings: Sequence[Finding]) -> str:
    return "; ".join(finding.label for finding in findings)


def _after_finding(fit: Finding, others: Sequence[Finding]) -> Iterator[str]:
    if kept := [other for other in others if other.regulated and other.estimate > 0]:
        every = "every change tried" if len(kept) == len(others) else "these changes"
        yield f"The finding of regulation survives {every}: {_listed(kept)}."
    for other in others:
        lead, estimate = f"With {other.label}", number(other.estimate, 2)
        if other in kept:
            continue
        if other.regulated or not other.estimate >= 0:
            yield f"{lead}, the data cannot tell."
        elif other.upper < fit.estimate:
            yield (
                f"{lead}, the finding is lost: the estimate falls to {estimate}, and its interval "
                f"excludes the fit's {number(fit.estimate, 2)}."
            )
        elif other.estimate < ESTIMATE_HOLDS * fit.estimate:
            yield (
                f"{lead}, the finding is lost: the estimate falls to {estimate}, although its "
                f"interval still allows the fit's {number(fit.estimate, 2)}."
            )
        elif other.pvalue > EVIDENCE_GONE:
            yield (
                f"{lead}, no evidence is left either way: the interval runs from "
                f"{number(other.lower, 2)} to {number(other.upper, 2)}."
            )
        else:
            yield (
                f"{lead}, the test loses power: the estimate is still {estimate}, but the counts "
                "cannot show that it is above 0."
            )


def _after_none(others: Sequence[Finding]) -> Iterator[str]:
    found = [other for other in others if other.regulated]
    if not found:
        yield "No row has clear evidence of regulation, which does not rule it out."
        return
    yield f"The fit has no clear evidence of regulation. It appears only with: {_listed(found)}."
    if any(other.label == EXACT_COUNTS for other in found):
        yield "Census error alone looks like regulation, so that needs counts known to be exact."
