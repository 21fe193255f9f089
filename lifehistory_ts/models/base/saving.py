"""The saved form of models and results: plain values and arrays under a format number.

A pickle names only ``lifehistory_ts._restore``, so it survives moved modules and other versions
of numpy, pandas and patsy. To change what is saved, raise `FORMAT` and migrate in `_restore`.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.formula import Formula
from lifehistory_ts.census.years import year_index
from lifehistory_ts.models.base.estimates import Estimates, FitSettings

if TYPE_CHECKING:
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
        "formula": None if model._formula is None else _formula_state(model._formula),
    }


def restore_model(state: dict[str, Any]) -> Any:
    years = year_index(state["years"])
    counts = pd.DataFrame(state["counts"], years, list(state["names"]))
    covariates = pd.DataFrame(state["covariates"], years, list(state["covariate_names"]))
    exog = covariates if state["covariate_names"] else None
    model = MODEL_CLASSES[state["class"]](counts, exog, **state["options"])
    model._census = dataclasses.replace(model._census, dated=state["dated"])
    if (formula := state["formula"]) is not None:
        columns = {name: _column(saved) for name, saved in formula["columns"].items()}
        history = pd.DataFrame(columns, index=year_index(formula["years"]))
        model._formula = Formula(formula["text"], history, formula["year_name"], None)
    return model


def _formula_state(formula: Formula) -> dict[str, Any]:
    return {
        "text": formula.text,
        "year_name": formula.year_name,
        "years": np.array(formula.history.index, dtype=np.int64),
        "columns": {name: _column_state(column) for name, column in formula.history.items()},
    }


def _column_state(column: pd.Series) -> dict[str, Any]:
    is_category = column.dtype == "category"
    levels = [_plain(level) for level in column.cat.categories] if is_category else None
    return {"values": [_plain(cell) for cell in column], "levels": levels}


def _column(saved: dict[str, Any]) -> Any:
    if saved["levels"] is None:
        return saved["values"]
    return pd.Categorical(saved["values"], categories=saved["levels"])


def _plain(cell: Any) -> Any:
    if pd.isna(cell):
        return np.nan
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell if type(cell) in (bool, int, float, str) else str(cell)
