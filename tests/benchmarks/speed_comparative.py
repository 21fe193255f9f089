"""The time and memory of `ComparativeAR`, up to its summary."""

import multiprocessing
import resource

import numpy as np
import pandas as pd
from cases_comparative import database, gpdd
from harness import best_time

import lifehistory_ts as lh

REPS = 2000


def simulated(size, summary):
    counts, traits = database(size, np.random.default_rng(0))

    def job():
        res = lh.ComparativeAR(counts, traits[["trait"]]).fit()
        return summary and res.summary()

    seconds = best_time(job, 1)
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def tables(share, jobs):
    counts, traits = gpdd(share / 2)

    def compare():
        options = {"endog": counts, "groups": "source_id"}
        lh.ComparativeAR.from_formula("~ taxon_class", traits, **options).fit().summary()

    def each():
        lh.fit_many(lh.StageStructuredAR, counts, maturity=1, reps=REPS, rng=0, progress=False)

    real = f"{counts.shape[1]:,}"
    rows = [
        (
            "Every second series of the GPDD, by class, with `groups`",
            real,
            f"{best_time(compare, 1):.1f}",
            "",
        ),
        (
            f"`fit_many(StageStructuredAR, reps={REPS})` on them",
            real,
            f"{best_time(each, 1):.1f}",
            "",
        ),
    ]
    for size, summary in ((400, True), (4000, True), (round(20_000 * share), False)):
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            seconds, gigabytes = fresh.apply(simulated, (size, summary))
        rows.append(
            (
                "Simulated, with one trait" + ("" if summary else ", to `fit()` only"),
                f"{size:,}",
                f"{seconds:.1f}",
                f"{gigabytes:.2f}",
            )
        )
    caption = "From the table of counts to `summary()`, timed once. Memory is the whole process's."
    yield caption, pd.DataFrame(rows, columns=["Job", "Series", "Processor seconds", "Peak GB"])
