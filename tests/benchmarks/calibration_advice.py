"""Counts after the harvest, bridged gaps, and advice under a steady cull, from a plain loop."""

from functools import partial

import numpy as np
import pandas as pd
from harness import over_series, percent
from scipy import optimize

import lifehistory_ts as lh
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.models.theta import surplus
from lifehistory_ts.models.theta.inference import regulation_ratios
from tests.reference.theta_logistic import growth

SERIES, WALKS, HERDS, CONFIRMED, REPS = 120, 300, 80, 1, 79
YEARS, AHEAD, RUNS, SD, LOGISTIC = 35, 10, 4000, 0.08, {"theta": 1}
UNLIMITED = 1e100  # with theta = 1, growth is then the same at every size
SURVEYS = {
    "Every year": lambda rng: np.arange(YEARS),
    "Every second year": lambda rng: np.arange(0, YEARS, 2),
    "12 irregular": lambda rng: np.r_[0, 1 + np.sort(rng.choice(YEARS - 2, 10, False)), YEARS - 1],
}
YEARLY, SECOND, IRREGULAR = SURVEYS
# (surveys, counted, CV, mean share taken, r1, K, first size)
REGULATED = [
    (YEARLY, "after_harvest", 0.0, 0.25, 0.45, 5000, 700),
    (YEARLY, "after_harvest", 0.1, 0.25, 0.45, 5000, 700),
    (SECOND, "before_harvest", 0.0, 0.08, 0.3, 2000, 200),
    (SECOND, "after_harvest", 0.1, 0.08, 0.3, 2000, 200),
    (IRREGULAR, "before_harvest", 0.0, 0.0, 0.3, 2000, 200),
    (IRREGULAR, "before_harvest", 0.1, 0.08, 0.3, 2000, 200),
]
UNREGULATED = [(*case[:4], 0.02 - np.log1p(-case[3]), UNLIMITED, 500) for case in REGULATED]
# The steady cull, and then a quota above the sustainable yield.
R1, K, CULL, CULL_YEARS, CULL_CV, CULL_SD, KNOWN_TO = 0.4, 1000, 0.15, 30, 0.15, 0.1, 0.2
QUOTA, HORIZON, THRESHOLD = 127, 20, 200
KNOWLEDGE = ["`obs_cv` and r1", "`obs_cv` alone", "Neither"]


def grown(sizes, r1, K, sd, rng):
    return sizes * np.exp(rng.normal(growth(np.maximum(sizes, 1), 1, r1, K) - sd**2 / 2, sd))


def model(case, rng):
    """A model of one census, and the true size `AHEAD` years later under the mean share."""
    surveys, counted, cv, share, r1, K, size = case
    shares = np.r_[share * rng.uniform(0.5, 1.5, YEARS), [share] * AHEAD]
    shares[YEARS - 1] = shares[YEARS - 1] if counted == "after_harvest" else share
    sizes, taken = [], []
    for each in shares:
        taken.append(each * size)
        sizes.append(size - taken[-1] * (counted == "after_harvest"))
        size = grown(size - taken[-1], r1, K, SD, rng)
    years, variance = SURVEYS[surveys](rng), np.log1p(cv**2)
    errors = rng.lognormal(-variance / 2, np.sqrt(variance), len(years))
    counts = pd.Series(np.array(sizes)[years] * errors, years)
    harvest = dict(enumerate(taken[: YEARS - (counted == "before_harvest")]))
    options = {"harvest": harvest, "obs_cv": cv, "counted": counted, "gaps": "bridge"}
    return lh.ThetaLogistic(counts, fixed=LOGISTIC, **options), sizes[-1]


def rejects(number, i):
    design = model(UNREGULATED[number], np.random.default_rng([500 + number, i]))[0]._design
    return {"rejects": upper_tail_pvalue(*regulation_ratios(design, REPS, i)) <= 0.05}


def covers(number, i):
    *_, share, r1, K, _ = case = REGULATED[number]
    fitted, later = model(case, np.random.default_rng([600 + number, i]))
    # Neither the intervals nor the forecast's paths depend on the bias correction.
    res = fitted.fit(reps=REPS, bias_correct=False, rng=i)
    truth = {"K": K, "r1": r1, "gamma": r1 / (1 - 1 / K)}
    found = {name: res._uncertainty.test(name).pvalue(truth[name]) > 0.05 for name in truth}
    if i < CONFIRMED:
        ends = {name: res._uncertainty.interval(name) for name in truth}
        found["agree"] = sum((ends[n][0] <= truth[n] <= ends[n][1]) == found[n] for n in truth)
    lower, upper = res.get_forecast(AHEAD, harvest_rate=share).conf_int().iloc[-1]
    return {**found, "Forecast": lower <= later <= upper}


def true_maximum():
    """The yield, the size before the harvest and the share taken."""
    best = optimize.minimize_scalar(lambda S: -S * np.expm1(growth(S, 1, R1, K)), bounds=(1, K))
    return np.array([-best.fun, best.x - best.fun, -best.fun / (best.x - best.fun)])


