"""How the time of MultiSiteAR grows with the sites and the years, and against the last release."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import lifehistory_ts as lh

RELEASE = "ab9ab00"


def counts(sites, years=30, observation="lognormal"):
    process = lh.MultiSiteGenerator(
        [0.8],
        K=np.full(sites, 10.0),
        sigma2=0.2**2,
        synchrony=0.5,
        observation=observation,
        obs_variance=0.14**2 * (observation == "lognormal"),
    )
    return process.simulate(years, rng=0)


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def summary_seconds(sites, reps=None):
    data = counts(sites)
    return seconds(lambda: lh.MultiSiteAR(data).fit(reps=reps, rng=0, progress=False).summary())


def released_seconds(sites, reps):
    """`summary_seconds` with the code of the release, which is taken from the repository."""
    here = Path(__file__).parent
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", RELEASE, "lifehistory_ts"]
        archive = subprocess.check_output(command, cwd=here.parents[1])
        subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
        code = f"import speed_sites; print(speed_sites.summary_seconds({sites}, {reps}))"
        paths = {**os.environ, "PYTHONPATH": os.pathsep.join([folder, str(here)])}
        return float(subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=paths))


def forecast_seconds(sites, years):
    """The first forecast, which draws the parameters, and then the one-year predictions."""
    if sites > 1:
        model = lh.MultiSiteAR(counts(sites, years))
    else:
        model = lh.StateSpaceAR(counts(2, years, "poisson")["site1"], observation="poisson")
    res = model.fit(reps=0, rng=0)
    return seconds(res.get_forecast), seconds(res.get_prediction)


def tables(share, jobs):
    reps = None if share == 1 else 39
    few, many = summary_seconds(10, reps), summary_seconds(100, reps)
    pairs = {
        "Fit and summary of 30 years: 10 sites, then 100": (few, many),
        f"The same for 100 sites: today, then release {RELEASE}": (
            many,
            released_seconds(100, reps),
        ),
    }
    for name, sites in [("2 sites", 2), ("one Poisson series", 1)]:
        times = np.transpose([forecast_seconds(sites, years) for years in (20, 200)])
        for job, pair in zip(["First forecast", "`get_prediction()`"], times, strict=True):
            pairs[f"{job} of {name}, with `reps=0`: 20 years, then 200"] = pair
    rows = [(job, f"{a:.2f}", f"{b:.2f}", f"{b / a:.1f}") for job, (a, b) in pairs.items()]
    caption = "Processor seconds, with default options and replicates unless stated."
    yield caption, pd.DataFrame(rows, columns=["Job", "First", "Second", "Ratio"])
