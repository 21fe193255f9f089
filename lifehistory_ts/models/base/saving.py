"""The saved form of models and results: plain values and arrays under a format number.

A pickle names only ``lifehistory_ts._restore``, so it survives moved modules and other versions
of numpy, pandas and patsy. To change what is saved, raise `FORMAT` and migrate in `_restore`.
"""

from __future__ import annotations

import dataclasses
import pickle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.years import year_index
from lifehistory_ts.models.base.estimates import Estimates, FitSettings
from lifehistory_ts.models.base.saved_formula import formula_state, restore_formula
from lifehistory_ts.models.base.writing import write_whole

if TYPE_CHECKING:
    from lifehistory_ts.census.formula import Formula
    from lifehistory_ts.models.base.model import CensusModel
    from lifehistory_ts.models.base.results import CensusResults

FORMAT = 1
_ARRAY = "<array>"
MODEL_CLASSES: dict[str, type[CensusModel]] = {}


def _restore(state: dict[str, Any]) -> Any:
    """Rebuild a model or a result. Every pickle calls this by name, so the name is for good."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This file has format {state['format']}, and this version of lifehistory_ts reads up "
            f"to format {FORMAT}. Upgrade lifehistory_ts."
        )
    state = _unpack(state)
    if "estimates" in state and state["model"]["class"] == "StateSpaceAR":
        state["model"]["options"].setdefault("free_start", False)  # all that 0.1 could fit
    model = restore_model(state["model"])
    if "estimates" not in state:
        return model
    estimates, settings = Estimates(**state["estimates"]), FitSettings(**state["settings"])
    results = model._results_class(model, estimates, settings)
    results._known.update(state["known"])
    return results


_restore.__module__ = "lifehistory_ts"


def reduce(model: CensusModel, results: CensusResults | None = None) -> tuple[Any, ...]:
    state = {"format": FORMAT, "model": model_state(model)}
    if results is not None:
        state["estimates"] = dataclasses.asdict(results._estimates)
        state["settings"] = dataclasses.asdict(results._settings)
        state["known"] = dict(results._known)
    return _restore, (_pack(state),)


def save(saved: object, target: Any) -> None:
    write_whole(target, pickle.dumps(saved, pickle.HIGHEST_PROTOCOL))


def duplicate(original: Any, formula: Formula | None) -> Any:
    """A copy of a model or result. It shares `formula`, which may call what no file can hold."""
    restore, arguments = original.__reduce__()
    copy = restore(*arguments)
    getattr(copy, "model", copy)._formula = formula
    return copy


def _pack(value: Any) -> Any:
    """Arrays become bytes, because numpy's own pickles name private modules that have moved."""
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        return {_ARRAY: (value.dtype.str, value.shape, value.tobytes())}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {_pack(key): _pack(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(_pack, value))
    if value is None or type(value) in (bool, int, float, complex, str):
        return value
    raise TypeError(f"A {type(value).__name__} is not a plain value, so it cannot be saved.")


def _unpack(value: Any) -> Any:
    if isinstance(value, dict) and _ARRAY in value:
        dtype, shape, content = value[_ARRAY]
        return np.frombuffer(content, dtype).reshape(shape).copy()
    if isinstance(value, dict):
        return {key: _unpack(item) for key, item in value.items()}
    return type(value)(map(_unpack, value)) if isinstance(value, list | tuple) else value


def model_state(model: CensusModel) -> dict[str, Any]:
    census = model._census
    return {
        "class": type(model).__name__,
        "years": census.years,
        "dated": census.dated,
        "counts": census.counts,
        "names": census.names,
        "covariates": census.covariates,
        "covariate_names": census.covariate_names,
        "options": model._options,
        "formula": None if model._formula is None else formula_state(model._formula),
    }


def restore_model(state: dict[str, Any]) -> Any:
    years = year_index(state["years"])
    counts = pd.DataFrame(state["counts"], years, list(state["names"]))
    covariates = pd.DataFrame(state["covariates"], years, list(state["covariate_names"]))
    exog = covariates if state["covariate_names"] else None
    model = MODEL_CLASSES[state["class"]](counts, exog, **state["options"])
    model._census = dataclasses.replace(model._census, dated=state["dated"])
    if state["formula"] is not None:
        model._formula = restore_formula(state["formula"])
    return model
