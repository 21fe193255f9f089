"""A formula's state as plain values: its text, the columns it reads and the names it uses.

patsy's own objects cannot be pickled. So a saved formula keeps what is needed to evaluate it again
for a forecast: the columns of its data (its `history`), and those of the caller's variables that
are plain values or come from a common library.
"""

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
    """Return the formula as plain values. Variables that cannot be saved are left out."""
    constants = {}
    imports = {}
    # These are the caller's names that the formula uses, such as `np` and `cut` in np.log(x + cut).
    for name, value in formula.variables.items():
        if _is_plain(value):
            constants[name] = value
        source = _source(value)
        if source is not None:
            imports[name] = source
    return {
        "text": formula.text,
        "year_name": formula.year_name,
        "years": np.array(formula.history.index, dtype=np.int64),
        "columns": {name: _column_state(column) for name, column in formula.history.items()},
        "constants": constants,
        "imports": imports,
    }


def restore_formula(state: dict[str, Any]) -> Formula:
    """Rebuild a formula from the result of `formula_state`.

    States from version 0.1 lack the constants and imports, and a column's order and dates.
    """
    columns = {name: _restored_column(saved) for name, saved in state["columns"].items()}
    history = pd.DataFrame(columns, index=year_index(state["years"]))
    variables = dict(state.get("constants", {}))
    for name, (library, member) in state.get("imports", {}).items():
        # The library may since have removed that member. Forecasts then ask for the design columns.
        with suppress(AttributeError):
            module = importlib.import_module(library)
            variables[name] = getattr(module, member) if member else module
    return Formula(state["text"], history, state["year_name"], variables, None)


def _is_plain(value: Any) -> bool:
    """Return whether `value` is made only of numbers, text and None, and so can be saved."""
    if isinstance(value, np.ndarray | np.generic):
        is_numeric = value.dtype.kind in "biuf"
        return is_numeric or isinstance(value, np.str_)
    if type(value) is dict:
        return all(_is_plain(key) and _is_plain(item) for key, item in value.items())
    if type(value) in (list, tuple):
        return all(_is_plain(item) for item in value)
    return value is None or type(value) in (bool, int, float, str)


def _source(value: Any) -> tuple[str, str] | None:
    """Return the library that a function or module comes from, and its name there; or None.

    That name is empty for the library itself.
    """
    if isinstance(value, ModuleType):
        if value.__name__ in _LIBRARIES:
            return value.__name__, ""
        return None
    name = getattr(value, "__name__", None)
    if not isinstance(name, str):
        return None
    for library in _LIBRARIES:
        if library in sys.modules and vars(sys.modules[library]).get(name) is value:
            return library, name
    return None


def _column_state(column: pd.Series) -> dict[str, Any]:
    """Return a column's cells as plain values, with what is needed to restore their type."""
    levels = None
    ordered = False
    if column.dtype == "category":
        levels = [_plain_cell(level) for level in column.cat.categories]
        ordered = bool(column.cat.ordered)
    time_type = None  # of dates, durations or periods
    # numpy's kind "m" is a duration, and "M" a date. All these cells are saved as text. Dates
    # without a time zone also get the flag "dates", which `_restored_column` tries first.
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        time_type = str(column.dtype)
    return {
        "values": [_plain_cell(cell) for cell in column],
        "levels": levels,
        "ordered": ordered,
        "dates": pd.api.types.is_datetime64_dtype(column),
        "time_type": time_type,
    }


def _restored_column(saved: dict[str, Any]) -> Any:
    """Return the cells of a column in their type, from the result of `_column_state`."""
    if saved.get("dates"):
        return pd.to_datetime(saved["values"], format="ISO8601")
    if saved.get("time_type"):
        with suppress(TypeError):  # a time zone without a name; forecasts then ask for the design
            return pd.array(saved["values"], dtype=saved["time_type"])
    if saved["levels"] is None:
        return saved["values"]
    return pd.Categorical(saved["values"], saved["levels"], saved.get("ordered", False))


def _plain_cell(cell: Any) -> Any:
    """Return a cell as a Python number, as NaN if it is missing, or otherwise as text."""
    if pd.isna(cell) is True:  # a cell that holds a list gives an array
        return np.nan
    if isinstance(cell, np.generic):
        cell = cell.item()
    if type(cell) in (bool, int, float, str):
        return cell
    return str(cell)
