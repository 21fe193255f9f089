"""The whole analysis of StageStructuredAR against one pass of a statsmodels loop."""

import tracemalloc
from functools import partial

import pandas as pd
from baseline_ar import COEFS, YEARS, statsmodels_pass
from harness import best_time

import lifehistory_ts as lh

PROCESS = lh.ARGenerator(COEFS, mean=1000, sigma2=80**2)
SERIES = 5


def fit(counts, reps, obs_cv):
    model = lh.StageStructuredAR(counts, maturity=3, adult_survival=0.96, obs_cv=obs_cv)
    return model.fit(reps=reps, rng=0, progress=False)


def analyse(counts, reps, obs_cv):
    res = fit(counts, reps, obs_cv)
    res.derived()
    res.test_density_dependence()


def measure(job, years=YEARS, reps=10_000, obs_cv=None):
    """The mean time over several series, and the peak memory in MB."""
    runs = [
        partial(job, PROCESS.simulate(years, obs_cv=obs_cv, rng=seed), reps, obs_cv)
        for seed in range(SERIES)
    ]
    seconds = sum(map(best_time, runs)) / SERIES
    tracemalloc.start()
    runs[0]()
    peak = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    return seconds, peak


def tables(share, jobs):
    loop = best_time(statsmodels_pass, repeats=1)
    base, plain_fit = measure(analyse), measure(fit)
    rows = [("One pass as a statsmodels loop", f"{1000 * loop:,.0f}", "", "")]

    def add(label, found, comparison):
        rows.append((label, f"{1000 * found[0]:,.0f}", comparison, f"{found[1]:.0f}"))

    add("Whole analysis", base, f"1/{loop / base[0]:.0f} of the loop")
    for label, options in {
        "10 times the years": {"years": 10 * YEARS},
        "10 times the replicates": {"reps": 100_000},
        "`obs_cv=0.08`": {"obs_cv": 0.08},
    }.items():
        found = measure(analyse, **options)
        add(f"Whole analysis, {label}", found, f"{found[0] / base[0]:.1f} times the analysis")
    add("`fit` alone", plain_fit, "")
    found = measure(fit, obs_cv=0.08)
    add("`fit` alone, `obs_cv=0.08`", found, f"{found[0] / plain_fit[0]:.1f} times `fit`")
    caption = (
        "The whole analysis is `fit`, `derived` and `test_density_dependence` for 69 years, "
        "maturity 3 and 10,000 replicates. The loop calls `arma_generate_sample` and `AutoReg` "
        f"10,000 times. Our times are the best of 3, averaged over {SERIES} series; memory is the "
        "peak that the job allocates. A CV of 0.08 equals the process noise."
    )
    yield caption, pd.DataFrame(rows, columns=["Job", "Milliseconds", "Comparison", "Peak MB"])
