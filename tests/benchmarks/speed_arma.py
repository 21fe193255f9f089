"""StageStructuredARMA against StateSpaceAR, and against the length of the series."""

import time

import pandas as pd

import lifehistory_ts as lh

REPS = 200


def seconds(model, counts, **options):
    start = time.process_time()
    model(counts, **options).fit(reps=REPS, rng=0).summary()
    return time.process_time() - start


def tables(share, jobs):
    rows = []
    for maturity, years in ((2, 40), (3, 40), (5, 40), (3, 400)):
        stated = {"maturity": maturity, "adult_survival": 0.8}
        process = lh.StageStructuredGenerator.from_life_history(D=1.5, **stated)
        counts = process.simulate(years, rng=0)
        ours = seconds(lh.StageStructuredARMA, counts, density_acts_on="fecundity", **stated)
        other = f"{seconds(lh.StateSpaceAR, counts, **stated):.1f}" if years == 40 else ""
        rows.append((maturity, years, f"{ours:.1f}", other))
    columns = ["Maturity", "Years", "`StageStructuredARMA`", "`StateSpaceAR`"]
    caption = f"Processor seconds from the counts to `summary()`, with {REPS} replicates."
    yield caption, pd.DataFrame(rows, columns=columns)
