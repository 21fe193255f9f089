"""The package's errors and warnings."""

import inspect


class CensusError(ValueError):
    """The data cannot be used. The message names the year, column or cell, and the remedy."""


class LifeHistoryWarning(UserWarning):
    """The base of every warning that this package gives."""


class SimulationWarning(LifeHistoryWarning):
    """Some simulated runs died out, overflowed or could not be analysed."""


def callers_level() -> int:
    """The `stacklevel` that names the user's line, for a warning that many calls can reach."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("lifehistory_ts"):
        frame, level = frame.f_back, level + 1
    return level
