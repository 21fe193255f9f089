"""Size and power with an error that is pooled over repeated visits."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import over_series, percent

import lifehistory_ts as lh

YEARS, NOISE, ERROR = 30, 0.1, 0.15
PLANS = {"2 a year": [2], "1 to 3 a year": [1, 2, 3], "2 in every third year": [1, 1, 2]}


def analyse(plan, strength, i):
    rng = np.random.default_rng([2400, len(plan), i])
    logs = np.zeros(100 + YEARS)
    for year in range(1, len(logs)):
        logs[year] = (1 - strength) * logs[year - 1] + rng.normal(0, NOISE)
    year = np.repeat(np.arange(YEARS), np.resize(plan, YEARS))
    seen = np.exp(6 + logs[100:][year] + rng.normal(0, ERROR, len(year)))
    warnings.filterwarnings("ignore", "The error rests on only")
    years = lh.pool_visits(pd.DataFrame({"t": 1990 + year, "n": seen}), time="t", count="n")
    models = {
        "StateSpaceAR": lh.StateSpaceAR(years["count"], obs_variance=years["obs_variance"]),
        "StageStructuredAR": lh.StageStructuredAR(
            years["count"], maturity=1, log=True, obs_cv=years["obs_cv"]
        ),
    }
    return {
        name: model.fit(reps=79, bias_correct=False, rng=i).test_density_dependence().pvalue <= 0.05
        for name, model in models.items()
    }


def tables(share, jobs):
    rows, count = [], round(500 * share)
    for name, plan in PLANS.items():
        size = over_series(partial(analyse, plan, 0.0), count, jobs)
        power = over_series(partial(analyse, plan, 0.5), count // 5, jobs)
        cells = {
            f"{each}: size; power": f"{percent(size[each])}; {percent(power[each])}"
            for each in size
        }
        rows.append({"Visits": name, **cells})
    yield (
        f"Percent of series in which the 5% test finds regulation, with the error that "
        f"`pool_visits` gives. There are {YEARS} years with noise of {NOISE} on logarithms, and "
        f"each visit has an error of {ERROR}. Size is of {count} random walks, and power of "
        f"{count // 5} series with `mu_D` 0.5.",
        pd.DataFrame(rows),
    )
