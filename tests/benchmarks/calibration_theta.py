"""Coverage, bias and the size of the test for ThetaLogistic, on series from a plain loop."""

from functools import partial

import numpy as np
import pandas as pd
from harness import over_series, percent

import lifehistory_ts as lh
from lifehistory_ts.generators.theta.kernel import return_rate
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.intervals import percentile_interval
from lifehistory_ts.models.theta.inference import CHI_SQUARE_95
from tests.reference.theta_logistic import surviving

SERIES, FEWER, CONFIRMED, REPS, AHEAD = 500, 150, 3, 199, 10
PUBLISHED = lh.datasets.load_saether2008()
PARAMS = ["theta", "r1", "K", "env_variance", "dem_variance"]
TESTED = ["theta", "gamma", "r1", "K", "env_variance"]
# (row of appendix 3, first count or None for K, feature)
CASES = [
    ("Böhmen", 5, ""),
    ("Hoge Veluwe", 5, ""),
    ("Bakkerskoi", 50, ""),
    ("Ormø", 50, ""),
    ("Lingen", None, ""),
    ("Bolzer", 20, "gaps, covariate"),
    ("Lingen", None, "r1 fixed"),
]
# (first count, drift, env_variance, dem_variance)
WALKS = [(1000, 0.0, 0.04, 0.0), (10, 0.1, 0.04, 0.5)]


def truth_and_length(locality):
    row = PUBLISHED.loc[locality]
    first, last = map(int, row["period"].split("–"))
    return {name: float(row[name]) for name in PARAMS}, last - first + 1


def fitted(case, i):
    """A fit, the count `AHEAD` years after it, and the covariate of those years."""
    locality, start, feature = CASES[case]
    truth, length = truth_and_length(locality)
    rng = np.random.default_rng([case, i])
    weather, missing = None, []
    if "covariate" in feature:
        missing = rng.choice(np.arange(2, length - 2), 3, replace=False)
        explained = np.setdiff1d(np.arange(1, length), [*missing, *(missing + 1)])
        weather = rng.normal(size=length + AHEAD)
        weather -= weather[explained].mean()  # r1 and K hold at this mean
    forcing = None if weather is None else 0.15 * weather
    counts = surviving(truth, start or truth["K"], length, rng, ahead=AHEAD, forcing=forcing)
    counts[missing] = np.nan
    past, future = (None, None) if weather is None else (weather[:length], weather[length:])
    fixed = {"r1": truth["r1"]} if feature == "r1 fixed" else None
    model = lh.ThetaLogistic(counts[:length], past, dem_variance=truth["dem_variance"], fixed=fixed)
    return model.fit(reps=REPS, rng=i), counts[-1], future


def analyse(case, values, share, i):
    res, later, future = fitted(case, i)
    forecast = res.get_forecast(AHEAD, exog=future).summary_frame().iloc[-1]
    found = {"forecast": forecast["lower"] <= later <= forecast["upper"]}

    def covers(interval, name):
        return bool(interval[0] <= values[name] <= interval[1])

    for name in TESTED:
        if name in res.model.fixed or (name not in ("theta", "gamma") and i >= FEWER * share):
            continue
        test = res._uncertainty.test(name)
        if test is None:
            found[name] = covers(res._uncertainty.interval(name), name)
            continue
        # An inverted interval covers the truth when the test of the truth does not reject.
        root, simulated = test.statistics(values[name])
        found[name] = upper_tail_pvalue(abs(root), simulated) > 0.025
        if name == "gamma" and values[name] < test.estimate:
            found[name] |= res.test_density_dependence().pvalue > 0.05
        found[f"chi-square {name}"] = root**2 <= CHI_SQUARE_95
        if i < CONFIRMED * share and name in ("theta", "gamma"):
            found[f"agrees {name}"] = covers(res._uncertainty.interval(name), name) == found[name]
    # The draws of method="percentile", without its cost for sd_N.
    theta, r1, K = res.bootstrap_params.to_numpy().T[:3]
    with np.errstate(over="ignore"):
        draws = {"theta": theta, "gamma": return_rate(theta, r1, np.log(K))}
    for name, each in draws.items():
        found[f"percentile {name}"] = covers(percentile_interval(each, 0.05), name)
    if not np.isnan(res.params["K"]):
        found["sd_N"] = covers(
            percentile_interval(res._fit.posterior_spreads["sd_N"], 0.05), "sd_N"
        )
    found["raw gamma"] = max(res._fit.raw.curve.gamma, 0) / values["gamma"]
    found["corrected gamma"] = max(res._fit.corrected.curve.gamma, 0) / values["gamma"]
    for name in ("r1", "env_variance"):
        found[f"raw {name}"] = res.params_raw[name] / values[name]
        found[f"corrected {name}"] = res.params[name] / values[name]
    return found


