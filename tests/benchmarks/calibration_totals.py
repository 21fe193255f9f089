"""MultiSiteAR.totals() with a third of the counts hidden, against TRIM and its Poisson GLM."""

import numpy as np
import pandas as pd
from calibration_pooling import without_bootstrap
from calibration_sites import Case, observation, simulate
from harness import data_dir, percent

import lifehistory_ts as lh

TRIM = [511, 362, 429, 423, 469, 522, 562, 606]  # TRIM 3.61, with an effect for each year
SIMULATED = {
    "Simulated, lognormal": Case(12, 20, trend_sd=0.015),
    "Simulated, Poisson": Case(12, 20, poisson=10),
    "Simulated, negative binomial": Case(12, 20, error=0, poisson=20, dispersion=1),
}
SETS, SKYLARK_SETS, OYSTERCATCHER_SETS = 12, 12, 2


def by_glm(counts):
    """The Poisson GLM with site and year effects, by iterative proportional fitting."""
    seen, values, years = ~np.isnan(counts), np.nan_to_num(counts), np.ones(len(counts))
    for _ in range(500):
        sites = values.sum(axis=0) / (years @ seen).clip(1e-12)
        years = values.sum(axis=1) / (seen @ sites).clip(1e-12)
    return np.outer(years, sites)


def hidden_totals(counts, kind, seed):
    """By year: the truth, the imputed total, its interval and the GLM's total.

    Cells that were never counted have no truth, and so are left out of every total by `exists`.
    A site that is left without an animal cannot be fitted, and is left out altogether.
    """
    hidden = np.random.default_rng([19, seed]).random(counts.shape) < 1 / 3
    shown = np.where(hidden, np.nan, counts)
    counts, shown = (each[:, np.nansum(shown, axis=0) > 0] for each in (counts, shown))
    exists = ~np.isnan(counts)
    table = without_bootstrap(shown, seed, observation=kind, exists=exists).totals()
    glm = np.where(np.isnan(shown), by_glm(shown) * exists, shown).sum(axis=1)
    table = table.assign(truth=np.nansum(counts, axis=1), glm=glm)
    return table[(np.isnan(shown) & exists).any(axis=1)]


def row(name, kind, schemes):
    found = pd.concat([hidden_totals(counts, kind, seed) for seed, counts in enumerate(schemes)])
    errors = found[["imputed", "glm"]].div(found["truth"], axis=0) - 1
    ours, glm = 100 * np.sqrt((errors**2).mean())
    return {
        "Scheme": name,
        "Data sets": len(schemes),
        "Totals": len(found),
        "Coverage": percent(found["truth"].between(found["lower"], found["upper"])),
        "Error": f"{ours:.1f}",
        "Error of the GLM": f"{glm:.1f}",
    }


def real(name):
    counts = lh.read_census(data_dir() / f"{name}_sites.csv", by="site")
    return counts.loc[:, counts.sum() > 0]


def tables(share, jobs):
    rows = []
    for number, (name, case) in enumerate(SIMULATED.items()):
        rng = np.random.default_rng([20, number])
        counts = simulate(case, case.strength, max(int(SETS * share), 1), rng)[1]
        rows.append(row(name, observation(case), np.moveaxis(counts, -1, 0)))
    for name, file, kind, sets in [
        ("Skylarks, Poisson", "skylark", "poisson", SKYLARK_SETS),
        (
            "Oystercatchers, negative binomial",
            "oystercatcher_january",
            "negative_binomial",
            OYSTERCATCHER_SETS,
        ),
    ] * bool(data_dir()):
        rows.append(row(name, kind, [real(file).to_numpy()] * max(int(sets * share), 1)))
    caption = (
        "`totals()` with a third of the counts hidden at random: the percent coverage of the total "
        "that includes them, and the root mean square of the relative error, in percent. The GLM "
        "is TRIM's model, with Poisson counts and effects of site and year. The simulated schemes "
        "have 12 sites and 20 years. The totals of one data set are not independent."
    )
    yield caption, pd.DataFrame(rows)
    if data_dir():
        table = without_bootstrap(real("skylark"), 0, observation="poisson").totals().astype(int)
        table = table.assign(TRIM=TRIM).reset_index()
        yield "The skylarks' `totals()` with Poisson counts, beside those of TRIM 3.61.", table
