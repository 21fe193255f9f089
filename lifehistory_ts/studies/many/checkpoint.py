"""Save each series of `fit_many` as it finishes, so that a run that was stopped can resume.

A checkpoint is a file with one JSON object a line:

- The first line is the *header*: ``{"kind", "format", "version", "run"}``. The *run* is a
  dictionary of all that the results depend on, such as the seed and digests of the data.
- Each further line is ``{"row", "check"}``. The *row* is the `Outcome` of one series, and the check
  is its checksum. A row has the fingerprint of its run and the version of the library that made
  it. In format 1 only the header has those.

Lines are only ever added, so a killed run can damage none but the last. Nothing in the file is
executed. To change what is saved, raise `FORMAT` and keep reading the older lines.

A *fingerprint* is a short hash of a value. A series' *key* is its label as text.
"""

from __future__ import annotations

import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from lifehistory_ts._version import __version__
from lifehistory_ts.studies.many.file_lock import sole_writer
from lifehistory_ts.studies.many.fingerprints import fingerprint
from lifehistory_ts.studies.many.fit import Outcome
from lifehistory_ts.warning_control import warn

FORMAT = 2
_KIND = "lifehistory_ts checkpoint"
_HEADER_START = json.dumps({"kind": _KIND}).encode().removesuffix(b"}")
_MAX_HEADER_BYTES = 100_000


