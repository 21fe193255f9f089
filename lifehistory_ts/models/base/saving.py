"""The saved form of models and results: plain values and arrays under a format number.

A pickle names only ``lifehistory_ts._restore``, so it survives moved modules and other versions
of numpy, pandas and patsy. To change what is saved, raise `FORMAT` and migrate in `_restore`.
"""

from __future__ import annotations

import copy
import dataclasses
import pickle
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lifehistory_ts._version import __version__
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.formula import Formula
from lifehistory_ts.inference.record import FROM_VERSION_0_1, Estimates, FitSettings, Record
from lifehistory_ts.models.base.saved_formula import formula_state, restore_formula
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.writing import write_whole

FORMAT = 1
_ARRAY = "<array>"
_CENSUS_FIELDS = [field.name for field in dataclasses.fields(Census)]
# By the name of a model class: what rebuilds that model or, given a record, its results.
BUILDERS: dict[str, Callable[[Census, Mapping[str, Any], Formula | None, Record | None], Any]] = {}


def _restore(state: dict[str, Any]) -> Any:
    """Rebuild a model or a result. Every pickle calls this by name, so the name is for good."""
    if state["format"] > FORMAT:
        raise ValueError(
            f"This file has format {state['format']}, and this version of lifehistory_ts reads up "
            f"to format {FORMAT}. Upgrade lifehistory_ts."
        )
    state, record = _unpack(state), None
    model = state["model"]
    if "estimates" in state:
        settings = FitSettings(**state["settings"])
        record = Record(Estimates(**state["estimates"]), settings, state["known"])
        if "version" not in state:
            record.known[FROM_VERSION_0_1] = True
        if model["class"] == "StateSpaceAR":
            model["options"].setdefault("free_start", False)  # all that 0.1 could fit
    census = Census(**{name: model[name] for name in _CENSUS_FIELDS})
    formula = None if model["formula"] is None else restore_formula(model["formula"])
    return BUILDERS[model["class"]](census, model["options"], formula, record)


_restore.__module__ = "lifehistory_ts"


def reduce(spec: Specification, record: Record | None = None) -> tuple[Any, ...]:
    model = {
        "class": spec.class_name,
        **{name: getattr(spec.census, name) for name in _CENSUS_FIELDS},
        "options": dict(spec.options),
        "formula": None if spec.formula is None else formula_state(spec.formula),
    }
    found = {} if record is None else dataclasses.asdict(record)
    return _restore, (_pack({"format": FORMAT, "version": __version__, "model": model, **found}),)


def save(saved: object, target: Any) -> None:
    write_whole(target, pickle.dumps(saved, pickle.HIGHEST_PROTOCOL))


def duplicate(spec: Specification, record: Record | None = None, **changes: Any) -> Any:
    """A copy of a model or result. It shares the formula, which may call what no file can hold."""
    build = BUILDERS[spec.class_name]
    return build(spec.census, {**spec.options, **changes}, spec.formula, copy.deepcopy(record))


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
