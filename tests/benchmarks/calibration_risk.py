"""Every model's risk of falling below a threshold, against the truth from a plain loop."""

from functools import partial

import numpy as np
import pandas as pd
from harness import over_series, percent
from scipy import special, stats

import lifehistory_ts as lh
from lifehistory_ts.models.base.averaging import average
from lifehistory_ts.models.base.risk import PATHS_A_SET, SETS, estimate_and_interval
from lifehistory_ts.models.theta.management import planned

SERIES, REPS, YEARS, HORIZON, RUNS, BURN = 100, 79, 35, 10, 4000, 40
RISKS = (0.01, 0.2, 0.6)
LONG, DRIFT, SD = 5000, -0.02, 0.1


def lags(coefs, drift=0.0):
    """The state holds the last years' counts, newest first; the process is on their logarithms."""

    def step(state, rng):
        logs = np.log(state / 500) @ coefs + rng.normal(drift, SD, len(state))
        return np.column_stack([500 * np.exp(logs), state[:, :-1]])

    return step, np.full(len(coefs), 500.0)


def on_counts(coefs):
    def step(state, rng):
        following = 500 + (state - 500) @ coefs + rng.normal(0, 500 * SD, len(state))
        return np.column_stack([following, state[:, :-1]])

    return step, np.full(len(coefs), 500.0)


def logistic(rate, K, harvest_rate=0.0):
    def step(state, rng):
        left = state * (1 - harvest_rate)
        variance = SD**2 + 0.3 / left
        mean = rate * (1 - (left - 1) / (K - 1)) - variance / 2
        return left * np.exp(rng.normal(mean, np.sqrt(variance)))

    return step, np.array([float(K)])


def classes():
    def step(state, rng):
        young = 0.6 * state[:, 1] * np.exp(-state.sum(axis=1) / 1000)
        following = np.column_stack([young, state @ [0.6, 0.8]])
        return following * np.exp(rng.normal(0, [2 * SD, SD / 2], state.shape))

    return step, np.array([150.0, 440.0])


def sites(b):
    """Half the variance of the noise is shared."""

    def step(state, rng):
        noise = rng.normal(0, SD / 2**0.5, (len(state), 4))
        return 500 * (state / 500) ** b * np.exp(noise[:, :1] + noise[:, 1:])

    return step, np.full(3, 500.0)


def recruits():
    """Adults survive at 0.7, and density acts on fecundity two years before they recruit."""

    def step(state, rng):
        young = 0.3 * state[:, 1] * np.exp(1 - state[:, 1] / 500)
        luck = rng.lognormal(-4.5 * SD**2, 3 * SD, len(state))
        return np.column_stack([0.7 * state[:, 0] + young * luck, state[:, 0]])

    return step, np.full(2, 500.0)


def stage(**options):
    return partial(lh.StageStructuredAR, **options)


def theta(**options):
    return partial(lh.ThetaLogistic, dem_variance=0.3, **options)


def culled(counts):
    return lh.ThetaLogistic(counts, dem_variance=0.3, harvest=dict(enumerate(0.1 * counts[:-1])))


ARMA = partial(lh.StageStructuredARMA, maturity=2, adult_survival=0.7, density_acts_on="fecundity")
AR1, AR2, DECLINE = lags([0.7]), lags([0.8, -0.2]), lags([1.0], -0.03)
# label: (process, CV of the census error, model, plan)
CASES = {
    "StageStructuredAR on counts; b = 0.8, -0.2 on logs": (AR2, 0, stage(maturity=2), {}),
    "StageStructuredAR on logs; b = 0.7": (AR1, 0, stage(maturity=1, log=True), {}),
    "The same; a decline of 3% a year": (DECLINE, 0, stage(maturity=1, log=True), {}),
    "The same; b = 0.7, obs_cv": (AR1, 0.1, stage(maturity=1, log=True, obs_cv=0.1), {}),
    "AgeStructuredAR on logs; b = 0.8, -0.2": (
        AR2,
        0,
        partial(lh.AgeStructuredAR, lifespan=2, log=True),
        {},
    ),
    "AgeStructuredVAR; two classes, nonlinear": (classes(), 0, lh.AgeStructuredVAR, {}),
    "ThetaLogistic; gamma 0.3, a 10% harvest": (
        logistic(0.3, 500, 0.1),
        0,
        culled,
        {"harvest_rate": 0.1},
    ),
    "ThetaLogistic; gamma 0.3, obs_cv": (logistic(0.3, 500), 0.1, theta(obs_cv=0.1), {}),
    "StageStructuredARMA; adults with recruits of age 2": (recruits(), 0, ARMA, {}),
    "StateSpaceAR; b = 0.7": (AR1, 0.1, lh.StateSpaceAR, {}),
    "StageStructuredAR on counts; normal noise": (on_counts([0.8, -0.2]), 0, stage(maturity=2), {}),
    "MultiSiteAR; three sites, b = 0.7": (sites(0.7), 0.1, lh.MultiSiteAR, {}),
    "StageStructuredAR on logs; b = 0.9": (lags([0.9]), 0, stage(maturity=1, log=True), {}),
    "StageStructuredAR on counts; b = 0.9 on logs": (lags([0.9]), 0, stage(maturity=1), {}),
    "ThetaLogistic; gamma 0.1": (logistic(0.1, 500), 0, theta(), {}),
    "StateSpaceAR; b = 0.9": (lags([0.9]), 0.1, lh.StateSpaceAR, {}),
    "MultiSiteAR; three sites, b = 0.9": (sites(0.9), 0.1, lh.MultiSiteAR, {}),
}


