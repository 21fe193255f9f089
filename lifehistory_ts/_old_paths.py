"""Keep pickles opening after the classes that they name have moved or been renamed.

Forecasts, tests, summaries and generators are pickled under their class's module and name. To move
or rename such a class, add its old path to `MOVED`, and update the lines that point to it.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pkgutil import resolve_name
from types import ModuleType

# Each key is a path in released pickles, which never changes, and its value is today's path. Both
# are written module:name, within the package.
MOVED = {
    "generators.theta:ThetaLogisticGenerator": "generators.theta.generator:ThetaLogisticGenerator",
    "generators.theta_green:Green": "generators.theta.green:Green",
    "generators.theta_green:QuasiStationary": "generators.theta.green:QuasiStationary",
    "generators.theta_stationary:_GeneralisedGamma": (
        "generators.theta.stationary:_GeneralisedGamma"
    ),
    "generators.var:VARGenerator": "generators.var.generator:VARGenerator",
    "models.base.forecasting:Forecast": "models.base.forecast:Forecast",
    # Impulse responses of versions 0.2 and 0.3 name these two, but never use them once loaded.
    "models.var.estimation:VARBootstrap": "models.var.bootstrap:VARBootstrap",
    "models.var.replicates:Replicates": "models.var.bootstrap:VARBootstrap",
    "models.comparative.estimation:Hierarchy": "models.comparative.format_2:RetiredClass",
    "models.comparative.estimation:Point": "models.comparative.format_2:RetiredClass",
    "models.comparative.fit:Database": "models.comparative.database:Database",
    "models.comparative.inference:Profile": "models.comparative.format_2:RetiredClass",
    "models.comparative.inference:SignedRoot": "models.comparative.format_2:RetiredClass",
    "models.comparative.likelihood:GridLikelihood": "models.comparative.format_2:RetiredClass",
    "models.comparative.results:StrengthPrediction": (
        "models.comparative.prediction:StrengthPrediction"
    ),
}


def restore_old_paths() -> None:
    """Make each class in `MOVED` available at its old path too.

    The package calls this on import. That is early enough, because pickle imports a package before
    any of its modules.
    """
    for old_path, new_path in MOVED.items():
        module_name, class_name = old_path.split(":")
        old_module = _module_or_stand_in(f"lifehistory_ts.{module_name}")
        setattr(old_module, class_name, resolve_name(f"lifehistory_ts.{new_path}"))


def _module_or_stand_in(name: str) -> ModuleType:
    """Import the module `name`, or register an empty one under that name if it is gone."""
    try:
        return import_module(name)
    except ModuleNotFoundError:
        parent_name = name.rpartition(".")[0]
        _module_or_stand_in(parent_name)  # the module's folder may be gone too
        empty_module = module_from_spec(ModuleSpec(name, loader=None))
        return sys.modules.setdefault(name, empty_module)
