"""Ten times the size should cost at most 12 times as much."""

from functools import partial

import numpy as np
import pandas as pd
from harness import best_time

import lifehistory_ts as lh

LIFE_HISTORY = {"maturity": 2, "adult_survival": 0.6, "density_acts_on": "fecundity"}
# The model, its options and its number of series.
MODELS = {
    "`StageStructuredAR`": (lh.StageStructuredAR, {"maturity": 2}, 1),
    "`StageStructuredAR` with `obs_cv`": (lh.StageStructuredAR, {"maturity": 2, "obs_cv": 0.03}, 1),
    "`AgeStructuredVAR`": (lh.AgeStructuredVAR, {}, 2),
    "`ThetaLogistic`": (lh.ThetaLogistic, {"fixed": {"theta": 1}}, 1),
    "`ThetaLogistic` with `obs_cv`": (lh.ThetaLogistic, {"fixed": {"theta": 1}, "obs_cv": 0.03}, 1),
    "`StateSpaceAR`": (lh.StateSpaceAR, {}, 1),
    "`StageStructuredARMA`": (lh.StageStructuredARMA, LIFE_HISTORY, 1),
    "`MultiSiteAR`": (lh.MultiSiteAR, {}, 2),
}
SLOW = ("`ThetaLogistic` with `obs_cv`", "`MultiSiteAR`")


def counts(years, series):
    sizes = lh.ARGenerator([0.6], mean=300, sigma2=600).simulate(years, reps=series, rng=0)
    noisy = sizes.to_numpy() * np.random.default_rng(0).lognormal(0, 0.05, sizes.shape)
    return pd.DataFrame(noisy, range(1800, 1800 + years)).add_prefix("site")


def prediction_seconds(model, options, series, years):
    res = model(counts(years, series), **options).fit(reps=0, rng=0)
    res.get_forecast()  # so that what is computed only once is left out
    return best_time(res.get_prediction, repeats=1)


def refusal_seconds(sites):
    table = counts(20, sites)

    def refuse():
        try:
            lh.MultiSiteAR(table)
        except ValueError as error:
            assert "limit" in str(error)
        else:
            raise AssertionError(f"{sites:,} sites were accepted")

    return best_time(refuse, repeats=1)


def tables(share, jobs):
    work = {}
    for name, case in MODELS.items():
        years = 10 if name in SLOW else 35
        work[f"`get_prediction()` of {name}, {years} years"] = (
            partial(prediction_seconds, *case),
            years,
        )
    work["Refusing 4,000 sites"] = refusal_seconds, 4000
    rows = []
    for name, (seconds, size) in work.items():
        small, large = seconds(size), seconds(10 * size)
        rows.append((name, f"{small:.3f}", f"{large:.3f}", f"{large / small:.1f}"))
    caption = (
        "Processor seconds, with `reps=0`. Work that is linear in the size has a ratio near 10."
    )
    yield caption, pd.DataFrame(rows, columns=["Job", "Seconds", "At ten times the size", "Ratio"])
