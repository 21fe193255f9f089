"""Alternatives for `check_assumptions` that several of the autoregressions share."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from lifehistory_ts.models.base.alternatives import Alternative, Alternatives


def other_scale(alternatives: Alternatives) -> Iterator[Alternative]:
    """Yield the model on logarithms if it is on counts, and the reverse. Zeros rule that out."""
    spec = alternatives.spec
    if (spec.census.counts == 0).any():
        return
    if spec.options["log"]:
        yield alternatives.changed("the count scale", log=False)
    else:
        yield alternatives.changed("the log scale", log=True)


def neighbouring_ages(
    alternatives: Alternatives, option: str, **changes: Any
) -> Iterator[Alternative]:
    """Yield the model with one lag fewer and one more. `option` is the age that sets the lags."""
    age = alternatives.spec.options[option]
    for other_age in (age - 1, age + 1):
        if other_age >= 1:
            options = {option: other_age, **changes}
            yield alternatives.changed(f"{option} {other_age}", **options)
