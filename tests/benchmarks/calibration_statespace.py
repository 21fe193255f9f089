"""Size, power and coverage for StateSpaceAR."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import over_series, percent
from joblib import Parallel, delayed
from scipy import signal
from sequential import estimates, tail_pvalues

import lifehistory_ts as lh

REPS, PROCESS_SD, STRENGTH, LOG_K, BURN = 79, 0.1, 0.3, 6.0, 100
SHAPES = {1: np.array([1.0]), 3: np.array([0.7, 0, 0.3])}  # the coefficients without regulation
HORIZON = 5


class Case(NamedTuple):
    years: int
    maturity: int
    ratio: float  # error SD over process SD
    series: int
    twist: str = ""


CASES = [
    *(Case(years, 1, ratio, 600) for years in (30, 60) for ratio in (0.5, 1, 2)),
    Case(30, 1, 0, 300),
    Case(30, 1, 1, 300, "error known"),
    Case(40, 1, 1, 300, "10 years missing"),
    Case(30, 1, 1, 300, "covariate"),
    Case(30, 1, 1, 300, "trend"),
    Case(30, 3, 1, 250),
    Case(60, 3, 1, 150),
]
STARTS = [(1, ()), (1, (0.5,)), (1, (0.33,)), (1, (0.1,)), (3, (0.1, 0.1, 0.1)), (3, (1, 1, 0.3))]
STARTS_SERIES = {1: 2400, 3: 800}
WHOLE_FITS = [Case(40, 1, 1, 50, "covariate"), Case(40, 3, 1, 15, "covariate")]


def simulate(case, strength, count, rng, ahead=0):
    """True and counted logs by column, without the package's own simulator, and the covariate."""
    length = BURN + case.years + ahead
    coefs = SHAPES[case.maturity] - strength * np.eye(case.maturity)[-1]
    inputs = PROCESS_SD * rng.standard_normal((length, count))
    covariate = None
    if case.twist == "covariate":  # as strong as the noise, with a new past for every series
        covariate = np.random.default_rng(0).standard_normal(case.years + ahead)
        covariate -= covariate[: case.years].mean()
        inputs[BURN:] += PROCESS_SD * covariate[:, None]
        inputs[:BURN] += PROCESS_SD * rng.standard_normal((BURN, count))
    truth = LOG_K + signal.lfilter([1], [1, *-coefs], inputs, axis=0)[BURN:]
    if case.twist == "trend":
        covariate = np.arange(case.years + ahead, dtype=float)
        truth += PROCESS_SD / 2 * covariate[:, None]
    logs = truth + case.ratio * PROCESS_SD * rng.standard_normal(truth.shape)
    if case.twist == "10 years missing":
        logs[[3, 8, 15, 16, 17, 18, 19, 27, 33, 34]] = np.nan
    return truth, logs[: case.years], covariate


def make_model(case, logs, covariate):
    known = (case.ratio * PROCESS_SD) ** 2 if case.twist == "error known" else None
    exog = None if covariate is None else pd.Series(covariate[: case.years], name="x")
    return lh.StateSpaceAR(np.exp(logs), exog, maturity=case.maturity, obs_variance=known)


def tails(model, logs, value, *, both, first_seed=0):
    design, seeds = model._layout.designs.reml, first_seed + np.arange(logs.shape[1])
    return tail_pvalues(design, (logs - design.center) / design.unit, value, seeds, REPS, both=both)


