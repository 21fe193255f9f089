"""Check the options that a user passes, and limit the size of a job.

Each check takes the option's `name`, for its message, and returns the value in a standard type.
"""

from __future__ import annotations

import math
import re
from bisect import bisect_left
from collections.abc import Callable, Collection
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.exceptions import option_error

MAX_LENGTH = 1_000_000  # of a series, in years or other steps
MAX_REPS = 1_000_000
MAX_SIMULATED_VALUES = 100_000_000  # 800 MB as one block
MAX_GB = 4
MAX_HOURS = 12
_OVERHEAD_GB = 0.35  # Python, the imports, and batches of a fixed size
_BYTES_PER_FLOAT = 8
_SECONDS_PER_HOUR = 3600


def _refusal(name: str, message: str) -> ValueError:
    """Return the error that blames the option `name`.

    The name may be a phrase that holds the option, such as "Each of theta_bounds" or
    "fixed['r1']", so each of its words is recorded.
    """
    return option_error(message, *re.findall(r"\w+", name))


def _is_number(value: object) -> bool:
    """Return whether `value` is one finite real number. True and False are not."""
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _is_whole(value: Any) -> bool:
    return _is_number(value) and value == int(value)


def whole_number(name: str, value: Any, *, minimum: int = 1, maximum: int | None = None) -> int:
    """Return `value` as an int. Whole floats pass, because tables of settings hold them."""
    if not _is_whole(value) or value < minimum:
        raise _refusal(name, f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if maximum is not None and value > maximum:
        raise _refusal(name, f"{name}={int(value):,} is past the limit; use at most {maximum:,}.")
    return int(value)


def workers(n_jobs: Any) -> int | None:
    """Return the number of worker processes as joblib takes it."""
    if n_jobs is None:
        return None
    if not _is_whole(n_jobs) or n_jobs == 0:
        raise ValueError(f"n_jobs must be a number of workers, or -1 for all, not {n_jobs!r}.")
    return int(n_jobs)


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
    """Return `value` as a finite float within the given limits. `hint` ends the error message."""
    is_valid = (
        _is_number(value)
        and (at_least is None or value >= at_least)
        and (above is None or value > above)
        and (at_most is None or value <= at_most)
        and (below is None or value < below)
    )
    if is_valid:
        return float(value)

    # Word the limits that were given, as in "a finite number at least 0 and below 1". Each phrase
    # brings its own leading space.
    limits = {"at least": at_least, "above": above, "at most": at_most, "below": below}
    phrases = [f" {words} {limit:g}" for words, limit in limits.items() if limit is not None]
    wanted = "a finite number" + " and".join(phrases)
    if isinstance(value, np.generic):
        value = value.item()  # so that it prints as 2.0, and not as np.float64(2.0)
    raise _refusal(name, f"{name} must be {wanted}, not {value!r}. {hint}".strip())


def real_array(name: str, values: Any, *, ndim: int) -> np.ndarray:
    """Return a finite, read-only float copy of `values`, which must have `ndim` axes."""
    try:
        array = np.array(as_pandas(values), dtype=float, ndmin=1)
    except (TypeError, ValueError):
        raise _refusal(name, f"{name} must hold only numbers, in rows of equal length.") from None
    if array.ndim != ndim or array.size == 0:
        kind = "a list of numbers" if ndim == 1 else "a matrix"
        raise _refusal(name, f"{name} must be {kind}, but has shape {array.shape}.")
    if not np.isfinite(array).all():
        raise _refusal(name, f"{name} holds a missing or infinite value; give every entry.")
    return read_only(array)


def read_only(array: np.ndarray) -> np.ndarray:
    """Lock `array` against writing, and return it without a copy."""
    array.flags.writeable = False
    return array


def flag(name: str, value: Any) -> bool:
    """Return `value`, which must be True or False."""
    if not isinstance(value, bool | np.bool_):
        raise _refusal(name, f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_truth_values(**options: Any) -> None:
    """Refuse any of the `options` that is not True, False, 1, 0 or None. "no" would count as true.

    It stands in for `flag` where released programs may pass 1, 0 or None.
    """
    for name, value in options.items():
        is_one_or_zero = isinstance(value, Real) and value in (0, 1)
        if value is not None and not is_one_or_zero:
            flag(name, value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, which must be among the `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(repr(choice) for choice in choices)
        raise _refusal(name, f"{name} must be one of {listed}, not {value!r}.")
    return value


def significance_level(alpha: Any) -> float:
    hint = "It is the significance level: alpha=0.05 gives a 95% interval."
    return real_number("alpha", alpha, above=0, below=1, hint=hint)


def survival_probability(name: str, value: Any) -> float:
    hint = "It is a yearly probability: write 70% as 0.7."
    return real_number(name, value, at_least=0, below=1, hint=hint)


class Cost(NamedTuple):
    """An estimate of what a job takes. tests/benchmarks/speed_limits.py checks each model's."""

    floats: float = 0  # the number held in memory at the peak
    seconds: float = 0

    @property
    def gigabytes(self) -> float:
        return _OVERHEAD_GB + _BYTES_PER_FLOAT * self.floats / 1e9


def _negligible_cost(reps: int) -> Cost:
    return Cost()


def check_workload(
    length: int,
    reps: int,
    cost: Callable[[int], Cost] = _negligible_cost,
    *,
    smaller: str = "a shorter series",
    fewest: int = 1,
) -> None:
    """Refuse a job that would not fit in memory or would not end, before it starts.

    The job has `reps` replicates, which each simulate `length` values. ``cost(reps)`` estimates its
    memory and time, and must rise with `reps`. The message offers two remedies: fewer replicates,
    if at least `fewest` would pass, and the smaller job that the words of `smaller` describe.

    `fewest` is the smallest number of replicates that is of use to the caller. A caller that sets
    it above 1 must also work without any, since the message may then offer reps=0.
    """
    reason = _limit_passed(length, reps, cost(reps))
    if not reason:
        return

    def is_too_many(fewer: int) -> bool:
        return bool(_limit_passed(length, fewer, cost(fewer)))

    # Bisect for the most replicates that pass. Over 0, 1, ..., reps - 1 the key runs False, ...,
    # False, True, ..., True, and `bisect_left` gives the first number at which it is True, or
    # `reps` if there is none. So `most` is -1 if even reps=0 is too large.
    most = bisect_left(range(reps), True, key=is_too_many) - 1
    if most >= fewest:
        remedy = f"reps={most} or fewer, or {smaller}"
    elif most >= 0 and fewest > 1:
        remedy = f"reps=0, or {smaller}"  # too few would pass to be of use, but none at all will do
    else:
        remedy = smaller
    raise ValueError(f"{reason} Use {remedy}.")


def _limit_passed(length: int, reps: int, cost: Cost) -> str:
    """Return a sentence on the first limit that a job passes, or "" if it keeps within all."""
    if length * reps > MAX_SIMULATED_VALUES:
        return (
            f"{reps:,} replicates of {length:,} values are past the limit of "
            f"{MAX_SIMULATED_VALUES:,} simulated values."
        )
    if cost.gigabytes > MAX_GB:
        size = math.ceil(10 * cost.gigabytes) / 10  # rounded up to one decimal
        return f"This job could need {size:,} GB of memory, past the limit of {MAX_GB} GB."
    if cost.seconds > _SECONDS_PER_HOUR * MAX_HOURS:
        hours = math.ceil(cost.seconds / _SECONDS_PER_HOUR)
        return f"This job could take {hours:,} hours, past the limit of {MAX_HOURS} hours."
    return ""
