"""Pooling the classes into the two or three stages that a picture can show."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.reading.cells import as_list


def membership(names: tuple[str, ...], stages: Any) -> pd.DataFrame:
    """1 where the row's class belongs to the column's stage, and otherwise 0."""
    if stages is None:
        stages = _as_in_the_paper(names)
    if not isinstance(stages, Mapping) or len(stages) not in (2, 3):
        raise ValueError(
            "stages must map two or three names to their classes, as in "
            f"{{'young': {list(names[:1])}, 'old': {list(names[1:])}}}."
        )
    table = pd.DataFrame(0.0, list(names), list(stages))
    for stage, classes in stages.items():
        if not (members := as_list(classes)):
            raise ValueError(f"The stage {stage!r} has no class. Give it one, or leave it out.")
        for name in members:
            table.loc[arguments.one_of("A class in stages", str(name), names), stage] += 1
    if len(wrong := table.index[table.sum(axis=1) != 1]):
        raise ValueError(f"stages must hold every class once, which is not so for {wrong[0]!r}.")
    return table


def _as_in_the_paper(names: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """The last class alone, and the others in two halves."""
    half = len(names) // 2
    parts = [part for part in (names[:half], names[half:-1], names[-1:]) if part]
    return {" + ".join(p) if len(p) < 3 else f"{p[0]} to {p[-1]}": p for p in parts}
