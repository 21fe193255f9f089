"""This module gives the package's warnings, and silences warnings in a way that is safe in threads.

`warnings.catch_warnings` swaps the filters of the whole process for a copy, and swaps them back at
the end. If two threads overlap in it, the last to leave restores the other's copy, and what that
one ignored stays ignored for good. joblib and Dask may run fits in threads, so the rest of the
package uses the functions here, and never the module `warnings`.
"""

from __future__ import annotations

import inspect
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, cast

from lifehistory_ts.exceptions import LifeHistoryWarning

# The categories that `warn` drops at present. Each thread has its own value.
_SILENCED: ContextVar[tuple[type[LifeHistoryWarning], ...]] = ContextVar("silenced", default=())


def warn(message: str, category: type[LifeHistoryWarning] = LifeHistoryWarning) -> None:
    """Give a warning that points at the user's line, unless this thread has silenced it."""
    if not issubclass(category, _SILENCED.get()):
        warnings.warn(message, category, stacklevel=_callers_level())


def _callers_level() -> int:
    """Return the `stacklevel`, for `warn`, of the nearest line outside this package."""
    frame = inspect.currentframe()
    level = 0
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] == "lifehistory_ts":
        frame = frame.f_back
        level += 1
    return level


@contextmanager
def silenced(category: type[LifeHistoryWarning]) -> Iterator[None]:
    """Drop the package's own warnings of a `category` during the block, in this thread only."""
    token = _SILENCED.set((*_SILENCED.get(), category))
    try:
        yield
    finally:
        _SILENCED.reset(token)


@contextmanager
def silenced_library(package: str) -> Iterator[None]:
    """Ignore the warnings of another `package` during the block.

    Only a filter can do that. One is added to the list of filters, and that one alone is taken out
    again, so blocks may overlap in any order. Until then it holds for other threads too.
    """
    modules = rf"{package}(\.|$)"
    if getattr(sys.flags, "context_aware_warnings", False):
        # With this option of Python 3.14, catch_warnings is safe, and the list may not be in use.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module=modules)
            yield
        return

    # filterwarnings would not do, because it merges the equal filters of two threads into one.
    filters = cast(list[Any], warnings.filters)
    entry = ("ignore", None, Warning, re.compile(modules), 0)  # of any text, category and line
    filters.insert(0, entry)
    try:
        yield
    finally:
        with suppress(ValueError):  # the user has reset the filters meanwhile
            filters.remove(entry)
