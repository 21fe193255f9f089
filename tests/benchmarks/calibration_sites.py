"""Size, power and coverage for MultiSiteAR, and for StateSpaceAR on whole counts."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import percent
from joblib import Parallel, delayed
from scipy import signal, special
from sequential import estimates, tail_pvalues

import lifehistory_ts as lh
from lifehistory_ts.latent.likelihood_ratio import is_normal, signed_roots

REPS, PROCESS_SD, STRENGTH, BURN, BLOCK = 39, 0.2, 0.2, 60, 100


class Case(NamedTuple):
    sites: int
    years: int
    synchrony: float = 0.5
    error: float = 0.7  # over the process SD
    twist: str = ""
    poisson: float = 0  # the typical count
    dispersion: float = 0  # of negative binomial counts
    trend_sd: float = 0
    strength: float = STRENGTH
    sets: int = 100
    power_sets: int = 10


CASES = [
    *(Case(10, 25, trend_sd=sd, strength=0.4) for sd in (0, 0.015, 0.03)),
    Case(6, 20, twist="a fifth missing, and a decline of 5% a year"),
    Case(6, 20, twist="two covariates", sets=200),
    Case(5, 20, twist="maturity 3"),
    Case(6, 20, poisson=5),
    Case(6, 20, error=0, poisson=20, dispersion=0.2),
    Case(6, 20, error=0, poisson=20, dispersion=2),
    Case(1, 30, 0, 0, poisson=10, sets=200),
    Case(1, 30, 0, 0, poisson=20, dispersion=0.5, sets=200),
    Case(40, 10),
    Case(40, 15, error=0.3, strength=0.6),
]


def covariates(case):
    """One for all sites and one by site, the same in every data set, over the burn-in too."""
    rng = np.random.default_rng(14)
    return rng.normal(size=(BURN + case.years, 1)), rng.normal(size=(BURN + case.years, case.sites))


def simulate(case, strength, count, rng):
    """True sizes and counts as (years, sites, sets), and each K, by a simulator of its own."""
    length, middle = BURN + case.years, (np.arange(case.years) - case.years // 2)[:, None, None]
    noise = np.sqrt(1 - case.synchrony) * rng.standard_normal((length, case.sites, count))
    noise += np.sqrt(case.synchrony) * rng.standard_normal((length, 1, count))
    noise *= PROCESS_SD
    if "covariates" in case.twist:
        noise += 0.1 * sum(covariates(case))[:, :, None]
    coefs = np.array([0.6, 0, 0.4 - strength] if "maturity" in case.twist else [1 - strength])
    logs = signal.lfilter([1], [1, *-coefs], noise, axis=0)[BURN:]
    if not strength:
        logs -= logs[case.years // 2]
    logs += np.log(0.95) * middle * ("decline" in case.twist)
    logs += case.trend_sd * rng.standard_normal(logs.shape[1:]) * middle
    K = np.full((case.sites, count), float(case.poisson or 50))
    if case.sites > 1:
        K *= np.exp(0.5 * rng.standard_normal(K.shape))
    sizes = K * np.exp(logs)
    counts = sizes * np.exp(case.error * PROCESS_SD * rng.standard_normal(logs.shape))
    if case.dispersion:
        counts *= rng.gamma(1 / case.dispersion, case.dispersion, counts.shape)
    counts = rng.poisson(counts).astype(float) if case.poisson else counts
    if "missing" in case.twist:
        counts[rng.random(counts.shape[:2]) < 0.2] = np.nan
    accepted = (np.nansum(counts, axis=0) > 0).all(axis=0)  # a site of zeros is refused
    return sizes[..., accepted], counts[..., accepted], K[:, accepted]


def observation(case):
    return "negative_binomial" if case.dispersion else "poisson" if case.poisson else "lognormal"


def design(case, counts):
    model, exog = lh.MultiSiteAR if case.sites > 1 else lh.StateSpaceAR, None
    if "covariates" in case.twist:
        common, by_site = (each[BURN:] for each in covariates(case))
        exog = {"common": common[:, 0], "local": by_site}
    options = {"maturity": 3 if "maturity" in case.twist else 1, "observation": observation(case)}
    return model(counts[..., 0], exog, **options)._layout.designs.reml


def pvalues(case, counts, value, first_seed, *, both):
    """As `tail_pvalues`, for the default model."""
    scheme, seeds = design(case, counts), first_seed + np.arange(counts.shape[-1])
    found, simulated = np.empty((2, len(seeds))), np.ones(len(seeds), dtype=bool)
    if scheme.is_large_sample:
        roots = signed_roots(scheme, counts, value).roots
        simulated = ~is_normal(roots, signed_roots(scheme, counts, 0.0).roots if value else roots)
        found = special.ndtr([-roots, roots])
    if simulated.any():
        found[:, simulated] = tail_pvalues(
            scheme, counts[..., simulated], value, seeds[simulated], REPS, both=both
        )
    return found


def measure(number, share):
    case, rng = CASES[number], np.random.default_rng([15, number])
    sets, block = max(int(case.sets * share), 4), BLOCK if case.sites > 1 else 5 * BLOCK
    at_zero, at_truth, power, strengths = [], [], [], []
    for first in range(0, sets, block):
        count = min(block, sets - first)
        null, counts = (simulate(case, mu_D, count, rng)[1] for mu_D in (0.0, case.strength))
        at_zero.extend(pvalues(case, null, 0.0, first, both=False)[0])
        at_truth.extend(pvalues(case, counts, case.strength, first, both=True).min(axis=0))
        strengths.extend(estimates(design(case, counts), counts))
        if (wanted := max(int(case.power_sets * share), 2) - first) > 0:
            power.extend(pvalues(case, counts[..., :wanted], 0.0, first, both=False)[0])
    kind = f"Error {case.error}"
    if case.poisson:
        kind = f"Poisson, mean {case.poisson}" + f", error {case.error}" * bool(case.error)
    if case.dispersion:
        kind = f"Negative binomial, mean {case.poisson}, k {1 / case.dispersion:g}"
    return {
        "Sites × years": f"{case.sites} × {case.years}",
        "Counts": kind,
        "Variant": ", ".join(
            filter(
                None, [case.twist, f"site trends of SD {case.trend_sd:.1%}" * bool(case.trend_sd)]
            )
        ),
        "Data sets": len(at_zero),
        "Size": percent(np.array(at_zero) <= 0.05),
        "`mu_D`": case.strength,
        "Median estimate": f"{np.median(strengths):.2f}",
        "Coverage": percent(np.array(at_truth) > 0.025),
        "Power (data sets)": f"{100 * np.mean(np.array(power) <= 0.05):.0f} ({len(power)})",
    }


CAPTION = (
    "The sites of `MultiSiteAR`, and with one site `StateSpaceAR`: percent of simulated data sets, "
    f"with default options and {REPS} replicates a test. Size is that of the 5% test without "
    "regulation. The last three columns are at the stated `mu_D`, and the coverage of the 95% "
    f"interval is read from the test at that value. The process SD is {PROCESS_SD} with synchrony "
    "0.5, and a lognormal error is given as a multiple of it. The sites' sizes vary with an SD of "
    "0.5 on logarithms. The rows with 40 sites use the large-sample shortcut."
)


def tables(share, jobs):
    rows = Parallel(jobs)(delayed(measure)(number, share) for number in range(len(CASES)))
    yield CAPTION, pd.DataFrame(rows)
