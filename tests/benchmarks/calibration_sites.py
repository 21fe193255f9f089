"""Size, power and coverage for MultiSiteAR, and for StateSpaceAR on Poisson counts."""

import dataclasses
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import percent
from joblib import Parallel, delayed
from scipy import signal

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.latent.sites import nulls
from lifehistory_ts.latent.sites.likelihood import Panels
from lifehistory_ts.latent.sites.scheme import FREE_START, Scheme
from lifehistory_ts.latent.sites.search import choose_mean_paths, gain_of_free_start
from lifehistory_ts.models.base.strain import may_start_far
from lifehistory_ts.models.hidden.layout import FAR_DEVIANCE
from lifehistory_ts.models.statespace.coordinates import FreeLags

REPS, PROCESS_SD, STRENGTH, BURN, BLOCK = 39, 0.2, 0.2, 60, 100
ROUNDS = [0, 2, 4, 7, 12, 22, REPS]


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


def tail_pvalues(scheme, counts, value, seeds, *, both):
    """The upper and lower p-values of `fit(reps=REPS, rng=seed)` for each data set.

    A data set stops once its p-values have passed 5% (with `both`, 2.5% on each side), since more
    replicates could not change a decision. Those p-values are then lower bounds.
    """
    normal = np.stack([scheme.noise(REPS, stream(seed, "likelihood ratio")) for seed in seeds], 2)
    observed, found = nulls.signed_roots(scheme, counts, value), []
    for fits in nulls.null_fits(scheme, counts, value):
        tallies, active = np.ones((2, len(seeds))), np.arange(len(seeds))
        for start, stop in pairwise(ROUNDS):
            if len(active):
                owners = np.repeat(active, stop - start)
                noise = normal[:, :, active, start:stop].reshape(*normal.shape[:2], -1)
                replicates = scheme.simulate(fits.take(owners), noise, counts[..., owners])[0]
                excess = nulls.signed_roots(scheme, replicates, value).reshape(len(active), -1).T
                excess -= observed[active]
                tallies[:, active] += [(excess >= 0).sum(axis=0), (excess <= 0).sum(axis=0)]
                tails = tallies / (REPS + 1)
                active = np.flatnonzero(tails.min(axis=0) <= 0.025 if both else tails[0] <= 0.05)
        found.append(tails)
    return np.max(found, axis=0)


def pvalues(case, counts, value, first_seed, *, both):
    """As `tail_pvalues`, with the mean path that the model would choose for each data set."""
    scheme = Scheme(
        counts=counts[..., 0],
        covariates=np.empty((case.years, 0, 1)),
        coordinates=FreeLags(1 + (case.twist == "maturity 2")),
        poisson=bool(case.poisson),
        known_variance=None,
        equal_variances=False,
    )
    paths = chosen_paths = choose_mean_paths(Panels(scheme, counts), FAR_DEVIANCE)
    schemes = {p: nulls.for_testing(dataclasses.replace(scheme, mean_path=p)) for p in set(paths)}
    paths, found = np.array([schemes[p].mean_path for p in paths]), np.empty((2, len(paths)))
    for path, shaped in {each.mean_path: each for each in schemes.values()}.items():
        chosen = np.flatnonzero(paths == path)
        seeds = (first_seed + chosen).tolist()
        found[:, chosen] = tail_pvalues(shaped, counts[..., chosen], value, seeds, both=both)
    # As in the fit, a possible recovery rejects a value as too high only if a free start does too.
    years, totals = np.arange(case.years), np.log(np.nansum(counts, axis=1) + scheme.poisson)

    def recovers(i):
        own = dataclasses.replace(scheme, counts=counts[..., i], mean_path=chosen_paths[i])
        return may_start_far(years, totals[:, i], lambda: gain_of_free_start(Panels(own))[0])

    missed = np.flatnonzero(both & (paths != FREE_START) & (found[1] <= 0.025))
    if len(again := np.array(list(filter(recovers, missed)), dtype=int)):
        free, seeds = (
            dataclasses.replace(scheme, mean_path=FREE_START),
            (first_seed + again).tolist(),
        )
        found[1, again] = tail_pvalues(free, counts[..., again], value, seeds, both=True)[1]
    return found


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
