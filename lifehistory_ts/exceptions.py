"""The package's errors and warnings."""


class CensusError(ValueError):
    """The data cannot be used. The message names the year, column or cell, and the remedy."""


class LifeHistoryWarning(UserWarning):
    """The base of every warning that this package gives."""


class SimulationWarning(LifeHistoryWarning):
    """Some simulated runs died out, overflowed or could not be analysed."""
