"""The processes that the benchmarks of AgeStructuredVAR simulate."""

from typing import NamedTuple

import numpy as np

import lifehistory_ts as lh

PRINTED = lh.datasets.load_lande2006()
DEER = PRINTED["stability"].to_numpy()
DEER_NOISE = np.diag([36.0, 4, 3, 3, 36])
DEER_NOISE[0, 4] = DEER_NOISE[4, 0] = 12
LEVEL = 1000.0  # each class's equilibrium, so high that no count is negative


def modulus(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


class Case(NamedTuple):
    label: str
    matrix: np.ndarray
    noise: np.ndarray
    years: int
    feature: str = ""

    @property
    def gamma(self):
        return round(1 - modulus(self.matrix), 10)


def simulate(case, rng, ahead=0):
    """A plain loop rather than the library's generator, so that the truth is independent."""
    burn, classes = 100, len(case.matrix)
    shape = (burn + case.years + ahead, classes)
    draws = rng.exponential(size=shape) - 1 if case.feature == "skewed" else rng.normal(size=shape)
    series, exog = draws @ np.linalg.cholesky(case.noise).T, None
    if case.feature == "gaps, covariate":
        weather = rng.normal(size=len(series))
        weather -= weather[burn + 1 : burn + case.years].mean()  # K holds at about this mean
        series, exog = series + 3 * weather[:, None], weather[burn:]
    if case.feature == "year as covariate":
        exog = np.arange(case.years + ahead, dtype=float)
    if case.feature == "starts low":
        series[burn] -= 10 * np.sqrt(np.diag(case.noise))
    for year in range(1, len(series)):
        series[year] += case.matrix @ series[year - 1]
    counts = LEVEL + series[burn:]
    if case.feature == "gaps, covariate":
        counts[rng.choice(np.arange(1, case.years - 1), 4, replace=False)] = np.nan
    return counts, exog
