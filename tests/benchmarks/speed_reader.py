"""`read_census` as files grow, and at each of its limits.

Each file at a limit is read in a new process, so that the peak of memory is its own.
That peak is measured on Linux only.
"""

import io
import json
import re
import subprocess
import sys
import tempfile
import time
import warnings
import zipfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
from openpyxl.utils import get_column_letter as letter

import lifehistory_ts as lh
from lifehistory_ts.census.reading import cells, headings, year_labels
from lifehistory_ts.census.reading.assembly import MAX_VALUES
from lifehistory_ts.census.reading.grid import MAX_COLUMNS
from lifehistory_ts.census.reading.source import MAX_BYTES
from lifehistory_ts.census.reading.workbook import MAX_CELLS, MAX_UNPACKED_BYTES

YEARS = range(1971, 2021)
ROUNDS = 2


def counts(*shape):
    return np.random.default_rng(0).lognormal(4.5, 1, shape).astype(int)


def line(*values):
    return ",".join(map(str, values)) + "\n"


def down(series):
    yield line("year", *(f"s{i}" for i in range(series)))
    yield from (line(y, *row.tolist()) for y, row in zip(YEARS, counts(50, series), strict=True))


def across(series, years=YEARS):
    yield line("site", *years)
    yield from (line(f"s{i}", *row.tolist()) for i, row in enumerate(counts(series, len(years))))


def long(series):
    yield "site,year,count\n"
    for site, row in enumerate(counts(series, len(YEARS))):
        yield "".join(f"{site},{year},{n}\n" for year, n in zip(YEARS, row.tolist(), strict=True))


def decimals(series):
    yield line("site", *YEARS)
    rng = np.random.default_rng(0)
    yield from (line(f"s{i}", *rng.uniform(0, 1000, 50).round(4).tolist()) for i in range(series))


def empty(series):
    yield line("site", *range(1521, 2021))
    yield from (f"s{i},7{',' * 498},999\n" for i in range(series))


def sparse(series):
    yield "site,year,count\n"
    yield from (f"{site},{1921 + (site + k) % 100},7\n" for site in range(series) for k in (0, 1))


def text_file(path, lines, size=MAX_BYTES):
    """As many of the lines as fit."""
    with path.open("w", newline="") as file:
        for text in lines:
            if (size := size - len(text)) < 0:
                break
            file.write(text)
    return path


def workbook_file(path, rows, size=MAX_UNPACKED_BYTES):
    """A workbook with as many of the rows as fit, written directly, which is far quicker."""
    openpyxl.Workbook().save(empty := io.BytesIO())
    name = "xl/worksheets/sheet1.xml"
    with zipfile.ZipFile(empty) as parts, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as book:
        size -= sum(part.file_size for part in parts.infolist())
        for part in set(parts.namelist()) - {name}:
            book.writestr(part, parts.read(part))
        start, end = re.split(rb"<sheetData ?/>|<sheetData></sheetData>", parts.read(name))
        with book.open(name, "w") as sheet:
            sheet.write(start + b"<sheetData>")
            for number, row in enumerate(rows, start=1):
                tags = (f'<c r="{letter(at)}{number}"><v>{v}</v></c>' for at, v in row)
                text = f'<row r="{number}">{"".join(tags)}</row>'.encode()
                if (size := size - len(text)) < 0:
                    break
                sheet.write(text)
            sheet.write(b"</sheetData>" + end)
    return path


def sheet_rows(series, columns):
    yield zip(columns, YEARS, strict=False)
    yield from (zip(columns, row.tolist(), strict=True) for row in counts(series, len(columns)))


def measure(path, **options):
    """Processor seconds, the shape of the result, and peak GB."""
    command = [sys.executable, __file__, str(path), json.dumps(options)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def read_here(path, options):
    warnings.simplefilter("ignore", lh.LifeHistoryWarning)  # a random count can be 999
    for function in (*vars(cells).values(), *vars(headings).values(), *vars(year_labels).values()):
        if hasattr(function, "cache_clear"):  # or a small file would gain from being read before
            function.cache_clear()
    start = time.process_time()
    shape = lh.read_census(path, **options).shape
    return time.process_time() - start, shape


def peak_memory():
    """In GB. `getrusage` will not do, since it counts the parent's peak too."""
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) * 1024 / 1e9


def scaling(path, share):
    shapes = [
        ("Years down: more columns", down, {}),
        ("Years across: more rows", across, {}),
        ("Long: more rows", long, {"by": "site"}),
    ]
    for name, lines, options in shapes:
        files = [
            text_file(path.with_name(str(series)), lines(max(round(series * share), 2)))
            for series in (500, 5_000, 50_000)
        ]
        # The least of short runs would catch the machine's quiet moments, which long runs cannot.
        runs = [[], [], []]
        for at in [0, 1] * 5 + ([2] + [0, 1] * 5) * ROUNDS:
            runs[at].append(read_here(files[at], options)[0])
        seconds = [np.mean(times) for times in runs]
        ratios = [f"{b / a:.1f}" for a, b in pairwise(seconds)]
        yield name, *(f"{value:.3f}" for value in seconds), ", ".join(ratios)


def limits(path, share):
    def part(count):
        return round(count * share)

    by_site, summed = {"by": "site"}, {"aggregate": "sum"}
    jobs = [
        ("Long table", text_file, long(part(80_000)), by_site),
        (
            "Years across, nearly all empty, with `aggregate`",
            text_file,
            empty(part(100_000)),
            summed,
        ),
        ("Years across, nearly every count different", text_file, decimals(part(120_000)), {}),
        ("Three years across", text_file, across(part(3_000_000), YEARS[:3]), {}),
        ("The most columns", text_file, down(part(MAX_COLUMNS) - 1), {}),
        (
            "The most values, with `aggregate`",
            text_file,
            sparse(part(MAX_VALUES // 100)),
            by_site | summed,
        ),
        ("The largest workbook", workbook_file, sheet_rows(part(150_000), range(1, 51)), {}),
        (
            "The most cells in a workbook, mostly empty",
            workbook_file,
            sheet_rows(part(MAX_CELLS // 1001) - 1, range(951, 1001)),
            {},
        ),
    ]
    for name, write, content, options in jobs:
        size = write(path, content).stat().st_size
        seconds, (years, series), peak = measure(path, **options)
        print(f"{name}: {seconds:.1f} s, {peak:.2f} GB", file=sys.stderr)
        yield name, f"{size / 1e6:.0f}", f"{series:,} × {years}", f"{seconds:.1f}", f"{peak:.2f}"


def tables(share, jobs):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "counts"
        caption = (
            f"Processor seconds that `read_census` takes for series of {len(YEARS)} years, the "
            "mean of alternating runs. The aim is at most 12 times the time for ten times the size."
        )
        names = ["Shape", "500 series", "5,000", "50,000", "Ratios"]
        yield caption, pd.DataFrame(scaling(path, share), columns=names)
        caption = (
            "Files at the reader's limits, each read once. The peak is that of the whole process, "
            "Python and the imports included. The aim is 4 GB for each, and 20 seconds and 1 GB "
            "for the long table."
        )
        names = ["File", "MB", "Series × years", "Processor seconds", "Peak GB"]
        yield caption, pd.DataFrame(limits(path, share), columns=names)


if __name__ == "__main__":
    print(json.dumps([*read_here(sys.argv[1], json.loads(sys.argv[2])), peak_memory()]))
