"""This is the theta-logistic model written from the paper, sharing no code with the library.

Tests and benchmarks compare the library with it. A year's change in ln N is normal, with variance
v = env_variance + dem_variance / N and mean growth(N) - v / 2 (Sæther et al. 2008, eq. 2). A
`truth` is a dictionary of theta, r1, K, env_variance and dem_variance.
"""

import numpy as np
from scipy import optimize

# The bounds on each entry of a `point`.
BOUNDS = [(-1, 30), (-12, 12), (-3, 3), (-25, 3)]
# This stands in for minus a log-likelihood that is not finite, so that the optimiser can go on.
VERY_UNLIKELY = 1e12


def growth(size, theta, r1, K):
    """Return r1 (1 - (N^theta - 1) / (K^theta - 1)), or its limit as theta tends to 0."""
    if abs(theta) < 1e-9:
        return r1 * (1 - np.log(size) / np.log(K))
    return r1 * (1 - np.expm1(theta * np.log(size)) / np.expm1(theta * np.log(K)))


def simulate(truth, start, length, rng, forcing=None):
    """Return `length` counts from `start` on, which are 0 once the population has fallen below 1.

    Each year's entry of `forcing` adds to the growth into that year.
    """
    counts = np.zeros(length)
    counts[0] = start
    for year in range(1, length):
        size = counts[year - 1]
        variance = truth["env_variance"] + truth["dem_variance"] / size
        mean = growth(size, truth["theta"], truth["r1"], truth["K"]) - variance / 2
        if forcing is not None:
            mean += forcing[year]
        next_size = size * np.exp(mean + np.sqrt(variance) * rng.standard_normal())
        if next_size < 1:
            break
        counts[year] = next_size
    return counts


def surviving(truth, start, length, rng, *, ahead=0, forcing=None):
    """Return a run that lives through `length` years, as every census that can be fitted has.

    The run goes on for `ahead` more years, in which it may die.
    """
    while True:
        counts = simulate(truth, start, length + ahead, rng, forcing)
        if counts[length - 1] > 0:
            return counts


def point(theta, r1, K, env_variance):
    """Return the optimiser's coordinates: theta, and the logs of r1, ln K and env_variance."""
    return np.array([theta, np.log(r1), np.log(np.log(K)), np.log(env_variance)])


def minus_loglike(coordinates, counts, dem_variance):
    """Return minus the log-likelihood of the yearly changes in ln N, at a `point`."""
    theta = coordinates[0]
    r1, log_K, env_variance = np.exp(coordinates[1:])
    sizes = counts[:-1]
    variance = env_variance + dem_variance / sizes
    beyond_growth = np.diff(np.log(counts)) - growth(sizes, theta, r1, np.exp(log_K))
    residuals = beyond_growth + variance / 2
    value = np.sum(np.log(2 * np.pi * variance) + residuals**2 / variance) / 2
    if not np.isfinite(value):
        return VERY_UNLIKELY
    return value


def scipy_fit(counts, dem_variance, start):
    """Return the log-likelihood that one `scipy.optimize.minimize` reaches from a `point`."""
    with np.errstate(all="ignore"):
        result = optimize.minimize(minus_loglike, start, args=(counts, dem_variance), bounds=BOUNDS)
    return -result.fun


def many_starts(counts, dem_variance, thetas=(-0.9, -0.3, 0.3, 1, 2, 4, 8, 16, 29)):
    """Return the best log-likelihood reached from each of `thetas` with two guesses at K."""
    variance = np.diff(np.log(counts)).var()
    later_half = counts[len(counts) // 2 :]
    guesses_at_K = (np.median(later_half) + 0.1, counts.max())
    loglikes = []
    for theta in thetas:
        for K in guesses_at_K:
            # The rate of return to K is about r1 / ln K near theta = 0, and r1 theta well above it.
            r1 = 0.3 * np.log(K) if theta <= 0.3 else 0.5 / theta
            loglikes.append(scipy_fit(counts, dem_variance, point(theta, r1, K, variance)))
    return max(loglikes)
