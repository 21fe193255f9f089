"""Density dependence from population counts, with intervals that cover."""

from lifehistory_ts.exceptions import CensusError, LifeHistoryWarning, SimulationWarning
from lifehistory_ts.generators.ar import ARGenerator

__version__ = "0.1.0"

__all__ = ["ARGenerator", "CensusError", "LifeHistoryWarning", "SimulationWarning"]
