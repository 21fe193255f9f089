"""How the time of MultiSiteAR grows with the sites, against StateSpaceAR on one of them."""

import resource
import time
from functools import partial

import numpy as np
import pandas as pd

import lifehistory_ts as lh


def counts(sites, observation="lognormal"):
    process = lh.MultiSiteGenerator(
        [0.8],
        K=np.full(sites, 10.0),
        sigma2=0.2**2,
        synchrony=0.5,
        observation=observation,
        obs_variance=0.14**2 * (observation == "lognormal"),
    )
    return process.simulate(30, rng=0)


def seconds(model, data, reps):
    start = time.process_time()
    model(data).fit(reps=reps, rng=0, progress=False).summary()
    return time.process_time() - start


def tables(share, jobs):
    reps, poisson = None if share == 1 else 39, {"observation": "poisson"}
    rows = {
        "`StateSpaceAR`, one site": (lh.StateSpaceAR, counts(10)["site1"]),
        "The same, Poisson": (partial(lh.StateSpaceAR, **poisson), counts(10, "poisson")["site1"]),
        "`MultiSiteAR`, 10 sites": (lh.MultiSiteAR, counts(10)),
        "10 sites, Poisson": (partial(lh.MultiSiteAR, **poisson), counts(10, "poisson")),
        "100 sites": (lh.MultiSiteAR, counts(100)),
    }
    times = [seconds(*job, reps) for job in rows.values()]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # in kB, on Linux
    caption = (
        "Processor time of the fit and summary of 30 years, with default options and replicates. "
        f"The whole run held at most {peak / 1e3:.0f} MB."
    )
    columns = {
        "Model": list(rows),
        "Seconds": np.round(times, 1),
        "Times the first": np.round(np.divide(times, times[0]), 1),
    }
    yield caption, pd.DataFrame(columns)
