"""The time and memory of `ComparativeAR`, up to its summary."""

import multiprocessing
import resource

import numpy as np
import pandas as pd
from comparative_runs import real
from harness import best_time

import lifehistory_ts as lh
from tests.reference.databases import SLOPE, Truth, database

REPS = 2000


def living_planet():
    counts, traits = real("Living Planet")

    def job():
        options = {"endog": counts, "groups": "source_id"}
        lh.ComparativeAR.from_formula("~ taxon_class", traits, **options).fit().summary()

    return counts.shape[1], job


def each_series():
    counts = real("Living Planet")[0]
    options = {"maturity": 1, "reps": REPS, "rng": 0, "progress": False}
    return counts.shape[1], lambda: lh.fit_many(lh.StageStructuredAR, counts, **options)


def simulated(size):
    counts, traits = database(size, np.random.default_rng(0), Truth(0.25, 0.6, SLOPE))
    return size, lambda: lh.ComparativeAR(counts, traits[["trait"]]).fit().summary()


def measure(prepare, *args):
    """Return the number of series, the processor seconds and the peak gigabytes of one job."""
    size, job = prepare(*args)
    seconds = best_time(job, 1)
    gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return f"{size:,}", f"{seconds:.1f}", f"{gigabytes:.2f}"


def tables(share, jobs):
    work = [
        ("The Living Planet file, by class, with `groups`", living_planet),
        (f"`fit_many(StageStructuredAR, reps={REPS})` on that file", each_series),
        ("Simulated, with one trait", simulated, 300),
        ("Simulated, with one trait", simulated, round(3000 * share)),
    ]
    rows = []
    for name, *job in work:
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            rows.append((name, *fresh.apply(measure, job)))
    caption = (
        "From the table of counts to `summary()` with every default, timed once. Memory is the "
        "whole process's."
    )
    yield caption, pd.DataFrame(rows, columns=["Job", "Series", "Processor seconds", "Peak GB"])
