"""The names of columns and the labels of series."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

from lifehistory_ts.census.reading import cells
from lifehistory_ts.exceptions import CensusError

_IDENTIFIER = re.compile(
    "(species|sp|taxon|binomial|site|plot|population|colony|location|region|series)(id|name|code)?"
    "|id|name"
)
_TAXON = re.compile(
    "(species|spp?|taxon|taxa|binomial|art|soort|esp[eè]ce|especie|specie|laji)(id|name|code)?"
    "|(accepted)?(scientific|vernacular|common|latin)name|taxonkey"
)
_REMARKS = re.compile("(note|comment|remark|observer|method|source)s?", re.IGNORECASE)
_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s_]+(?=\d)")  # plot 1_11 is not plot 11_1
_WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,17}")


class Names:
    """Finds a name, whatever its letter case and spacing."""

    def __init__(self, names: Sequence[str], noun: str = "column") -> None:
        self._names, self._noun = names, noun
        self._alike: dict[str, list[int]] = {}
        for at, name in enumerate(names):
            self._alike.setdefault(cells.name_key(name), []).append(at)

    def find(self, name: object, argument: str) -> int:
        alike = self._alike.get(cells.name_key(name), [])
        positions = [at for at in alike if self._names[at] == cells.from_value(name)] or alike
        if len(positions) > 1:
            raise CensusError(
                f"{argument}={name!r} fits {len(positions)} {self._noun}s. Rename all but one."
            )
        if not positions:
            raise CensusError(
                f"{argument}={name!r} names no {self._noun}. Choose from {listing(self._names)}."
            )
        return positions[0]


def respellings(labels: Sequence[str]) -> list[tuple[str, str]]:
    """Each distinct label that differs from an earlier one only in typing, with that one."""
    earliest: dict[str, str] = {}
    plain = (unicodedata.normalize("NFKC", label).rstrip(".,;") for label in labels)
    keys = (cells.name_key(_BETWEEN_DIGITS.sub("|", label)) for label in plain)
    pairs = zip(labels, map(earliest.setdefault, keys, labels), strict=True)
    return [(label, earlier) for label, earlier in pairs if label != earlier]


def is_identifier(name: str) -> bool:
    return bool(_IDENTIFIER.fullmatch(cells.name_key(name)))


def is_taxon(name: object) -> bool:
    return bool(_TAXON.fullmatch(cells.name_key(name)))


def is_remarks(name: str) -> bool:
    return bool(_REMARKS.fullmatch(name))


def typed(labels: Sequence[str]) -> list[Any]:
    """Identifiers as integers if all are, as pandas would read them. 007 stays text."""
    return list(map(int if all(map(_WHOLE_NUMBER.fullmatch, labels)) else str, labels))


def listing(names: Sequence[object], most: int = 12) -> str:
    named = [name for name in names if name != ""]
    more = f" and {len(named) - most:,} more" if len(named) > most else ""
    shown = (cells.shown(name) if isinstance(name, str) else repr(name) for name in named[:most])
    return ", ".join(shown) + more
