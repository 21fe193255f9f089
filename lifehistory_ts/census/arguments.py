"""Checks of options, and the limits on the size of a job."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Callable, Collection
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.census.tables import as_pandas

MAX_LENGTH = 1_000_000
MAX_REPS = 1_000_000
MAX_SIMULATED_VALUES = 100_000_000  # 800 MB as one block
MAX_GB, MAX_HOURS = 4, 12
_OVERHEAD_GB = 0.35  # Python, the imports, and batches of a fixed size


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def whole_number(name: str, value: Any, *, minimum: int = 1, maximum: int | None = None) -> int:
    """`value` as an int. Whole floats pass, because tables of settings hold them."""
    if not _is_number(value) or value != int(value) or value < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if maximum is not None and value > maximum:
        raise ValueError(f"{name}={int(value):,} is past the limit; use at most {maximum:,}.")
    return int(value)


def workers(n_jobs: Any) -> int | None:
    if n_jobs is not None and not (_is_number(n_jobs) and n_jobs == int(n_jobs) != 0):
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    return None if n_jobs is None else int(n_jobs)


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


class Cost(NamedTuple):
    """An estimate of what a job takes. tests/benchmarks/speed_limits.py checks those of ours."""

    floats: float = 0  # held at the peak
    seconds: float = 0

    @property
    def gigabytes(self) -> float:
        return _OVERHEAD_GB + 8 * self.floats / 1e9


def check_workload(
    length: int,
    reps: int,
    cost: Callable[[int], Cost] = lambda reps: Cost(),
    *,
    smaller: str = "a shorter series",
    fewest: int = 1,
) -> None:
    """Refuse a job that would not fit in memory or would not end, before it starts.

    Each replicate simulates `length` values, and `cost` rises with the replicates. The remedies
    are fewer of them, down to `fewest`, and what `smaller` says.
    """

    def excess(reps: int) -> str:
        needs = cost(reps)
        if length * reps > MAX_SIMULATED_VALUES:
            return (
                f"{reps:,} replicates of {length:,} values are past the limit of "
                f"{MAX_SIMULATED_VALUES:,} simulated values."
            )
        if needs.gigabytes > MAX_GB:
            size = math.ceil(10 * needs.gigabytes) / 10
            return f"This job could need {size:,} GB of memory, past the limit of {MAX_GB} GB."
        if needs.seconds > 3600 * MAX_HOURS:
            hours = math.ceil(needs.seconds / 3600)
            return f"This job could take {hours:,} hours, past the limit of {MAX_HOURS} hours."
        return ""

    if reason := excess(reps):
        most = bisect_left(range(reps), True, key=lambda fewer: bool(excess(fewer))) - 1
        if most >= fewest:
            smaller = f"reps={most} or fewer, or {smaller}"
        elif most >= 0 and fewest > 1:
            smaller = f"reps=0, or {smaller}"
        raise ValueError(f"{reason} Use {smaller}.")
