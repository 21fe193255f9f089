"""ThetaLogistic under harvest and known census error, on series from a plain loop."""

from functools import partial

import numpy as np
import pandas as pd
from harness import over_series, percent

import lifehistory_ts as lh
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.models.theta.inference import regulation_ratios
from tests.reference.theta_logistic import growth

SERIES, CONFIRMED, REPS, YEARS, SD = 500, 3, 79, 30, 0.1
UNLIMITED = 1e100  # with theta = 1, growth is then the same at every size
# Each takes the counts so far, and a lognormal factor of chance.
RULES = {
    "none": lambda seen, luck: 0.0,
    "half of what is above 300": lambda seen, luck: max(seen[-1] - 300, 0) / 2,
    "a share that rises with the count": lambda seen, luck: seen[-1] * min(seen[-1] / 2750, 0.5),
    "25 released when below 150": lambda seen, luck: -25.0 * (seen[-1] < 150),
    "roughly a third above 200": lambda seen, luck: max(seen[-1] - 200, 0) * min(luck / 3, 0.9),
    "a share that rises with time": lambda seen, luck: seen[-1] * luck * len(seen) / 150,
}
NONE, SURPLUS, RISING, RELEASE, ROUGH, BLIND = RULES
# (rule, error in process SDs, growth rate, first count)
WALKS = [
    (SURPLUS, 0, 0.2, 450),
    (RISING, 0, 0.2, 500),
    (RELEASE, 0, -0.1, 150),
    (NONE, 0.5, 0.0, 500),
    (NONE, 1, 0.0, 500),
    (NONE, 2, 0.0, 500),
    (NONE, 2, 0.025, 500),
    (SURPLUS, 1, 0.2, 450),
    (ROUGH, 0, 0.2, 450),
    (BLIND, 0, 0.1, 500),
]
# (rule, error in process SDs, theta, first count); r1 gives a gamma of 0.3 at K = 1000
REGULATED = [
    (SURPLUS, 0, 1, 1000),
    (RISING, 0, 1, 200),
    (NONE, 0.5, 1, 1000),
    (NONE, 1, 1, 1000),
    (NONE, 2, 1, 1000),
    (SURPLUS, 1, 1, 1000),
    (SURPLUS, 0, 1, 500),
]
GAMMA, K, DEM_VARIANCE = 0.3, 1000, 0.3


def step(size, curve, rng):
    if size < 1:
        return 0.0
    variance = SD**2 + DEM_VARIANCE / size
    return size * np.exp(rng.normal(growth(size, *curve) - variance / 2, np.sqrt(variance)))


def census(curve, rule, error, size, rng, i):
    """The model's arguments. The manager sees only the counts."""
    log_sd, counts, taken = error * SD, [], []
    for year, luck in enumerate(np.random.default_rng(i).lognormal(0, 0.3, YEARS)):
        counts.append(size * np.exp(rng.normal(-(log_sd**2) / 2, log_sd)))
        taken.append(RULES[rule](counts, luck))
        if year < YEARS - 1:
            size = step(size - taken[-1], curve, rng)
    options = {"harvest": dict(enumerate(taken[:-1])), "obs_cv": np.sqrt(np.expm1(log_sd**2))}
    return counts, options


def rejects(case, i):
    rule, error, rate, first = WALKS[case]
    rng = np.random.default_rng([300 + case, i])
    counts, options = census((1, rate, UNLIMITED), rule, error, first, rng, i)
    found = {}
    for label, given in (("allowed for", options), ("ignored", {})):
        design = lh.ThetaLogistic(counts, dem_variance=DEM_VARIANCE, **given)._design
        found[label] = upper_tail_pvalue(*regulation_ratios(design, REPS, i)) <= 0.05
    return found


def covers(case, i):
    rule, error, theta, first = REGULATED[case]
    rng, curve = np.random.default_rng([400 + case, i]), (theta, GAMMA * (1 - K**-theta) / theta, K)
    counts, options = census(curve, rule, error, first, rng, i)
    model = lh.ThetaLogistic(counts, dem_variance=DEM_VARIANCE, **options)
    # The interval does not depend on the bias correction.
    res = model.fit(reps=REPS, bias_correct=False, rng=i)
    found = {"gamma": res._uncertainty.test("gamma").pvalue(GAMMA) > 0.05}
    found["power"] = res.test_density_dependence().pvalue <= 0.05
    if i < CONFIRMED:
        lower, upper, _ = res._uncertainty.interval("gamma")
        found["agrees"] = (lower <= GAMMA <= upper) == found["gamma"]
    return found


def size_row(case, count, jobs):
    found = over_series(partial(rejects, case), count, jobs)
    return [*WALKS[case], percent(found["allowed for"]), percent(found["ignored"])]


def coverage_row(case, count, jobs):
    found = over_series(partial(covers, case), count, jobs)
    figures = [percent(found[name].dropna()) for name in ("gamma", "power")]
    return [*REGULATED[case], *figures], found["agrees"].dropna().tolist()


def tables(share, jobs):
    count = int(SERIES * share)
    rows = [size_row(case, count, jobs) for case in range(len(WALKS))]
    columns = ["Harvest", "Error", "Growth rate", "First count", "Allowed for", "Ignored"]
    caption = (
        f"Percent of {count} unregulated {YEARS}-year series in which the 5% test finds "
        f"regulation, with {REPS} replicates, with and without `harvest=` and `obs_cv=`. The "
        f"environmental SD is {SD} and dem_variance {DEM_VARIANCE}. Error is the SD of the ln "
        "counts' error, in environmental SDs. The harvest follows the counts, error and all."
    )
    yield caption, pd.DataFrame(rows, columns=columns)
    found = [coverage_row(case, count, jobs) for case in range(len(REGULATED))]
    agreement = [each for _, checks in found for each in checks]
    columns = ["Harvest", "Error", "theta", "First count", "gamma", "Power"]
    caption = (
        f"Coverage of 95% intervals, in percent of {count} such series with gamma = {GAMMA} and "
        f"K = {K}. Power "
        "is how often the test finds the regulation. gamma counts as covered when the test of its "
        f"true value does not reject; the interval itself agreed in {sum(agreement)} of "
        f"{len(agreement)} checks."
    )
    yield caption, pd.DataFrame([row for row, _ in found], columns=columns)
