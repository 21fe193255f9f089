"""The procedures between which a user's `method` chooses, and what a summary says of each.

"inversion", the default, "percentile" and "wald" share the estimates and the test of regulation,
and differ in their intervals and two-sided p-values. "paper" is a second analysis of the same
census, by the published procedure that a family describes in its `Paper`. It has estimates, a
bootstrap and a `Fit` of its own.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.inference.quantities import Uncertainty
from lifehistory_ts.inference.record import Estimates, Record
from lifehistory_ts.models.base.family import Findings, Fit, Note, Traits, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.statsmodels_compatibility import NO_PAPER

_INTERVALS = {"percentile": "percentile intervals", "wald": "Wald intervals"}


class Analysis(NamedTuple):
    """One set of estimates, with what interprets them."""

    record: Record  # the estimates, and the figures that have been computed from them
    fit: Fit  # the family's mathematics
    uncertainty: Uncertainty  # the standard errors, intervals and two-sided p-values


def check_interval_method(traits: Traits, method: Any) -> str:
    """Return `method`, which must be one that a model with these `traits` has for intervals."""
    return _checked(method, traits.interval_methods, instead_of_paper=NO_PAPER)


def check_test_method(traits: Traits, method: Any) -> str:
    """Return `method`, which must be one that the model has for the test of regulation."""
    remedy = NO_PAPER
    if traits.paper is not None:
        remedy = f"{_no_test(traits)} Leave method out for this library's test."
    return _checked(method, traits.test_methods, instead_of_paper=remedy)


def _checked(method: Any, choices: Sequence[str], *, instead_of_paper: str) -> str:
    """Return `method` if it is among the `choices`. A refusal of "paper" ends with the remedy."""
    if isinstance(method, str) and method == "paper" and method not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"method must be one of {listed}, not 'paper'. {instead_of_paper}")
    return arguments.one_of("method", method, choices)


def _no_test(traits: Traits) -> str:
    assert traits.paper is not None
    return f"{traits.paper.citation} have no test of regulation."


def test_method(traits: Traits, method: str) -> str | None:
    """Return the test of regulation that goes with an interval `method`, or None if none does."""
    if method != "paper":
        return "inversion"
    if method in traits.test_methods:
        return method
    return None


def untested(traits: Traits) -> str:
    """Return the sentences that stand for the test, where the paper has none."""
    return f"{_no_test(traits)} The default summary() has one."


def as_published(
    spec: Specification, default: Analysis, hessian: Callable[[np.ndarray], np.ndarray]
) -> Analysis:
    """Return the paper's analysis, with the replicates and the seed of the `default` one.

    Its estimates and figures are kept within the default record, and so are saved with it.
    `hessian` gives that of the model's log-likelihood.
    """
    # The `Paper` has two functions: `estimate` computes its estimates from the default fit, and
    # `interpret` builds its `Fit` from their record. "paper" has been refused if there is none.
    paper = spec.traits.paper
    assert paper is not None
    settings = dataclasses.replace(default.record.settings, bias_correct=paper.bias_correct)

    def estimate() -> dict[str, Any]:
        estimates = paper.estimate(default.fit, settings)
        return {"estimates": dataclasses.asdict(estimates), "known": {}}

    # `remember` calls `estimate` only if nothing is kept under "paper" yet. "known" is the store of
    # the paper's own figures. The new record fills that same dictionary, so they are saved too.
    saved = default.record.remember("paper", estimate)
    record = Record(Estimates(**saved["estimates"]), settings, saved["known"])
    fit = paper.interpret(default.fit, spec, record)
    # This gives the standard errors and intervals. `spec.free` says which parameters are estimated,
    # and `strength` names the quantity that measures regulation.
    uncertainty = Uncertainty(record, fit.quantities(), spec.free, spec.traits.strength, hessian)
    return Analysis(record, fit, uncertainty)


def procedure_fact(traits: Traits, reps: int, findings: Findings) -> str:
    """Return the summary's line on the procedure behind its `findings`.

    `findings.method` is the method that the user asked for. `findings.rows` has the summary's row
    for each quantity, whose own `method` is the one that gave its interval. `reps` is the number of
    replicates, which may be 0, and `traits.paper` is None if the model has no published procedure.
    """
    paper = traits.paper
    if paper is not None and findings.method == "paper":
        return f"the paper's: {paper.procedure}"

    if not reps:
        used = "Wald intervals and no test"
    elif findings.method in _INTERVALS:
        used = f"{_INTERVALS[findings.method]} and this library's test"
    elif any(row.method == "inversion" for row in findings.rows.values()):
        used = 'this library\'s test and Bolviken-Skovlund intervals ("inversion")'
    else:
        # The default method was asked for, but no row of this fit has an interval by inversion.
        used = "this library's test and bootstrap intervals"

    if paper is None:
        return f'{used}; summary(method="paper") is not offered for this model'
    if not reps:
        return f'{used}; for the paper\'s, fit with reps and use summary(method="paper")'
    return f'{used}; for the paper\'s, use summary(method="paper")'


def notes(spec: Specification, reps: int, method: str) -> Iterator[Note]:
    """Yield the cautions that go with any `method` but the default."""
    if method in _INTERVALS and reps:
        yield caveat(
            f"These are {_INTERVALS[method]}, which can cover too seldom. The test of regulation "
            "is the default one, and may disagree with them."
        )
    if method != "paper":
        return
    yield doubt(
        "This is the published procedure, for comparison with the literature. It can be too "
        "confident, so base conclusions on the default summary(). Forecasts, and attributes such "
        "as params, remain those of the default."
    )
    if test_method(spec.traits, method) is None:
        yield caveat(untested(spec.traits))
