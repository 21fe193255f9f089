"""Checks of options, and the limits on the size of a job."""

from __future__ import annotations

import math
from collections.abc import Collection
from numbers import Real
from typing import Any

import numpy as np

from lifehistory_ts.census.tables import as_pandas

MAX_LENGTH = 1_000_000
MAX_REPS = 1_000_000
MAX_SIMULATED_VALUES = 100_000_000  # 800 MB as one block


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def whole_number(name: str, value: Any, *, minimum: int = 1, maximum: int | None = None) -> int:
    """`value` as an int. Whole floats pass, because tables of settings hold them."""
    if not _is_number(value) or value != int(value) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if maximum is not None and value > maximum:
        raise ValueError(f"{name}={int(value):,} is past the limit; use at most {maximum:,}.")
    return int(value)


def real_number(
    name: str,
    value: Any,
    *,
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    hint: str = "",
) -> float:
    """`value` as a finite float within the given limits. `hint` ends the error message."""
    limits = {"at least": at_least, "above": above, "at most": at_most, "below": below}
    if not (
        _is_number(value)
        and (at_least is None or value >= at_least)
        and (above is None or value > above)
        and (at_most is None or value <= at_most)
        and (below is None or value < below)
    ):
        wanted = " and".join(f" {word} {at:g}" for word, at in limits.items() if at is not None)
        shown = value.item() if isinstance(value, np.generic) else value
        raise ValueError(f"{name} must be a finite number{wanted}, not {shown!r}. {hint}".strip())
    return float(value)


def real_array(name: str, values: Any, *, ndim: int) -> np.ndarray:
    """A finite, read-only float copy of `values` with `ndim` axes."""
    try:
        array = np.array(as_pandas(values), dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must hold only numbers, in rows of equal length.") from None
    if array.ndim != ndim or array.size == 0:
        kind = "a list of numbers" if ndim == 1 else "a matrix"
        raise ValueError(f"{name} must be {kind}, but has shape {array.shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds a missing or infinite value; give every entry.")
    return read_only(array)


def read_only(array: np.ndarray) -> np.ndarray:
    array.flags.writeable = False
    return array


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


def significance_level(alpha: Any) -> float:
    hint = "It is the significance level: alpha=0.05 gives a 95% interval."
    return real_number("alpha", alpha, above=0, below=1, hint=hint)


def survival_probability(name: str, value: Any) -> float:
    hint = "It is a yearly probability: write 70% as 0.7."
    return real_number(name, value, at_least=0, below=1, hint=hint)


def check_workload(length: int, reps: int) -> None:
    """Refuse a simulation that would not fit in memory, before it starts."""
    if length * reps > MAX_SIMULATED_VALUES:
        raise ValueError(
            f"{reps:,} replicates of {length:,} values are past the limit of "
            f"{MAX_SIMULATED_VALUES:,} simulated values. Use reps={MAX_SIMULATED_VALUES // length} "
            "or fewer, or a shorter series."
        )
