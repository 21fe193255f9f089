"""One writer for a file. The system holds the lock, so it ends with the process, however killed."""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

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
