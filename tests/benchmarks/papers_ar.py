"""Tables 1 and 2 of Lande et al. (2002), from the stand-in series."""

import numpy as np
import pandas as pd
from harness import HERE, data_dir

import lifehistory_ts as lh

REAL = {"tufted_duck_engure": 1, "grey_heron": 2, "chamois_snp": 3, "mute_swan_thames": 4}


def interval(row):
    return f"{row['lower']:.3f}, {row['upper']:.3f}"


def tables(share, jobs):
    standins = pd.read_csv(HERE.parent / "reference" / "lande2002_standins.csv", index_col="year")
    rows = []
    for name, printed in lh.datasets.load_lande2002().iterrows():
        maturity, counts = int(printed["maturity"]), standins.query("population == @name")["count"]
        res = lh.StageStructuredAR(counts, maturity=maturity).fit(rng=0)
        ours = res.derived(method="paper").loc["mu_D"]
        b, se = (printed.filter(regex=rf"^{k}\d").dropna().to_numpy() for k in ("b", "se"))
        rows.append(
            {
                "Population": name.replace("_", " "),
                "Printed mu_D": f"{printed['mu_D']:.3f} ({interval(printed)})",
                'Ours, `method="paper"`': f"{ours['estimate']:.3f} ({interval(ours)})",
                "Largest difference in b": f"{np.abs(res.params.iloc[1:-1] - b).max():.4f}",
                "In standard error": f"{np.abs(res.bse.iloc[1:-1] - se).max():.4f}",
            }
        )
    caption = (
        "The printed standard errors and intervals depend on the data only through the raw "
        "coefficients and the length. These are fits of synthetic stand-in series built to have "
        "both, so b agrees by construction; 10,000 replicates."
    )
    yield caption, pd.DataFrame(rows)

    if folder := data_dir():
        rows = []
        for name, maturity in REAL.items():
            counts = pd.read_csv(folder / f"{name}.csv", index_col="year")["count"]
            res = lh.StageStructuredAR(counts, maturity=maturity).fit(rng=0)
            ours = res.derived().loc["mu_D"]
            raw = ", ".join(f"{b:.4f}" for b in res.params_raw.iloc[1:-1])
            strength = f"{ours['estimate']:.3f} ({interval(ours)})"
            pvalue = f"{res.test_density_dependence().pvalue:.3f}"
            rows.append((name.replace("_", " "), res.nobs, raw, strength, pvalue))
        caption = (
            "Four of these populations as the Global Population Dynamics Database has them, with "
            "the default interval. They do not give the printed coefficients; the cause is unknown."
        )
        yield caption, pd.DataFrame(rows, columns=["Series", "nobs", "Raw b", "mu_D", "p"])
