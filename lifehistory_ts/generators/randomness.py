"""This module turns a user's `rng` into a seed, and a seed into streams of random numbers.

Nothing in the package reads or changes numpy's global random state.
"""

from __future__ import annotations

import secrets
import zlib
from collections.abc import Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

RandomSource: TypeAlias = (
    float
    | np.integer
    | Sequence[int]
    | np.ndarray
    | np.random.Generator
    | np.random.BitGenerator
    | np.random.RandomState
    | np.random.SeedSequence
    | None
)

SEED_LIMIT = 2**53  # a float holds every whole number below this exactly


def as_seed(rng: RandomSource) -> int:
    """Return an integer seed for `rng`. Passing that seed as `rng` repeats the same results.

    It takes all that `numpy.random.default_rng` does. A whole number is its own seed, a numpy
    source gives one draw, a list of whole numbers is mixed into one, and None gives a fresh seed.
    """
    if rng is None:
        return secrets.randbits(32)
    # Seeds from a numpy source stay below SEED_LIMIT, so that tables and files hold them exactly.
    if isinstance(rng, np.random.Generator | np.random.BitGenerator):
        return int(np.random.default_rng(rng).integers(SEED_LIMIT))
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(SEED_LIMIT, dtype=np.int64))
    if isinstance(rng, np.random.SeedSequence):
        return int(rng.generate_state(1, np.uint64)[0]) % SEED_LIMIT
    given: Any = rng.tolist() if isinstance(rng, np.ndarray) else rng
    if _is_seed(given):
        return int(given)
    if isinstance(given, list | tuple | range) and given and all(map(_is_seed, given)):
        return as_seed(np.random.SeedSequence([int(part) for part in given]))
    raise ValueError(
        f"rng must be None, a whole number of at least 0, or a numpy Generator, not {rng!r}."
    )


def _is_seed(value: Any) -> bool:
    """Return whether `value` is a whole number of at least 0. R passes every number as a float."""
    if not isinstance(value, Real) or isinstance(value, bool):
        return False
    number: Any = value
    return 0 <= number < np.inf and number == int(number)


def stream(seed: int, purpose: str) -> np.random.Generator:
    """Return the random numbers that belong to this seed and this named purpose.

    Each purpose has an independent stream, so that no result depends on the order of calls.
    """
    key = zlib.crc32(purpose.encode())
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(key,)))
