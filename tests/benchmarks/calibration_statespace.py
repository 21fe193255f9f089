"""Size, power and coverage for StateSpaceAR."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import over_series, percent
from joblib import Parallel, delayed
from scipy import signal

import lifehistory_ts as lh
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.latent.nulls import null_fit, signed_roots

REPS, PROCESS_SD, STRENGTH, LOG_K, BURN = 79, 0.1, 0.3, 6.0, 100
SHAPES = {1: np.array([1.0]), 3: np.array([0.7, 0, 0.3])}  # the coefficients without regulation
ROUNDS = [0, 6, 14, 34, REPS]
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
    return lh.StateSpaceAR(
        np.exp(logs), exog, maturity=case.maturity, obs_variance=known, free_start=False
    )


def tail_pvalues(design, logs, value, *, both, first_seed=0):
    """The upper and lower p-values of `fit(reps=REPS, rng=first_seed + i)` for each column i.

    A series stops once its p-values have passed 5% (with `both`, 2.5% on each side), since more
    replicates could not change a decision. Those p-values are then lower bounds.
    """
    series = (logs - design.center) / design.unit
    count, shape = series.shape[1], (2, design.length, REPS)
    seeds = range(first_seed, first_seed + count)
    normal = np.stack([stream(i, "likelihood ratio").standard_normal(shape) for i in seeds], 2)
    observed, fits = signed_roots(design, series, value), null_fit(design, series, value)
    tallies, active = np.ones((2, count)), np.arange(count)
    for start, stop in pairwise(ROUNDS):
        if len(active):
            noise = normal[:, :, active, start:stop].reshape(2, design.length, -1)
            replicates = design.simulate(fits.take(np.repeat(active, stop - start)), noise)
            excess = signed_roots(design, replicates, value).reshape(len(active), -1).T
            excess -= observed[active]
            tallies[:, active] += [(excess >= 0).sum(axis=0), (excess <= 0).sum(axis=0)]
            pvalues = tallies / (REPS + 1)
            active = np.flatnonzero(pvalues.min(axis=0) <= 0.025 if both else pvalues[0] <= 0.05)
    return pvalues


def measure(number, share):
    case = CASES[number]
    count, rng = max(int(case.series * share), 2), np.random.default_rng([7, number])
    _, null, covariate = simulate(case, 0.0, count, rng)
    _, regulated, _ = simulate(case, STRENGTH, count, rng)
    design = make_model(case, null[:, 0], covariate)._design
    at_zero = tail_pvalues(design, null, 0.0, both=False)[0]
    at_truth = tail_pvalues(design, regulated, STRENGTH, both=True).min(axis=0)
    power = tail_pvalues(design, regulated[:, : count // 2], 0.0, both=False)[0] <= 0.05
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
    shortcut = tail_pvalues(model._design, logs, STRENGTH, both=True, first_seed=i).min() > 0.025
    return found | {"agrees": shortcut == found["mu_D"], "no error": res.params.iloc[-1] == 0}


def near_start(ratio, i):
    """A recovery that is too short to stand out as a distant start."""
    rng = np.random.default_rng([9, i])
    noise = 2 * PROCESS_SD * rng.standard_normal((2, 30))
    noise[0, 0] += np.log(0.2)
    logs = LOG_K + signal.lfilter([1], [1, -0.8], noise[0]) + ratio * noise[1]
    model = lh.StateSpaceAR(np.exp(logs))
    covers = model.fit(reps=REPS, rng=i)._fit._test.pvalue(0.2) > 0.05
    return {"Fitted with a free start": model.free_start, "Coverage": covers}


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

    found = over_series(partial(near_start, 0.7), max(int(400 * share), 2), jobs)
    caption = (
        "`StateSpaceAR` from a fifth of K, in percent: 30 years with `mu_D` 0.2, a process SD of "
        f"{2 * PROCESS_SD} and an error of 0.7 times that. Coverage is read as in the first table."
    )
    yield caption, pd.DataFrame([{"Series": len(found), **found.apply(percent)}])
