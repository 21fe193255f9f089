"""Peak memory of jobs at the limits of size, against the estimates that refuse larger ones.

It needs Linux, and 4 GB.
"""

import io
import multiprocessing
import pickle
import time
import warnings
from bisect import bisect_left
from types import SimpleNamespace
from typing import NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from scipy.signal import lfilter
from speed_reader import peak_memory

import lifehistory_ts as lh
from lifehistory_ts.census import arguments
from lifehistory_ts.models.ar.model import cost as ar_cost
from lifehistory_ts.models.statespace.model import cost as state_space_cost
from lifehistory_ts.models.theta.model import cost as theta_cost
from lifehistory_ts.models.var.model import cost as var_cost

AR, VAR, THETA, HIDDEN = "StageStructuredAR", "AgeStructuredVAR", "ThetaLogistic", "StateSpaceAR"
STEPS = {
    "test": lambda res: res.test_density_dependence(),
    "summary": lambda res: res.summary(),
    "save": pickle.dumps,
    "forecast": lambda res: res.get_forecast(5).summary_frame(),
    "longest forecast": lambda res: res.get_forecast(2000).summary_frame(),
    "plots": lambda res: res.plot_diagnostics().savefig(io.BytesIO()),
}
ALL = ("summary", "save", "longest forecast", "plots")
MOST = {"years": arguments.MAX_LENGTH, "reps": arguments.MAX_REPS, "lags": 100}


class Job(NamedTuple):
    model: str
    years: int = 0
    reps: int = 0
    lags: int = 1
    classes: int = 1
    rough: bool = False  # with census error and a count of 0, which take the most memory

    def cost(self):
        counts = np.broadcast_to(float(not self.rough), (self.years, self.classes))
        census = SimpleNamespace(years=range(self.years), counts=counts, covariate_names=())
        if self.model == AR:
            return ar_cost(census, self.reps, order=self.lags, log=False, has_error=self.rough)
        if self.model == HIDDEN:
            return state_space_cost(census, self.reps, order=self.lags)
        return (var_cost if self.model == VAR else theta_cost)(census, self.reps)

    def is_refused(self):
        try:
            arguments.check_workload(self.years * self.classes, self.reps, lambda _: self.cost())
        except ValueError:
            return True
        return False

    def largest(self, field):
        sizes = range(1, MOST[field] + 1)
        most = bisect_left(sizes, True, key=lambda n: self._replace(**{field: n}).is_refused())
        return self._replace(**{field: most})

    def run(self, steps):
        noise = np.random.default_rng(0).normal(0, 0.1, (self.years, self.classes))
        counts = 500 * np.exp(lfilter([1], [1, -0.6], noise, axis=0))
        options = {"maturity": self.lags} if self.model in (AR, HIDDEN) else {}
        if self.model == THETA:
            options["dem_variance"] = 0.5
        if self.rough:
            counts[5], options["obs_cv"] = 0, 0.05
        model = getattr(lh, self.model)(counts.squeeze(), time=np.arange(self.years), **options)
        res = model.fit(reps=self.reps, rng=0, progress=False)
        for step in steps:
            STEPS[step](res)

    def __str__(self):
        parts = [f"`{self.model}`", f"{self.years:,} years", f"{self.reps:,} replicates"]
        parts += [f"{n} {what}" for what in ("lags", "classes") if (n := getattr(self, what)) > 1]
        return ", ".join(parts + ["`obs_cv` and a 0"] * self.rough)


# The job, what is raised to the limit, the steps after the fit, and the divisor of its size.
CORNERS = [
    (Job(AR, 50_000), "reps", ALL, 1),
    (Job(AR, 1_000_000), "lags", ALL, 1),
    (Job(AR, 250), "lags", ALL, 1),
    (Job(AR, reps=2000, rough=True), "years", ("test", "forecast"), 10),
    (Job(AR, 60, lags=10), "reps", ("summary", "save"), 40),
    (Job(VAR, 60, 200, classes=25), None, ALL, 1),
    (Job(VAR, 100_000, 39, classes=10), None, ("test", "forecast"), 1),
    (Job(VAR, 30, classes=8), "reps", ("summary", "save"), 25),
    (Job(THETA, reps=1000), "years", ("test",), 30),
    (Job(THETA, reps=39), "years", ("test", "forecast"), 40),
    (Job(THETA, 12), "reps", ("summary", "save"), 50),
    (Job(HIDDEN, 50), "reps", ("test",), 40),
    (Job(HIDDEN), "years", ("forecast",), 15),
    (Job(HIDDEN, 25, 39, lags=12), None, ("summary", "save", "forecast"), 1),
]


def stages():
    bird = lh.StageStructuredGenerator.from_life_history(maturity=2, adult_survival=0.7, D=1)
    bird.simulate(10_000, reps=10_000, burn=0, obs_cv=0.1, rng=0)


def cohorts():
    climate = lh.MarkovEnvironment(good_after_good=0.8, good_after_bad=0.8)
    lh.CohortLeslieGenerator(climate, classes=100).simulate(1, reps=250_000, burn=0, rng=0)


GENERATORS = {
    "`StageStructuredGenerator`, 10,000 years, 10,000 runs, `obs_cv`": stages,
    "`CohortLeslieGenerator`, 1 year, 250,000 runs, 100 classes": cohorts,
}


def measure_here(function, *given):
    warnings.simplefilter("ignore", lh.LifeHistoryWarning)
    mpl.use("agg")
    start = time.process_time()
    function(*given)
    return peak_memory(), time.process_time() - start


def measure(function, *given):
    """Peak GB and processor seconds, in a process of its own."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return np.array(pool.apply(measure_here, (function, *given)))


def row(job, field, steps, divisor, share):
    job = job.largest(field) if field else job
    if divisor == 1:
        (peak, seconds), how = measure(job.run, steps), "full size"
    else:
        whole = getattr(job, field)
        size = max(round(whole * share / divisor), 80)
        half, part = (measure(job._replace(**{field: n}).run, steps) for n in (size // 2, size))
        peak, seconds = part + (part - half) * (whole - size) / (size - size // 2)
        how = f"from 1/{2 * divisor} and 1/{divisor} of the {field.replace('reps', 'replicates')}"
    cost, named = job.cost(), "all" if steps == ALL else ", ".join(steps)
    memory = f"{peak:.1f}", f"{cost.gigabytes:.1f}"
    return str(job), named, how, *memory, f"{seconds:,.0f}", f"{cost.seconds:,.0f}"


def tables(share, jobs):
    rows = [row(*corner, share) for corner in CORNERS if share == 1 or corner[-1] > 1]
    for label, function in GENERATORS.items() if share == 1 else ():
        peak, seconds = measure(function)
        rows.append((label, "", "full size", f"{peak:.1f}", "", f"{seconds:.0f}", ""))
    caption = (
        "Jobs at or near the limits, without covariates, each run once. One that is not run at "
        "full size is extrapolated along a straight line from two smaller ones. The peak is that "
        'of the whole process. "All" is the summary, saving, a forecast of 2,000 years and '
        "`plot_diagnostics`. The library's estimates are for all of these, whichever were run. "
        "That of time leaves out work that cannot come near the limit, such as plots."
    )
    columns = ["Job", "After the fit", "Measured", "Peak GB", "Estimate"]
    yield caption, pd.DataFrame(rows, columns=[*columns, "Processor seconds", "Estimate"])
