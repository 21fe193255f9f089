"""What a harvest, census error and gaps add to the time of ThetaLogistic's fit and summary."""

import time

import pandas as pd

import lifehistory_ts as lh

SERIES, YEARS, REPS = 3, 40, 1000
HERD = lh.ThetaLogisticGenerator(theta=1, r1=0.3, K=500, env_variance=0.01, dem_variance=0.5)
OPTIONS = {
    "Plain": {},
    "`harvest=`": {"harvest": 10},
    "`obs_cv=`": {"obs_cv": 0.1},
    '`gaps="bridge"`, every second year': {"gaps": "bridge"},
}


def seconds(counts, options):
    counts = counts[::2] if "gaps" in options else counts
    start = time.process_time()
    model = lh.ThetaLogistic(counts, dem_variance=HERD.dem_variance, **options)
    model.fit(reps=REPS, rng=0, progress=False).summary()
    return time.process_time() - start


def tables(share, jobs):
    rows = []
    for i in range(max(int(SERIES * share), 1)):
        counts = HERD.simulate(YEARS, initial=100, harvest=10, obs_cv=0.1, rng=i)
        rows.append({label: seconds(counts, options) for label, options in OPTIONS.items()})
    times = pd.DataFrame(rows)
    ratios = times.div(times["Plain"], axis=0)
    table = {
        "Fit": times.columns,
        "Mean seconds": times.mean().round(1),
        "Times the plain fit": (times.sum() / times["Plain"].sum()).round(2),
        "At most": ratios.max().round(2),
    }
    caption = (
        f"Processor time of `fit` and `summary` with {REPS:,} replicates, on the same "
        f"{len(times)} series of {YEARS} years, each timed once."
    )
    yield caption, pd.DataFrame(table)
