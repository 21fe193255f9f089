"""These checks refuse a table in which something other than the chosen years could be the years.

They cover labels that were meant as years but cannot be read, and counts that were taken for a
header of years. Where years run across the header, `layout.year_labels` has the label of each year
by the position of its column. `naming(name)` says how plainly a name marks a year column; it is
false for a name that does not at all. In the patterns, ``[^\\W\\d]`` means a letter.

`year_of(label)` reads any whole number, season or date, and gives None for other text.
`year_value(label)` is the same year as a number, or NaN.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import Grid, GridRow
from lifehistory_ts.census.reading.headings import header_years
from lifehistory_ts.census.reading.layout import SEARCHED_ROWS, TableLayout
from lifehistory_ts.census.reading.names import is_identifier
from lifehistory_ts.census.reading.numbers import uncalculated_formula_error
from lifehistory_ts.census.reading.year_labels import (
    Naming,
    is_year_run,
    naming,
    year_of,
    year_value,
)
from lifehistory_ts.exceptions import CensusError

_DECADE = 10
_CENTURY = 100
# Two years without their century, perhaps after a word: "15/16", "'74-'75" or "Winter 15/16".
_SHORT_SEASON = re.compile(r"(?:[^\W\d]+ ?)?'?(?P<first>\d\d) ?[-/–_.] ?'?(?P<second>\d\d)")
# A number from 1500 to 2099 anywhere in a name, such as the 1993 of "1993 (prov)".
_YEAR_INSIDE = re.compile(r"(?<!\d)(?:1[5-9]|20)\d\d(?!\d)")
# A word that leaves a name such as "est. 1985" a year of counts. By contrast, the word in
# "Area2001" makes that column describe the site.
_QUALIFIER = re.compile(
    r"circa|about|approx|est(imated?)?|prov(isional)?|pre|post|before|after|counts?|census|pairs"
)
# A word of three letters or more, such as "area".
_WORD = re.compile(r"[^\W\d_]{3,}")
# What is left of a mistyped year: three digits in a row, as in "l993", or a digit first: "19g3".
_MISTYPED_YEAR = re.compile(r"\d{3}|^\d")


def refuse_unreadable_years(grids: Iterable[Grid]) -> None:
    """Name the cell at fault, if short seasons or formulas are why no years were found."""
    for grid in grids:
        rows = [row for _, row in grid.rows_where(~grid.is_comment[:SEARCHED_ROWS])]
        for row in rows:
            _refuse_short_seasons(row)
        for row in rows:
            for column, cell in enumerate(row.cells):
                if cells.is_formula(cell):
                    raise uncalculated_formula_error(cell, f"Row {row.number}, column {column + 1}")


def _refuse_short_seasons(row: GridRow) -> None:
    for column, cell in enumerate(row.cells):
        if _short_season(cell):
            raise CensusError(
                f"Row {row.number}, column {column + 1} holds {cell!r}, a season without its "
                "century. Write each season like 1974/75, in the file or with replace=."
            )


def _short_season(cell: str) -> tuple[int, ...]:
    """Return the two successive years of a label such as 15/16 or 99/00, or an empty tuple."""
    if cells.is_number(cell):
        return ()
    match = _SHORT_SEASON.fullmatch(cell)
    if match is None:
        return ()
    first = int(match["first"])
    second = int(match["second"])
    if (first + 1) % _CENTURY != second:
        return ()
    return first, second


def refuse_counts_as_years(layout: TableLayout, by: Sequence[str]) -> None:
    """Refuse a header of years that may really be a row of counts, under a header of its own.

    In "Diver,1890,1950,1987" the numbers could be counts that happen to rise. `by` holds the names
    that the caller gave for the columns that label the rows.
    """
    header = layout.header
    labels = list(layout.year_labels.values())

    # 1. A row of seasons such as 15/16 above is the real header, and is refused for lacking its
    # century. It is harmless if it agrees with the years, as 15/16 does over 2015 or 2016. Only the
    # first column is compared.
    for row in layout.rows_above:
        seasons = [_short_season(row.at(column)) for column in layout.year_labels]
        if all(seasons) and year_value(labels[0]) % _CENTURY not in seasons[0]:
            _refuse_short_seasons(row)

    # 2. Believe three or more regular years, and labels such as dates that no count looks like.
    # Years are regular if they have one step of at most a decade, as 1990, 1995, 2000 have, or are
    # a year run: dates, seasons, or numbers that mostly change by 1.
    steps = set(np.abs(np.diff([year_value(label) for label in labels])))
    are_regular = (len(steps) == 1 and max(steps) <= _DECADE) or is_year_run(labels)
    if are_regular and len(labels) > 2:
        return
    if not all(cells.is_number(label) for label in labels):
        return

    # 3. Believe a row whose other cells are empty, or have a name that belongs in a header: one
    # such as "site" or "ID", a word for year alone, or a name in `by`. `name_key` drops letter case
    # and spacing.
    other_names = [
        name
        for column, name in enumerate(header.cells)
        if name and column not in layout.year_labels
    ]
    if not other_names:
        return
    by_keys = {cells.name_key(name) for name in by}
    for name in other_names:
        if is_identifier(name) or naming(name) == Naming.WHOLLY or cells.name_key(name) in by_keys:
            return

    # 4. Otherwise a row above that has its own name for most of those columns could be the header.
    for row in layout.rows_above:
        names_above = {row.at(column) for column in layout.year_labels}
        if "" in names_above:
            continue  # a title, which leaves some of the columns empty
        if len(names_above) <= len(labels) / 2:
            continue  # the name of a group, repeated over its columns
        # If the row taken for the header holds a season such as 15/16, that is the fault to name.
        _refuse_short_seasons(header)
        # Regular years get here only if there are just two, such as 1990 and 1991. They pass.
        if not are_regular:
            raise CensusError(
                f"Row {header.number}, {other_names[0]!r}, could hold years or counts, since row "
                f"{row.number} fills the same columns. If they are years, pass "
                f"header_row={header.number}. If not, head the columns with years in full."
            )


def refuse_counts_beside_years(layout: TableLayout, rows: Grid, by_columns: Sequence[int]) -> None:
    """Refuse numbers under a name that was meant as a year, but is not one of the header's years.

    Such counts would otherwise be dropped in silence. `rows` are the rows of data, and `by_columns`
    are the positions of the columns that label them.
    """
    header = layout.header
    first_column = min(layout.year_labels)
    last_column = max(layout.year_labels)
    absent_years = _absent_years(layout.year_labels.values())
    # With the header's years blanked out, a second block of years in other words may show, such as
    # "Nests 1990", "Nests 1991" beside "Pairs 1990", "Pairs 1991". `header_years` gives its labels
    # by column, and is empty if there is none.
    other_cells = list(header.cells)
    for column in layout.year_labels:
        other_cells[column] = ""
    second_block = header_years(other_cells)

    # `used_width` reaches to the last column with any data, where the header may have only "".
    for column in range(rows.used_width):
        if column in layout.year_labels or column in by_columns:
            continue
        name = header.at(column)
        place = f"Row {header.number}, column {column + 1}"
        # A formula without a result, such as "=B1+1", may have been meant to give a year.
        if cells.is_formula(name):
            raise uncalculated_formula_error(name, place)
        is_next_to_years = column in (first_column - 1, last_column + 1)
        is_suspect = (
            first_column < column < last_column  # in the midst of the years
            or column in second_block
            or (column > last_column and not name)  # after the years, and without a heading
            or _is_meant_as_year(name, absent_years, is_next_to_years=is_next_to_years)
        )
        if is_suspect and any(map(cells.is_number, set(rows.column(column)))):
            raise CensusError(
                f"{place} holds {cells.shown(name)}, which is not one of the header's years, but "
                "there are numbers below it. Keep one block of years, all labelled alike: correct "
                "the label, in the file or with replace=, or remove the column."
            )


def _absent_years(labels: Iterable[str]) -> set[int]:
    """Return the years that a header lacks, from a step before its first to one after its last."""
    years = {int(year_value(label)) for label in labels}
    step = min(np.diff(sorted(years)), default=1)
    return set(range(min(years) - step, max(years) + step + 1)) - years


def _is_meant_as_year(name: str, absent_years: set[int], *, is_next_to_years: bool) -> bool:
    """Return whether a column's name, which was not read as a year, seems to be meant as one.

    `absent_years` would fill a gap in the header's years or extend them. `is_next_to_years` says
    whether the column comes just before or just after the columns of years.
    """
    words = _WORD.findall(name.casefold())
    year_inside = _YEAR_INSIDE.search(name)
    if year_inside is None:
        looks_mistyped = not words and bool(_MISTYPED_YEAR.search(name))
        return name.isdigit() or (is_next_to_years and looks_mistyped)

    if year_of(name) or int(year_inside[0]) in absent_years:
        return True
    # A name such as "Area2001" starts with a letter, and has a word about something else.
    words_only_qualify = all(_QUALIFIER.fullmatch(word) or naming(word) for word in words)
    describes_site = name[0].isalpha() and not words_only_qualify
    return not describes_site
