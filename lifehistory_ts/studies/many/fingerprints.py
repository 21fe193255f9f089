"""Digest the data and settings of a run, so that a checkpoint can tell whether they have changed.

Checkpoints hold these digests. Any change to them would stop saved runs from resuming.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_HEX_DIGITS = 32


def fingerprint(value: Any) -> str:
    """Return a digest that ignores the order of labelled rows, and whether 2 is int or float."""
    text = json.dumps(_canonical(value))
    return hashlib.sha256(text.encode()).hexdigest()[:_HEX_DIGITS]


def joint_fingerprint(values: Iterable[Any]) -> str:
    """Return one digest of many values. It adds up theirs, so their order makes no difference."""
    total = sum(int(fingerprint(value), base=16) for value in values)
    return format(total % 16**_HEX_DIGITS, "x").zfill(_HEX_DIGITS)


def _canonical(value: Any) -> Any:
    """Return `value` as None, text, floats and lists, with labelled rows in a fixed order."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Real | np.bool_):
        return float(value)
    if isinstance(value, pd.DataFrame):
        rows = zip(value.index.tolist(), value.to_numpy().tolist(), strict=True)
        return [_canonical(value.columns), sorted((_canonical(row) for row in rows), key=repr)]
    if isinstance(value, Mapping | pd.Series):
        return sorted((_canonical(item) for item in value.items()), key=repr)
    if isinstance(value, np.ndarray):
        return _canonical(value.tolist())
    if pd.api.types.is_list_like(value):
        return [_canonical(item) for item in value]
    return str(value)
