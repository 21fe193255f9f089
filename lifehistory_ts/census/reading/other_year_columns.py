"""Refusing a table in which something other than the chosen years could be the years."""

from __future__ import annotations

import re
from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.columns import each
from lifehistory_ts.census.reading.grid import Grid, GridRow
from lifehistory_ts.census.reading.layout import SEARCHED_ROWS, Layout
from lifehistory_ts.census.reading.names import is_identifier
from lifehistory_ts.census.reading.numbers import no_result
from lifehistory_ts.census.reading.year_labels import (
    FIRST_YEAR,
    Naming,
    are_ordered_years,
    header_years,
    is_date,
    is_year_run,
    naming,
    words_of,
    year_of,
    year_value,
)
from lifehistory_ts.exceptions import CensusError

_SAMPLE_ROWS = 60
_DECADE, _CENTURY = 10, 100
_SHORT_SEASON = re.compile(r"(?:[^\W\d]+ ?)?'?(\d\d) ?[-/–_.] ?'?(\d\d)")
_YEAR_INSIDE = re.compile(r"(?<!\d)(?:1[5-9]|20)\d\d(?!\d)")
# Words that make "est. 1985" a year of counts, where "Area2001" describes the site.
_QUALIFIER = re.compile(
    r"circa|about|approx|est(imated?)?|prov(isional)?|pre|post|before|after|counts?|census|pairs"
)


def refuse_unreadable_years(grids: Iterable[Grid]) -> None:
    """Name the cell, if that is why no years were found."""
    for grid in grids:
        rows = [row for _, row in grid.marked(~grid.is_comment[:SEARCHED_ROWS])]
        _refuse_short_seasons(rows)
        for row in rows:
            for column, cell in enumerate(row.cells):
                if cells.is_formula(cell):
                    raise no_result(cell, f"Row {row.number}, column {column + 1}")


def _refuse_short_seasons(rows: Iterable[GridRow]) -> None:
    for row in rows:
        for column, cell in enumerate(row.cells):
            if _short_season(cell):
                raise CensusError(
                    f"Row {row.number}, column {column + 1} holds {cell!r}, a season without its "
                    "century. Write each season like 1974/75, in the file or with replace=."
                )


def _short_season(cell: str) -> tuple[int, ...]:
    """The two years of a label such as 15/16; else nothing."""
    match = None if cells.is_number(cell) else _SHORT_SEASON.fullmatch(cell)
    years = tuple(map(int, match.groups())) if match else ()
    return years if years and (years[0] + 1) % _CENTURY == years[1] else ()


def refuse_counts_as_years(layout: Layout, by: Sequence[str]) -> None:
    """Uneven years under a row that could be a header may be counts that happen to rise."""
    header, labels = layout.header, list(layout.years.values())
    for row in layout.above:
        seasons = [_short_season(row.at(column)) for column in layout.years]
        if all(seasons) and year_value(labels[0]) % _CENTURY not in seasons[0]:
            _refuse_short_seasons([row])
    steps = set(np.abs(np.diff([year_value(label) for label in labels])))
    is_even = (len(steps) == 1 and max(steps) <= _DECADE) or is_year_run(labels)
    corner = [name for at, name in enumerate(header.cells) if name and at not in layout.years]
    keys = set(map(cells.name_key, by))
    if (is_even and len(labels) > 2) or not corner or not all(map(cells.is_number, labels)):
        return
    if any(
        is_identifier(n) or naming(n) == Naming.WHOLLY or cells.name_key(n) in keys for n in corner
    ):
        return
    for row in layout.above:
        over = {row.at(column) for column in layout.years}
        if "" in over or 2 * len(over) <= len(labels):
            continue  # a title, or the name of a group of columns
        _refuse_short_seasons([header])
        if not is_even:
            raise CensusError(
                f"Row {header.number}, {corner[0]!r}, could hold years or counts, since row "
                f"{row.number} fills the same columns. If they are years, pass "
                f"header_row={header.number}. If not, head the columns with years in full."
            )


