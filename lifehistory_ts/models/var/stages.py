"""The pooling of age classes into the two or three stages that a plot has axes for."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.labels import known_spelling
from lifehistory_ts.census.reading.cells import as_list


def membership(names: tuple[str, ...], stages: object) -> pd.DataFrame:
    """Return a table with a 1 where the row's class belongs to the column's stage, and else 0.

    `names` are the classes. `stages` is the user's mapping from each stage to its class or list of
    classes, such as ``{"young": ["calves", "yearlings"], "old": "adults"}``. It is checked here.
    With None, the classes are pooled as in the paper.
    """
    if stages is None:
        stages = _as_in_the_paper(names)
    if not isinstance(stages, Mapping) or len(stages) not in (2, 3):
        raise ValueError(
            "stages must map two or three names to their classes, as in "
            f"{{'young': {list(names[:1])}, 'old': {list(names[1:])}}}."
        )

    table = pd.DataFrame(0.0, index=list(names), columns=list(stages))
    for stage, classes in stages.items():
        members = as_list(classes)  # a lone name becomes a list of one, and None an empty list
        if not members:
            raise ValueError(f"The stage {stage!r} has no class. Give it one, or leave it out.")
        for member in members:
            # `known_spelling` returns the class that a label means, such as "1" for the number 1,
            # or else the label as text. `one_of` then refuses a text that is not in `names`.
            name = arguments.one_of("A class in stages", known_spelling(member, names), names)
            table.loc[name, stage] += 1

    # A class that was left out has a row sum of 0, and one that was repeated has 2 or more.
    not_once = table.index[table.sum(axis=1) != 1]
    if len(not_once):
        raise ValueError(f"stages must hold every class once, which is not so for {not_once[0]!r}.")
    return table


def _as_in_the_paper(names: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """Put the last class alone and the others in two halves, as Lande et al. (2006) did."""
    half = len(names) // 2
    stages = {}
    for members in (names[:half], names[half:-1], names[-1:]):
        if len(members) >= 3:
            stages[f"{members[0]} to {members[-1]}"] = members
        elif members:  # two classes leave the middle stage empty
            stages[" + ".join(members)] = members
    return stages