def advice(knowledge, i):
    rng, variance = np.random.default_rng([700, i]), np.log1p(CULL_CV**2)
    size, counts = K * (1 + np.log1p(-CULL) / R1) / (1 - CULL), []
    for year in range(CULL_YEARS):
        counts.append(size * rng.lognormal(-variance / 2, np.sqrt(variance)))
        if year < CULL_YEARS - 1:
            size = grown(size - CULL * counts[-1], R1, K, CULL_SD, rng)
    sizes, lost = np.full(RUNS, size), np.zeros(RUNS, dtype=bool)
    for _ in range(HORIZON):
        sizes = grown(np.maximum(sizes - QUOTA, 0), R1, K, CULL_SD, rng)
        lost |= sizes < THRESHOLD
    for _ in range(AHEAD):
        size = grown(size, R1, K, CULL_SD, rng)
    options = {"fixed": LOGISTIC, "obs_cv": CULL_CV * ("obs_cv" in knowledge)}
    if "r1" in knowledge:
        r1 = rng.normal(R1, KNOWN_TO * R1)
        options |= {"fixed": {**LOGISTIC, "r1": r1}, "r1_se": KNOWN_TO * R1}
    harvest = dict(enumerate(CULL * np.array(counts[:-1])))
    res = lh.ThetaLogistic(counts, harvest=harvest, **options).fit(reps=REPS, rng=i)
    risk = res.extinction_risk(HORIZON, THRESHOLD, harvest=QUOTA).iloc[-1]
    lower, upper = res.get_forecast(AHEAD, harvest=0).conf_int().iloc[-1]
    fit, most = res._fit, true_maximum()
    # Only an interval that misses needs widening by gamma's, which is slow.
    table = surplus.table(fit.design, (fit.corrected, fit.raw), fit.yield_curves, 0.05, i)
    if not ((table[:, 3] <= most) & (most <= table[:, 4])).all():
        table = res.sustainable_yield().iloc[:, :5].to_numpy()
    return {
        "true": lost.mean(),
        "risk": risk["probability"],
        "risk covers": risk["lower"] <= lost.mean() <= risk["upper"],
        "yield": table[0, 0] / most[0],
        **dict(enumerate((table[:, 3] <= most) & (most <= table[:, 4]))),
        "spared": lower <= size <= upper,
        "contradicted": fit.r1_pvalue <= 0.05,
    }


def advice_table(count, jobs):
    rows = []
    for knowledge in KNOWLEDGE:
        found = over_series(partial(advice, knowledge), count, jobs)
        rows.append(
            {
                "Given": knowledge,
                "Median true risk": f"{found['true'].median():.2f}",
                "Median reported": f"{found['risk'].median():.2f}",
                "Its coverage": percent(found["risk covers"]),
                "Median yield / truth": f"{found['yield'].median():.2f}",
                **{f"`{row}` covers": percent(found[i]) for i, row in enumerate(surplus.ROWS)},
                "Forecast covers": percent(found["spared"]),
                "r1 contradicted": percent(found["contradicted"]) * ("r1" in knowledge),
            }
        )
    caption = (
        f"Advice from {count} logistic herds with r1 = {R1}, K = {K} and an environmental SD of "
        f"{CULL_SD}, counted with a CV of {CULL_CV:.0%} and culled by {CULL:.0%} of the count for "
        f"{CULL_YEARS} years. The risk is that of falling below {THRESHOLD} within {HORIZON} years "
        f"under a quota of {QUOTA}, where the sustainable yield is {true_maximum()[0]:.0f}. "
        f"A given r1 is drawn for each herd, with the stated `r1_se` of {KNOWN_TO * R1:g}. "
        f"The forecast is of the herd after {AHEAD} years without a cull. "
        f"Fits have theta = 1 and {REPS} replicates, and coverage is in percent."
    )
    return caption, pd.DataFrame(rows)


def coverage_table(count, walks, jobs):
    rows, agreed = [], []
    for number, case in enumerate(REGULATED):
        found = over_series(partial(covers, number), count, jobs)
        size = percent(over_series(partial(rejects, number), walks, jobs)["rejects"])
        rows.append([*case, *(percent(found[n]) for n in ("K", "r1", "gamma", "Forecast")), size])
        agreed += found["agree"].dropna().tolist()
    columns = ["Surveys", "`counted`", "CV", "Share taken", "True r1", "True K", "First size"]
    caption = (
        f"Coverage of 95% intervals, in percent of {count} logistic populations followed for "
        f"{YEARS} years with an environmental SD of {SD}. The share taken varies by up to half "
        f'from year to year. Fits have theta = 1, `gaps="bridge"` and {REPS} replicates. Forecast '
        f"is of the true population {AHEAD} years ahead. A parameter counts as covered when the "
        "test of its true value does not reject; the interval itself agreed in "
        f"{sum(agreed):.0f} of {3 * len(agreed)} checks. Size is how often the 5% test finds "
        f"regulation in {walks} unregulated populations whose growth slightly exceeds the harvest."
    )
    return caption, pd.DataFrame(rows, columns=[*columns, "K", "r1", "gamma", "Forecast", "Size"])


def tables(share, jobs):
    yield advice_table(int(HERDS * share), jobs)
    yield coverage_table(int(SERIES * share), int(WALKS * share), jobs)
