"""The paper's species with their life histories built in."""

import pandas as pd
from harness import data_dir

import lifehistory_ts as lh

REPS = 499
SPECIES = {  # maturity, survival, and the printed mu_D
    "grey_heron": (2, 0.70, "0.081 (0.000, 0.246)"),
    "chamois_snp": (3, 0.96, "0.283 (0.080, 0.573)"),
    "mute_swan_thames": (4, 0.85, "0.062 (0.000, 0.184)"),
    "south_polar_skua": (6, 0.85, "not fitted; 0.397 (0.103, 1.114) at maturity 5"),
}


def row(name):
    maturity, survival, printed = SPECIES[name]
    counts = pd.read_csv(data_dir() / f"{name}.csv", index_col=0)
    stated = {"maturity": maturity, "adult_survival": survival, "density_acts_on": "fecundity"}
    res = lh.StageStructuredARMA(counts, **stated).fit(reps=REPS, rng=0)
    table = res.derived()[["estimate", "lower", "upper"]]
    return {
        "Series": name.replace("_", " "),
        "Maturity, survival": f"{maturity}, {survival}",
        "Printed mu_D": printed,
        "mu_D": "{:.3f} ({:.3f}, {:.3f})".format(*table.loc["mu_D"]),
        "D": "{:.2f} ({:.2f}, {:.2f})".format(*table.loc["D"]),
        "p": f"{res.test_density_dependence().pvalue:.3f}",
        "p of the life history": f"{res.test_life_history().pvalue:.3f}",
    }


def tables(share, jobs):
    if data_dir() is None:
        raise SystemExit("Set LIFEHISTORY_TS_DATA to the folder of real censuses.")
    caption = (
        f"`StageStructuredARMA` on counts, with density acting on fecundity and {REPS} replicates. "
        "The series are the published ones that could be found, and not exactly the paper's."
    )
    yield caption, pd.DataFrame(map(row, SPECIES))