def rejects(walk, i):
    start, drift, env_variance, dem_variance = WALKS[walk]
    # With theta = 1 and an unreachable K, growth is the same at every size.
    truth = dict(zip(PARAMS, (1.0, drift, 1e100, env_variance, dem_variance), strict=True))
    counts = surviving(truth, start, 30, np.random.default_rng([100 + walk, i]))
    model = lh.ThetaLogistic(counts, dem_variance=dem_variance)
    test = model.fit(reps=REPS, bias_correct=False, rng=i).test_density_dependence()
    return {"ours": test.pvalue <= 0.05, "chi-square": test.statistic > CHI_SQUARE_95}


def share_of(found, column):
    return percent(found[column].dropna().astype(float)) if column in found else ""


def tables(share, jobs):
    count, main, others, agreement = int(SERIES * share), [], [], []
    for case, (locality, start, feature) in enumerate(CASES):
        truth, length = truth_and_length(locality)
        process = lh.ThetaLogisticGenerator(**truth)
        std = process.quasi_stationary_distribution().std()
        values = {**truth, "gamma": process.gamma, "sd_N": std}
        series = int(FEWER * share) if feature else count
        found = over_series(partial(analyse, case, values, share), series, jobs)
        agreement += list(found.filter(like="agrees").stack().dropna())
        label = {"Population": f"{locality}, from {start or 'K'}" + f"; {feature}" * bool(feature)}
        row = {**label, "Series": series, "Years": length, "True theta": truth["theta"]}
        for name in ("theta", "gamma"):
            row[f"{name}: default"] = share_of(found, name)
            for method in ("percentile", "chi-square"):
                row[f"{name}: {method}"] = share_of(found, f"{method} {name}")
        main.append({**row, "Forecast": share_of(found, "forecast")})
        row = {name: share_of(found, name) for name in ("r1", "K", "env_variance", "sd_N")}
        for name, average in (("gamma", "median"), ("r1", "median"), ("env_variance", "mean")):
            ratios = found[[f"raw {name}", f"corrected {name}"]].agg(average)
            row[f"{name} / truth, {average}: raw, corrected"] = "{:.2f}, {:.2f}".format(*ratios)
        others.append({**label, **row})
    caption = (
        "Coverage of 95% intervals, in percent of simulated series, each fitted "
        f"with {REPS} replicates. Parameters, demographic variance and length are those of "
        "appendix 3 of Sæther et al. (2008); only series that survive the census count. Forecast "
        f"is the interval for the count {AHEAD} years ahead. Gaps are 3 random years. The default "
        "interval counts as covering when the test of the true value does not reject; the interval "
        f"itself agreed with that in {sum(agreement)} of {len(agreement)} checks. With r1 fixed, "
        "gamma's interval was computed for every series."
    )
    yield caption, pd.DataFrame(main)
    caption = (
        "The same series: coverage of the other default intervals, and the bias before and after "
        f"correction. r1, K and env_variance are tested on the first {int(FEWER * share)} series "
        "of a row. sd_N is over the fits that have a K, and without the opening of its upper end "
        "when gamma may be 0, which can only raise it."
    )
    yield caption, pd.DataFrame(others)
    rows = []
    for walk, settings in enumerate(WALKS):
        found = over_series(partial(rejects, walk), count, jobs)
        rows.append([*settings, percent(found["ours"]), percent(found["chi-square"])])
    columns = ["First count", "Growth rate", "env_variance", "dem_variance", "Ours", "Chi-square"]
    caption = (
        f"Percent of {count:,} unregulated 30-year series in which the 5% test finds regulation. "
        "Chi-square compares the same statistic with 3.84."
    )
    yield caption, pd.DataFrame(rows, columns=columns)
