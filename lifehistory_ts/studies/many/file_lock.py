"""Lock an open file, so that two runs of `fit_many` cannot write to one checkpoint at once.

The lock is the operating system's, so it ends with the process that holds it, even a killed one.
"""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

_locked_descriptors: set[int] = set()  # the files that this process has locked

if sys.platform == "win32":
    import msvcrt

    _FAR_BYTE = 2**31 - 2  # Windows also keeps readers from a locked byte, so lock an unused one

    def _lock(descriptor: int) -> None:
        os.lseek(descriptor, _FAR_BYTE, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)

    def _unlock(descriptor: int) -> None:
        os.lseek(descriptor, _FAR_BYTE, os.SEEK_SET)
        msvcrt.locking(descriptor, msvcrt.LK_UNLCK, 1)

else:
    import fcntl

    def _lock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)

    def _unlock(descriptor: int) -> None:
        fcntl.flock(descriptor, fcntl.LOCK_UN)

    def _disown_locks() -> None:
        """In a forked worker, point each locked descriptor at the null device.

        The worker shares its parent's locks, and would otherwise keep them after the parent died.
        """
        while _locked_descriptors:
            with open(os.devnull, "rb") as null_device:
                os.dup2(null_device.fileno(), _locked_descriptors.pop(), inheritable=False)

    os.register_at_fork(after_in_child=_disown_locks)


@contextmanager
def sole_writer(descriptor: int, refusal: str) -> Iterator[None]:
    """Lock an open file for the block, or raise the message `refusal` if another holds the lock.

    A file system that has no locks lets every writer in.
    """
    try:
        _lock(descriptor)
        _locked_descriptors.add(descriptor)
    except OSError as error:
        is_held_by_another = error.errno in (errno.EAGAIN, errno.EACCES)
        if is_held_by_another:
            raise ValueError(refusal) from None
    try:
        yield
    finally:
        if descriptor in _locked_descriptors:
            _locked_descriptors.remove(descriptor)
            _unlock(descriptor)
