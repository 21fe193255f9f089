"""The bootstrap and the summary of AgeStructuredVAR against a statsmodels loop."""

import numpy as np
import pandas as pd
from cases_var import DEER, DEER_NOISE, Case, simulate
from harness import best_time
from statsmodels.tsa.api import VAR

import lifehistory_ts as lh

REPS, SERIES = 10_000, 3
CASE = Case("", DEER, DEER_NOISE, 21)


def statsmodels_loop(counts, reps):
    """The paper's bootstrap as a user would write it. Returns each replicate's roots."""
    fit, rng, roots = VAR(counts).fit(1), np.random.default_rng(0), []
    matrix, shocks = fit.coefs[0], fit.resid + fit.intercept
    for _ in range(reps):
        series = np.vstack([counts[0], shocks[rng.integers(len(shocks), size=len(shocks))]])
        for year in range(1, len(series)):
            series[year] += matrix @ series[year - 1]
        roots.append(np.linalg.eigvals(VAR(series).fit(1).coefs[0]))
    return np.array(roots)


def fit(counts, reps, **options):
    return lh.AgeStructuredVAR(counts).fit(reps=reps, rng=0, progress=False, **options)


JOBS = {
    "The same bootstrap": lambda *given: fit(*given, bias_correct=False).real_root_share,
    "`fit`, with bias correction": fit,
    "`fit` and `summary`, with the inversion": lambda *given: fit(*given).summary(),
}


def tables(share, jobs):
    reps = int(REPS * share)
    censuses = [simulate(CASE, np.random.default_rng(seed))[0] for seed in range(SERIES)]
    statsmodels_loop(censuses[0], 10)  # so that no import is timed
    loop = best_time(lambda: statsmodels_loop(censuses[0], reps), repeats=1)
    rows = [("The bootstrap as a statsmodels loop", f"{1000 * loop:,.0f}", "", "")]
    for label, job in JOBS.items():
        times = [best_time(lambda c=c, job=job: job(c, reps), repeats=2) for c in censuses]
        mean, slowest = np.mean(times), max(times)
        rows.append((label, f"{1000 * mean:,.0f}", f"{1000 * slowest:,.0f}", f"{loop / mean:.1f}"))
    caption = (
        f"`AgeStructuredVAR` for 5 classes, 21 years and {reps:,} replicates. The loop resamples "
        "residual vectors, refits statsmodels' `VAR` and takes the roots; the same bootstrap is "
        "`fit(bias_correct=False).real_root_share`. Times are the processor's, and ours the "
        f"best of 2, over {SERIES} series from the red deer matrix."
    )
    columns = ["Job", "Mean milliseconds", "Slowest series", "Times faster than the loop"]
    yield caption, pd.DataFrame(rows, columns=columns)
