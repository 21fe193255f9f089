"""Forecasts of held-out years of real censuses, against a random walk on logarithms."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from harness import data_dir, percent
from joblib import Parallel, delayed
from scipy import stats

import lifehistory_ts as lh

SERIES, LAST, HELD_OUT, REPS, ALPHA = 200, 45, 5, 99, 0.05
MODELS = {
    "`StageStructuredAR`, counts": partial(lh.StageStructuredAR, maturity=1),
    "`StageStructuredAR`, logs": partial(lh.StageStructuredAR, maturity=1, log=True),
    "`ThetaLogistic`": lh.ThetaLogistic,
    "`StateSpaceAR`": lh.StateSpaceAR,
}
LOGS_NOTE = "Logarithms would serve better"


def censuses():
    """The gapless series with at least 25 counts, all at least 2, and 15 distinct values."""
    table = pd.read_csv(data_dir() / "gpdd_annual_long.csv")
    key, year, count = table.columns[:3]
    for _, rows in table.groupby(key):
        counts = rows.set_index(year)[count].sort_index()
        gapless = np.ptp(counts.index) + 1 == counts.count()
        if gapless and len(counts) >= 25 and counts.min() >= 2 and counts.nunique() >= 15:
            yield counts.iloc[-LAST:]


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


def analyse(model, counts, seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lh.LifeHistoryWarning)
        res = model(counts.iloc[:-HELD_OUT]).fit(reps=REPS, rng=seed)
        band = res.get_forecast(HELD_OUT, census_error=True).summary_frame(ALPHA)
    on_counts = getattr(res.model, "log", None) is False
    flagged = on_counts and any(LOGS_NOTE in note for note in res.notes)
    truth = counts.to_numpy()[-HELD_OUT:]
    return {**judge(band["lower"], band["upper"], truth), "flagged": flagged}


def tables(share, jobs, models=MODELS):
    if data_dir() is None:
        return
    eligible = list(censuses())
    chosen = np.random.default_rng(0).permutation(len(eligible))[: int(SERIES * share)]
    series = [eligible[i] for i in chosen]
    walk = pd.DataFrame(map(random_walk, series))

    def row(name, found):
        ratio = np.exp(np.log(found["score"] / walk["score"][found.index]).mean())
        coverage = percent(found["covers"])
        return {"Model": name, "Series": len(found), "Coverage": coverage, "Score": f"{ratio:.2f}"}

    rows = [row("Random walk on logs", walk)]
    for name, model in models.items():
        jobs_list = (delayed(analyse)(model, counts, i) for i, counts in enumerate(series))
        found = pd.DataFrame(Parallel(jobs)(jobs_list))
        rows.append(row(name, found))
        if found["flagged"].any():
            rows.append(row("... where its summary advises logs", found[found["flagged"]]))
            rows.append(row("... where it does not", found[~found["flagged"]]))
    caption = (
        f"95% forecasts of the last {HELD_OUT} counts of real series, from up to "
        f"{LAST - HELD_OUT} years before them, at maturity 1 with {REPS} replicates. The series "
        f"are drawn at random from the {len(eligible)} in the Global Population Dynamics Database "
        "that have no gap, at least 25 counts, all at least 2, and 15 distinct values. Score is "
        "the interval score on logarithms, as the geometric mean of its ratio to that of a random "
        "walk without drift; lower is better. `StateSpaceAR` forecasts the counts, with "
        "`census_error=True`."
    )
    yield caption, pd.DataFrame(rows)
