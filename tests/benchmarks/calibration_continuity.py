"""Whether the test and the risk change smoothly as the first count of real censuses is lowered."""

import warnings
from itertools import groupby

import numpy as np
import pandas as pd
from calibration_heldout import MODELS, censuses
from harness import data_dir
from joblib import Parallel, delayed

import lifehistory_ts as lh

SERIES, YEARS, REPS, DEEPEST, STEP = 50, 30, 99, 9.0, 0.02
TABLES, COLUMNS = 15, 3


def lowered(counts, sds):
    logs, moved = np.log(counts), counts.astype(float)
    moved.iloc[0] = np.exp(logs.mean() - sds * logs.std())
    return moved


def jumps(model, counts, seed):
    """Bisect to where the verdict turns or, if it never does, to where p changes most."""
    if model is lh.ThetaLogistic:  # which takes no count below 1
        counts = counts * max(1, 2 / lowered(counts, DEEPEST).min())

    def fit(sds, **options):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lh.LifeHistoryWarning)
            return model(lowered(counts, sds)).fit(reps=REPS, rng=seed, **options)

    def pvalue(sds):
        return fit(sds, bias_correct=False).test_density_dependence().pvalue

    def widest(places, pvalues):
        turns = np.diff(np.array(pvalues) <= 0.05)
        first = np.argmax(turns + np.abs(np.diff(pvalues)))
        return places[first : first + 2], pvalues[first : first + 2], turns[first]

    places = np.linspace(0, DEEPEST, 5)
    places, pvalues, turns = widest(places, list(map(pvalue, places)))
    while np.ptp(places) > STEP:
        places = np.linspace(*places, 3)
        places, pvalues, _ = widest(places, [pvalues[0], pvalue(places[1]), pvalues[1]])
    threshold = counts.iloc[-1].sum() / 2
    risks = [fit(sds).extinction_risk(10, threshold)["probability"].iloc[-1] for sds in places]
    return {"turns": turns, "p": np.ptp(pvalues), "risk": np.ptp(risks)}


def row(name, model, cases, jobs):
    found = Parallel(jobs)(delayed(jumps)(model, counts, i) for i, counts in enumerate(cases))
    found = pd.DataFrame(found)
    return {
        "Model": name,
        "Censuses": len(found),
        "Verdict turns": found["turns"].sum(),
        "Largest step in p": f"{found['p'].max():.2f} ({(found['p'] > 0.1).sum()})",
        "Largest step in risk": f"{found['risk'].max():.3f} ({(found['risk'] > 0.05).sum()})",
    }


def tables(share, jobs):
    if data_dir() is None:
        return
    eligible = [counts.iloc[:YEARS] for counts in censuses()]
    rng = np.random.default_rng(0)
    series = [eligible[i] for i in rng.permutation(len(eligible))[: int(SERIES * share)]]
    runs = [list(run) for _, run in groupby(eligible, lambda counts: tuple(counts.index))]
    groups = [pd.concat(run[:COLUMNS], axis=1, keys=list("abc")) for run in runs if len(run) >= 3]
    groups = groups[: int(TABLES * share)]
    rows = [row(name, model, series, jobs) for name, model in MODELS.items()]
    for model in (lh.AgeStructuredVAR, lh.MultiSiteAR):
        rows.append(row(f"`{model.__name__}`", model, groups, jobs))
    caption = (
        f"The first count of real series (at most {YEARS} years) is moved from their mean to "
        f"{DEEPEST:g} standard deviations below it, on logarithms, with one seed and {REPS} "
        "replicates. Bisection finds where the verdict turns or, if it never does, where p changes "
        f"most. The steps are across {STEP} standard deviations there, for p and for the risk of "
        "halving in 10 years. In brackets is the number of censuses past 0.1 and 0.05. The last "
        f"two rows take {COLUMNS} neighbouring series of the database as classes or sites. Whole "
        "counts are rounded, so the Poisson model's steps can be a whole animal."
    )
    yield caption, pd.DataFrame(rows)