def measure(number, share):
    case = CASES[number]
    count, rng = max(int(case.series * share), 2), np.random.default_rng([7, number])
    _, null, covariate = simulate(case, 0.0, count, rng)
    _, regulated, _ = simulate(case, STRENGTH, count, rng)
    model = make_model(case, null[:, 0], covariate)
    at_zero = tails(model, null, 0.0, both=False)[0]
    at_truth = tails(model, regulated, STRENGTH, both=True).min(axis=0)
    power = tails(model, regulated[:, : count // 2], 0.0, both=False)[0] <= 0.05
    return {
        "Years": case.years,
        "Maturity": case.maturity,
        "Error / process SD": case.ratio,
        "Variant": case.twist,
        "Series": count,
        "Size": percent(at_zero <= 0.05),
        "Coverage at 0": percent(at_zero > 0.025),
        f"Coverage at {STRENGTH}": percent(at_truth > 0.025),
        f"Power at {STRENGTH}": percent(power),
    }


def whole_fit(case, i):
    truth, logs, covariate = simulate(
        case, STRENGTH, 1, np.random.default_rng([8, case.maturity, i]), HORIZON
    )
    model = make_model(case, logs[:, 0], covariate)
    res = model.fit(reps=REPS, rng=i)
    ends = pd.concat([res.conf_int(), res.derived()[["lower", "upper"]].set_axis([0, 1], axis=1)])
    true = {"mu_D": STRENGTH, "K": np.exp(LOG_K), "x": PROCESS_SD}
    true |= {"sigma2": PROCESS_SD**2, "obs_variance": (case.ratio * PROCESS_SD) ** 2}
    found = {name: ends.loc[name, 0] <= value <= ends.loc[name, 1] for name, value in true.items()}
    forecast = res.get_forecast(HORIZON, exog=covariate[case.years :]).summary_frame()
    bands, sizes = pd.concat([res.smoothed(), forecast]), np.exp(truth[:, 0])
    inside = ((bands["lower"] <= sizes) & (sizes <= bands["upper"])).to_numpy()
    found |= {"band": inside[: case.years].mean(), "forecast": inside[case.years :].mean()}
    shortcut = tails(model, logs, STRENGTH, both=True, first_seed=i).min() > 0.025
    return found | {"agrees": shortcut == found["mu_D"], "no error": res.params.iloc[-1] == 0}


def from_initial_state(maturity, start, share):
    """`start` has the first years as shares of K, oldest first; () is stationary."""
    count, strength = max(int(STARTS_SERIES[maturity] * share), 2), 0.2
    rng, coefs = np.random.default_rng([9, maturity]), SHAPES[maturity].copy()
    coefs[-1] -= strength
    logs = PROCESS_SD * rng.standard_normal((BURN + 30, count))
    for year in range(maturity, len(logs)):
        if start and year == BURN:
            logs[year - maturity : year] = np.log(start)[:, None]
        logs[year] += coefs[::-1] @ logs[year - maturity : year]
    logs = LOG_K + logs[BURN - 1 : -1] + PROCESS_SD * rng.standard_normal((30, count))
    model = lh.StateSpaceAR(np.exp(logs[:, 0]), maturity=maturity)
    design, tested = model._layout.designs.reml, logs[:, : count // 4]
    median = np.median(estimates(design, (logs - design.center) / design.unit))
    return {
        "Maturity": maturity,
        "Start": ", ".join(map(str, start)) or "stationary",
        "Median `mu_D`": f"{median:.3f}",
        "Coverage": percent(tails(model, tested, strength, both=True).min(axis=0) > 0.025),
        "Power": percent(tails(model, tested, 0.0, both=False)[0] <= 0.05),
    }


def tables(share, jobs):
    rows = Parallel(jobs)(delayed(measure)(number, share) for number in range(len(CASES)))
    caption = (
        f"`StateSpaceAR`: percent of simulated series, with {REPS} replicates a test. Size and "
        "power are those of the 5% test, and coverage that of the 95% interval for `mu_D`, at a "
        f"true value of 0 or {STRENGTH}. Power uses half the series. Coverage is read from the "
        "test at the true value. The error is estimated unless the variant says that it is known. "
        "The covariate is as strong as the process noise; the trend is half a process SD a year, "
        "fitted with the year as a covariate."
    )
    yield caption, pd.DataFrame(rows)

    labels = {
        "mu_D": "`mu_D`",
        "K": "`K`",
        "x": "Covariate effect",
        "sigma2": "`sigma2`",
        "obs_variance": "`obs_variance`",
        "band": "Smoothed band",
        "forecast": f"Forecast, 1 to {HORIZON} years",
        "agrees": "Agrees",
        "no error": "Error estimated at 0",
    }
    rows = []
    for case in WHOLE_FITS:
        found = over_series(partial(whole_fit, case), max(int(case.series * share), 2), jobs)
        shares = {label: percent(found[name]) for name, label in labels.items()}
        rows.append({"Maturity": case.maturity, "Series": len(found), **shares})
    caption = (
        f"`StateSpaceAR`: percent coverage of the default 95% intervals in whole fits with {REPS} "
        f"replicates (40 years, `mu_D` {STRENGTH}, error and one covariate each as strong as the "
        "process noise). The samples are small, so they show only gross faults. Agrees: the "
        "interval for `mu_D` and the test at the true value gave the same answer."
    )
    yield caption, pd.DataFrame(rows)

    caption = (
        "`StateSpaceAR` with a true `mu_D` of 0.2, 30 years, and an error as large as the process "
        "noise. Start has the first count's year and those before it as shares of K, oldest first. "
        f"The median is of {STARTS_SERIES[1]:,} series at maturity 1 and {STARTS_SERIES[3]} at 3; "
        "coverage and power are percentages of a quarter of them."
    )
    yield (
        caption,
        pd.DataFrame(Parallel(jobs)(delayed(from_initial_state)(*each, share) for each in STARTS)),
    )
