"""Describe a user's function in plain values, so that a checkpoint can tell when it has changed.

Checkpoints hold a digest of this description. Any change to it would stop saved runs from resuming.
"""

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
    """Return a function, or a value that it refers to, as nested lists of text.

    A function is described by its bytecode, its defaults and the values that it refers to, so its
    name, file and line make no difference. Functions of other modules, and objects that are not
    plain data, are described only by their name or type.

    `within` holds the functions that are being described already, with the user's own first. It
    ends the descent into a function that calls itself.
    """
    # Plain data and containers.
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

    # Functions and their parts.
    if isinstance(value, partial):
        return outline([value.func, value.args, value.keywords], within)
    if isinstance(value, MethodType):
        return outline([value.__func__, value.__self__], within)
    if isinstance(value, CodeType):
        return [value.co_code.hex(), outline([value.co_names, value.co_consts])]
    if isinstance(value, FunctionType) and value not in within:
        is_in_users_module = not within or value.__module__ == within[0].__module__
        if is_in_users_module:
            parts = [value.__code__, value.__defaults__, value.__kwdefaults__]
            parts.extend(_values_referred_to(value))
            return outline(parts, (*within, value))
    return getattr(value, "__name__", type(value).__name__)


def _values_referred_to(function: FunctionType) -> Iterator[Any]:
    """Yield the value of each enclosing and each global variable that a function reads."""
    for cell in function.__closure__ or ():
        with suppress(ValueError):  # the variable is not yet assigned
            yield cell.cell_contents
    for name in _global_names(function.__code__):
        yield function.__globals__.get(name)  # None for a built-in


def _global_names(code: CodeType) -> Iterator[str]:
    """Yield the global names that `code` loads, and those of the functions defined inside it."""
    # co_names would not do, because it would take res.params for a variable named params.
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