def lowest_sizes(res, plan):
    """The least size of each path behind `extinction_risk`, which serves every threshold."""
    labelled = res._request(HORIZON, None, None)
    if plan:
        labelled = planned(res._spec, res._fit.design, labelled, None, plan["harvest_rate"])
    with np.errstate(all="ignore"):
        mixture = average(res._fit.variants(), res._spec.census.counts, labelled.request, SETS)
        years = mixture.runs(PATHS_A_SET, "extinction")
        lows = np.min([sizes.sum(axis=-1) if sizes.ndim > 2 else sizes for sizes in years], axis=0)
    return lows, mixture.unit_roots


def analyse(case, i):
    (step, state), cv, model, plan = list(CASES.values())[case]
    rng, state, past = np.random.default_rng([500 + case, i]), state[None], []
    by_class = model in (lh.AgeStructuredVAR, lh.MultiSiteAR)
    for _ in range(BURN + YEARS):
        state = step(state, rng)
        past.append(state[0] if by_class else state[0, 0])
    counts = np.array(past[BURN:])
    error = np.sqrt(np.log1p(cv**2))
    counts = counts * rng.lognormal(-(error**2) / 2, error, counts.shape)
    totals = counts.reshape(YEARS, -1).sum(axis=1)
    state, lowest = np.repeat(state, RUNS, axis=0), np.inf
    for _ in range(HORIZON):
        state = step(state, rng)
        lowest = np.minimum(lowest, state.sum(axis=1) if by_class else state[:, 0])
    is_theta = "Theta" in list(CASES)[case]  # its risk does not depend on the bias correction
    res, found = model(counts).fit(reps=REPS, bias_correct=not is_theta, rng=i), {}
    try:
        lows, unit_roots = lowest_sizes(res, plan)
    except ValueError:  # a fit that finds only census error has no forecast
        return {"refused": True}
    for risk in RISKS:
        threshold = np.quantile(lowest, risk)
        if threshold > (totals.max() if cv else totals[-1]):
            continue
        by_set = (lows < threshold).mean(axis=0)
        probability, lower, upper = estimate_and_interval(by_set, unit_roots, 0.05).values()
        if i == 0:
            public = res.extinction_risk(HORIZON, threshold, **plan).iloc[-1]
            np.testing.assert_allclose(public, [probability, lower, upper])
        found |= {f"reported {risk}": probability, f"covers {risk}": lower <= risk <= upper}
    return {**found, "refused": False}


def row(case, count, jobs):
    is_slow = list(CASES.values())[case][2] is lh.MultiSiteAR
    found = over_series(partial(analyse, case), count * 2 // 5 if is_slow else count, jobs)
    cells = {"Model and population": list(CASES)[case], "Refused": found["refused"].sum()}
    for risk in RISKS:
        reported, covers = (found[f"{what} {risk}"].dropna() for what in ("reported", "covers"))
        cells[f"True {risk}: median, coverage"] = (
            f"{reported.median():.3f}, {percent(covers)}"
            + f" ({len(covers)})" * (len(covers) < count)
        )
    return cells


def first_passage():
    changes = np.random.default_rng(0).normal(DRIFT, SD, LONG)
    counts, horizons = 1e55 * np.exp(np.cumsum(changes)), np.array([10, 25, 50])
    drift, sd, columns = changes.mean(), changes.std(), {"Years": horizons}
    shift = -special.zeta(0.5) / np.sqrt(2 * np.pi) * sd
    for label, gap in (("Formula, continuous", np.log(2)), ("Formula, yearly", np.log(2) + shift)):
        columns[label] = stats.invgauss(sd**2 / -drift / gap, scale=(gap / sd) ** 2).cdf(horizons)
    models = {
        "StageStructuredAR": lh.StageStructuredAR(counts, maturity=1, log=True),
        "ThetaLogistic": lh.ThetaLogistic(counts),
    }
    shares = []
    for label, model in models.items():
        res = model.fit(reps=39, rng=0)
        risk = res.extinction_risk(horizons[-1], counts[-1] / 2)
        columns[label] = risk["probability"].to_numpy()[horizons - 1]
        mixture = average(
            res._fit.variants(), res._spec.census.counts, res._request(1, None, None).request, SETS
        )
        shares.append(f"{mixture.unit_roots / SETS:.0%}")
    caption = (
        f"The risk of halving, from {LONG:,} years of a random walk on logarithms with drift "
        f"{DRIFT} and SD {SD}. The first-passage formula is the inverse Gaussian at the series' "
        "own mean and SD. For a yearly census its threshold is 0.583 SDs lower. Of the two "
        f"models' paths, {' and '.join(shares)} are walks; the others are regulated."
    )
    return caption, pd.DataFrame(columns).round(3).astype(object)


def tables(share, jobs):
    count = int(SERIES * share)
    caption = (
        f"The {HORIZON}-year risk from {count} series of {YEARS} years a row, each fitted with "
        f"{REPS} replicates. The yearly noise is about {SD} on logarithms, and so is the census "
        "error in the rows with obs_cv, StateSpaceAR or MultiSiteAR. "
        "Each series has thresholds of its own, "
        f"which give the stated true risks in {RUNS:,} runs from its true last state. A cell has "
        "the median reported risk and the percent of 95% intervals that hold the truth. It leaves "
        "out series that are below the threshold already, and fits that refuse to forecast; the "
        "number left is then in brackets. MultiSiteAR has only two fifths of the series."
    )
    yield caption, pd.DataFrame([row(case, count, jobs) for case in range(len(CASES))])
    yield first_passage()
