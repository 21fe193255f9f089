"""Forecasts of held-out years of real censuses, against a random walk on logarithms."""

import warnings
from functools import partial
from itertools import pairwise

import numpy as np
import pandas as pd
from harness import data_dir, percent
from joblib import Parallel, delayed
from scipy import stats

import lifehistory_ts as lh

SERIES, LAST, HELD_OUT, REPS, ALPHA, HORIZON = 200, 45, 5, 99, 0.05, 10
MODELS = {
    "`StageStructuredAR`, counts": partial(lh.StageStructuredAR, maturity=1),
    "`StageStructuredAR`, logs": partial(lh.StageStructuredAR, maturity=1, log=True),
    "`ThetaLogistic`": lh.ThetaLogistic,
    "`StateSpaceAR`": lh.StateSpaceAR,
    "`StageStructuredARMA`, counts": partial(
        lh.StageStructuredARMA, maturity=1, adult_survival=0.5, density_acts_on="fecundity"
    ),
    "`StateSpaceAR`, Poisson": lambda counts: lh.StateSpaceAR(
        counts.round(), observation="poisson"
    ),
}
BINS = [0, 0.2, 0.4, 0.6, 0.8, 1]


def censuses():
    """The gapless series with at least 25 counts, all at least 2, and 15 distinct values."""
    table = pd.read_csv(data_dir() / "gpdd_annual_long.csv")
    key, year, count = table.columns[:3]
    for _, rows in table.groupby(key):
        counts = rows.set_index(year)[count].sort_index()
        gapless = np.ptp(counts.index) + 1 == counts.count()
        if gapless and len(counts) >= 25 and counts.min() >= 2 and counts.nunique() >= 15:
            yield counts


def judge(lower, upper, truth):
    """Coverage and the mean interval score on logarithms. A lower end under 0.5 counts as 0.5."""
    lower, upper = np.log(np.maximum([lower, upper], 0.5))
    misses = np.maximum(lower - np.log(truth), 0) + np.maximum(np.log(truth) - upper, 0)
    return {"covers": np.mean(misses == 0), "score": np.mean(upper - lower + 2 / ALPHA * misses)}


def random_walk(counts):
    past, truth = np.log(counts.to_numpy()[:-HELD_OUT]), counts.to_numpy()[-HELD_OUT:]
    spread = np.sqrt(np.mean(np.diff(past) ** 2) * np.arange(1, HELD_OUT + 1))
    half = stats.t.ppf(1 - ALPHA / 2, len(past) - 1) * spread
    return judge(np.exp(past[-1] - half), np.exp(past[-1] + half), truth)


def fitted(model, counts, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lh.LifeHistoryWarning)
        return model(counts).fit(reps=REPS, rng=seed)


def analyse(model, counts, seed):
    forecast = fitted(model, counts.iloc[:-HELD_OUT], seed).get_forecast(
        HELD_OUT, census_error=True
    )
    band = forecast.summary_frame(ALPHA)
    if counts.ndim > 1:
        band, counts = band.xs("total", axis=1, level=1), counts.sum(axis=1)
    return judge(band["lower"], band["upper"], counts.to_numpy()[-HELD_OUT:])


def each_series(function, model, series, jobs):
    return Parallel(jobs)(delayed(function)(model, counts, i) for i, counts in enumerate(series))


def score_row(name, found, series):
    walk = pd.DataFrame(random_walk(pd.DataFrame(counts).sum(axis=1)) for counts in series)
    found = walk if found is None else pd.DataFrame(found)
    ratio = np.exp(np.log(found["score"] / walk["score"]).mean())
    coverage = percent(found["covers"])
    return {"Model": name, "Series": len(found), "Coverage": coverage, "Score": f"{ratio:.2f}"}


def class_counts():
    """The two real censuses by class, cut off at each year that leaves at least 20 to fit."""
    for name in ("red_deer_rum_stages", "north_sea_cod_ibts_q1"):
        table = pd.read_csv(data_dir() / f"{name}.csv", index_col="year")
        yield from (table.iloc[:end] for end in range(20 + HELD_OUT, len(table) + 1))


def halving(model, counts, seed):
    """The chance that a count, and not the true population, falls below half the last one."""
    paths = fitted(model, counts, seed).get_forecast(HORIZON, census_error=True).paths
    return np.mean(paths.min() < counts.iloc[-1] / 2)


def dennis(counts):
    """The first-passage probability of a diffusion with the counts' drift and variance."""
    steps = np.diff(np.log(counts))
    drift, sd, gap = steps.mean(), steps.std(ddof=1), np.log(2)
    ends = (np.array([-1, 1]) * drift * HORIZON - gap) / (sd * np.sqrt(HORIZON))
    first, second = stats.norm.logcdf(ends)
    return np.exp(first) + np.exp(second - 2 * drift * gap / sd**2)


def risk_row(name, reported, happened):
    row = {"Model": name, "Brier score": f"{np.mean((reported - happened) ** 2):.3f}"}
    for low, high in pairwise(BINS):
        inside = (reported >= low) & ((reported < high) | (high == 1))
        share = f"{happened[inside].mean():.2f} ({inside.sum()})" if inside.any() else ""
        row[f"{low} to {high}"] = share
    return row


def tables(share, jobs, models=MODELS):
    if data_dir() is None:
        return
    eligible = list(censuses())
    chosen = np.random.default_rng(0).permutation(len(eligible))[: int(SERIES * share)]
    series, classes = [eligible[i].iloc[-LAST:] for i in chosen], list(class_counts())
    rows = [score_row("Random walk on logs", None, series)]
    for name, model in models.items():
        rows.append(score_row(name, each_series(analyse, model, series, jobs), series))
    found = each_series(analyse, lh.AgeStructuredVAR, classes, jobs)
    rows.append(score_row("`AgeStructuredVAR`, total", found, classes))
    caption = (
        f"95% forecasts of the last {HELD_OUT} counts of real series, from up to "
        f"{LAST - HELD_OUT} years before them, at maturity 1 with {REPS} replicates and "
        f"`census_error=True`. The series are drawn at random from the {len(eligible)} in the "
        "Global Population Dynamics Database that have no gap, at least 25 counts, all at least 2, "
        "and 15 distinct values. The last row has only two censuses, the Rum deer and the North "
        "Sea cod, cut off at each year in turn. Score is the interval score on logarithms, as the "
        "geometric mean of its ratio to that of a random walk without drift; lower is better."
    )
    yield caption, pd.DataFrame(rows)

    long = [counts for counts in eligible if len(counts) >= 20 + HORIZON]
    long = [counts.iloc[: 35 if len(counts) >= 35 else 30] for counts in long[:: round(1 / share)]]
    pasts = [counts.iloc[:-HORIZON] for counts in long]
    happened = np.array([c.iloc[-HORIZON:].min() < c.iloc[-HORIZON - 1] / 2 for c in long])
    rows = [risk_row("Dennis's diffusion formula", np.array(list(map(dennis, pasts))), happened)]
    for name, model in models.items():
        rows.append(risk_row(name, np.array(each_series(halving, model, pasts, jobs)), happened))
    caption = (
        f"The chance that a count falls below half the last one within {HORIZON} years, from the "
        f"first 20 or 25 years of the {len(long)} of those series that are long enough. It "
        f"happened in {happened.mean():.0%}, so always reporting that share would score "
        f"{happened.var():.3f}; a lower Brier score is better. The other columns are ranges of the "
        "reported chance, with the share of series in which it came true, and their number."
    )
    yield caption, pd.DataFrame(rows)
