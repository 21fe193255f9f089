"""Table A1 of Wilmers et al. (2007), reproduced with sensitivity_analysis."""

import numpy as np
import pandas as pd

import lifehistory_ts as lh

DRAWS = 20_000
COLUMNS = {"src_phi": "phi", "src_cv": "CV", "src_mean": "Mean"}


def reproduce(reps, seed):
    found = {}
    for p in (0.2, 0.8):
        process = lh.CohortLeslieGenerator(
            lh.MarkovEnvironment(good_after_good=p, good_after_bad=p)
        )
        found[p] = lh.sensitivity_analysis(process, reps=reps, rng=[seed, seed + 1][p > 0.5])
    return pd.concat(found).rename({"cohort_effect": "alpha"})[list(COLUMNS)]


def tables(share, jobs):
    printed = lh.datasets.load_wilmers2007()[list(COLUMNS)]
    draws = int(DRAWS * share)
    ours = reproduce(draws, 0).loc[printed.index]
    table = printed.index.to_frame(index=False).set_axis(["Good years", "Parameter"], axis=1)
    for column, label in COLUMNS.items():
        table[f"{label}, printed"] = [f"{value:.2f}" for value in printed[column]]
        table[f"{label}, ours"] = [f"{value:.2f}" for value in ours[column]]
    errors = ours.to_numpy() - printed.to_numpy()
    repeats = [reproduce(1000, seed).loc[printed.index] for seed in range(2, 22, 2)]
    spread = [np.sqrt(np.mean((each.to_numpy() - printed.to_numpy()) ** 2)) for each in repeats]
    caption = (
        f"Standardised regression coefficients of Wilmers et al. (2007), table A1, beside ours "
        f"from {draws:,} draws (100 years, the first 20 dropped). The root mean square difference "
        f"is {np.sqrt(np.mean(errors**2)):.3f} and the largest {np.abs(errors).max():.2f}; the "
        "paper's 1,000 draws have a sampling error of about 0.03. With 1,000 draws of our own, ten "
        f"repeats give root mean square differences of {min(spread):.3f} to {max(spread):.3f}."
    )
    yield caption, table
