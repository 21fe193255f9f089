"""These functions find, recognise and list the names of columns and the labels of series.

Names are compared by `cells.name_key`, which drops letter case, spaces and underscores.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from lifehistory_ts.census.reading import cells
from lifehistory_ts.exceptions import CensusError

# The key of a column that tells populations apart, such as "site", "Plot ID" or "colony_name".
_IDENTIFIER = re.compile(
    "(species|sp|taxon|binomial|site|plot|population|colony|location|region|series)(id|name|code)?"
    "|id|name"
)
# The key of a column of species, in several languages ("Species code", "Art", "espèce") or as
# databases name it ("scientificName", "taxonKey").
_TAXON = re.compile(
    "(species|spp?|taxon|taxa|binomial|art|soort|esp[eè]ce|especie|specie|laji)(id|name|code)?"
    "|(accepted)?(scientific|vernacular|common|latin)name|taxonkey"
)
# The name of a column of free text, such as "Notes" or "observer".
_REMARKS = re.compile("(note|comment|remark|observer|method|source)s?", re.IGNORECASE)
# Spaces or underscores between two digits, such as the underscore in "plot 1_11".
_SPACING_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s_]+(?=\d)")
# A whole number without leading zeros that fits in 64 bits: "0" and "17", but not "007".
_WHOLE_NUMBER = re.compile(r"0|[1-9][0-9]{0,17}")


class NameFinder:
    """Finds a name in a list, whatever its letter case and spacing.

    `noun` says in messages what the names belong to: "column" or "row".
    """

    def __init__(self, names: Sequence[str], noun: str = "column") -> None:
        self._names = names
        self._noun = noun
        self._positions_by_key: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            self._positions_by_key.setdefault(cells.name_key(name), []).append(position)

    def find(self, name: object, argument: str) -> int:
        """Return the position of a name, and refuse a name that fits none or several.

        An exact spelling wins over the others. `argument` is the argument of `read_census` in
        which the caller gave the name, such as "by".
        """
        alike = self._positions_by_key.get(cells.name_key(name), [])
        exact = [position for position in alike if self._names[position] == cells.from_value(name)]
        positions = exact or alike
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
    """Return the pairs (label, earlier label) of distinct labels that differ only in typing.

    "north fen." is such a respelling of "North Fen". Case, spacing, the width of the letters and
    punctuation at the end do not count.
    """
    first_with_key: dict[str, str] = {}
    pairs = []
    for label in labels:
        normalised = unicodedata.normalize("NFKC", label).rstrip(".,;")
        # The key drops spacing, so a bar keeps plot 1_11 apart from plot 11_1.
        key = cells.name_key(_SPACING_BETWEEN_DIGITS.sub("|", normalised))
        earlier = first_with_key.setdefault(key, label)
        if label != earlier:
            pairs.append((label, earlier))
    return pairs


def is_identifier(name: str) -> bool:
    """Return whether a column's name, such as "site" or "ID", says that it tells series apart."""
    return bool(_IDENTIFIER.fullmatch(cells.name_key(name)))


def is_taxon(name: object) -> bool:
    """Return whether a column's name says that it holds species."""
    return bool(_TAXON.fullmatch(cells.name_key(name)))


def is_remarks(name: str) -> bool:
    """Return whether a column's name, such as "Notes", says that it holds free text."""
    return bool(_REMARKS.fullmatch(name))


def integers_or_text(labels: Sequence[str]) -> list[int] | list[str]:
    """Return the labels as integers if all are whole numbers, and else as text. 007 stays text."""
    if all(map(_WHOLE_NUMBER.fullmatch, labels)):
        return list(map(int, labels))
    return list(map(str, labels))


def default_count_names(number: int) -> list[str]:
    """Return names for series that the file leaves unnamed: "count", or "count1", "count2", ..."""
    if number == 1:
        return ["count"]
    return [f"count{position + 1}" for position in range(number)]


def listing(names: Sequence[object], most: int = 12) -> str:
    """Return the first `most` names that are not empty, as in "'a', 'b' and 3 more"."""
    filled = [name for name in names if name != ""]
    shown = []
    for name in filled[:most]:
        if isinstance(name, str):
            shown.append(cells.shown(name))
        else:
            shown.append(repr(name))
    text = ", ".join(shown)
    if len(filled) > most:
        text += f" and {len(filled) - most:,} more"
    return text
