"""The time and memory of `ComparativeAR`, up to its summary."""

import multiprocessing
import resource

import numpy as np
import pandas as pd
from cases_comparative import database, gpdd
from harness import best_time

import lifehistory_ts as lh

REPS = 2000


def simulated(size):
    counts, traits = database(size, np.random.default_rng(0))
    seconds = best_time(lambda: lh.ComparativeAR(counts, traits[["trait"]]).fit().summary(), 1)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def tables(share, jobs):
    counts, traits = gpdd(share)

    def compare():
        options = {"endog": counts, "groups": "source_id"}
        lh.ComparativeAR.from_formula("~ taxon_class", traits, **options).fit().summary()

    def each():
        lh.fit_many(lh.StageStructuredAR, counts, maturity=1, reps=REPS, rng=0, progress=False)

    real = f"{counts.shape[1]:,}"
    rows = [
        ("The GPDD by class, with `groups`", real, f"{best_time(compare, 1):.1f}", ""),
        (
            f"`fit_many(StageStructuredAR, reps={REPS})` on them",
            real,
            f"{best_time(each, 1):.1f}",
            "",
        ),
    ]
    for size in (round(2000 * share), round(20_000 * share)):
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            seconds, gigabytes = fresh.apply(simulated, (size,))
        rows.append(
            ("Simulated, with one trait", f"{size:,}", f"{seconds:.1f}", f"{gigabytes:.2f}")
        )
    caption = "From the table of counts to `summary()`, timed once. Memory is the whole process's."
    yield caption, pd.DataFrame(rows, columns=["Job", "Series", "Processor seconds", "Peak GB"])
