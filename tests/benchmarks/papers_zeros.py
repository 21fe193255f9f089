"""The Poisson model on series of the GPDD that has whole counts and a zero."""

import re
import warnings

import numpy as np
import pandas as pd
from harness import data_dir
from joblib import Parallel, delayed

import lifehistory_ts as lh

REPS, TESTED_EVERY, TAKEN_EVERY = 39, 10, 20


def series_with_zeros():
    table = pd.read_csv(data_dir() / "gpdd_annual_long.csv")
    every = (rows.set_index("year")["count"].dropna() for _, rows in table.groupby("series_id"))
    return [each for each in every if (each == 0).any() and not (each % 1).any()]


def outcome(counts, reps):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        try:
            model = lh.StateSpaceAR(counts, observation="poisson")
        except lh.CensusError as error:
            known = "Too few|above zero|is zero, which|negative"
            return {
                "Too few": "Refused: too few counts",
                "above zero": "Refused: under three counts above zero",
                "is zero, which": "Refused: all zeros",
                "negative": "Refused: negative counts",
            }[re.search(known, str(error))[0]]
        res = model.fit(reps=reps, rng=0, progress=False)
        rows, notes = res.derived().drop(columns="method"), " ".join(res.notes)
        res.summary()
        if res.predict().max() > 100 * counts.max():
            return "A prediction over 100 times the largest count"
        if reps and res.smoothed().drop(columns="count").isna().any(axis=None):
            return "Unexplained NaN"
    explained = {"K is undefined": ["K"], "no standard errors": ["std_err", "lower", "upper"]}
    for words, labels in explained.items():
        if words in notes:
            rows = rows.drop(index=labels, columns=labels, errors="ignore")
    if rows.isna().any(axis=None) or not np.isfinite([*res.params, res.llf]).all():
        return "Unexplained NaN"
    return "Fitted" if res.converged else "Fitted, with a note that the search did not converge"


def tables(share, jobs):
    if data_dir() is None:
        return
    every = series_with_zeros()[:: round(TAKEN_EVERY / share)]
    found = Parallel(jobs)(
        delayed(outcome)(counts, 0 if number % TESTED_EVERY else REPS)
        for number, counts in enumerate(every)
    )
    caption = (
        f'`StateSpaceAR(observation="poisson")` and its summary on {len(every)} annual series of '
        f"the GPDD: every {TAKEN_EVERY}th of those with whole counts and a zero. One in "
        f"{TESTED_EVERY} has {REPS} replicates, and the others `reps=0`. Any other error or any "
        "warning would stop the run."
    )
    yield caption, pd.Series(found).value_counts().rename_axis("Outcome").reset_index(name="Series")
