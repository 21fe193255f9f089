"""Density dependence from population counts, with intervals that cover."""

from lifehistory_ts import datasets, graphics
from lifehistory_ts.diagnostics.autocorrelation import correlogram, spectrum
from lifehistory_ts.exceptions import CensusError, LifeHistoryWarning, SimulationWarning
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.models.ar.model import AgeStructuredAR, StageStructuredAR
from lifehistory_ts.models.base.saving import _restore as _restore

__version__ = "0.1.0"

__all__ = [
    "ARGenerator",
    "AgeStructuredAR",
    "CensusError",
    "LifeHistoryWarning",
    "SimulationWarning",
    "StageStructuredAR",
    "correlogram",
    "datasets",
    "graphics",
    "spectrum",
]
