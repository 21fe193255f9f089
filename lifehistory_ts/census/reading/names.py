"""These functions find, recognise and list the names of columns and the labels of series.

Names are compared by `cells.name_key`, which drops letter case, spaces and underscores.
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.year_labels import words_of
from lifehistory_ts.exceptions import CensusError

_MOST_WORDS = 20  # of a label, that `shortened` looks at
_LARGEST_LOGARITHM = 30  # the natural logarithm of ten million million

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
# The key of a rank above the species, or of another column that can only describe a species.
_RANK = re.compile("(kingdom|phylum|(sub|super)?family|famili[ea]|famille|genus|gattung)(name)?")
# The same, for names that could also mean an age class or a group of sites.
_POSSIBLE_RANK = re.compile("(taxon|taxonomic|species|functional)?(class|order|group|guild)")
# The key of a column of places, such as "Plot ID" or "transect".
_PLACE = re.compile(
    "(site|(sub)?plot|colony|location|locality|region|transect|route|station|point|stop|quadrat"
    "|trap|grid)(id|name|code|no|number)?"
)
# The key of a column that numbers or dates the visits of a year, such as "visit" or "eventID".
_OCCASION = re.compile(
    "(visit|event|survey|sample|replicate|rep|round|session|occasion|period|haul|week|day)"
    "(id|code|no|number)?"
)
# The key of a column of the dates, months or seasons of the counts, but not "laying date".
_DATE_OF_COUNT = re.compile(
    "(survey|count|census|event|visit|sampl(e|ing)|obs|observation|start)?"
    "(date|datum|dato|fecha|month|monat|mois|maand|season|saison)(of(count|survey|census))?"
)
_MONTH = re.compile("month|monat|mois|maand")
# The key of a column that says in what unit, or by what method, a count was made.
_METHOD = re.compile(
    "(count(ing)?|survey|sampling|census|trap(ping)?|capture|observation|estimation|field)?"
    "(method(ology)?|protocol|technique|gear|platform)s?(id|code|name|type|used)?"
    "|(count(ing)?|measurement|abundance|samplesize)?units?(of(count|measure|measurement))?"
    "|(count|survey|census|estimate|trap|(organism)?quantity)type|typeof(count|survey)"
    "|einheit|eenheid|enhet|unit[éeà]s?|unidad(es)?|m[ée]th?od[eo]?s?"
)
# The key of a column that says whether the species was there.
_STATUS = re.compile("(dwc:)?(occurrence)?status|occurrence|presence(/?absence)?")
# The key of a column that holds nothing but counts.
_COUNT = re.compile(
    "(dwc:)?(individualcount|organismquantity)"
    "|(total)?(counts?|n|number|abundance|quantity|individuals|pairs)|total"
)
# A word that says that a column holds logarithms: "log" in "log10_index", or "lnN".
_LOGARITHM = re.compile(
    "(log|ln)(e|n|counts?|index|abund(ance)?|density|pop(ulation)?|size)?|logs|logarithm"
)
# The key of a column of observers, such as "recordedBy".
_OBSERVER = re.compile("(observer|counter|surveyor|recorder)s?(id|name)?|(recorded|counted)by")
# The name of a column of free text, such as "Notes" or "observer".
_REMARKS = re.compile("(note|comment|remark|observer|method|source)s?", re.IGNORECASE)
# Spaces or underscores between two digits, such as the underscore in "plot 1_11".
_SPACING_BETWEEN_DIGITS = re.compile(r"(?<=\d)[\s_]+(?=\d)")
_SPACE_BETWEEN_DIGITS = re.compile(r"(?<=\d) (?=\d)")
# What a label picks up on its way through a web page, Markdown, a terminal or a spreadsheet.
_MARKUP = re.compile(
    r"</?[A-Za-z][^<>]*>|&#?\w+;"  # tags such as <b>, and entities such as &nbsp;
    r"|\x1b\[[\d;]*m"  # a terminal's colour codes
    r"|\\[nr]|_x000[AD]_"  # line breaks that were written out
    r"|[*`~\\\"'“”‘’«»†‡]"  # emphasis, escapes, quotation marks and footnote marks
)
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

    "north fen." is such a respelling of "North Fen". Case, spacing, the width of the letters,
    markup as in "**North Fen**", and punctuation at the end do not count.

    A label with markup counts as later than any without.
    """
    # A line break in a cell has become a space. If only one label has a space between digits, as
    # "plot 1 2" among "plot 12" and "plot 13", that space is taken for such a break, and dropped.
    has_one_break = sum(1 for label in labels if _SPACE_BETWEEN_DIGITS.search(label)) == 1

    def without_markup(label: str) -> str:
        plain = _MARKUP.sub("", label)
        if has_one_break:
            return _SPACE_BETWEEN_DIGITS.sub("", plain)
        return plain

    first_with_key: dict[str, str] = {}
    pairs = []
    # Labels with markup come last, so that the plain spelling is the one to keep.
    for label in sorted(labels, key=lambda label: without_markup(label) != label):
        # NFKC turns full-width letters and the like into their ordinary forms.
        normalised = unicodedata.normalize("NFKC", without_markup(label)).rstrip(".,;")
        # The key drops spacing, so a bar keeps plot 1_11 apart from plot 11_1.
        key = cells.name_key(_SPACING_BETWEEN_DIGITS.sub("|", normalised))
        # This is the first label with the key, which is this label itself if the key is new.
        earlier = first_with_key.setdefault(key, label)
        if label != earlier:
            pairs.append((label, earlier))
    return pairs


