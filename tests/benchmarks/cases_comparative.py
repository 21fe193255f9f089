"""Databases of censuses: simulated without the package's generators, and real."""

import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal

import lifehistory_ts as lh

MEAN, SLOPE, MEAN_D = 0.25, -0.4, 0.6
LONGEST = 45
CLASSES = ["Aves", "Insecta", "Mammalia", "Osteichthyes"]
LIFE = [(1, 0.5), (2, 0.6), (3, 0.7), (4, 0.75), (5, 0.8)]  # maturity and adult survival


def database(
    size,
    rng,
    strengths="lognormal",
    *,
    recovering=0.0,
    life=False,
    groups=0,
    error=(0.1, 0.6),
    noise=0.2,
):
    """The counts, and a table of each population's trait and true values.

    Length, error and drift all go with the trait, as they do with body size. The strengths have
    the mean exp(SLOPE x trait) times MEAN, or MEAN_D for Lande's D.
    """
    group = np.arange(size) % (groups or size)

    def normal(*shape, shared=0.5):
        own, common = rng.standard_normal((2, size, *shape))
        return np.sqrt(1 - shared) * own + np.sqrt(shared) * common[group] if groups else own

    trait = np.clip(normal(), -2, 2)
    expected = (MEAN_D if life else MEAN) * np.exp(SLOPE * trait) * (strengths != "all zero")
    sd = 0.6 if strengths == "lognormal" and not life else 0.3
    strength = expected * np.exp(sd * normal() - sd**2 / 2)
    if strengths == "half zero":
        strength *= 2 * (normal() > 0)
    strength = np.minimum(strength, 2.8 if life else 1.9)
    maturity, survival = (
        np.array(LIFE)[rng.integers(5, size=size)].T if life else (0 * trait + 1, 0 * trait)
    )
    length = np.clip(5 * np.round(6 + trait + rng.normal(size=size)), 15, LONGEST).astype(int)
    place = np.clip(0.5 + 0.15 * trait + 0.25 * rng.normal(size=size), 0, 1)
    share = error[0] + (error[1] - error[0]) * place
    drift = 0.1 * trait + 0.2 * rng.normal(size=size)
    scale = noise * np.exp(0.4 * rng.normal(size=size))
    shocks, errors = normal(150 + LONGEST), normal(LONGEST)

    logs = np.full((LONGEST, size), np.nan)
    for i in range(size):
        lags = np.zeros(int(maturity[i]))
        lags[0] += survival[i]
        lags[-1] += (1 - survival[i]) * (1 - strength[i])
        pushes = shocks[i] * scale[i] * np.sqrt(1 - share[i])
        path = signal.lfilter([1], [1, *-lags], pushes)[150:]
        if rng.random() < recovering:  # from rest, or after a crash, at a third to a tenth of K
            past = np.full(len(lags), -np.log(rng.uniform(3, 10)))
            past[1:] *= rng.random() < 0.5
            state = signal.lfiltic([1], [1, *-lags], past)
            path = np.append(past[0], signal.lfilter([1], [1, *-lags], pushes[151:], zi=state)[0])
        path += scale[i] * (drift[i] * np.arange(LONGEST) + np.sqrt(share[i]) * errors[i])
        logs[: length[i], i] = path[: length[i]]
    logs[np.ix_([6, 7, 11], rng.random(size) < 0.3)] = np.nan
    names = pd.Index([f"p{i}" for i in range(size)], name="population")
    counts = pd.DataFrame(
        500 * np.exp(logs), pd.RangeIndex(1970, 1970 + LONGEST, name="year"), names
    )
    columns = {
        "trait": trait,
        "group": group,
        "maturity": maturity,
        "survival": survival,
        "expected": expected,
        "strength": strength,
        "share": share,
        "obs_cv": np.sqrt(np.expm1(share * scale**2)),
    }
    return counts, pd.DataFrame(columns, names)


def gpdd(share=1):
    """The usable series of the four largest classes, and their traits."""
    if not (folder := os.environ.get("LIFEHISTORY_TS_DATA")):
        raise SystemExit("Set LIFEHISTORY_TS_DATA to the folder of real censuses.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lh.LifeHistoryWarning)  # of counts such as 999
        counts = lh.read_census(Path(folder, "gpdd_annual_long.csv"), by="series_id")
    traits = pd.read_csv(Path(folder, "gpdd_series.csv"), index_col="series_id").loc[counts.columns]
    usable = (counts.count() >= 15) & (counts.nunique() >= 10) & (counts.min() > 0)
    chosen = traits.index[usable & traits["taxon_class"].isin(CLASSES)][:: round(1 / share)]
    return counts[chosen], traits.loc[chosen]
