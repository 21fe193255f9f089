"""Finding the table in a grid: its header, and which way the years run."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.columns import each
from lifehistory_ts.census.reading.grid import SPACES, Grid, GridRow
from lifehistory_ts.census.reading.names import Names, listing
from lifehistory_ts.census.reading.year_labels import (
    Naming,
    are_ordered_years,
    header_years,
    is_year_run,
    naming,
    year_of,
    year_value,
)
from lifehistory_ts.exceptions import CensusError

_TOP_ROWS = 200  # where a header is looked for
_SAMPLE_ROWS = 60
SEARCHED_ROWS = _TOP_ROWS + _SAMPLE_ROWS
_UNIT_ROWS = 3
_UNIT = re.compile(r"[(\[].*|individuals|ind\.?|thousands|%|[cm]m|kg|°C", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    """What the caller said about the table."""

    time: str | None
    by: tuple[str, ...]
    columns: tuple[object, ...] | None
    header_row: int | None
    zero_fill: int | None  # the position in `by` of the column whose absent rows are zeros


@dataclass(frozen=True)
class Layout:
    header: GridRow
    body: Grid
    time: int | None = None  # the year column, when years run down
    years: dict[int, str] = field(default_factory=dict)  # the labels, when years run across
    above: Sequence[GridRow] = ()  # the rows over a header of years

    def where(self, row: GridRow, column: int) -> str:
        name = self.header.at(column)
        return f"Row {row.number}, column {repr(name) if name else column + 1}"

    def find(self, name: object, argument: str) -> int:
        return self._names.find(name, argument)

    @cached_property
    def _names(self) -> Names:
        return Names(self.header.cells)


def find_layout(grid: Grid, request: Request) -> Layout | None:
    """The table, or None if the grid shows no years."""
    tops = _header_candidates(grid, request)
    named = _named_header(grid, tops, request)
    near = [at for at in tops if named is None or at <= named + 1]
    across = next((at for at in near if _is_across(grid, at)), None)
    if across is not None and _years_run_across(grid, across, named, request):
        header = grid[across]
        if request.time is not None:
            Names(header.cells).find(request.time, "time")
        above = [grid[at] for at in tops if at < across and not grid.is_comment[at]]
        return Layout(header, _after(grid, across), years=header_years(header.cells), above=above)
    if named is not None:
        return _down(_aligned(grid, named), _after(grid, named), request)
    return _unnamed_down(grid, tops, request) or _numbered_columns(grid, request)


def layout_by_name_alone(grid: Grid, request: Request) -> Layout | None:
    """A last resort, which lets the error name a cell: a year column without readable years."""
    for at in _header_candidates(grid, request):
        row = grid[at]
        for column, name in enumerate(row.cells):
            if len(row.filled) > 1 and _naming(name, request) == Naming.WHOLLY:
                return Layout(row, _after(grid, at), column)
    return None


def _header_candidates(grid: Grid, request: Request) -> list[int]:
    if request.header_row is not None:
        return np.flatnonzero(grid.numbers == request.header_row).tolist()
    # Of a block of comments only the last can be a header, as numpy writes it.
    return np.flatnonzero(~(grid.is_comment[:-1] & grid.is_comment[1:]))[:_TOP_ROWS].tolist()


def _after(grid: Grid, at: int) -> Grid:
    return grid.select(slice(at + 1, None))


def _below(grid: Grid, at: int) -> list[GridRow]:
    positions = range(at + 1, min(at + 1 + _SAMPLE_ROWS, len(grid)))
    return [row for row in map(grid.__getitem__, positions) if not row.is_comment]


def _column(rows: Sequence[GridRow], column: int) -> list[str]:
    return [row.at(column) for row in rows if len(row.filled) > 1]


def _naming(name: str, request: Request) -> Naming:
    if request.time is None:
        return naming(name)
    return Naming.WHOLLY if cells.name_key(name) == cells.name_key(request.time) else Naming.NOT


def _aligned(grid: Grid, at: int) -> GridRow:
    """The header, with a blank name put first where R left its row numbers without one."""
    header, below = grid[at], _below(grid, at)
    numbered = all(row.at(0).isdigit() for row in below) and not is_year_run(_column(below, 0))
    longer = all(len(row.cells) == len(header.cells) + 1 and row.cells[-1] for row in below)
    if below and numbered and longer and naming(header.at(0)) != Naming.STEP:
        shifted = replace(header, cells=["", *header.cells])
        named = [column for column, name in enumerate(shifted.cells) if naming(name)]
        if any(is_year_run(_column(below, column)) for column in named):
            return shifted
    return header


def _named_columns(
    header: GridRow, below: Sequence[GridRow], request: Request
) -> dict[int, Naming]:
    """The columns whose name and content both suggest years."""
    namings: dict[int, Naming] = {}
    for column, name in enumerate(header.cells):
        if not (kind := _naming(name, request)):
            continue
        content = [cell for cell in _column(below, column) if cell]
        years = [year for cell in content if (year := year_of(cell))]
        if kind == Naming.PARTLY:  # "young of the year" may well be a count near 2000
            if is_year_run(content) or are_ordered_years(content):
                namings[column] = kind
        elif years and 2 * len(years) >= len(content) - _UNIT_ROWS:
            namings[column] = kind
    return namings


def _named_header(grid: Grid, tops: list[int], request: Request) -> int | None:
    """The row that names the year column. Titles and units may use the word "year" too."""
    wanted = {cells.name_key(name) for name in (*request.by, *(request.columns or ()))}
    ranks: dict[int, tuple[object, ...]] = {}
    first_data = len(grid)
    for at in tops:
        if at >= first_data:
            break
        if not any(_naming(name, request) for name in grid[at].cells):
            continue
        header, below = _aligned(grid, at), _below(grid, at)
        names = header.filled
        is_detail = len(names) == 2 and (year := year_of(names[1])) and year.is_calendar
        is_title = len(names) < 2 or (is_detail and request.header_row is None)
        if is_title or not (namings := _named_columns(header, below, request)):
            continue
        column = max(namings, key=namings.__getitem__)
        data = next(row for row in below if year_of(row.at(column)))
        first_data = min(first_data, int(np.searchsorted(grid.numbers, data.number)))
        fits = grid.separator != SPACES or len(header.cells) == len(data.cells)
        if header.is_comment and len(header.cells) != len(data.cells):
            continue
        keys = set(map(cells.name_key, names))
        is_units = len(keys) < len(names) or all(map(_UNIT.fullmatch, names[1:]))
        is_units |= cells.name_key(header.at(column)) == "yyyy"
        is_full = len(names) >= len(data.filled)
        ranks[at] = (fits, len(wanted & keys), not is_units, is_full, namings[column], at)
    best = sorted(ranks, key=ranks.__getitem__)[-2:]
    if len(best) == 2 and ranks[best[0]][:-1] == ranks[best[1]][:-1]:
        upper, lower = (grid[at] for at in best)
        pairs = zip(upper.cells, lower.cells, strict=False)
        aligned = any(_naming(a, request) and _naming(b, request) for a, b in pairs)
        if aligned and upper.cells != lower.cells and not upper.is_comment:
            raise CensusError(
                f"Rows {upper.number} and {lower.number} could each name the columns. Choose one "
                "with header_row=."
            )
    return max(ranks, key=ranks.__getitem__, default=None)


def _is_across(grid: Grid, at: int) -> bool:
    row = grid[at]
    years = header_years(row.cells)
    below = _below(grid, at)[: _UNIT_ROWS + 2] if years else []
    if row.is_comment and not any(len(other.cells) == len(row.cells) for other in below[:1]):
        return False
    if any(len(header_years(other.cells)) > len(years) + 1 for other in below[:1]):
        return False  # a title such as "First and last, 1990, 1991" above the real header
    if _are_worded(row, years):
        for other in below:
            plain = header_years(other.cells)
            is_header = plain == years or is_year_run(list(plain.values()))
            if len(plain) >= len(years) and is_header and not _are_worded(other, plain):
                return False  # a title that cites sources, or "Survey of 1990" over 1990
    return any(cells.resembles_number(other.at(column)) for other in below for column in years) or (
        len(years) > 2 and bool(below)
    )


def _are_worded(header: GridRow, years: dict[int, str]) -> bool:
    return any(header.at(column) != label for column, label in years.items())


def _years_run_across(grid: Grid, across: int, named: int | None, request: Request) -> bool:
    """Decide between years in a header and years in a column, when both may be there."""
    header, below = grid[across], _below(grid, across)
    years = header_years(header.cells)
    if named is not None and named != across:
        namings = _named_columns(grid[named], _below(grid, named), request)
        content = [_column(_below(grid, named), column) for column in namings]
        # "Year" may be the group name that stands over a header of years.
        return (
            named == across - 1
            and set(namings) <= set(years)
            and not any(map(is_year_run, content))
        )
    if any(is_year_run(_column([header, *below], column)) for column in years):
        return False  # a row of data whose counts happen to look like years
    namings = _named_columns(header, below, request)
    if namings and request.time is not None:
        return False
    if _are_worded(header, years) and Naming.WHOLLY in namings.values():
        # In site,year,count,Area2001,Area2002 the sites repeat, as they would not across.
        by = [Names(header.cells).find(name, "by") for name in request.by]
        if len({tuple(map(row.at, by)) for row in below}) < len(below):
            return False
    if request.by:
        return True
    runs = [
        column
        for column in range(len(header.cells))
        if column not in years and is_year_run(_column(below, column))
    ]
    if any(namings.get(column) == Naming.WHOLLY for column in runs):
        return False
    if year_columns := runs or list(namings):
        raise CensusError(
            f"The years could run across row {header.number}, or down the column "
            f"{header.at(year_columns[0])!r}. Name the year column in time=, or the column that "
            "labels the rows in by=."
        )
    return True


def _down(header: GridRow, body: Grid, request: Request) -> Layout:
    below = _below(body, -1)
    namings = _named_columns(header, below, request)
    by = {Names(header.cells).find(name, "by") for name in request.by}
    namings = {column: kind for column, kind in namings.items() if column not in by}
    runs = {column for column in namings if is_year_run(_column(below, column))}
    if runs:  # beside real years, "winter" is a count and "day" is the day of the month
        year_columns = [
            column
            for column in namings
            if column in runs
            or _is_year_word(header, column)
            or are_ordered_years(_column(below, column))
        ]
    else:
        year_columns = [column for column, kind in namings.items() if kind > Naming.STEP] or list(
            namings
        )
        if request.time is None:
            year_columns += [column for column in _run_columns(below) if column not in by]
    return Layout(header, body, _only_one(year_columns, header, body))


def _is_year_word(header: GridRow, column: int) -> bool:
    return cells.name_key(header.at(column)) == "year"


def _run_columns(rows: Sequence[GridRow]) -> list[int]:
    width = max((len(row.cells) for row in rows), default=0)
    return [column for column in range(width) if is_year_run(_column(rows, column))]


def _only_one(year_columns: list[int], header: GridRow, body: Grid) -> int:
    """The year column. Several will do if they agree, as a year and a date may."""
    if not year_columns:
        raise CensusError(
            "No column but the one in by= holds years. Name the year column in time=."
        )
    if len(year_columns) == 1:
        return year_columns[0]
    agreed, readable = np.full(len(body), np.nan), {}
    for column in year_columns:
        years = each(body.column(column), year_value, float)
        for _, row in body.marked((np.abs(years - agreed) > 0) & ~body.is_comment):
            names = listing([header.at(column) or column + 1 for column in year_columns])
            alike = len({cells.name_key(header.at(column)) for column in year_columns}) == 1
            raise CensusError(
                f"Each of the columns {names} could hold the years, and they differ in row "
                f"{row.number}. "
                + (
                    "Keep one table in a file."
                    if alike
                    else "Name the right one in time=. If tables stand side by side, read one at "
                    "a time, with its counts in columns=."
                )
            )
        agreed, readable[column] = np.fmax(agreed, years), np.isfinite(years).sum()
    return max(year_columns, key=readable.__getitem__)


def _unnamed_down(grid: Grid, tops: list[int], request: Request) -> Layout | None:
    """A table whose year column shows only by its content."""
    for at in tops:
        row = grid[at]
        if request.header_row is not None:
            runs = _run_columns(_below(grid, at))
            return _with_header(row, _after(grid, at), runs, request) if runs else None
        starts = [c for c, cell in enumerate(row.cells) if (y := year_of(cell)) and y.is_calendar]
        if row.is_comment or len(row.filled) < 2 or not starts:
            continue
        sample = [row, *_below(grid, at)]
        goes_on = len(sample) > 1 and year_of(sample[1].at(starts[0]))
        if any(
            (goes_on or is_year_run(_column(sample[:3], c))) and is_year_run(_column(sample, c))
            for c in starts
        ):
            runs = _run_columns(sample)
            return _with_header(_header_above(grid, at, runs), _after(grid, at - 1), runs, request)
    return None


def _numbered_columns(grid: Grid, request: Request) -> Layout | None:
    """A table with neither header nor calendar years, whose steps the caller names by position."""
    if request.time is None or request.header_row is not None:
        return None
    for row in _below(grid, -1)[:1]:
        header = GridRow(0, [f"count{column + 1}" for column in range(len(row.cells))])
        for column, name in enumerate(header.cells):
            if _naming(name, request) and len(row.filled) > 1 and year_of(row.at(column)):
                return Layout(header, grid, column)
    return None


def _with_header(header: GridRow, body: Grid, runs: list[int], request: Request) -> Layout:
    if request.time is not None:
        runs = [Names(header.cells).find(request.time, "time")]
    by = {Names(header.cells).find(name, "by") for name in request.by}
    time = _only_one([column for column in runs if column not in by], header, body)
    if (year := year_of(header.at(time))) and year.is_calendar:
        raise CensusError(
            f"Row {header.number} holds the counts of {year.value}, not names. Correct header_row=."
        )
    return Layout(header, body, time)


def _header_above(grid: Grid, first: int, runs: list[int]) -> GridRow:
    data = [grid[first], *_below(grid, first)]
    width = Counter(len(row.cells) for row in data).most_common(1)[0][0]
    above = [row for _, row in grid.marked(~grid.is_comment[:first])]
    if (
        above
        and len(above[-1].cells) > 1
        and grid.separator == SPACES
        and len(above[-1].cells) == width - 1
        and runs == [0]
    ):
        return replace(above[-1], cells=["", *above[-1].cells])  # R's row names
    if above and (len(above[-1].filled) > 1 or not above[-1].at(runs[0])):
        header = above[-1]
        if header.at(runs[0]) and any(map(cells.is_number, header.cells)):
            raise CensusError(
                f"Row {header.number} holds numbers, but {header.at(runs[0])!r} is not a year. "
                f"Correct it, or pass header_row={header.number} if that row names the columns."
            )
        return header
    if above:
        raise CensusError(
            f"Row {above[-1].number}, {above[-1].filled[0]!r}, is not a name for each column below "
            "it. Add a header that is separated as the counts are, or leave the titles out with "
            f"skip_rows={[row.number for row in above]}."
        )
    used = [c for c in range(width) if c != runs[0] and any(row.at(c) for row in data)]
    names = {c: f"count{i + 1}" if len(used) > 1 else "count" for i, c in enumerate(used)}
    return GridRow(0, [{runs[0]: "year", **names}.get(column, "") for column in range(width)])
