"""The size of the lag tests under their nulls, through the public interface."""

from functools import partial

import numpy as np
import pandas as pd
from harness import over_series, percent

import lifehistory_ts as lh

SERIES, REPS, SD, GAPS = 4000, 199, 0.2, 3
LENGTHS = (20, 50)
# Growth is a + b N / 100 plus noise, from N = 100.
WALKS = [
    ("No drift", 0, 0, False),
    ("Drift 0.05", 0.05, 0, False),
    ("Drift -0.05, gaps", -0.05, 0, True),
]
RICKERS = [
    ("r = 0 (a random walk)", 0, 0, False),
    ("r = 0.3", 0.3, -0.3, False),
    ("r = 1, gaps", 1, -1, True),
    ("r = 2.3 (a two-year cycle)", 2.3, -2.3, False),
]
DIRECT = {
    "Turchin": lh.turchin_test,
    "Dennis-Taper, Ricker": lh.dennis_taper_test,
    "Dennis-Taper, Gompertz": partial(lh.dennis_taper_test, model="gompertz"),
}
DELAYED = {"Turchin, lag 2": partial(lh.turchin_test, lag=2)}


def analyse(tests, length, case, key, i):
    _, a, b, gaps = case
    rng = np.random.default_rng([*key, i])
    counts = np.full(length, 100.0)
    for year, noise in enumerate(rng.normal(0, SD, length - 1)):
        counts[year + 1] = counts[year] * np.exp(a + b * counts[year] / 100 + noise)
    if gaps:
        counts[rng.choice(np.arange(1, length - 1), GAPS, replace=False)] = np.nan
    found = {name: test(counts, reps=REPS, rng=i) for name, test in tests.items()}
    first = next(iter(found.values()))
    return {
        **{name: each.pvalue <= 0.05 for name, each in found.items()},
        "Classical, two-sided": first.pvalue_classical <= 0.05,
        "Classical, one-sided": first.pvalue_classical <= 0.1 and first.statistic < 0,
    }


def size_table(tests, cases, count, jobs):
    rows = []
    for length in LENGTHS:
        for number, case in enumerate(cases):
            job = partial(analyse, tests, length, case, (len(tests), length, number))
            found = over_series(job, count, jobs)
            rows.append({"Years": length, "Null": case[0], **found.apply(percent)})
    return pd.DataFrame(rows)


def gompertz_table(count):
    process = lh.ARGenerator([0.5], mean=5, sigma2=1.2**2, log=True)
    tests = {
        f'`model="{model}"`': partial(lh.turchin_test, lag=2, model=model, reps=REPS)
        for model in ("ricker", "gompertz")
    }
    found = lh.detection_rate(process, tests, length=[20, 50, 100], reps=count, rng=0)
    table = found.pivot_table("rate", "length", "test", sort=False).map(percent)
    caption = (
        f"The delayed effect in {count:,} series of Gompertz growth with a direct effect alone "
        "(slope -0.5 on log counts, noise SD 1.2), for which the Ricker null has the wrong shape."
    )
    return caption, table.rename_axis("Years").reset_index()


def tables(share, jobs):
    count = int(SERIES * share)
    caption = (
        f"Percent of {count:,} random walks of log counts (SD {SD} a year) in which the 5% test "
        f"for a direct effect rejects, with {REPS} replicates a test. The standard error near 5% "
        f"is {100 * np.sqrt(0.05 * 0.95 / count):.2f} points. Gaps are {GAPS} random years. The "
        "classical columns refer Turchin's statistic to the t distribution."
    )
    yield caption, size_table(DIRECT, WALKS, count, jobs)
    caption = (
        f"The same for the delayed effect, in {count:,} series of Ricker growth with the growth "
        "rate r and a direct effect alone."
    )
    yield caption, size_table(DELAYED, RICKERS, count, jobs)
    yield gompertz_table(count // 4)
