"""Finding the table in a grid: its header, and which way the years run."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from lifehistory_ts.census.reading import cells
from lifehistory_ts.census.reading.grid import SPACES, Grid, Row
from lifehistory_ts.census.reading.year_labels import (
    Naming,
    header_years,
    is_year_run,
    naming,
    year_of,
)
from lifehistory_ts.exceptions import CensusError

_TOP_ROWS = 200  # where a header is looked for
_SAMPLE_ROWS = 60
_UNIT_ROWS = 3
_UNIT = re.compile(r"[(\[].*|individuals|ind\.?|thousands|%|[cm]m|kg|°C", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    """What the caller said about the table."""

    time: str | None
    by: tuple[str, ...]
    columns: tuple[object, ...] | None
    header_row: int | None


@dataclass(frozen=True)
class Layout:
    header: Row
    body: list[Row]
    separator: str | None
    time: int | None = None  # the year column, when years run down
    years: dict[int, str] = field(default_factory=dict)  # the labels, when years run across

    def where(self, row: Row, column: int) -> str:
        name = self.header.at(column)
        return f"Row {row.number}, column {repr(name) if name else column + 1}"

    def find(self, name: object, argument: str) -> int:
        return find_name(self.header.cells, name, argument, "column")


def find_name(names: Sequence[str], name: object, argument: str, noun: str) -> int:
    """The position of a name, whatever its letter case and spacing."""
    exact, key = cells.from_value(name), cells.name_key(name)
    found = [at for at, own in enumerate(names) if own == exact] or [
        at for at, own in enumerate(names) if cells.name_key(own) == key
    ]
    if len(found) > 1:
        raise CensusError(f"{argument}={name!r} fits {len(found)} {noun}s. Rename all but one.")
    if not found:
        raise CensusError(f"{argument}={name!r} names no {noun}. Choose from {listing(names)}.")
    return found[0]


def listing(names: Sequence[object], most: int = 12) -> str:
    shown = [repr(name) for name in names if name != ""]
    more = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def find_layout(grid: Grid, request: Request) -> Layout | None:
    """The table, or None if the grid shows no years."""
    tops = _header_candidates(grid, request)
    named = _named_header(grid, tops, request)
    across = next((at for at in tops if _is_across(grid, at)), None)
    if across is not None and _years_run_across(grid, across, named, request):
        header = grid.rows[across]
        if request.time is not None:
            find_name(header.cells, request.time, "time", "column")
        years = header_years(header.cells)
        return Layout(header, grid.rows[across + 1 :], grid.separator, years=years)
    if named is not None:
        return _down(grid, _aligned(grid, named), grid.rows[named + 1 :], request)
    return _unnamed_down(grid, tops, request)


def layout_by_name_alone(grid: Grid, request: Request) -> Layout | None:
    """A last resort, which lets the error name a cell: a year column without readable years."""
    for at in _header_candidates(grid, request):
        row = grid.rows[at]
        for column, name in enumerate(row.cells):
            if len(row.filled) > 1 and _naming(name, request) == Naming.WHOLLY:
                return Layout(row, grid.rows[at + 1 :], grid.separator, column)
    return None


def _header_candidates(grid: Grid, request: Request) -> list[int]:
    rows = grid.rows
    if request.header_row is not None:
        return [at for at, row in enumerate(rows) if row.number == request.header_row]
    # Of a block of comments only the last can be a header, as numpy writes it.
    last = len(rows) - 1
    kept = (at for at in range(last) if not (rows[at].is_comment and rows[at + 1].is_comment))
    return [at for at, _ in zip(kept, range(_TOP_ROWS), strict=False)]


def _below(grid: Grid, at: int) -> list[Row]:
    return [row for row in grid.rows[at + 1 : at + 1 + _SAMPLE_ROWS] if not row.is_comment]


def _column(rows: Sequence[Row], column: int) -> list[str]:
    return [row.at(column) for row in rows if len(row.filled) > 1]


def _naming(name: str, request: Request) -> Naming:
    if request.time is None:
        return naming(name)
    return Naming.WHOLLY if cells.name_key(name) == cells.name_key(request.time) else Naming.NOT


def _aligned(grid: Grid, at: int) -> Row:
    """The header, with a blank name put first where R left its row numbers without one."""
    header, below = grid.rows[at], _below(grid, at)
    numbered = all(row.at(0).isdigit() for row in below) and not is_year_run(_column(below, 0))
    longer = all(len(row.cells) == len(header.cells) + 1 and row.cells[-1] for row in below)
    if below and numbered and longer and naming(header.at(0)) != Naming.STEP:
        shifted = header._replace(cells=["", *header.cells])
        named = [column for column, name in enumerate(shifted.cells) if naming(name)]
        if any(is_year_run(_column(below, column)) for column in named):
            return shifted
    return header


def _named_columns(header: Row, below: Sequence[Row], request: Request) -> dict[int, Naming]:
    """The columns whose name and content both suggest years."""
    found: dict[int, Naming] = {}
    for column, name in enumerate(header.cells):
        if not (kind := _naming(name, request)):
            continue
        content = [cell for cell in _column(below, column) if cell]
        years = [year for cell in content if (year := year_of(cell))]
        if kind == Naming.PARTLY:  # "young of the year" may well be a count near 2000
            if is_year_run(content) or _are_ordered_years(content):
                found[column] = kind
        elif years and 2 * len(years) >= len(content) - _UNIT_ROWS:
            found[column] = kind
    return found


def _are_ordered_years(content: Sequence[str]) -> bool:
    filled = [cell for cell in content if cell]
    values = [year.value for cell in filled if (year := year_of(cell)) and year.is_calendar]
    in_order = len(values) > 1 and sorted(values) in (values, values[::-1])
    return in_order and 2 * len(values) > len(filled)


def _named_header(grid: Grid, tops: list[int], request: Request) -> int | None:
    """The row that names the year column. Titles and units may use the word "year" too."""
    wanted = {cells.name_key(name) for name in (*request.by, *(request.columns or ()))}
    ranks: dict[int, tuple[object, ...]] = {}
    first_data = len(grid.rows)
    for at in tops:
        if at >= first_data:
            break
        if not any(_naming(name, request) for name in grid.rows[at].cells):
            continue
        header, below = _aligned(grid, at), _below(grid, at)
        names = header.filled
        is_detail = len(names) == 2 and (year := year_of(names[1])) and year.is_calendar
        is_title = len(names) < 2 or (is_detail and request.header_row is None)
        if is_title or not (found := _named_columns(header, below, request)):
            continue
        column = max(found, key=found.__getitem__)
        data = next(row for row in below if year_of(row.at(column)))
        first_data = min(first_data, grid.rows.index(data, at))
        fits = grid.separator != SPACES or len(header.cells) == len(data.cells)
        if header.is_comment and len(header.cells) != len(data.cells):
            continue
        keys = set(map(cells.name_key, names))
        is_units = len(keys) < len(names) or all(map(_UNIT.fullmatch, names[1:]))
        is_units |= cells.name_key(header.at(column)) == "yyyy"
        is_full = len(names) >= len(data.filled)
        ranks[at] = (fits, len(wanted & keys), not is_units, is_full, found[column], at)
    best = sorted(ranks, key=ranks.__getitem__)[-2:]
    if len(best) == 2 and ranks[best[0]][:-1] == ranks[best[1]][:-1]:
        upper, lower = (grid.rows[at] for at in best)
        pairs = zip(upper.cells, lower.cells, strict=False)
        aligned = any(_naming(a, request) and _naming(b, request) for a, b in pairs)
        if aligned and upper.cells != lower.cells and not upper.is_comment:
            raise CensusError(
                f"Rows {upper.number} and {lower.number} could each name the columns. Choose one "
                "with header_row=."
            )
    return max(ranks, key=ranks.__getitem__, default=None)


def _is_across(grid: Grid, at: int) -> bool:
    row = grid.rows[at]
    years = header_years(row.cells)
    below = _below(grid, at)[: _UNIT_ROWS + 2] if years else []
    if row.is_comment and not any(len(other.cells) == len(row.cells) for other in below[:1]):
        return False
    if any(len(header_years(other.cells)) > len(years) + 1 for other in below[:1]):
        return False  # a title such as "First and last, 1990, 1991" above the real header
    return any(cells.resembles_number(other.at(column)) for other in below for column in years) or (
        len(years) > 2 and bool(below)
    )


def _years_run_across(grid: Grid, across: int, named: int | None, request: Request) -> bool:
    """Decide between years in a header and years in a column, when both may be there."""
    header, below = grid.rows[across], _below(grid, across)
    years = header_years(header.cells)
    if named is not None and named != across:
        found = _named_columns(grid.rows[named], _below(grid, named), request)
        content = [_column(_below(grid, named), column) for column in found]
        # "Year" may be the group name that stands over a header of years.
        return (
            named == across - 1 and set(found) <= set(years) and not any(map(is_year_run, content))
        )
    if any(is_year_run(_column([header, *below], column)) for column in years):
        return False  # a row of data whose counts happen to look like years
    found = _named_columns(header, below, request)
    if found and request.time is not None:
        return False
    if request.by:
        return True
    runs = [
        column
        for column in range(len(header.cells))
        if column not in years and is_year_run(_column(below, column))
    ]
    if any(found.get(column) == Naming.WHOLLY for column in runs):
        return False
    if rivals := runs or list(found):
        raise CensusError(
            f"The years could run across row {header.number}, or down the column "
            f"{header.at(rivals[0])!r}. Name the year column in time=, or the column that labels "
            "the rows in by=."
        )
    return True


def _down(grid: Grid, header: Row, body: list[Row], request: Request) -> Layout:
    below = [row for row in body[:_SAMPLE_ROWS] if not row.is_comment]
    found = _named_columns(header, below, request)
    by = {find_name(header.cells, name, "by", "column") for name in request.by}
    found = {column: kind for column, kind in found.items() if column not in by}
    runs = [column for column in found if is_year_run(_column(below, column))]
    if runs:  # beside real years, "winter" is a count and "day" is the day of the month
        rivals = [
            column
            for column in found
            if column in runs
            or _is_year_word(header, column)
            or _are_ordered_years(_column(below, column))
        ]
    else:
        rivals = [column for column, kind in found.items() if kind > Naming.STEP] or list(found)
        if request.time is None:
            rivals += [column for column in _run_columns(below) if column not in by]
    return Layout(header, body, grid.separator, _only_one(rivals, header, body))


def _is_year_word(header: Row, column: int) -> bool:
    return cells.name_key(header.at(column)) == "year"


def _run_columns(rows: Sequence[Row]) -> list[int]:
    width = max((len(row.cells) for row in rows), default=0)
    return [column for column in range(width) if is_year_run(_column(rows, column))]


def _only_one(rivals: list[int], header: Row, body: list[Row]) -> int:
    """The year column. Several will do if they agree, as a year and a date may."""
    if not rivals:
        raise CensusError(
            "No column but the one in by= holds years. Name the year column in time=."
        )
    for row in body if len(rivals) > 1 else ():
        years = {year.value for column in rivals if (year := year_of(row.at(column)))}
        if len(years) > 1 and not row.is_comment:
            names = listing([header.at(column) or column + 1 for column in rivals])
            alike = len({cells.name_key(header.at(column)) for column in rivals}) == 1
            raise CensusError(
                f"Each of the columns {names} could hold the years, and they differ in row "
                f"{row.number}. "
                + ("Keep one table in a file." if alike else "Name the right one in time=.")
            )
    return max(rivals, key=lambda column: sum(bool(year_of(row.at(column))) for row in body))


def _unnamed_down(grid: Grid, tops: list[int], request: Request) -> Layout | None:
    """A table whose year column shows only by its content."""
    for at in tops:
        row = grid.rows[at]
        if request.header_row is not None:
            runs = _run_columns(_below(grid, at))
            return _with_header(grid, row, grid.rows[at + 1 :], runs, request) if runs else None
        starts = [c for c, cell in enumerate(row.cells) if (y := year_of(cell)) and y.is_calendar]
        if row.is_comment or len(row.filled) < 2 or not starts:
            continue
        sample = [row, *_below(grid, at)]
        runs = _run_columns(sample)
        if any(
            column in runs and is_year_run(_column(sample[:3], column)) for column in starts
        ) or (set(starts) & set(runs) and len(sample) > 1 and year_of(sample[1].at(starts[0]))):
            header = _header_above(grid, at, runs)
            return _with_header(grid, header, grid.rows[at:], runs, request)
    return None


def _with_header(
    grid: Grid, header: Row, body: list[Row], runs: list[int], request: Request
) -> Layout:
    if request.time is not None:
        runs = [find_name(header.cells, request.time, "time", "column")]
    by = {find_name(header.cells, name, "by", "column") for name in request.by}
    time = _only_one([column for column in runs if column not in by], header, body)
    if (year := year_of(header.at(time))) and year.is_calendar:
        raise CensusError(
            f"Row {header.number} holds the counts of {year.value}, not names. Correct header_row=."
        )
    return Layout(header, body, grid.separator, time)


def _header_above(grid: Grid, first: int, runs: list[int]) -> Row:
    data = [grid.rows[first], *_below(grid, first)]
    width = Counter(len(row.cells) for row in data).most_common(1)[0][0]
    above = [row for row in grid.rows[:first] if not row.is_comment]
    if (
        above
        and len(above[-1].cells) > 1
        and grid.separator == SPACES
        and len(above[-1].cells) == width - 1
        and runs == [0]
    ):
        return above[-1]._replace(cells=["", *above[-1].cells])  # R's row names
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
    return Row(0, [{runs[0]: "year", **names}.get(column, "") for column in range(width)])
