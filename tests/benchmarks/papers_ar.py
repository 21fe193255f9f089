"""Tables 1 and 2 of Lande et al. (2002), from the stand-in series."""

import numpy as np
import pandas as pd
from harness import HERE, data_dir

import lifehistory_ts as lh

# The file of each printed row's population.
REAL = {
    "tufted_duck": "tufted_duck_engure",
    "grey_heron": "grey_heron",
    "chamois": "chamois_snp",
    "mute_swan": "mute_swan_thames",
    "skua_3": "south_polar_skua",
}


def interval(row):
    return f"{row['lower']:.3f}, {row['upper']:.3f}"


def listed(values):
    return ", ".join(f"{value:.3f}" for value in values)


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
        for name, file in REAL.items():
            printed = lh.datasets.load_lande2002().loc[name]
            counts = pd.read_csv(folder / f"{file}.csv", index_col="year")["count"]
            res = lh.StageStructuredAR(counts, maturity=int(printed["maturity"])).fit(rng=0)
            row = {
                "Population": name.replace("_", " "),
                "Printed b": listed(printed.filter(regex=r"^b\d").dropna()),
                "Raw b": listed(res.params_raw.iloc[1:-1]),
                "Printed mu_D": f"{printed['mu_D']:.3f} ({interval(printed)})",
            }
            for label, method in [('`method="paper"`', "paper"), ("Default", "inversion")]:
                ours = res.derived(method=method).loc["mu_D"]
                pvalue = res.test_density_dependence(method=method).pvalue
                row[label] = f"{ours['estimate']:.3f} ({interval(ours)}), p = {pvalue:.3f}"
            rows.append(row)
        caption = (
            "Five of these populations, from public copies of their counts. The paper finds "
            "regulation at 1% in the duck, the chamois and the skua, and none in the other two, "
            "and so does its method here. "
            "The duck's printed b, although called bias-corrected, is our raw one. The other "
            "series do not give the printed coefficients, and may not be the paper's counts."
        )
        yield caption, pd.DataFrame(rows)
