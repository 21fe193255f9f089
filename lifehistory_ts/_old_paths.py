"""Keeps pickles opening after the classes that they name have moved or been renamed.

Forecasts, tests, summaries and generators are pickled under their class's module and name. To move
or rename such a class, add its old path to `MOVED`, and update the lines that point to it.
"""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from importlib.util import module_from_spec
from pkgutil import resolve_name
from types import ModuleType

# The path in released pickles, which never changes, and today's. Both are within the package.
MOVED = {
    "generators.theta:ThetaLogisticGenerator": "generators.theta.generator:ThetaLogisticGenerator",
    "generators.theta_green:Green": "generators.theta.green:Green",
    "generators.theta_green:QuasiStationary": "generators.theta.green:QuasiStationary",
    "generators.theta_stationary:_GeneralisedGamma": (
        "generators.theta.stationary:_GeneralisedGamma"
    ),
    "generators.var:VARGenerator": "generators.var.generator:VARGenerator",
    "models.base.forecasting:Forecast": "models.base.forecast:Forecast",
}


def restore_old_paths() -> None:
    """Bind each old name. Pickle imports the package before a module of it, so this is in time."""
    for old, new in MOVED.items():
        module, name = old.split(":")
        setattr(_module(f"lifehistory_ts.{module}"), name, resolve_name(f"lifehistory_ts.{new}"))


def _module(name: str) -> ModuleType:
    """The module, or an empty one in its place if it, or even its folder, is gone."""
    try:
        return import_module(name)
    except ModuleNotFoundError:
        _module(name.rpartition(".")[0])
        return sys.modules.setdefault(name, module_from_spec(ModuleSpec(name, None)))
