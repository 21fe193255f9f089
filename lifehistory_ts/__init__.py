"""Estimate density dependence from population counts, with intervals that cover."""

from lifehistory_ts import datasets, graphics
from lifehistory_ts._old_paths import restore_old_paths as _restore_old_paths
from lifehistory_ts._version import __version__ as __version__
from lifehistory_ts.census.reading.read import read_census
from lifehistory_ts.census.visits import pool_visits
from lifehistory_ts.diagnostics.autocorrelation import correlogram, spectrum
from lifehistory_ts.diagnostics.detections import g_test
from lifehistory_ts.diagnostics.fluctuations import fluctuation_stats, pool_generations
from lifehistory_ts.diagnostics.individuals import estimate_demographic_variance
from lifehistory_ts.diagnostics.lag_tests import dennis_taper_test, turchin_test
from lifehistory_ts.exceptions import CensusError, LifeHistoryWarning, SimulationWarning
from lifehistory_ts.generators.age import AgeStructuredGenerator
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.generators.cohort import CohortLeslieGenerator
from lifehistory_ts.generators.delayed import DelayedRickerGenerator, HostParasitoidGenerator
from lifehistory_ts.generators.markov import MarkovEnvironment
from lifehistory_ts.generators.sites import MultiSiteGenerator
from lifehistory_ts.generators.stage import StageStructuredGenerator
from lifehistory_ts.generators.theta import ThetaLogisticGenerator
from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.models.ar.model import AgeStructuredAR, StageStructuredAR
from lifehistory_ts.models.base.saving import _restore as _restore
from lifehistory_ts.models.comparative.model import ComparativeAR
from lifehistory_ts.models.statespace.ar.model import StateSpaceAR
from lifehistory_ts.models.statespace.arma.model import StageStructuredARMA
from lifehistory_ts.models.statespace.sites.model import MultiSiteAR
from lifehistory_ts.models.theta.model import ThetaLogistic
from lifehistory_ts.models.var.demography import demographic_variance
from lifehistory_ts.models.var.model import AgeStructuredVAR
from lifehistory_ts.studies.detection import detection_rate
from lifehistory_ts.studies.many.run import fit_many
from lifehistory_ts.studies.sensitivity import sensitivity_analysis

_restore_old_paths()

__all__ = [
    "ARGenerator",
    "AgeStructuredAR",
    "AgeStructuredGenerator",
    "AgeStructuredVAR",
    "CensusError",
    "CohortLeslieGenerator",
    "ComparativeAR",
    "DelayedRickerGenerator",
    "HostParasitoidGenerator",
    "LifeHistoryWarning",
    "MarkovEnvironment",
    "MultiSiteAR",
    "MultiSiteGenerator",
    "SimulationWarning",
    "StageStructuredAR",
    "StageStructuredARMA",
    "StageStructuredGenerator",
    "StateSpaceAR",
    "ThetaLogistic",
    "ThetaLogisticGenerator",
    "VARGenerator",
    "correlogram",
    "datasets",
    "demographic_variance",
    "dennis_taper_test",
    "detection_rate",
    "estimate_demographic_variance",
    "fit_many",
    "fluctuation_stats",
    "g_test",
    "graphics",
    "pool_generations",
    "pool_visits",
    "read_census",
    "sensitivity_analysis",
    "spectrum",
    "turchin_test",
]
