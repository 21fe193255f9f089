"""ThetaLogistic's extinction risk against the true one, and against the bound on theta."""

from functools import partial

import numpy as np
import pandas as pd
from harness import data_dir, over_series, percent

import lifehistory_ts as lh
from tests.reference.theta_logistic import growth, surviving

SERIES, REPS, YEARS, HORIZON, RUNS = 20, 99, 35, 50, 4000
PARAMS = ["theta", "r1", "K", "env_variance", "dem_variance"]
UNLIMITED = 1e100  # with theta = 1, growth is then the same at every size
# label: (parameters, first count)
CASES = {
    "Recovery far below K": ((1, 0.05, 5000, 0.01, 0.1), 30),
    "Recovery from a tenth of K": ((1, 0.2, 1000, 0.01, 0.1), 100),
    "The same, theta 6": ((6, 0.1, 1000, 0.01, 0.1), 100),
    "At K, gamma 0.15": ((1, 0.15, 500, 0.01, 0.1), 500),
    "At K, gamma 0.3, noisy": ((1, 0.3, 200, 0.04, 0.1), 200),
    "Small, at K": ((1, 0.1, 20, 0.04, 0.5), 20),
    "Small, overshooting": ((2, 0.7, 30, 0.12, 0.5), 30),
    "Decline of 5% a year": ((1, -0.05, UNLIMITED, 0.02, 0.3), 1000),
    "No trend, unregulated": ((1, 0.0, UNLIMITED, 0.04, 0.5), 60),
}
GPDD_SERIES, BOUNDS, BOUND_REPS = 5, (10, 100), 999


def true_risk(truth, start, rng):
    sizes = np.full(RUNS, start)
    for _ in range(HORIZON):
        variance = truth["env_variance"] + truth["dem_variance"] / sizes
        mean = growth(sizes, truth["theta"], truth["r1"], truth["K"]) - variance / 2
        sizes = sizes * np.exp(rng.normal(mean, np.sqrt(variance)))
        sizes = sizes[sizes >= 1]
    return 1 - len(sizes) / RUNS


def analyse(case, i):
    values, start = list(CASES.values())[case]
    truth, rng = dict(zip(PARAMS, values, strict=True)), np.random.default_rng([200 + case, i])
    counts = surviving(truth, start, YEARS, rng)
    model = lh.ThetaLogistic(counts, dem_variance=truth["dem_variance"])
    # The risk does not depend on the bias correction.
    risk = model.fit(reps=REPS, bias_correct=False, rng=i).extinction_risk(HORIZON).iloc[-1]
    return {"true": true_risk(truth, counts[-1], rng), **risk}


def simulated(count, jobs):
    rows = []
    for case, (label, (values, start)) in enumerate(CASES.items()):
        found = over_series(partial(analyse, case), count, jobs)
        safe, exposed = found[found["true"] < 0.001], found[found["true"].between(0.05, 0.5)]
        covered = exposed["true"].between(exposed["lower"], exposed["upper"])
        rows.append(
            {
                "Population": label,
                "Parameters": ", ".join("none" if v == UNLIMITED else f"{v:g}" for v in values),
                "First count": start,
                "Median true risk": f"{found['true'].median():.4f}",
                "Median reported": f"{found['probability'].median():.4f}",
                "Safe series": len(safe),
                "Their median reported": f"{safe['probability'].median():.4f}" * (len(safe) > 0),
                "Exposed series": len(exposed),
                "Their coverage": percent(covered) if len(exposed) else "",
            }
        )
    caption = (
        f"The {HORIZON}-year risk of falling below one individual, from {count} surviving series "
        f"of {YEARS} years a row, each fitted with {REPS} replicates. Parameters are theta, r1, K, "
        f"env_variance and dem_variance. The true risk is from {RUNS:,} runs from the series' last "
        "count. It is below 0.001 for a safe series, and from 0.05 to 0.5 for an exposed one. "
        "Coverage is of the 95% interval, in percent."
    )
    return caption, pd.DataFrame(rows)


def real_series(folder, count):
    """Every single census that the model accepts, and `count` evenly spaced GPDD series."""

    def usable(counts):
        pairs = np.sum(np.diff(counts.dropna().index) == 1)
        return pairs >= 20 and counts.min() >= 1 and counts.nunique() >= 10

    tables = [pd.read_csv(path, index_col=0) for path in sorted(folder.glob("*.csv"))]
    single = [table.iloc[:, 0] for table in tables if table.shape[1] == 1]
    gpdd = pd.read_csv(folder / "gpdd_annual_long.csv", index_col="year").groupby("series_id")
    gpdd = [counts for _, counts in gpdd["count"] if usable(counts)]
    spaced = np.linspace(0, len(gpdd) - 1, count).astype(int)
    return {"Single censuses": list(filter(usable, single)), "GPDD": [gpdd[i] for i in spaced]}


def shift(series, i):
    risks = []
    for bound in BOUNDS:
        model = lh.ThetaLogistic(series[i], theta_bounds=(-1, bound))
        res = model.fit(reps=BOUND_REPS, bias_correct=False, rng=i, progress=False)
        risks.append(res.extinction_risk(HORIZON)["probability"].iloc[-1])
    return {"shift": abs(risks[1] - risks[0])}


def tables(share, jobs):
    yield simulated(int(SERIES * share), jobs)
    if not (folder := data_dir()):
        return
    rows = []
    for label, series in real_series(folder, int(GPDD_SERIES * share)).items():
        shifts = over_series(partial(shift, series), len(series), jobs)["shift"]
        rows.append((label, len(shifts), f"{shifts.max():.3f}", int((shifts > 0.05).sum())))
    caption = (
        f"How far the {HORIZON}-year risk of real censuses moves when the upper bound of theta "
        f"goes from {BOUNDS[0]} to {BOUNDS[1]}, with {BOUND_REPS} replicates. The series have at "
        "least 20 pairs of consecutive counts, none below 1, and 10 distinct values; those of "
        "the GPDD are an evenly spaced sample."
    )
    yield caption, pd.DataFrame(rows, columns=["Data", "Series", "Largest move", "Moves over 0.05"])
