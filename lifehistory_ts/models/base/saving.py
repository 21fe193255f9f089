"""The saved form of models and results: plain values and arrays under a format number.

A pickle names only ``lifehistory_ts._restore``, so it survives moved modules and other versions
of numpy, pandas and patsy. To change what is saved, raise `FORMAT` and migrate in `_restore`.
"""

from __future__ import annotations

import copy
import dataclasses
import errno
import os
import pickle
import secrets
import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from statsmodels.iolib.openfile import get_file_obj

from lifehistory_ts._version import __version__
from lifehistory_ts.census.counts import Census
from lifehistory_ts.inference.record import (
    FROM_VERSION_0_1,
    FROM_VERSION_0_2,
    Estimates,
    FitSettings,
    Record,
)
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.base.saved_formula import formula_state, restore_formula
from lifehistory_ts.models.base.specification import Specification

FORMAT = 2
_ARRAY = "<array>"
_CENSUS_FIELDS = [field.name for field in dataclasses.fields(Census)]
# By the name of a model class: what rebuilds that model or, given a record and any appended
# years, its results.
BUILDERS: dict[str, Callable[[Past, Record | None, Past | None], Any]] = {}
# A closed folder, or a file mounted on its own, allows writing but not replacing.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.EROFS)
_REMEDY = (
    ". Saving writes a new file in the same folder and then renames it, so that a failure cannot "
    "destroy the old one. Nothing was changed. Choose a folder that you may write to, or, to "
    "overwrite the file without that protection, pass open(path, 'wb')"
)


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
        if state["format"] == 1:
            _from_format_1(state)
        settings = FitSettings(**state["settings"])
        record = Record(Estimates(**state["estimates"]), settings, state["known"])
    appended = _restore_past(state["appended"]) if "appended" in state else None
    return BUILDERS[model["class"]](_restore_past(model), record, appended)


_restore.__module__ = "lifehistory_ts"


def _from_format_1(state: dict[str, Any]) -> None:
    """Migrate a result of version 0.1 or 0.2, in place.

    The state-space models now share the keys "modes" and "best", and a scheme's free start has
    moved from the first of its coefficients to the last.
    """
    state["known"][FROM_VERSION_0_2 if "version" in state else FROM_VERSION_0_1] = True
    name, options = state["model"]["class"], state["model"]["options"]
    extra, sites = state["estimates"]["extra"], len(state["model"]["names"])
    if name == "StageStructuredARMA":
        extra |= {"modes": extra.pop("raw"), "best": extra.pop("fit")}
    elif name == "StateSpaceAR":
        options.setdefault("free_start", False)  # all that 0.1 could fit
        extra.setdefault("best", extra["modes"][:, :1])
    is_free = options.get("free_start") or options.get("mean_path") == "free_start"
    if is_free and "observation" in options:
        step = options["maturity"] + 3 + 2 * sites
        covariates = len(state["estimates"]["params"]) - options["maturity"] - 3
        for key in ("modes", "best"):
            head, first, initial_shapes, effects = np.split(
                extra[key], [step, step + 1, len(extra[key]) - covariates]
            )
            extra[key] = np.vstack([head, effects, initial_shapes, first])


def _restore_past(state: dict[str, Any]) -> Past:
    census = Census(**{name: state[name] for name in _CENSUS_FIELDS})
    formula = None if state["formula"] is None else restore_formula(state["formula"])
    return Past(census, state["options"], formula)


def _past_state(past: Past) -> dict[str, Any]:
    return {
        **{name: getattr(past.census, name) for name in _CENSUS_FIELDS},
        "options": dict(past.options),
        "formula": None if past.formula is None else formula_state(past.formula),
    }


def reduce(spec: Specification, record: Record | None = None) -> tuple[Any, ...]:
    fitted = Past(spec.census, spec.options, spec.formula)
    return reduce_past(spec.class_name, fitted, record, spec.appended)


def reduce_past(
    class_name: str, fitted: Past, record: Record | None = None, appended: Past | None = None
) -> tuple[Any, ...]:
    """What the class's entry in `BUILDERS` will be given on loading."""
    model = {"class": class_name, **_past_state(fitted)}
    of_result = {} if record is None else dataclasses.asdict(record)
    if appended is not None:
        of_result["appended"] = _past_state(appended)
    return _restore, (
        _pack({"format": FORMAT, "version": __version__, "model": model, **of_result}),
    )


def save(saved: object, target: Any) -> None:
    write_whole(target, pickle.dumps(saved, pickle.HIGHEST_PROTOCOL))


def duplicate(spec: Specification, record: Record | None = None, **changes: Any) -> Any:
    """A copy of a model or result. It shares the formula, which may call what no file can hold."""
    fitted = Past(spec.census, {**spec.options, **changes}, spec.formula)
    return BUILDERS[spec.class_name](fitted, copy.deepcopy(record), spec.appended)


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


def write_whole(target: Any, content: bytes) -> None:
    """Write to a path or an open file. A path ends up with all of `content`, or unchanged."""
    if not (isinstance(target, str | Path) and _is_replaceable(Path(target))):
        with get_file_obj(target, "wb") as file:
            file.write(content)
        return
    try:
        _replace(Path(os.path.realpath(target)), content)
    except OSError as error:
        remedy = _REMEDY if error.errno in _CANNOT_REPLACE else ""
        raise OSError(error.errno, f"{error.strerror}{remedy}", str(target)) from None


def _is_replaceable(path: Path) -> bool:
    """A pipe or a device must stay one, and a read-only file must refuse as it always does."""
    return not path.exists() or (path.is_file() and os.access(path, os.W_OK))


def _replace(path: Path, content: bytes) -> None:
    draft = path.with_name(f".{secrets.token_hex(8)}.part")
    try:
        with draft.open("xb") as file:
            if path.exists():
                _copy_access(path, draft)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink()


def _copy_access(source: Path, draft: Path) -> None:
    if hasattr(os, "chown"):
        status = source.stat()
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(draft, owner, group)
    with suppress(OSError):  # some file systems have no permissions
        shutil.copymode(source, draft)
