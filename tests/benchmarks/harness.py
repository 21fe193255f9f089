"""Runs benchmark modules and writes their tables for the manual's validation pages.

A module named `<kind>_<topic>.py` offers `tables(share, jobs)`, which yields (caption, DataFrame).
`share` scales the number of simulated series, and `jobs` is the number of worker processes. Its
tables replace what stands between the comments `<!-- kind topic -->` and `<!-- end -->` there.
"""

import argparse
import importlib
import os
import platform
import sys
import time
import timeit
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

HERE = Path(__file__).parent
PAGES = sorted((HERE.parent.parent / "docs").glob("validation/*.md"))
PAGES.append(HERE.parent.parent / "docs" / "validation.md")


def over_series(function, count, jobs):
    """A DataFrame with the dictionary `function(i)` as row i."""
    return pd.DataFrame(Parallel(jobs)(delayed(function)(i) for i in range(count)))


def best_time(function, repeats=3):
    """The least processor time of several runs, in seconds: the least disturbed by other work."""
    return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=repeats))


def percent(values):
    return f"{100 * np.mean(values):.1f}"


def data_dir():
    """The folder of real censuses, or None."""
    folder = os.environ.get("LIFEHISTORY_TS_DATA")
    return Path(folder) if folder else None


def _markdown(frame):
    rows = [frame.columns, ["---"] * frame.shape[1], *frame.itertuples(index=False)]
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in rows)


def _hardware():
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = names[0] if names else platform.machine()
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "statsmodels"))
    return f"{processor}, {os.cpu_count()} cores; Python {platform.python_version()}, {packages}"


def write_section(pages, name, text):
    for page in pages:
        before, mark, rest = page.read_text(encoding="utf-8").partition(f"<!-- {name} -->\n")
        if mark:
            break
    else:
        raise SystemExit(f"A validation page needs the lines <!-- {name} --> and <!-- end -->.")
    after = rest[rest.index("<!-- end -->") :]
    page.write_text(f"{before}{mark}\n{text}\n{after}", encoding="utf-8")


def main(kind):
    topics = sorted(path.stem.removeprefix(f"{kind}_") for path in HERE.glob(f"{kind}_*.py"))
    parser = argparse.ArgumentParser(description=f"Measure {kind}.")
    parser.add_argument("topics", nargs="*", help=f"any of {', '.join(topics)}; by default all")
    parser.add_argument("--share", type=float, default=1.0, help="of the series, for a quick look")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--write", action="store_true", help="update the tables in the manual")
    options = parser.parse_args()
    if options.write and options.share != 1:
        parser.error("the manual takes only full runs")
    if unknown := set(options.topics) - set(topics):
        parser.error(f"unknown topics: {', '.join(unknown)}")
    sys.path.append(str(HERE.resolve().parent.parent))  # the modules import from tests.reference
    for topic in options.topics or topics:
        start, parts = time.perf_counter(), []
        module = importlib.import_module(f"{kind}_{topic}")
        for caption, frame in module.tables(options.share, options.jobs):
            parts.append(f"{caption}\n\n{_markdown(frame)}\n")
            print(parts[-1], flush=True)
        parts.append(f"Command: `python tests/benchmarks/{kind}.py {topic}` ({_hardware()}).\n")
        print(f"{topic}: {time.perf_counter() - start:.0f} s\n")
        if options.write:
            write_section(PAGES, f"{kind} {topic}", "\n".join(parts))
