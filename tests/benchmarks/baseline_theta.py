"""The theta-logistic model as one would write it by hand, sharing no code with the library."""

import numpy as np
from scipy import optimize


def growth(size, theta, r1, K):
    if abs(theta) < 1e-9:
        return r1 * (1 - np.log(size) / np.log(K))
    return r1 * (1 - np.expm1(theta * np.log(size)) / np.expm1(theta * np.log(K)))


def simulate(truth, start, length, rng, forcing=None):
    """`length` counts from `start` on; 0 after the population has fallen below 1."""
    counts = np.zeros(length)
    counts[0] = start
    for year in range(1, length):
        size = counts[year - 1]
        variance = truth["env_variance"] + truth["dem_variance"] / size
        mean = growth(size, truth["theta"], truth["r1"], truth["K"]) - variance / 2
        mean += 0.0 if forcing is None else forcing[year]
        following = size * np.exp(mean + np.sqrt(variance) * rng.standard_normal())
        if following < 1:
            break
        counts[year] = following
    return counts


def surviving(truth, start, length, rng, *, ahead=0, forcing=None):
    """A run that lives through its first `length` years, as every census that can be fitted has."""
    while True:
        counts = simulate(truth, start, length + ahead, rng, forcing)
        if counts[length - 1] > 0:
            return counts


def minus_loglike(point, counts, dem_variance):
    """`point` is theta and the logarithms of r1, ln K and env_variance."""
    theta, (r1, log_K, env_variance) = point[0], np.exp(point[1:])
    variance = env_variance + dem_variance / counts[:-1]
    residuals = np.diff(np.log(counts)) - growth(counts[:-1], theta, r1, np.exp(log_K))
    value = np.sum(np.log(2 * np.pi * variance) + (residuals + variance / 2) ** 2 / variance) / 2
    return value if np.isfinite(value) else 1e12


def point(theta, r1, K, env_variance):
    return np.array([theta, np.log(r1), np.log(np.log(K)), np.log(env_variance)])


def scipy_fit(counts, dem_variance, start):
    """The log-likelihood that one `scipy.optimize.minimize` reaches from `start`."""
    bounds = [(-1, 30), (-12, 12), (-3, 3), (-25, 3)]
    with np.errstate(all="ignore"):
        return -optimize.minimize(minus_loglike, start, (counts, dem_variance), bounds=bounds).fun


def many_starts(counts, dem_variance, thetas=(-0.9, -0.3, 0.3, 1, 2, 4, 8, 16, 29)):
    """The best log-likelihood from each theta with two guesses of K."""
    variance = np.diff(np.log(counts)).var()
    starts = [
        point(theta, 0.3 * np.log(K) if theta <= 0.3 else 0.5 / theta, K, variance)
        for theta in thetas
        for K in (np.median(counts[len(counts) // 2 :]) + 0.1, counts.max())
    ]
    return max(scipy_fit(counts, dem_variance, start) for start in starts)
