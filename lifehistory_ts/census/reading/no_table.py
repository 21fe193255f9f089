"""These functions say why a file in which no table of years was found cannot be read.

They look at `grids`, which are the top of a text file under each separator that was tried, or the
sheets of a workbook.
"""

from __future__ import annotations

from collections.abc import Sequence

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import SPACES, Grid, GridRow
from lifehistory_ts.census.reading.layout import TOP_ROWS, TableLayout, TableRequest
from lifehistory_ts.census.reading.names import listing
from lifehistory_ts.census.reading.other_year_columns import refuse_unreadable_years
from lifehistory_ts.census.reading.year_labels import Naming, year_of
from lifehistory_ts.exceptions import CensusError

# The keys of terms that mark a Darwin Core table of occurrences.
_OCCURRENCE_TERMS = {
    "occurrenceid",
    "occurrencestatus",
    "basisofrecord",
    "scientificname",
    "organismquantity",
    "individualcount",
}
# The keys of Darwin Core's dates that are not those of the count.
_PAPERWORK_DATES = {"dateidentified", "modified", "georeferenceddate", "measurementdetermineddate"}
# The keys of the columns that link such a table to its events, the plainest first.
_EVENT_LINKS = ("eventid", "coreid", "id")


def no_table_error(grids: Sequence[Grid], request: TableRequest, advice: str) -> CensusError:
    """Return the error that says best what the file lacks. A general one ends with `advice`.

    `request` holds the caller's arguments, of which `time` is the name of the year column, or None.
    The error is returned for the caller to raise, but for the one case below.
    """
    # This raises its own error if seasons such as 15/16, or formulas without results, are why no
    # years were found.
    if request.time is None:
        refuse_unreadable_years(grids)
    for grid in grids:
        # Try each of the top rows that is not a comment as the header. Each `_describe` function
        # gives "" unless the row is its case.
        # `rows_where` yields the position and the row wherever its mask is True. The mask covers
        # only the first `TOP_ROWS` rows, which are those in which a header is sought.
        rows = [row for _, row in grid.rows_where(~grid.is_comment[:TOP_ROWS])]
        for position, row in enumerate(rows):
            below = rows[position + 1 :]
            # The last of these rows is the last of the file, unless the grid goes on past the top
            # rows.
            has_rows_below = bool(below) or len(grid) > TOP_ROWS
            if has_rows_below:
                message = _describe_occurrences(row) or _describe_lone_years(row, below, request)
            else:
                message = _describe_lone_header(row, grid, request)
            if message:
                return CensusError(message)

    if request.time is not None:
        problem = f"No table with a column {request.time!r} was found. Check time="
    else:
        problem = "No years were found, down a column or across a row. Name their column in time="
    return CensusError(
        f"{problem}, or give the row of column names in header_row=. Without such a row, the "
        f"columns are 'count1', 'count2' and so on. {advice}"
    )


def refuse_dates_of_paperwork(layout: TableLayout, request: TableRequest) -> None:
    """Refuse a table of occurrences whose only dates say when its records were named or edited."""
    if layout.year_column is None or request.time is not None:
        return
    if cells.name_key(layout.header.at(layout.year_column)) in _PAPERWORK_DATES:
        message = _describe_occurrences(layout.header)
        if message:
            raise CensusError(message)


def _describe_occurrences(row: GridRow) -> str:
    """Return the message for the header of Darwin Core occurrences without dates, or else ""."""
    name_of_key = {cells.name_key(name): name for name in row.filled}
    links = [name_of_key[key] for key in _EVENT_LINKS if key in name_of_key]
    has_dates = "eventdate" in name_of_key or "year" in name_of_key
    if has_dates or not links or _OCCURRENCE_TERMS.isdisjoint(name_of_key):
        return ""
    event_link = "eventID" if cells.name_key(links[0]) == "eventid" else "id"
    return (
        "This is a Darwin Core table of occurrences, without the dates of the counts. Darwin Core "
        "keeps them in the event table, usually event.txt. Read both with pandas, join them with "
        f"occurrences.merge(events, left_on={links[0]!r}, right_on={event_link!r}), save that with "
        "to_csv, and read it with time='eventDate'."
    )


def _describe_lone_years(row: GridRow, below: Sequence[GridRow], request: TableRequest) -> str:
    """Return the message for a header over a column of years and nothing else, or else ""."""
    if len(row.filled) != 1 or request.naming(row.filled[0]) != Naming.WHOLLY or not below:
        return ""
    # `filled` is a row's cells that are not empty, and `year_of` is None for a cell with no year.
    if not all(len(other.filled) == 1 and year_of(other.filled[0]) for other in below):
        return ""
    return (
        f"The file has the years, in the column {row.filled[0]!r}, but no column of counts. Put "
        "the counts beside them."
    )


def _describe_lone_header(row: GridRow, grid: Grid, request: TableRequest) -> str:
    """Return the message for a file's last row if it is a header, or else ""."""
    if grid.separator == SPACES and len(grid) > 1:
        return ""  # spaces would make a header of any footnote with the word "year"
    names_years = any(request.naming(name) == Naming.WHOLLY for name in row.filled)
    has_years_across = len(grid) == 1 and sum(1 for name in row.filled if year_of(name)) > 2
    if not names_years and not has_years_across:
        return ""
    return (
        f"Row {row.number} names the columns {listing(row.filled)}, but no rows of counts follow "
        "it. Check that the whole table was saved."
    )
