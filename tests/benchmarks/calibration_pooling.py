"""MultiSiteAR's test and forecast of the total, when the sites share more than their noise."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from calibration_sites import BURN, PROCESS_SD, REPS
from harness import over_series, percent
from sequential import tail_pvalues

import lifehistory_ts as lh
from lifehistory_ts.inference.record import FitSettings, Record
from lifehistory_ts.models.base.averaging import average
from lifehistory_ts.models.statespace.sites.total import Total

SITES, YEARS, HORIZON, SETS, FORECASTS, WITH_GAPS = 10, 30, 10, 400, 50, 70


class Truth(NamedTuple):
    strength: float = 0.0
    mixing: float = 0.0
    wandering: float = 0.0  # the SD of the yearly step of the shared log K
    shared_error: float = 0.0


TRUTHS = {
    "No regulation": Truth(),
    "No regulation; 10% mix each year": Truth(mixing=0.1),
    "No regulation; 40% mix each year": Truth(mixing=0.4),
    "`mu_D` 0.4 around a shared K that wanders by 15% a year": Truth(0.4, wandering=0.15),
    "No regulation; a shared error of 15%": Truth(shared_error=0.15),
    "Regulated, `mu_D` 0.2": Truth(0.2),
    "Regulated, `mu_D` 0.4": Truth(0.4),
}


def simulate(truth, count, rng):
    """True sizes and counts as (years, sites, sets). Animals that move spread as the sites' K."""
    shape = (BURN + YEARS + HORIZON, SITES, count)
    K = 50 * np.exp(0.5 * rng.standard_normal(shape[1:]))
    noise = rng.standard_normal(shape) + rng.standard_normal((shape[0], 1, count))
    target = truth.wandering * rng.standard_normal((shape[0], 1, count)).cumsum(axis=0)
    sizes = np.tile(K, (shape[0], 1, 1))
    for year in range(1 if truth.strength or truth.mixing else BURN, shape[0]):
        pull = truth.strength * (target[year] - np.log(sizes[year - 1] / K))
        grown = sizes[year - 1] * np.exp(pull + PROCESS_SD * np.sqrt(0.5) * noise[year])
        sizes[year] = grown + truth.mixing * (K * grown.sum(axis=0) / K.sum(axis=0) - grown)
    errors = 0.7 * PROCESS_SD * rng.standard_normal(shape)
    errors += truth.shared_error * rng.standard_normal((shape[0], 1, count))
    # The scale of expected counts is that of the sizes times the mean of each site's own error.
    expected = sizes * np.exp((0.7 * PROCESS_SD) ** 2 / 2)
    return expected[BURN:], (sizes * np.exp(errors))[BURN : BURN + YEARS]


def without_bootstrap(counts, seed, **options):
    """Results whose tests and forecasts of the total are those of a fit with replicates."""
    model = lh.MultiSiteAR(counts, **options)
    estimates = model._estimate(FitSettings(0, True, seed))
    return model._results(Record(estimates, FitSettings(REPS, True, seed)))


def forecast(sizes, counts, seed):
    res = without_bootstrap(counts, seed)
    request = res._request(HORIZON, None).request
    # With two repeats, as for a risk, the sites' shares are not drawn.
    years = average(res._fit.variants(), counts, request, 2000).runs(2, "paths")
    lower, upper = np.quantile([year.ravel() for year in years], [0.025, 0.975], axis=1)
    future = sizes[YEARS:].sum(axis=1)
    inside = (lower <= future) & (future <= upper)
    found = res.test_density_dependence(of="total").pvalue <= 0.05
    return {"found": found, "all": inside.mean(), "last": inside[-1]}


def forecasts(sizes, counts, count, jobs):
    found = over_series(lambda i: forecast(sizes[..., i], counts[..., i], i), count, jobs)
    return found, {
        "Forecast, years 1 to 10": percent(found["all"]),
        "Year 10": percent(found["last"]),
    }


def complete(number, share, jobs):
    name, truth = list(TRUTHS.items())[number]
    count = max(int(SETS * share) // (3 if name.startswith("Regulated") else 1), 2)
    sizes, counts = simulate(truth, count, np.random.default_rng([16, number]))
    scheme, totals = lh.MultiSiteAR(counts[..., 0])._layout.designs.reml, counts.sum(axis=1)
    design = Total(scheme, totals[:, 0], None, Record(None, None)).regulated.design
    pvalues = tail_pvalues(design, totals[:, None], 0.0, np.arange(count), REPS, both=False)[0]
    coverage = forecasts(sizes, counts, max(int(FORECASTS * share), 2), jobs)[1]
    found = percent(pvalues <= 0.05)
    return {"Truth": name, "Data sets": count, "Total found regulated": found, **coverage}


def with_gaps(share, jobs):
    rng, count = np.random.default_rng([16, len(TRUTHS)]), max(int(WITH_GAPS * share), 2)
    sizes, counts = simulate(Truth(mixing=0.4), count, rng)
    since = (np.arange(YEARS)[:, None, None] - rng.integers(YEARS, size=counts.shape[1:])) % YEARS
    counts[since < YEARS // 3] = np.nan
    kept = np.flatnonzero(~np.isnan(counts[[0, -1]]).all(axis=1).any(axis=0))
    found, coverage = forecasts(sizes[..., kept], counts[..., kept], len(kept), jobs)
    name = "No regulation; 40% mix, and each site misses 10 years in a row"
    size = percent(found["found"])
    return {"Truth": name, "Data sets": len(kept), "Total found regulated": size, **coverage}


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
CAPTION = (
    f"The total of `MultiSiteAR`: percent of data sets of {SITES} sites and {YEARS} years, with "
    f"synchrony 0.5, a process SD of {PROCESS_SD}, an error of 0.7 times that, and {REPS} "
    "replicates. Finding the total regulated is a false alarm in all but the two rows of "
    "regulation, where it is the power. The last two columns are the coverage of the 95% forecast "
    f"of the total, in {FORECASTS} data sets a row, and in all of the last."
)


def tables(share, jobs):
    rows = list(map(partial(complete, share=share, jobs=jobs), range(len(TRUTHS))))
    yield CAPTION, pd.DataFrame([*rows, with_gaps(share, jobs)])
    truths = [(10, 1.0, 0.1), (100, 1.0, 0.1), (100, 0.4, 0.3)]
    yield SAMPLING_CAPTION, pd.DataFrame([sampling_note(*truth, share) for truth in truths])
