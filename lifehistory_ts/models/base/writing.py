"""Writing a file so that a failure cannot destroy what was there."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from statsmodels.iolib.openfile import get_file_obj

# A closed folder, or a file mounted on its own, allows writing but not replacing.
_CANNOT_REPLACE = (errno.EACCES, errno.EPERM, errno.EBUSY, errno.EROFS)
_REMEDY = (
    ". Saving writes a new file in the same folder and then renames it, so that a failure cannot "
    "destroy the old one. Nothing was changed. Choose a folder that you may write to, or, to "
    "overwrite the file without that protection, pass open(path, 'wb')"
)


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
    """Return whether a new file may take this path's place.

    A pipe or a device must stay one, and a read-only file must refuse as it always does.
    """
    return not path.exists() or (path.is_file() and os.access(path, os.W_OK))


def _replace(path: Path, content: bytes) -> None:
    """Write a draft beside `path`, and rename it once it is safely on the disk."""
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
    """Give the `draft` the group, owner and permissions of `source`, as far as that is allowed."""
    if hasattr(os, "chown"):
        status = source.stat()
        # One may be allowed without the other. An id of -1 is left as it is.
        with suppress(OSError):
            os.chown(draft, -1, status.st_gid)
        with suppress(OSError):
            os.chown(draft, status.st_uid, -1)
    with suppress(OSError):  # some file systems have no permissions
        shutil.copymode(source, draft)
