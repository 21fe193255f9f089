"""A formula's state as plain values: its text, the columns it reads and the names it uses."""

from __future__ import annotations

import importlib
import sys
from contextlib import suppress
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.formula import Formula
from lifehistory_ts.census.years import year_index

# What a formula takes from these is saved by name, since every installation has them.
_LIBRARIES = ("numpy", "pandas", "math", "scipy.special", "scipy.stats", "scipy", "patsy")


def formula_state(formula: Formula) -> dict[str, Any]:
    variables = formula.variables.items()
    return {
        "text": formula.text,
        "year_name": formula.year_name,
        "years": np.array(formula.history.index, dtype=np.int64),
        "columns": {name: _column_state(column) for name, column in formula.history.items()},
        "constants": {name: value for name, value in variables if _is_plain(value)},
        "imports": {name: source for name, value in variables if (source := _source(value))},
    }


def restore_formula(state: dict[str, Any]) -> Formula:
    """States from version 0.1 lack the constants and imports, and a column's order and dates."""
    columns = {name: _column(saved) for name, saved in state["columns"].items()}
    history = pd.DataFrame(columns, index=year_index(state["years"]))
    variables = dict(state.get("constants", {}))
    for name, (library, member) in state.get("imports", {}).items():
        with suppress(AttributeError):  # since removed; forecasts then ask for the design
            module = importlib.import_module(library)
            variables[name] = getattr(module, member) if member else module
    return Formula(state["text"], history, state["year_name"], variables, None)


def _is_plain(value: Any) -> bool:
    if isinstance(value, np.ndarray | np.generic):
        return value.dtype.kind in "biuf" or isinstance(value, np.str_)
    if type(value) is dict:
        return all(map(_is_plain, value.items()))
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))
    return value is None or type(value) in (bool, int, float, str)


def _source(value: Any) -> tuple[str, str] | None:
    """The library and the name in it of a module or function; no name for the library itself."""
    if isinstance(value, ModuleType):
        return (value.__name__, "") if value.__name__ in _LIBRARIES else None
    name = getattr(value, "__name__", None)
    for library in _LIBRARIES if isinstance(name, str) else ():
        if library in sys.modules and vars(sys.modules[library]).get(str(name)) is value:
            return library, str(name)
    return None


def _column_state(column: pd.Series) -> dict[str, Any]:
    is_category = column.dtype == "category"
    is_time = column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype)
    return {
        "values": [_plain(cell) for cell in column],
        "levels": [_plain(level) for level in column.cat.categories] if is_category else None,
        "ordered": is_category and bool(column.cat.ordered),
        "dates": pd.api.types.is_datetime64_dtype(column),
        "time_type": str(column.dtype) if is_time else None,
    }


def _column(saved: dict[str, Any]) -> Any:
    if saved.get("dates"):
        return pd.to_datetime(saved["values"], format="ISO8601")
    if saved.get("time_type"):
        with suppress(TypeError):  # a time zone without a name; forecasts then ask for the design
            return pd.array(saved["values"], dtype=saved["time_type"])
    if saved["levels"] is None:
        return saved["values"]
    return pd.Categorical(saved["values"], saved["levels"], saved.get("ordered", False))


def _plain(cell: Any) -> Any:
    if pd.isna(cell) is True:
        return np.nan
    cell = cell.item() if isinstance(cell, np.generic) else cell
    return cell if type(cell) in (bool, int, float, str) else str(cell)
