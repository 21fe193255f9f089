"""Notes as data, so that a summary can lead with the one that matters."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple


class Note(NamedTuple):
    text: str
    rank: int


def doubt(text: str) -> Note:
    """It may change whether the reader believes the verdict."""
    return Note(text, 1)


def caveat(text: str) -> Note:
    """Some figure must be read with care."""
    return Note(text, 2)


def background(text: str) -> Note:
    """It explains the output, or what was done with the data."""
    return Note(text, 3)


def ranked(notes: Iterable[Note]) -> tuple[str, ...]:
    """The texts, weightiest first. Equals keep their order."""
    return tuple(note.text for note in sorted(notes, key=lambda note: note.rank))