def refuse_counts_beside_years(layout: Layout, rows: Grid, by: Sequence[int]) -> None:
    """Refuse numbers under a label that was meant as a year, but is not one of the header's."""
    header, first, last = layout.header, min(layout.years), max(layout.years)
    years = {int(year_value(label)) for label in layout.years.values()}
    step = min(np.diff(sorted(years)), default=1)
    next_years = set(range(min(years) - step, max(years) + step + 1)) - years
    second_block = header_years(
        ["" if at in layout.years else c for at, c in enumerate(header.cells)]
    )
    for column in range(rows.reach):
        name = header.at(column)
        if column in layout.years or column in by:
            continue
        if cells.is_formula(name):
            raise no_result(name, f"Row {header.number}, column {column + 1}")
        words = re.findall(r"[^\W\d_]{3,}", name.casefold())
        if inside := _YEAR_INSIDE.search(name):
            is_worded = name[0].isalpha() and not all(
                _QUALIFIER.fullmatch(word) or naming(word) for word in words
            )
            suspect = not is_worded or bool(year_of(name)) or int(inside[0]) in next_years
        else:
            is_beside = column in (first - 1, last + 1) and bool(re.search(r"\d{3}|^\d", name))
            suspect = name.isdigit() or (is_beside and not words) or (column > last and not name)
        suspect = suspect or first < column < last or column in second_block
        if suspect and any(map(cells.is_number, set(rows.column(column)))):
            raise CensusError(
                f"Row {header.number}, column {column + 1} holds {cells.shown(name)}, which is not "
                "one of the header's years, but there are numbers below it. Keep one block of "
                "years, all labelled alike: correct the label, in the file or with replace=, or "
                "remove the column."
            )


def check_neighbouring_table(
    layout: Layout,
    rows: Grid,
    time: int,
    chosen: Iterable[int],
    by: Sequence[int],
    *,
    is_stated: bool,
) -> Iterator[str]:
    """Where tables stand side by side, refuse counts that belong to another column of years.

    A `time` that the caller stated is believed, unless both columns are named just as years. What
    is then still in doubt is yielded.
    """
    header, sample = layout.header, rows.select(slice(_SAMPLE_ROWS))
    dates = sample.column(time)
    axes, numeric = [], []
    for column in range(rows.reach):
        content = sample.column(column)
        if column == time or (column not in by and _holds_years(header.at(column), content, dates)):
            axes.append(column)
        elif column not in by and any(map(cells.is_number, content)):
            numeric.append(column)
    if len(axes) < 2 or not any(axes[0] < column < axes[-1] for column in numeric):
        return
    counts_follow = numeric[-1] > axes[-1] or numeric[0] > axes[0]
    owned: dict[int, int] = {}
    for column in sorted(set(chosen) - set(axes)):
        at = bisect(axes, column)
        owned.setdefault(axes[max(at - 1, 0) if counts_follow else min(at, len(axes) - 1)], column)
    own_years = each(rows.column(time), year_value, float)
    for axis, column in owned.items():
        # A winter's count may be dated in the next calendar year.
        slack = len({any(map(is_date, sample.column(at))) for at in (axis, time)}) - 1
        gaps = np.abs(each(rows.column(axis), year_value, float) - own_years)
        if not (gaps > slack).any():
            continue
        row, name = rows[int(np.argmax(gaps > slack))], header.at(axis)
        doubt = (
            f"{layout.where(row, column)} stands beside {row.at(axis)} in {name!r}, not "
            f"{row.at(time)}, so the tables seem to stand side by side. Read one at a time, as "
            f"with time={name!r}, columns={header.at(column)!r}. If {name!r} does not date "
            "those counts, rename it with replace=."
        )
        subject = _subject(name)
        if not (is_stated and (subject or _subject(header.at(time)))):
            raise CensusError(doubt)
        # A fixed lag, as of weather_year, pairs the rows on purpose; elk_year before elk may not.
        if np.ptp(gaps) != 0 or not subject or subject & _subject(header.at(column)):
            yield f"{doubt} They were read under the years of {header.at(time)!r}, as time= says."


def _subject(name: str) -> set[str]:
    """The words of a name that say what it is of: ``weather`` in weather_year, none in Year B."""
    return {
        word for word in words_of(name) if len(word) > 2 and word.isalpha() and not naming(word)
    }


def _holds_years(name: str, content: list[str], dates: list[str]) -> bool:
    start = year_value(dates[0])
    if len(set(content) - {""}) < 2 or (
        "" not in content and 2 * len(set(content)) < len(set(dates))
    ):
        return False  # such as the year in which each site was first counted
    if naming(name) > Naming.STEP:
        return is_year_run([cell for cell in content if cell]) or (
            bool(re.search("year|yr|jahr|ann", name.casefold())) and are_ordered_years(content)
        )
    if not abs(year_value(content[0]) - start) < _CENTURY or start < FIRST_YEAR:
        return False
    steps = np.diff([year_value(cell) for cell in content if cell])
    return len(steps) > 2 and set(steps) in ({1}, {-1})
