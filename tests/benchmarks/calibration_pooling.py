"""Whole fits of MultiSiteAR: its other intervals, and sites that break its assumptions."""

from functools import partial

import numpy as np
import pandas as pd
from calibration_sites import BURN, PROCESS_SD, REPS, STRENGTH, Case, pvalues, simulate
from harness import over_series, percent

import lifehistory_ts as lh
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.search import quick_search
from lifehistory_ts.latent.sites.checks import check
from lifehistory_ts.models.statespace.notes import LIKELY
from lifehistory_ts.models.statespace.sites.notes import MIXED, UNLIKE

SITES, YEARS, SETS, HORIZON = 10, 30, 30, 5
EVEN = np.full((SITES, SITES), 1 / SITES)
BREACHES = {
    "None: `mu_D` 0.2 at every site": 0.8 * np.eye(SITES),
    "`mu_D` from 0.1 to 0.3": np.diag(np.linspace(0.9, 0.7, SITES)),
    "`mu_D` 0 at half the sites, 0.4 at the rest": np.diag([1.0, 0.6] * (SITES // 2)),
    "`mu_D` 0.05 at half the sites, 0.8 at the rest": np.diag([0.95, 0.2] * (SITES // 2)),
    "No regulation; 10% mix each year": 0.9 * np.eye(SITES) + 0.1 * EVEN,
    "No regulation; 40% mix each year": 0.6 * np.eye(SITES) + 0.4 * EVEN,
}
WHOLE_FITS = [Case(6, 20, sets=16), Case(6, 20, error=0, poisson=4, sets=8)]


def breach(number, share):
    rng, count = np.random.default_rng([16, number]), max(int(SETS * share), 2)
    name, matrix = list(BREACHES.items())[number]
    shape = (BURN + YEARS, SITES, count)
    logs = rng.standard_normal(shape) + rng.standard_normal((shape[0], 1, count))
    logs *= PROCESS_SD * np.sqrt(0.5)
    for year in range(1, len(logs)):
        logs[year] += matrix @ logs[year - 1]
    counts = 50 * np.exp(logs[BURN:] + 0.7 * PROCESS_SD * rng.standard_normal(logs[BURN:].shape))
    regulated, rows = pvalues(Case(SITES, YEARS), counts, 0.0, 0, both=False)[0] <= 0.05, []
    for each in np.moveaxis(counts, -1, 0):
        scheme = lh.MultiSiteAR(each)._layout.designs.whole
        likelihood = likelihood_of(scheme)
        fit, _, presence = likelihood.fit(quick_search(likelihood).points, np.zeros(1, int))
        found = check(scheme, fit, rng)
        total = found.total <= MIXED or presence[0, 0] > LIKELY
        rows.append((fit.dynamics.process.strength[0], found.spread <= UNLIKE, total))
    strength, unlike, mixed = np.transpose(rows)
    return {
        "Breach": name,
        "Finds regulation": percent(regulated),
        "Median `mu_D`": f"{np.median(strength):.2f}",
        "Note: sites differ": percent(unlike),
        "Note on the total": percent(mixed),
    }


def whole_fit(case, i):
    longer, rng = case._replace(years=case.years + HORIZON), np.random.default_rng([17, i])
    sizes, counts, K = (part[..., 0] for part in simulate(longer, STRENGTH, 3, rng))
    counts, observation = counts[: case.years], "poisson" if case.poisson else "lognormal"
    res = lh.MultiSiteAR(counts, observation=observation).fit(reps=REPS, rng=i)
    ends, true = res.derived(), {"mu_D": STRENGTH, "synchrony": case.synchrony, "K": K.sum()}
    found = {f"`{n}`": ends.loc[n, "lower"] <= v <= ends.loc[n, "upper"] for n, v in true.items()}
    bands = pd.concat([res.smoothed(), res.get_forecast(HORIZON).summary_frame()])
    sizes = np.column_stack([sizes, sizes.sum(axis=1)])
    inside = (bands["lower"].to_numpy() <= sizes) & (sizes <= bands["upper"].to_numpy())
    for label, years in [("Band", inside[: case.years]), ("Forecast", inside[case.years :])]:
        found |= {f"{label}, sites": years[:, :-1].mean(), f"{label}, total": years[:, -1].mean()}
    shortcut = pvalues(case, counts[..., None], STRENGTH, i, both=True).min() > 0.025
    return found | {"Agrees": shortcut == found["`mu_D`"]}


def whole_fits(case, share, jobs):
    found = over_series(partial(whole_fit, case), max(int(case.sets * share), 2), jobs)
    counts = f"Poisson, mean {case.poisson}" if case.poisson else f"Error {case.error}"
    return {"Counts": counts, "Data sets": len(found), **found.apply(percent)}


def sampling_note(mean, b, sd, share):
    rng, found = np.random.default_rng([18, mean]), []
    process = lh.ARGenerator([b], mean=np.log(mean), sigma2=sd**2, log=True)
    for _ in range(max(int(100 * share), 10)):
        counts = rng.poisson(process.simulate(YEARS, rng=rng))
        res = lh.StageStructuredAR(counts, maturity=1).fit(reps=199, rng=rng)
        if res.test_density_dependence().pvalue <= 0.05:
            found.append(any("Sampling error could" in note for note in res.notes))
    truth = {"Mean count": str(mean), "`mu_D`": f"{1 - b:g}", "Process SD": sd}
    return truth | {"Find regulation": str(len(found)), "Of those, with the note": str(sum(found))}


SAMPLING_CAPTION = (
    f"`StageStructuredAR` on 100 series of {YEARS} Poisson counts: how many get the note that "
    "sampling error could explain the finding."
)
BREACH_CAPTION = (
    f"`MultiSiteAR` where the sites are unlike or animals move: percent of {SETS} data sets of "
    f"{SITES} sites and {YEARS} years, with synchrony 0.5 and an error of 0.7 process SDs. Mixing "
    "draws each site's logarithm by that share towards the mean of all. The note on the total is "
    "that on a mixed population or on a shared trend."
)
WHOLE_CAPTION = (
    f"`MultiSiteAR`: percent coverage of the default 95% intervals in whole fits with {REPS} "
    f"replicates (6 sites, 20 years, `mu_D` {STRENGTH}, synchrony 0.5; forecasts of 1 to {HORIZON} "
    "years). The samples are small, so they show only gross faults. Agrees: the interval for "
    "`mu_D` and the test at the true value gave the same answer."
)


def tables(share, jobs):
    yield BREACH_CAPTION, over_series(partial(breach, share=share), len(BREACHES), jobs)
    yield WHOLE_CAPTION, pd.DataFrame([whole_fits(case, share, jobs) for case in WHOLE_FITS])
    truths = [(10, 1.0, 0.1), (100, 1.0, 0.1), (100, 0.4, 0.3)]
    yield SAMPLING_CAPTION, pd.DataFrame([sampling_note(*truth, share) for truth in truths])
