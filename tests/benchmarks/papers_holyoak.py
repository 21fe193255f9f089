"""Figures 1 and 2 of Holyoak (1994): what pooling generations does to Turchin's tests."""

from functools import partial
from itertools import product

import pandas as pd

import lifehistory_ts as lh

SERIES, REPS, POOLS = 100, 199, (1, 2, 3, 4, 5, 10)
MODELS = {
    **{
        f"Host-parasitoid, k = {k}": [
            lh.HostParasitoidGenerator(k=k, growth_rate=rate) for rate in (1.5, 2, 2.5)
        ]
        for k in (0.2, 0.6)
    },
    "Delayed Ricker": [
        lh.DelayedRickerGenerator(r=r, crowding=crowding)
        for r, crowding in product((1.8, 2.4), (0.0005, 0.001, 0.003))
    ],
}


def classical(counts, lag):
    return lh.turchin_test(counts, lag=lag, reps=0).pvalue_classical


TESTS = {
    "Direct, classical": partial(classical, lag=1),
    "Delayed, classical": partial(classical, lag=2),
    "Direct, simulated": partial(lh.turchin_test, reps=REPS),
    "Delayed, simulated": partial(lh.turchin_test, lag=2, reps=REPS),
}


def tables(share, jobs):
    count, rows, untested = int(SERIES * share), [], 0
    options = {"length": 20, "pool": POOLS, "reps": count, "n_jobs": jobs}
    for model, processes in MODELS.items():
        found = pd.concat(
            lh.detection_rate(process, TESTS, rng=seed, **options)
            for seed, process in enumerate(processes)
        )
        untested += (count - found["tested"]).sum()
        rates = found.pivot_table("rate", "test", "pool", sort=False)
        for test, row in rates.iterrows():
            rows.append([model, test, *(f"{100 * rate:.0f}" for rate in row)])
    caption = (
        "Percent of 20-count series in which Turchin's tests reject at 5%, by the generations "
        f"pooled in a count. As in Holyoak (1994), there are {count} series for each combination "
        "of parameters: three for each host-parasitoid row and six for the Ricker rows, so that "
        f"standard errors reach {50 / (3 * count) ** 0.5:.0f} and {50 / (6 * count) ** 0.5:.0f} "
        f"points. Classical p-values are two-sided; simulated ones are one-sided, from {REPS} "
        f"replicates. Tests that could not be run: {untested}."
    )
    yield caption, pd.DataFrame(rows, columns=["Model", "Test", *map(str, POOLS)])
