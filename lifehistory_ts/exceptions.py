"""The package's errors and warnings."""

import inspect


class CensusError(ValueError):
    """The data cannot be used. The message names the year, column or cell, and the remedy.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> try:
    ...     lh.StageStructuredAR([40, 52, -3, 47], time=range(2001, 2005), maturity=1)
    ... except lh.CensusError as error:
    ...     print("2003" in str(error))
    True
    """


class LifeHistoryWarning(UserWarning):
    """The base of every warning that this package gives.

    Examples
    --------
    >>> import warnings
    >>> import lifehistory_ts as lh
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", lh.LifeHistoryWarning)
    ...     pooled = lh.pool_generations([10, 12, 9, 14, 11], 2)  # which leaves one out
    """


class SimulationWarning(LifeHistoryWarning):
    """Some simulated runs died out, overflowed or could not be analysed.

    Examples
    --------
    >>> import warnings
    >>> import lifehistory_ts as lh
    >>> exploding = lh.ARGenerator([1], drift=50, log=True)
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", lh.SimulationWarning)
    ...     runs = exploding.simulate(30, reps=4, rng=0)
    >>> runs.attrs["overflowed"]
    4
    """


def callers_level() -> int:
    """The `stacklevel` that names the user's line, for a warning that many calls can reach."""
    frame, level = inspect.currentframe(), 0
    while frame and frame.f_globals.get("__name__", "").startswith("lifehistory_ts"):
        frame, level = frame.f_back, level + 1
    return level