def shortened(label: str) -> list[str]:
    """Return what is left of a label as words are taken off its end: "a b" and "a" for "a b c"."""
    words = label.split(" ")[:_MOST_WORDS]
    return [" ".join(words[:length]) for length in range(len(words) - 1, 0, -1)]


def is_identifier(name: str) -> bool:
    """Return whether a column's name, such as "site" or "ID", says that it tells series apart."""
    return bool(_IDENTIFIER.fullmatch(cells.name_key(name)))


def is_taxon(name: object) -> bool:
    """Return whether a column's name says that it holds species."""
    return bool(_TAXON.fullmatch(cells.name_key(name)))


def is_rank(name: object) -> bool:
    """Return whether a column's name, such as "family", says that it describes species."""
    return is_taxon(name) or bool(_RANK.fullmatch(cells.name_key(name)))


def could_be_rank(name: object) -> bool:
    """Return whether a column's name, such as "class" or "group", may describe species."""
    return bool(_POSSIBLE_RANK.fullmatch(cells.name_key(name)))


def is_place(name: object) -> bool:
    """Return whether a column's name, such as "plot", says that it holds places."""
    return bool(_PLACE.fullmatch(cells.name_key(name)))


def marks_visits(name: str) -> bool:
    """Return whether a column's name says where, or when within the year, a count was made."""
    is_occasion = bool(_OCCASION.fullmatch(cells.name_key(name)))
    return is_occasion or is_place(name) or is_date_of_count(name)


def is_date_of_count(name: str) -> bool:
    """Return whether a column's name says that it holds the date, month or season of each count."""
    return bool(_DATE_OF_COUNT.fullmatch(cells.name_key(name)))


def is_month(name: str) -> bool:
    """Return whether a column's name says that it holds months."""
    return bool(_MONTH.search(cells.name_key(name)))


def is_method(name: str) -> bool:
    """Return whether a column's name says that it holds the unit or the method of each count."""
    return bool(_METHOD.fullmatch(cells.name_key(name).removeprefix("dwc:").replace(".", "")))


def is_status(name: str) -> bool:
    """Return whether a column's name says that it may hold "present" and "absent"."""
    return bool(_STATUS.fullmatch(cells.name_key(name)))


def is_count(name: str) -> bool:
    """Return whether a column's name, such as "individualCount", says that it holds counts."""
    return bool(_COUNT.fullmatch(cells.name_key(name)))


def are_logarithms(name: str, values: np.ndarray) -> bool:
    """Return whether a column's name, such as "log10_index", and its values suggest logarithms.

    The values keep the whole counts of a site such as Log Creek from being taken for them.
    """
    if not any(_LOGARITHM.fullmatch(word) for word in words_of(name)):
        return False
    return bool((values % 1 > 0).any() and not (values > _LARGEST_LOGARITHM).any())


def is_observer(name: str) -> bool:
    """Return whether a column's name says that it holds the people who counted."""
    return bool(_OBSERVER.fullmatch(cells.name_key(name)))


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
