"""The checkpoint of `fit_many`: one line of JSON about the run, then one for each finished series.

Lines are only ever added, so a killed run can damage none but the last. Nothing in the file is
executed. To change what is saved, raise `FORMAT` and keep reading the older lines.
"""

from __future__ import annotations

import hashlib
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.studies.many.fit import Outcome

FORMAT = 1
_KIND = "lifehistory_ts checkpoint"
_MAX_HEADER_BYTES = 100_000
_REMEDY = "Repeat the first call, or choose another path, or delete the file to start again."


def fingerprint(value: Any) -> str:
    """A digest that ignores the order of labelled rows, and whether 2 is an int or a float."""
    return hashlib.sha256(json.dumps(_plain(value)).encode()).hexdigest()[:32]


def joint_fingerprint(values: Iterable[Any]) -> str:
    """A digest of many values, in any order, without holding them all."""
    return f"{sum(int(fingerprint(value), 16) for value in values) % 16**32:032x}"


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Real | np.bool_):
        return float(value)
    if isinstance(value, pd.DataFrame):
        rows = zip(value.index.tolist(), value.to_numpy().tolist(), strict=True)
        return [_plain(value.columns), sorted(map(_plain, rows), key=repr)]
    if isinstance(value, Mapping | pd.Series):
        return sorted(map(_plain, value.items()), key=repr)
    if isinstance(value, np.ndarray):
        return _plain(value.tolist())
    return [_plain(item) for item in value] if pd.api.types.is_list_like(value) else str(value)


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()
        self._header = self._read_header()

    @property
    def seed(self) -> int | None:
        """The seed of the run that made the file, if there is one."""
        return None if self._header is None else self._header["run"]["rng"]

    def _read_header(self) -> dict[str, Any] | None:
        if not self._path.exists() or not self._path.stat().st_size:
            return None
        with self._path.open("rb") as file:
            line = file.readline(_MAX_HEADER_BYTES)
        try:
            header = json.loads(line)
            is_ours, is_newer = header["kind"] == _KIND, header["format"] > FORMAT
            is_ours &= is_newer or (isinstance(header["run"]["rng"], int) and "version" in header)
        except (ValueError, TypeError, KeyError, RecursionError):
            is_ours = False
        if not is_ours:
            raise ValueError(
                f"{self._path} exists and is not a checkpoint of fit_many. It was left as it is; "
                "choose another path."
            )
        if is_newer:
            raise ValueError(
                f"The checkpoint {self._path} has format {header['format']}, and this version of "
                f"lifehistory_ts reads up to format {FORMAT}. Upgrade lifehistory_ts."
            )
        return header

    def resume(self, run: dict[str, Any], keys: list[str], version: str) -> dict[str, Outcome]:
        """The finished series of this very run. A new file is started if there is none."""
        if self._header is None:
            header = {"kind": _KIND, "format": FORMAT, "version": version, "run": run}
            with self._path.open("ab") as file:
                file.write(json.dumps(header).encode() + b"\n")
            return {}
        saved = self._header["run"]
        if changed := [name for name in {**saved, **run} if saved.get(name) != run.get(name)]:
            raise ValueError(
                f"The checkpoint {self._path} was made with other data or settings: they differ "
                f"in {', '.join(changed)}. {_REMEDY}"
            )
        with self._path.open("rb") as file:
            done = {outcome.key: outcome for line in file if (outcome := _from_line(line))}
        if self._header["version"] != version and not done.keys() >= set(keys):
            raise ValueError(
                f"The checkpoint {self._path} was begun with lifehistory_ts "
                f"{self._header['version']}, and one table must not mix its results with those of "
                f"{version}. Finish with that version, or delete the file to start again."
            )
        return done

    @contextmanager
    def recording(self) -> Iterator[Callable[[Outcome], None]]:
        """Yield a function that saves one outcome at once."""
        with self._path.open("a+b") as file:
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                file.write(b"\n")  # close a line that was cut short

            def record(outcome: Outcome) -> None:
                if outcome.is_final:
                    file.write(_to_line(outcome))
                    file.flush()

            yield record
            os.fsync(file.fileno())


def _to_line(outcome: Outcome) -> bytes:
    # Numbers go as text, because JSON has no infinity or NaN.
    row = {
        "series": outcome.key,
        "message": outcome.message,
        "nobs": outcome.nobs,
        "quantities": [[name, *map(repr, numbers)] for name, *numbers in outcome.quantities],
        "pvalue": repr(outcome.pvalue),
        "notes": outcome.notes,
    }
    return json.dumps({"row": row, "check": _checksum(row)}).encode() + b"\n"


def _from_line(line: bytes) -> Outcome | None:
    """None for the header and for a damaged line, whose series is then fitted again."""
    try:
        saved = json.loads(line)
        row = saved["row"]
        if saved["check"] != _checksum(row):
            return None
        quantities = tuple(
            (str(name), float(estimate), float(lower), float(upper))
            for name, estimate, lower, upper in row["quantities"]
        )
        key, message, notes = (str(row[name]) for name in ("series", "message", "notes"))
        return Outcome(key, message, int(row["nobs"]), quantities, float(row["pvalue"]), notes)
    except (ValueError, TypeError, KeyError, RecursionError):
        return None


def _checksum(row: Any) -> int:
    return zlib.crc32(json.dumps(row).encode())
