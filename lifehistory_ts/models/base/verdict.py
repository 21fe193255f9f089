"""The verdict on regulation that opens every summary.

`verdict` alone decides what the test and the interval allow one to say. A family only chooses the
words, in a `Wording`.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from lifehistory_ts.inference.quantities import Row
from lifehistory_ts.models.base.family import LEVEL, Wording
from lifehistory_ts.models.base.summary import number, pvalue_text

_CANNOT_TELL = "The data cannot tell whether the population is regulated"


def verdict(
    wording: Wording,
    strengths: Mapping[str, Row],
    *,
    pvalue: float | None,
    alpha: float,
    qualifier: str = "",
) -> str:
    """Return the verdict, as a paragraph.

    `strengths` holds the rows to quote, with their `1 - alpha` intervals. The first is the strength
    of regulation that was tested. `pvalue` is None if no test was run, and NaN if the test could
    not decide. `qualifier` is a sentence that weakens a finding of regulation.
    """
    sentences = _on_regulation(wording, strengths, pvalue, alpha, qualifier)
    sentences.append(wording.closing)
    return " ".join(sentence for sentence in sentences if sentence)


def describe_test(name: str, pvalue: float) -> str:
    """Return a test and its outcome, as a verdict gives them in brackets."""
    return f"{name} at {LEVEL:.0%}, p = {pvalue_text(pvalue)}"


def _on_regulation(
    wording: Wording,
    strengths: Mapping[str, Row],
    pvalue: float | None,
    alpha: float,
    qualifier: str,
) -> list[str]:
    """Return the sentences on the test and the strength. The arguments are those of `verdict`."""
    name, strength = next(iter(strengths.items()))
    confidence = f"{100 * (1 - alpha):g}%"
    estimates = _estimates(wording, strengths, confidence)

    # 1. There may be no outcome to report.
    if not wording.has_signal:
        return [f"{_CANNOT_TELL}. See the notes."]
    if pvalue is None:
        return [wording.untested, *estimates]
    if np.isnan(pvalue):
        return [f"{_CANNOT_TELL}. See the notes."]
    test = describe_test(wording.test, pvalue)
    is_found = pvalue <= LEVEL
    # `strongest` is the largest strength that the model allows, or None if it states none.
    spans_all = strength.lower == 0 and strength.upper == wording.strongest
    if spans_all and not is_found:
        return [
            f"{_CANNOT_TELL} ({test}): the {confidence} interval for {name} is its whole range, "
            f"0 to {strength.upper:g}."
        ]

    # 2. Give the outcome of the test.
    is_empty = strength.upper == 0  # the test rejects every positive strength
    if is_found:
        if strength.estimate == 0:
            qualifier = wording.best_fit_has_none
        outcome = [f"{wording.found} ({test}).", qualifier]
    elif is_empty:
        outcome = [f"{wording.not_found} ({test})."]
    else:
        outcome = [f"{wording.not_found} ({test}){wording.not_ruled_out}."]

    # 3. Give the strength, unless an interval of 0 to 0 would pass for certainty.
    if is_empty:
        return [
            *outcome,
            f"The counts fit no regulated {wording.subject} of this model, so the interval for "
            f"{name} is empty and shown as 0 to 0.",
            "That is a sign of a trend or a misfit, not of certainty.",
        ]
    return [*outcome, *estimates]


def _estimates(wording: Wording, strengths: Mapping[str, Row], confidence: str) -> list[str]:
    """Return a sentence for each strength that the fit defines."""
    return [
        f"{wording.before_estimate}{name} = {number(row.estimate, 3)} ({confidence} interval "
        f"{number(row.lower, 3)} to {number(row.upper, 3)})."
        for name, row in strengths.items()
        if not np.isnan(row.estimate)
    ]
