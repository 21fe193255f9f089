"""`fit_many` on a database, against four passes of a statsmodels loop."""

import time
import tracemalloc
from functools import partial

import pandas as pd
from baseline_ar import statsmodels_pass
from harness import data_dir

import lifehistory_ts as lh

FEWEST_COUNTS = 20
REPS, MEMORY_REPS = 2000, 100


def fit(wide, n_jobs=1, reps=REPS):
    return lh.fit_many(
        lh.StageStructuredAR, wide, maturity=1, reps=reps, rng=0, n_jobs=n_jobs, progress=False
    )


def timed(function):
    """The result, and the seconds on the clock and on this process's processor."""
    clock, processor = time.perf_counter(), time.process_time()
    return function(), time.perf_counter() - clock, time.process_time() - processor


def memory(wide):
    tracemalloc.start()
    table = fit(wide, reps=MEMORY_REPS)
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    size = table.memory_usage(deep=True).sum() / 1e6
    return f"{len(table):,}", f"{peak:.1f}", f"{size:.1f}", f"{peak - size:.1f}"


def tables(share, jobs):
    if (folder := data_dir()) is None:
        raise SystemExit("Set LIFEHISTORY_TS_DATA to the folder of real censuses.")
    wide = lh.read_census(folder / "gpdd_annual_long.csv", by="series_id")
    wide = wide.loc[:, wide.count() >= FEWEST_COUNTS].iloc[:, :: round(1 / share)]

    _, loop, loop_processor = timed(statsmodels_pass)
    table, one, processor = timed(partial(fit, wide))
    start_up = timed(partial(fit, wide.iloc[:, :4], 2))[1]
    shared, two, _ = timed(partial(fit, wide, 2))
    pd.testing.assert_frame_equal(shared, table, check_exact=True)
    rows = [
        ("One pass as a statsmodels loop", f"{loop:.1f}", f"{loop_processor:.1f}", ""),
        ("`fit_many`, one worker", f"{one:.1f}", f"{processor:.1f}", f"{one / loop:.1f} passes"),
        ("`fit_many`, two running workers", f"{two:.1f}", "", f"{one / two:.2f} times as fast"),
        (
            "The same, with starting the workers",
            f"{two + start_up:.1f}",
            "",
            f"{one / (two + start_up):.2f} times as fast",
        ),
    ]
    caption = (
        f"`StageStructuredAR` at maturity 1 and {REPS:,} replicates, intervals and tests included, "
        f"on the {len(table):,} annual series of the Global Population Dynamics Database that have "
        f"at least {FEWEST_COUNTS} counts ({(table['status'] == 'ok').sum():,} can be fitted). A "
        "pass of the loop simulates and refits 10,000 series. Each is timed once. One and two "
        "workers give identical tables."
    )
    yield caption, pd.DataFrame(rows, columns=["Job", "Seconds", "Processor seconds", "Comparison"])

    longest_first = wide[wide.count().sort_values(ascending=False).index]
    rows = [memory(longest_first.iloc[:, ::step]) for step in (16, 4, 1)]
    caption = (
        f"Peak memory that `fit_many` allocates, with one worker and {MEMORY_REPS} replicates. "
        "Each sample includes the longest series."
    )
    yield (
        caption,
        pd.DataFrame(rows, columns=["Series", "Peak MB", "The table, MB", "The rest, MB"]),
    )
