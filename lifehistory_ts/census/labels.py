"""Match the labels of sites, age classes, series and populations between two tables.

A user often spells one label in two ways, such as "North" and "north ", or 7 and "07". Every
match of labels in the package goes through `label_positions`, so that all forgive the same things.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence

from lifehistory_ts.census.reading.cells import clean, from_value

_WHOLE_NUMBER = re.compile(r"(?P<sign>-?)0*(?P<digits>\d+)(\.0*)?")


def label_positions(labels: Iterable[object], wanted: Sequence[str]) -> dict[str, int]:
    """Return the position among `labels` of each `wanted` label, in the order of `wanted`.

    A wanted label that is absent is left out. Letter case, spacing, the encoding of accents, and
    01 or 1.0 for 1 make no difference, unless they tell two labels apart.

    For example, the labels ["north ", 7] and the wanted ["07", "North", "East"] give {"07": 1,
    "North": 0}.
    """
    # 1. Match the labels that are spelt exactly alike.
    position_of_text = {str(label): position for position, label in enumerate(labels)}
    positions = {name: position_of_text[name] for name in wanted if name in position_of_text}

    # 2. Reduce what is left on each side to its loose spelling, such as "north" for "North ".
    # `spare` has the unused `labels`, and `unmatched` the `wanted` ones that are still to be found.
    spare = {text: _loose_spelling(text) for text in position_of_text if text not in positions}
    unmatched = {name: _loose_spelling(name) for name in wanted if name not in positions}

    # 3. Match a loose spelling only if each side has it exactly once.
    times_spare = Counter(spare.values())
    times_unmatched = Counter(unmatched.values())
    text_of_spelling = {spelling: text for text, spelling in spare.items()}
    for name, spelling in unmatched.items():
        if times_spare[spelling] == 1 and times_unmatched[spelling] == 1:
            positions[name] = position_of_text[text_of_spelling[spelling]]
    return {name: positions[name] for name in wanted if name in positions}


def _loose_spelling(text: str) -> str:
    """Return what is left of a label without the differences that do not count."""
    spelling = clean(text).casefold()
    number = _WHOLE_NUMBER.fullmatch(spelling)
    if number:
        return number["sign"] + number["digits"]
    return spelling


def known_spelling(label: object, known: Sequence[str]) -> str:
    """Return the one of the `known` labels that `label` means, or else `label` as text."""
    matches = label_positions([label], known)
    return next(iter(matches), str(label))


def label_key(label: object) -> str:
    """Return a label as text, the same for 12, 12.0 and "12". Tabs join the parts of a tuple.

    `fit_many` derives each series' seed from this text and saves it in checkpoints, so the text of
    a label must never change.
    """
    parts = label if isinstance(label, tuple) else (label,)
    return "\t".join(from_value(part) for part in parts)
