"""The checkpoint of `fit_many`: one line of JSON about the run, then one for each finished series.

Lines are only ever added, so a killed run can damage none but the last. Each row names its run
and the version that made it; in format 1 only the first line does. Nothing in the file is executed.
To change what is saved, raise `FORMAT` and keep reading the older lines.
"""

from __future__ import annotations

import errno
import hashlib
import json
import os
import sys
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts._version import __version__
from lifehistory_ts.exceptions import LifeHistoryWarning
from lifehistory_ts.studies.many.fit import Outcome

FORMAT = 2
_KIND = "lifehistory_ts checkpoint"
_OPENING = json.dumps({"kind": _KIND}).encode()[:-1]
_MAX_HEADER_BYTES = 100_000
_REMEDY = "Repeat the first call, or choose another path, or delete the file to start again."
_held: set[int] = set()

if sys.platform == "win32":
    import msvcrt

    _FAR_BYTE = 2**31 - 2  # Windows also keeps readers from a locked byte, so lock an unused one

    def _set_lock(descriptor: int, locked: bool) -> None:
        os.lseek(descriptor, _FAR_BYTE, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK if locked else msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _set_lock(descriptor: int, locked: bool) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB if locked else fcntl.LOCK_UN)

    def _disown_locks() -> None:
        """A forked worker shares its parent's locks, and would keep them after the parent died."""
        while _held:
            with open(os.devnull, "rb") as nothing:
                os.dup2(nothing.fileno(), _held.pop(), inheritable=False)

    os.register_at_fork(after_in_child=_disown_locks)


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

    def setting(self, name: str) -> Any:
        """``rng`` or ``reps`` of the run that made the file; None if there is no file."""
        header = self._read_header()
        return None if header is None else header["run"].get(name)

    def finished(self, run: dict[str, Any]) -> dict[str, Outcome]:
        """The finished series of this very run."""
        if (header := self._header_of(run)) is None:
            return {}
        done, doubtful, identity = {}, set(), fingerprint(run)
        # A row of format 1 is the first line's for certain, until another run's first line appears.
        implied = {"run": identity, "version": header["version"]} if header["format"] == 1 else {}
        with self._path.open("rb") as file:
            for line in file:
                saved = _parsed(line)
                if saved.get("kind") == _KIND and saved.get("run") != header["run"]:
                    implied = {}
                elif row := _checked_row(saved):
                    row = {"run": None, "version": "", **implied, **row}
                    if outcome := _as_outcome(row):
                        if row["run"] == identity:
                            done[outcome.key] = outcome
                        else:
                            doubtful.add(outcome.key)
        if doubtful := doubtful - done.keys():
            warnings.warn(
                f"Another run also wrote to {self._path}. The {len(doubtful):,} series whose rows "
                "may be that run's are fitted again.",
                LifeHistoryWarning,
                stacklevel=3,
            )
        return done

    @contextmanager
    def recording(self, run: dict[str, Any]) -> Iterator[Callable[[Outcome], None]]:
        """Yield a function that saves one outcome at once. Meanwhile no other run may write."""
        refusal = (
            f"Another run is writing to the checkpoint {self._path}. Wait for it to end, or stop "
            "it, or choose another path."
        )
        identity = fingerprint(run)
        with self._path.open("a+b") as file, sole_writer(file.fileno(), refusal):

            def append(entry: dict[str, Any]) -> None:
                file.write(json.dumps(entry).encode() + b"\n")
                file.flush()

            def record(outcome: Outcome) -> None:
                if outcome.is_final:
                    row = _as_row(outcome, identity)
                    append({"row": row, "check": _checksum(row)})

            if self._header_of(run) is None:  # read again, since only now nobody can change it
                file.truncate(0)
                append({"kind": _KIND, "format": FORMAT, "version": __version__, "run": run})
                os.fsync(file.fileno())
            else:
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":
                    file.write(b"\n")  # close a line that was cut short
            yield record
            os.fsync(file.fileno())

    def _header_of(self, run: dict[str, Any]) -> dict[str, Any] | None:
        """The first line, which must describe `run`."""
        header = self._read_header()
        saved = run if header is None else header["run"]
        if changed := [name for name in {**saved, **run} if saved.get(name) != run.get(name)]:
            raise ValueError(
                f"The checkpoint {self._path} was made with other data or settings: they differ "
                f"in {', '.join(changed)}. {_REMEDY}"
            )
        return header

    def _read_header(self) -> dict[str, Any] | None:
        """None if there is nothing to lose: no file, or only the start of a first line."""
        if not self._path.exists():
            return None
        with self._path.open("rb") as file:
            line, rest = file.readline(_MAX_HEADER_BYTES), file.read(1)
        header = _parsed(line)
        if header.get("kind") == _KIND and isinstance(number := header.get("format"), int):
            if number > FORMAT:
                raise ValueError(
                    f"The checkpoint {self._path} has format {number}, and this version of "
                    f"lifehistory_ts reads up to format {FORMAT}. Upgrade lifehistory_ts."
                )
            run = header.get("run")
            if isinstance(run, dict) and isinstance(run.get("rng"), int) and "version" in header:
                return header
        if not _OPENING.startswith(line[: len(_OPENING)]):
            raise ValueError(
                f"{self._path} exists and is not a checkpoint of fit_many. It was left as it is; "
                "choose another path."
            )
        if rest:
            raise ValueError(
                f"The first line of the checkpoint {self._path} is damaged, so its run is unknown. "
                "It was left as it is; choose another path, or delete the file to start again."
            )
        return None


