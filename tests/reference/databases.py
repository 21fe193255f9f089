"""Databases of censuses with a known truth, simulated without the package's generators."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import signal

SLOPE = -0.4
FIRST_YEAR = 1970
LONGEST = 45
BURN_IN = 150
LIFE_HISTORIES = [(1, 0.5), (2, 0.6), (3, 0.7), (4, 0.75), (5, 0.8)]  # maturity and adult survival
GAPS = [[], [], [], [], [6, 7, 11], [3], [1, 9, 12]]  # the years that a series lacks


class Truth(NamedTuple):
    """What the populations of a database are like."""

    mean: float = 0.0  # the mean strength of the regulated ones, at a trait of 0
    spread: float = 0.0  # the standard deviation of their log strengths
    slope: float = 0.0  # the trait's effect on the log strength
    walks: float = 0.0  # the share that is not regulated; all of them if the mean is 0
    kind: str = "plain"  # of those: "plain", "bent", "autocorrelated" or "smoothed"
    marked: bool = False  # the trait is 0 or 1, and only walks with a 1 are of that kind
    momentum: float = 0.0  # of the regulated ones
    recovering: bool = False  # they start at a third to a tenth of K
    life: bool = False  # they have the LIFE_HISTORIES, and the strength is Lande's D
    group_size: int = 1  # a group shares half the variance of the trait, strength, noise and error
    error: tuple[float, float] = (0.1, 0.6)  # the range of the error's share of the variance


def database(size, rng, truth):
    """Return the counts, and a table of each population's trait and true values.

    The series span 15 to 45 years, and three in seven have gaps. Length, error and drift all go
    with the trait, as they do with body size.
    """
    group = np.arange(size) // truth.group_size

    def normal(*shape):
        own, shared = rng.standard_normal((2, size, *shape))
        return own if truth.group_size == 1 else (own + shared[group]) / np.sqrt(2)

    trait = np.arange(size) % 2.0 if truth.marked else np.clip(normal(), -2, 2)
    is_walk = (rng.permutation(size) < truth.walks * size) | (truth.mean == 0)
    regulated_mean = truth.mean * np.exp(truth.slope * trait)
    strength = regulated_mean * np.exp(truth.spread * normal() - truth.spread**2 / 2)
    strength = np.where(is_walk, 0, np.minimum(strength, 2.8 if truth.life else 1.9))
    maturity, survival = np.ones(size, dtype=int), np.zeros(size)
    if truth.life:
        maturity, survival = np.array(LIFE_HISTORIES)[rng.integers(5, size=size)].T
    length = np.clip(5 * np.round(5.5 + trait + rng.normal(size=size)), 15, LONGEST).astype(int)
    place = np.clip(0.5 + 0.15 * trait + 0.25 * rng.normal(size=size), 0, 1)
    share = truth.error[0] + (truth.error[1] - truth.error[0]) * place
    drift = 0.1 * trait + 0.2 * rng.normal(size=size)
    scale = 0.2 * np.exp(0.4 * rng.normal(size=size))
    noise = normal(BURN_IN + LONGEST) * (scale * np.sqrt(1 - share))[:, None]
    errors = normal(BURN_IN + LONGEST) * (scale * np.sqrt(share))[:, None]

    logs = np.full((LONGEST, size), np.nan)
    years = np.arange(LONGEST)
    for i in range(size):
        lags = np.zeros(int(maturity[i]))
        lags[0] += survival[i]
        lags[-1] += (1 - survival[i]) * (1 - strength[i])
        if is_walk[i]:
            kind = "plain" if truth.marked and not trait[i] else truth.kind
            path = _walk(kind, lags, noise[i], errors[i], length[i], scale[i], rng)
        else:
            path = _regulated(truth, lags, noise[i], rng) + errors[i, BURN_IN:]
        logs[: length[i], i] = (path + scale[i] * drift[i] * years)[: length[i]]
        logs[GAPS[rng.integers(len(GAPS))], i] = np.nan

    names = pd.Index([f"p{i}" for i in range(size)], name="population")
    counts = pd.DataFrame(500 * np.exp(logs), pd.Index(FIRST_YEAR + years, name="year"), names)
    columns = {
        "trait": trait,
        "group": group,
        "maturity": maturity,
        "survival": survival,
        "expected": regulated_mean * (1 - truth.walks),
        "strength": strength,
        "share": share,
        "obs_cv": np.sqrt(np.expm1(share * scale**2)),
    }
    return counts, pd.DataFrame(columns, names)


def _regulated(truth, lags, noise, rng):
    """Return the true log sizes of a regulated population."""
    if truth.momentum:
        lags = np.array([lags[0] + truth.momentum, -truth.momentum])
    polynomial = [1, *-lags]
    if not truth.recovering:
        return signal.lfilter([1], polynomial, noise)[BURN_IN:]
    past = np.full(len(lags), -np.log(rng.uniform(3, 10)))
    if rng.random() < 0.5:  # it has just crashed
        past[1:] = 0
    state = signal.lfiltic([1], polynomial, past)
    return np.append(past[0], signal.lfilter([1], polynomial, noise[BURN_IN + 1 :], zi=state)[0])


def _walk(kind, lags, noise, errors, length, scale, rng):
    """Return the log counts of an unregulated population. None follows the model's grid."""
    if kind == "autocorrelated":
        noise = signal.lfilter([1], [1, -rng.uniform(0.3, 0.8)], noise)
    logs = signal.lfilter([1], [1, *-lags], noise) + errors
    if kind == "smoothed":
        window = [[1, 1, 1], [1, 2, 1], [1, 1, 1, 1, 1], [1, 2, 3, 2, 1]][rng.integers(4)]
        logs = signal.lfilter(window, [sum(window)], logs)
    logs = logs[BURN_IN:] - logs[BURN_IN]
    if kind == "bent":  # the drift changes by a half to two standard deviations
        change = rng.choice([-1, 1]) * rng.uniform(0.5, 2) * scale
        year = rng.integers(length // 5, length - length // 5)
        logs += change * np.maximum(np.arange(LONGEST) - year, 0)
    return logs
