"""What a user's function does, in plain values, so that a checkpoint can tell when it changes."""

from __future__ import annotations

import dis
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import partial
from numbers import Number
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd


def outline(value: Any, within: tuple[FunctionType, ...] = ()) -> Any:
    """A function's code and the values that it refers to, whatever its name, file and line.

    Functions of other modules, and objects that are not plain data, count by their name or type.
    """
    if value is None or isinstance(value, str | Number | np.generic):
        return str(value)
    if isinstance(value, pd.Series | pd.DataFrame):
        return outline(value.to_dict())
    if isinstance(value, np.ndarray):
        return outline(value.tolist())
    if isinstance(value, Mapping):
        return outline(list(value.items()), within)
    if isinstance(value, set | frozenset):
        return sorted((outline(item, within) for item in value), key=repr)
    if isinstance(value, list | tuple):
        return [outline(item, within) for item in value]
    if isinstance(value, partial):
        return outline([value.func, value.args, value.keywords], within)
    if isinstance(value, MethodType):
        return outline([value.__func__, value.__self__], within)
    if isinstance(value, CodeType):
        return [value.co_code.hex(), outline([value.co_names, value.co_consts])]
    is_new = isinstance(value, FunctionType) and value not in within
    if is_new and (not within or value.__module__ == within[0].__module__):
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, *_referred_to(value)]
        return outline(parts, (*within, value))
    return getattr(value, "__name__", type(value).__name__)


def _referred_to(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # not yet assigned
            yield cell.cell_contents
    yield from map(function.__globals__.get, _global_names(function.__code__))


def _global_names(code: CodeType) -> Iterator[str]:
    # Not co_names, which would take res.params for a variable named params.
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