def _as_row(outcome: Outcome, identity: str) -> dict[str, Any]:
    # Numbers go as text, because JSON has no infinity or NaN.
    return {
        "series": outcome.key,
        "message": outcome.message,
        "nobs": outcome.nobs,
        "quantities": [[name, *map(repr, numbers)] for name, *numbers in outcome.quantities],
        "pvalue": repr(outcome.pvalue),
        "notes": outcome.notes,
        "version": outcome.version,
        "reps": outcome.reps,
        "run": identity,
        **{
            part: [[name, repr(number)] for name, number in pairs]
            for part, pairs in (("of_test", outcome.of_test), ("statistics", outcome.statistics))
            if pairs
        },
    }


def _parsed(line: bytes) -> dict[str, Any]:
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


def _checked_row(entry: dict[str, Any]) -> dict[str, Any] | None:
    """None for the header and for a damaged line, whose series is then fitted again."""
    row = entry.get("row")
    return row if isinstance(row, dict) and entry.get("check") == _checksum(row) else None


def _as_outcome(row: dict[str, Any]) -> Outcome | None:
    try:
        quantities = tuple(
            (str(name), float(estimate), float(lower), float(upper))
            for name, estimate, lower, upper in row["quantities"]
        )
        of_test, statistics = (
            tuple((str(name), float(number)) for name, number in row.get(part, ()))
            for part in ("of_test", "statistics")
        )
        key, message, notes = (str(row[name]) for name in ("series", "message", "notes"))
        nobs, pvalue, version = int(row["nobs"]), float(row["pvalue"]), str(row["version"])
    except (ValueError, TypeError, KeyError):
        return None
    return Outcome(
        key, message, nobs, quantities, pvalue, notes, version, of_test, statistics, row.get("reps")
    )


def _checksum(row: Any) -> int:
    return zlib.crc32(json.dumps(row).encode())


@contextmanager
def sole_writer(descriptor: int, refusal: str) -> Iterator[None]:
    """Lock an open file, or raise `refusal`. A file system that has no locks lets everyone in."""
    try:
        _set_lock(descriptor, True)
        _held.add(descriptor)
    except OSError as error:
        if error.errno in (errno.EAGAIN, errno.EACCES):
            raise ValueError(refusal) from None
    try:
        yield
    finally:
        if descriptor in _held:
            _held.remove(descriptor)
            _set_lock(descriptor, False)
