"""The saved form of models and results: plain values and arrays under a format number.

A pickle names only ``lifehistory_ts._restore``, so it survives moved modules and other versions
of numpy, pandas and patsy. To change what is saved, raise `FORMAT` and add to `migrations`.

A `Past` is a census with the options and formula of a model. A `Record` holds a fit's `estimates`,
its `settings`, and the figures that are already `known`, which become three keys of the state.
"""

from __future__ import annotations

import copy
import dataclasses
import pickle
from collections.abc import Callable
from typing import Any

import numpy as np

from lifehistory_ts._version import __version__
from lifehistory_ts.census.counts import Census
from lifehistory_ts.inference.record import (
    Estimates,
    FitSettings,
    Record,
)
from lifehistory_ts.models.base import migrations
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.base.saved_formula import formula_state, restore_formula
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.writing import write_whole

FORMAT = 3
_ARRAY = "<array>"  # the key that marks a packed array
_CENSUS_FIELDS = [field.name for field in dataclasses.fields(Census)]
# By the name of a model class: what rebuilds that model or, given a record and any appended
# years, its results. Each model class enters itself when it is defined.
BUILDERS: dict[str, Callable[[Past, Record | None, Past | None], Any]] = {}


def _restore(state: dict[str, Any]) -> Any:
    """Rebuild a model or results from the `state` that `reduce_past` saved.

    Every pickle calls this function by its name, so it must never be renamed.
    """
    if state["format"] > FORMAT:
        raise ValueError(
            f"This file has format {state['format']}, and this version of lifehistory_ts reads up "
            f"to format {FORMAT}. Upgrade lifehistory_ts."
        )
    state = _unpack(state)
    record = None
    if "estimates" in state:  # these are results; the form of a bare model has never changed
        # Each migration takes the state, in place, all the way to today's format. So a new format
        # needs a new branch here, and a further step in each of the older migrations.
        if state["format"] == 1:
            migrations.from_format_1(state)
        elif state["format"] == 2:
            migrations.from_format_2(state)
        settings = FitSettings(**state["settings"])
        # "known" holds every number and note that had been computed, so none is computed anew.
        record = Record(Estimates(**state["estimates"]), settings, state["known"])
    appended = None
    if "appended" in state:  # the whole census, with the years that were added without a refit
        appended = _restore_past(state["appended"])
    model = state["model"]
    return BUILDERS[model["class"]](_restore_past(model), record, appended)


# The package exports this function, and pickles name it there, so that this module may move.
_restore.__module__ = "lifehistory_ts"


def _restore_past(state: dict[str, Any]) -> Past:
    """Rebuild the census, options and formula from the result of `_past_state`."""
    # A field that older files lack has a default.
    census = Census(**{name: state[name] for name in _CENSUS_FIELDS if name in state})
    formula = None
    if state["formula"] is not None:
        formula = restore_formula(state["formula"])
    return Past(census, state["options"], formula)


def _past_state(past: Past) -> dict[str, Any]:
    """Return the census, options and formula as plain values and arrays."""
    return {
        **{name: getattr(past.census, name) for name in _CENSUS_FIELDS},
        "options": dict(past.options),
        "formula": None if past.formula is None else formula_state(past.formula),
    }


def reduce(spec: Specification, record: Record | None = None) -> tuple[Any, ...]:
    """Return what `__reduce__` gives pickle for a model or, with its `record`, for results."""
    fitted = Past(spec.census, spec.options, spec.formula)
    return reduce_past(spec.class_name, fitted, record, spec.appended)


def reduce_past(
    class_name: str, fitted: Past, record: Record | None = None, appended: Past | None = None
) -> tuple[Any, ...]:
    """Return the function and argument that pickle will call on loading.

    They pass `fitted`, `record` and `appended` to the entry for `class_name` in `BUILDERS`.
    """
    state = {
        "format": FORMAT,
        "version": __version__,
        "model": {"class": class_name, **_past_state(fitted)},
    }
    if record is not None:
        state.update(dataclasses.asdict(record))
    if appended is not None:
        state["appended"] = _past_state(appended)
    return _restore, (_pack(state),)


def save(saved: object, target: Any) -> None:
    """Pickle an object to a path or an open file. Nothing is written unless pickling succeeds."""
    write_whole(target, pickle.dumps(saved, pickle.HIGHEST_PROTOCOL))


def duplicate(spec: Specification, record: Record | None = None, **changes: Any) -> Any:
    """Return a copy of a model or, with its `record`, of results. `changes` replace options.

    The copy shares the formula, which may call what no file can hold.
    """
    fitted = Past(spec.census, {**spec.options, **changes}, spec.formula)
    return BUILDERS[spec.class_name](fitted, copy.deepcopy(record), spec.appended)


def _pack(value: Any) -> Any:
    """Return `value` in Python's built-in types alone, or raise an error.

    Arrays become bytes, because numpy's own pickles name private modules that have moved.
    """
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
    """Undo `_pack`."""
    if isinstance(value, dict) and _ARRAY in value:
        dtype, shape, content = value[_ARRAY]
        return np.frombuffer(content, dtype).reshape(shape).copy()
    if isinstance(value, dict):
        return {key: _unpack(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(map(_unpack, value))
    return value