class Checkpoint:
    """The checkpoint at a path, where there need not be a file yet."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path = Path(path).expanduser()

    def setting(self, name: str) -> Any:
        """Return a setting, such as "rng", of the run that made the file; None without a file."""
        if not self._path.exists():
            return None
        with self._reading() as file:
            header = self._read_header(file)
        if header is None:
            return None
        return header["run"].get(name)

    def finished(self, run: dict[str, Any]) -> dict[str, Outcome]:
        """Return the saved outcome of each series that this `run` has finished, by its key.

        A file that another run began is refused. Rows that another run may have added, where the
        file system has no locks, are left out with a warning.
        """
        if not self._path.exists():
            return {}
        run_fingerprint = fingerprint(run)
        done = {}
        keys_of_other_runs = set()
        with self._reading() as file:
            header = self._header_of(run, file)
            if header is None:
                return {}  # the file is empty, or its header was cut short
            # `made_by` is the fingerprint of the row's run. None, for unknown, counts as another's.
            for outcome, made_by in _saved_outcomes(file, header, run_fingerprint):
                if made_by == run_fingerprint:
                    done[outcome.key] = outcome
                else:
                    keys_of_other_runs.add(outcome.key)
        # A series that also has a row of this run needs no second fit.
        doubtful = keys_of_other_runs - done.keys()
        if doubtful:
            warn(
                f"Another run also wrote to {self._path}. The {len(doubtful):,} series whose rows "
                "may be that run's are fitted again."
            )
        return done

    @contextmanager
    def recording(self, run: dict[str, Any]) -> Iterator[Callable[[Outcome], None]]:
        """Open the file for this `run`, and yield a function that saves one outcome at once.

        Until the block ends, no other run may write to the file.
        """
        run_fingerprint = fingerprint(run)
        # "a+b" creates the file if need be, allows reading, and writes only at the end.
        # `sole_writer` locks it, or raises the message `_refusal` if another run has the lock.
        with self._path.open("a+b") as file, sole_writer(file.fileno(), self._refusal):
            # `finished` has read the header, but only now can no other run change it, so it is read
            # again. That must be through this open file: on a Windows network share (SMB) the lock
            # keeps out all other readers, even in our own process.
            if self._header_of(run, file) is None:
                file.truncate(0)  # drop any header that was cut short
                header = {"kind": _KIND, "format": FORMAT, "version": __version__, "run": run}
                _append_line(file, header)
                os.fsync(file.fileno())  # force it to the disk; no row is of use without it
            else:
                # Look at the last byte. A killed run may have stopped in the middle of a line.
                file.seek(-1, os.SEEK_END)
                if file.read(1) != b"\n":
                    file.write(b"\n")  # close a line that was cut short

            def record(outcome: Outcome) -> None:
                if outcome.is_final:  # a series that broke down unexpectedly gets a second try
                    row = _as_row(outcome, run_fingerprint)
                    _append_line(file, {"row": row, "check": _checksum(row)})

            yield record
            os.fsync(file.fileno())

    @property
    def _refusal(self) -> str:
        """Return the message for a file that another run has locked."""
        return (
            f"Another run is writing to the checkpoint {self._path}. Wait for it to end, or stop "
            "it, or choose another path."
        )

    @contextmanager
    def _reading(self) -> Iterator[IO[bytes]]:
        """Open the file to read it, without a lock.

        On an SMB share, a file that another run has locked can be opened but not read.
        """
        with self._path.open("rb") as file:
            try:
                yield file
            except PermissionError:
                raise ValueError(self._refusal) from None

    def _header_of(self, run: dict[str, Any], file: IO[bytes]) -> dict[str, Any] | None:
        """Return the header, or None if there is none yet. One of another `run` is refused."""
        header = self._read_header(file)
        if header is None:
            return None
        saved_run = header["run"]
        all_names = list(saved_run | run)
        changed = [name for name in all_names if saved_run.get(name) != run.get(name)]
        if changed:
            raise ValueError(
                f"The checkpoint {self._path} was made with other data or settings: they differ "
                f"in {', '.join(changed)}. Repeat the first call, or choose another path, or "
                "delete the file to start again."
            )
        return header

    def _read_header(self, file: IO[bytes]) -> dict[str, Any] | None:
        """Return the header of the open `file`, or None if writing it afresh would lose nothing.

        A sound header names our kind of file, its format, the version and the run with its seed.
        Nothing is lost if the file is empty, or if it has only one line, which begins as a header
        does but is not sound, as when writing it was cut short. Any other file is refused.
        """
        # The read has a limit, since the path may be that of some huge file without line breaks.
        file.seek(0)
        first_line = file.readline(_MAX_HEADER_BYTES)
        has_more = bool(file.read(1))

        # 1. Return a sound header. A line that is no JSON object is parsed as an empty dictionary.
        header = _parse_line(first_line)
        file_format = header.get("format")
        if header.get("kind") == _KIND and isinstance(file_format, int):
            if file_format > FORMAT:
                raise ValueError(
                    f"The checkpoint {self._path} has format {file_format}, and this version of "
                    f"lifehistory_ts reads up to format {FORMAT}. Upgrade lifehistory_ts."
                )
            run = header.get("run")
            if isinstance(run, dict) and isinstance(run.get("rng"), int) and "version" in header:
                return header

        # 2. Otherwise decide whether the file may be overwritten. Every header begins with
        # `_HEADER_START`. The line may be shorter than that, or empty, so compare as far as both
        # go.
        starts_like_header = _HEADER_START.startswith(first_line[: len(_HEADER_START)])
        if not starts_like_header:
            raise ValueError(
                f"{self._path} exists and is not a checkpoint of fit_many. It was left as it is; "
                "choose another path."
            )
        if has_more:
            raise ValueError(
                f"The first line of the checkpoint {self._path} is damaged, so its run is unknown. "
                "It was left as it is; choose another path, or delete the file to start again."
            )
        return None


def _saved_outcomes(
    file: IO[bytes], header: dict[str, Any], run_fingerprint: str
) -> Iterator[tuple[Outcome, str | None]]:
    """Yield each undamaged outcome, with the fingerprint of its run or None if that is unknown.

    `run_fingerprint` is that of the run in the `header` of the open `file`.
    """
    # A row of format 1 names no run or version, so its *origin* is implied: it is the header's. But
    # where there are no locks, a second run may have added its own header further down, and the
    # rows after that could be from either run.
    unknown_origin = {"run": None, "version": ""}
    implied_origin = unknown_origin
    if header["format"] == 1:
        implied_origin = {"run": run_fingerprint, "version": header["version"]}
    file.seek(0)
    for line in file:
        entry = _parse_line(line)
        if entry.get("kind") == _KIND and entry.get("run") != header["run"]:
            implied_origin = unknown_origin  # this line is the header of another run
        elif _has_intact_row(entry):
            row = {**implied_origin, **entry["row"]}  # a row's own run and version win
            outcome = _as_outcome(row)
            if outcome is not None:
                yield outcome, row["run"]


def _append_line(file: IO[bytes], entry: dict[str, Any]) -> None:
    file.write(json.dumps(entry).encode() + b"\n")
    file.flush()


def _parse_line(line: bytes) -> dict[str, Any]:
    """Return the JSON object on a line, or an empty dictionary if the line holds none."""
    try:
        entry = json.loads(line)
    except (ValueError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}


def _checksum(row: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(row).encode())


def _has_intact_row(entry: dict[str, Any]) -> bool:
    """Return whether a line has a row that fits its checksum. A damaged one is fitted again."""
    row = entry.get("row")
    return isinstance(row, dict) and entry.get("check") == _checksum(row)


def _as_row(outcome: Outcome, run_fingerprint: str) -> dict[str, Any]:
    """Return an outcome as it is saved. Floats go as text, because JSON has no infinity or NaN.

    `repr` keeps every digit, so `_as_outcome` reads the same float back.
    """
    quantities = [
        [name, repr(estimate), repr(lower), repr(upper)]
        for name, estimate, lower, upper in outcome.quantities
    ]
    row = {
        "series": outcome.key,
        "message": outcome.message,  # why the fit failed, or ""
        "nobs": outcome.nobs,
        "quantities": quantities,
        "pvalue": repr(outcome.pvalue),
        "notes": outcome.notes,
        "version": outcome.version,
        "reps": outcome.reps,
        "run": run_fingerprint,
    }
    # These pairs of name and number are saved only if there are any. `of_test` has the figures of a
    # test, such as its slope, and `statistics` has those of the user's own function.
    if outcome.of_test:
        row["of_test"] = [[name, repr(number)] for name, number in outcome.of_test]
    if outcome.statistics:
        row["statistics"] = [[name, repr(number)] for name, number in outcome.statistics]
    return row


def _as_outcome(row: dict[str, Any]) -> Outcome | None:
    """Return the outcome that `_as_row` saved, or None if the row is not of that form."""
    try:
        quantities = tuple(
            (str(name), float(estimate), float(lower), float(upper))
            for name, estimate, lower, upper in row["quantities"]
        )
        return Outcome(
            key=str(row["series"]),
            message=str(row["message"]),
            nobs=int(row["nobs"]),
            quantities=quantities,
            pvalue=float(row["pvalue"]),
            notes=str(row["notes"]),
            version=str(row["version"]),
            # `_as_row` leaves out these two if they are empty, and older rows have no "reps".
            of_test=_named_floats(row.get("of_test", ())),
            statistics=_named_floats(row.get("statistics", ())),
            reps=row.get("reps"),
        )
    except (ValueError, TypeError, KeyError):
        return None  # the series is then fitted again


def _named_floats(pairs: Iterable[Any]) -> tuple[tuple[str, float], ...]:
    return tuple((str(name), float(number)) for name, number in pairs)
