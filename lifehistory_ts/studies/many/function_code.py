"""Describe a user's function in plain values, so that a checkpoint can tell when it has changed.

Checkpoints hold a digest of this description, so any change to it would stop saved runs from
resuming. Earlier versions described some plain values, such as slices, by their type alone. That
*coarse* description is kept, so that their checkpoints can still be recognised.
"""

from __future__ import annotations

import datetime
import dis
import operator
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from functools import partial
from numbers import Number
from pathlib import PurePath
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np
import pandas as pd

# The text of such a value says all of it, and holds no address in memory.
_KNOWN_BY_TEXT = (
    bytes,
    range,
    datetime.date,
    datetime.time,
    datetime.timedelta,
    pd.Period,
    pd.Interval,
    PurePath,
    Enum,
)
_GETTERS = (operator.attrgetter, operator.itemgetter, operator.methodcaller)


def outline(value: Any, within: tuple[FunctionType, ...] = (), *, coarse: bool = False) -> Any:
    """Return a function, or a value that it refers to, as nested lists of text.

    A function is described by its bytecode, its defaults and the values that it refers to, so its
    name, file and line make no difference. Functions of other modules, and objects that are not
    plain data, are described only by their name or type. With `coarse`, so are the values that
    `_contents` knows.

    `within` holds the functions that are being described already, with the user's own first. It
    ends the descent into a function that calls itself.
    """
    describe = partial(outline, coarse=coarse)

    # Plain data and containers. Tables and arrays are taken to hold only data, so `within` is not
    # passed on for them.
    if value is None or isinstance(value, str | Number | np.generic):
        return str(value)
    if isinstance(value, pd.Series | pd.DataFrame):
        return describe(value.to_dict())
    if isinstance(value, np.ndarray):
        return describe(value.tolist())
    if isinstance(value, Mapping):
        return describe(list(value.items()), within)
    if isinstance(value, set | frozenset):
        # The order of a set can differ from one process to the next, so it is sorted.
        return sorted((describe(item, within) for item in value), key=repr)
    if isinstance(value, list | tuple):
        return [describe(item, within) for item in value]
    contents = None if coarse else _contents(value)
    if contents is not None:
        return describe([type(value).__name__, contents], within)

    # Functions and their parts.
    if isinstance(value, partial):
        return describe([value.func, value.args, value.keywords], within)
    if isinstance(value, MethodType):
        return describe([value.__func__, value.__self__], within)
    if isinstance(value, CodeType):
        # The bytecode refers by position to the names and constants, so they are needed too. The
        # constants hold the code of any inner function.
        return [value.co_code.hex(), describe([value.co_names, value.co_consts])]
    if isinstance(value, FunctionType) and value not in within:
        # The first function met is the user's own. Others are opened only if from its module.
        is_in_users_module = not within or value.__module__ == within[0].__module__
        if is_in_users_module:
            parts = [value.__code__, value.__defaults__, value.__kwdefaults__]
            parts.extend(_values_referred_to(value))
            return describe(parts, (*within, value))
    # What is left is a function of another module or one in `within`, or any other object.
    return getattr(value, "__name__", type(value).__name__)


def _contents(value: Any) -> Any:
    """Return what a slice, a date or a similar plain value holds, and None for any other object."""
    if isinstance(value, slice):  # From Python 3.14 on, the 1990: in x.loc[1990:] is a constant.
        return [value.start, value.stop, value.step]
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return list(value)
    if isinstance(value, re.Pattern):
        return [value.pattern, value.flags]
    if isinstance(value, _GETTERS):
        return value.__reduce__()  # the constructor and its arguments
    if isinstance(value, _KNOWN_BY_TEXT):
        return str(value)
    return None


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
