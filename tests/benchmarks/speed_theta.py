"""Refits and the whole summary of ThetaLogistic against a loop over scipy.optimize.minimize."""

import numpy as np
import pandas as pd
from harness import best_time

import lifehistory_ts as lh
from tests.reference.theta_logistic import point, scipy_fit

DEM_VARIANCE = 0.25


def tables(share, jobs):
    reps, counts = int(1000 * share), lh.datasets.load_simulated_colony()
    model = lh.ThetaLogistic(counts, dem_variance=DEM_VARIANCE)
    design = model._design
    batch = design.simulate(design.raw, reps, seed=0).batch
    logs = batch.offset + batch.pivot
    series = np.exp(np.vstack([logs, logs[-1] + batch.change[-1]])).T
    start, found = point(*model.fit(reps=0).params), {}

    def loop():
        found["scipy"] = np.array([scipy_fit(each, DEM_VARIANCE, start) for each in series])

    def refit():
        (fits,) = design.estimator.fit_replicates(batch, design.constraints)
        found["ours"] = -(fits.deviance + model.nobs * np.log(2 * np.pi)) / 2

    def analysis(read):
        def run():
            fresh = lh.ThetaLogistic(counts, dem_variance=DEM_VARIANCE)
            return read(fresh.fit(reps=reps, rng=0, progress=False))

        return run

    slow = best_time(loop, repeats=1)
    rows = [(f"{reps:,} refits by `scipy.optimize.minimize`", f"{1000 * slow:,.0f}", "")]
    for label, job in {
        "The same refits, ours": refit,
        "`fit`": analysis(lambda res: res),
        "`fit`, `derived`, the test and `notes`": analysis(lambda res: (res.derived(), res.notes)),
        "`fit` and `summary`": analysis(lambda res: res.summary()),
    }.items():
        seconds = best_time(job)
        rows.append((label, f"{1000 * seconds:,.0f}", f"{slow / seconds:.1f}"))
    gain = found["ours"] - found["scipy"]
    caption = (
        f"{len(counts)} years with demographic variance, and {reps:,} replicates. The loop runs "
        "L-BFGS-B once a series, from the true parameters; it is timed once, and our jobs are the "
        "best of 3. Our log-likelihood is higher than the loop's by more than 0.001 in "
        f"{np.sum(gain > 1e-3)} refits, and lower by that much in {np.sum(gain < -1e-3)}."
    )
    yield (
        caption,
        pd.DataFrame(rows, columns=["Job", "Processor milliseconds", "Times faster than the loop"]),
    )
