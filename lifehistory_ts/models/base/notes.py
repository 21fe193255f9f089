"""Notes as data, so that a summary can lead with the one that matters."""

from __future__ import annotations

from collections.abc import Iterable
from enum import IntEnum
from typing import NamedTuple


class Weight(IntEnum):
    CONCLUSION = 1  # it may change whether the reader believes the verdict
    NUMBERS = 2  # some figure must be read with care
    BACKGROUND = 3  # it explains the output, or what was done with the data


class Note(NamedTuple):
    text: str
    weight: Weight


def ranked(notes: Iterable[Note]) -> tuple[str, ...]:
    """The texts, weightiest first. Equals keep their order."""
    return tuple(note.text for note in sorted(notes, key=lambda note: note.weight))
