"""Size, power and coverage for MultiSiteAR, and for StateSpaceAR on Poisson counts."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import percent
from joblib import Parallel, delayed
from scipy import signal
from sequential import tail_pvalues

import lifehistory_ts as lh

REPS, PROCESS_SD, STRENGTH, BURN, BLOCK = 39, 0.2, 0.2, 60, 100


class Case(NamedTuple):
    sites: int
    years: int
    synchrony: float = 0.5
    error: float = 0.7  # over the process SD
    twist: str = ""
    poisson: float = 0  # the typical count
    sets: int = 400
    power_sets: int = 100


CASES = [
    *(
        Case(*shape, synchrony, error, power_sets=200 if shape == (10, 30) and error else 100)
        for shape in [(6, 20), (10, 30), (30, 15)]
        for synchrony in (0, 0.5)
        for error in (0, 0.7)
    ),
    Case(30, 15, twist="SDs over a factor of 4"),
    Case(10, 30, twist="local SDs over a factor of 4"),
    Case(10, 30, twist="a fifth missing"),
    Case(30, 15, twist="sites start and stop"),
    Case(10, 30, twist="decline of 5% a year"),
    Case(6, 20, twist="start at a fifth of K"),
    Case(6, 20, twist="maturity 2", sets=300),
    Case(1, 30, 0, 0, poisson=2, sets=1000, power_sets=300),
    Case(1, 30, 0, 0, poisson=10, sets=1000, power_sets=300),
    Case(1, 30, 0, 0, "decline of 5% a year", poisson=10, sets=1000, power_sets=300),
    Case(10, 30, 0.5, 0, poisson=2, sets=300),
    Case(10, 30, 0.5, 0, poisson=10, sets=300),
    Case(30, 15, 0.5, 0, poisson=2, sets=300),
    Case(6, 20, 0.5, 0.7, "decline of 5% a year", poisson=10),
    Case(1, 30, 0, 0, "start at a fifth of K", poisson=30, sets=500),
]


def simulate(case, strength, count, rng):
    """True sizes and counts as (years, sites, sets), and each K, by a simulator of its own."""
    length, spread = BURN + case.years, np.geomspace(0.5, 2, case.sites)[:, None]
    whole = spread if case.twist == "SDs over a factor of 4" else 1
    local = spread if case.twist == "local SDs over a factor of 4" else 1
    noise = np.sqrt(1 - case.synchrony) * local * rng.standard_normal((length, case.sites, count))
    noise += np.sqrt(case.synchrony) * rng.standard_normal((length, 1, count))
    noise *= PROCESS_SD * whole
    coefs = np.array([0.6, 0.4 - strength] if case.twist == "maturity 2" else [1 - strength])
    if case.twist == "start at a fifth of K":
        noise[BURN] += np.log(0.2)
    logs = signal.lfilter([1], [1, *-coefs], noise, axis=0)[BURN:]
    if not strength:
        logs -= logs[case.years // 2]
    if case.twist == "decline of 5% a year":
        logs += np.log(0.95) * (np.arange(case.years) - case.years // 2)[:, None, None]
    K = np.full((case.sites, count), float(case.poisson or 50))
    if case.sites > 1:
        K *= np.exp(0.5 * rng.standard_normal(K.shape))
    sizes = K * np.exp(logs)
    counts = sizes * np.exp(case.error * PROCESS_SD * whole * rng.standard_normal(logs.shape))
    counts = rng.poisson(counts).astype(float) if case.poisson else counts
    if case.twist == "a fifth missing":
        counts[rng.random(counts.shape[:2]) < 0.2] = np.nan
    if case.twist == "sites start and stop":  # each runs for 8 years
        late = np.arange(case.years)[:, None] - np.arange(case.sites) % (case.years - 7)
        counts[(late < 0) | (late >= 8)] = np.nan
    accepted = (np.nansum(counts, axis=0) > 0).all(axis=0)  # a site of zeros is refused
    return sizes[..., accepted], counts[..., accepted], K[:, accepted]


def pvalues(case, counts, value, first_seed, *, both):
    """As `tail_pvalues`, for the default model."""
    model = lh.MultiSiteAR if case.sites > 1 else lh.StateSpaceAR
    observation, maturity = "poisson" if case.poisson else "lognormal", 1 + ("2" in case.twist)
    layout = model(counts[..., 0], maturity=maturity, observation=observation)._layout
    seeds = first_seed + np.arange(counts.shape[-1])
    return tail_pvalues(layout.designs.whole, counts, value, seeds, REPS, both=both)


def measure(number, share):
    case, rng = CASES[number], np.random.default_rng([15, number])
    sets, block = max(int(case.sets * share), 4), BLOCK if case.sites > 1 else 5 * BLOCK
    # One series cannot be regulated around a trend unless the year is a covariate.
    regulated = case.sites > 1 or "decline" not in case.twist
    at_zero, at_truth, power = [], [], []
    for first in range(0, sets, block):
        count = min(block, sets - first)
        null, counts = (simulate(case, mu_D, count, rng)[1] for mu_D in (0.0, STRENGTH))
        at_zero.extend(pvalues(case, null, 0.0, first, both=False)[0])
        if regulated:
            at_truth.extend(pvalues(case, counts, STRENGTH, first, both=True).min(axis=0))
        if regulated and (wanted := max(int(case.power_sets * share), 2) - first) > 0:
            power.extend(pvalues(case, counts[..., :wanted], 0.0, first, both=False)[0])
    return {
        "Sites × years": f"{case.sites} × {case.years}",
        "Synchrony": case.synchrony if case.sites > 1 else "",
        "Error": case.error,
        "Poisson mean": case.poisson or "",
        "Variant": case.twist,
        "Data sets": len(at_zero),
        "Size": percent(np.array(at_zero) <= 0.05),
        "Coverage": percent(np.array(at_truth) > 0.025) if regulated else "",
        "Power (data sets)": f"{np.mean(np.array(power) <= 0.05):.0%} ({len(power)})".replace(
            "%", ""
        )
        if regulated
        else "",
    }


CAPTION = (
    f"`MultiSiteAR`, and with one site `StateSpaceAR`: percent of simulated data sets, with "
    f"default options and {REPS} replicates a test. Size is that of the 5% test without "
    f"regulation. Power, and the coverage of the 95% interval, are at `mu_D` = {STRENGTH}; "
    f"coverage is read from the test at the true value. The process SD is {PROCESS_SD}, and the "
    "lognormal error is given as a "
    "multiple of it. The sites' sizes vary with an SD of 0.5 on logarithms. The first range of SDs "
    "scales all of a site's noise and its error, and the second only its local noise. Sites that "
    "start and stop run for 8 years each. A regulated decline is one of the equilibrium."
)


def tables(share, jobs):
    rows = Parallel(jobs)(delayed(measure)(number, share) for number in range(len(CASES)))
    yield CAPTION, pd.DataFrame(rows)
