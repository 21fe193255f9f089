"""These functions find the equilibrium of a density-dependent life history.

The state n holds the number of individuals in each class. Without noise, next year's state is
L(n) n, where the projection matrix L is made of vital rates that may depend on n. An equilibrium
is a positive n with L(n) n = n.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import optimize

from lifehistory_ts.generators.vital_rates import VitalRate, projection_at

_SCANNED_DENSITIES = np.logspace(-9, 15, 193)  # eight for each power of ten
_ROUNDING = 1e-12  # an excess growth, or a class's share, that is nearer to 0 counts as 0
_MAX_ATTEMPTS = 20  # starts of the root finder
_ACCEPTED_CHANGE = 1e-10  # the relative yearly change of a class that still counts as equilibrium


def replacement_density(excess_growth: Callable[[float], float]) -> float:
    """Return the lowest density at which growth falls from above replacement to below it.

    `excess_growth` is a function of density that is positive where the population grows and
    negative where it declines. The densities are scanned upwards for the first decline that follows
    growth, so an Allee threshold is passed over. Brent's method then finds the root between them.
    """
    excesses = []
    last_growing = None  # the highest density so far at which the population grows
    for density in _SCANNED_DENSITIES:
        excess = excess_growth(density)
        excesses.append(excess)
        if excess > _ROUNDING:
            last_growing = density
        elif excess < -_ROUNDING and last_growing is not None:
            # The root may be of any size, so only the relative tolerance is to count.
            root = optimize.brentq(excess_growth, last_growing, density, xtol=1e-300, rtol=1e-14)
            return float(root)

    # No decline followed growth. What the scan did see tells the user why.
    if np.isnan(excesses).all():
        cause = "a vital rate is not a number at any density. Check its function"
    elif last_growing is not None:
        cause = "it never declines, however dense. Make a vital rate fall further with density"
    elif np.nanmin(excesses) < -_ROUNDING:
        cause = "it grows at no density. Raise fecundity or survival at low density"
    else:
        cause = "every density replaces itself. Make a vital rate a function of density"
    raise ValueError(f"This life history has no positive equilibrium of its own: {cause}.")


def find_equilibrium(rates: Sequence[VitalRate], classes: int) -> np.ndarray:
    """Return the positive state n with L(n) n = n, where `rates` are the entries of L.

    A root finder needs a good start. That comes from a search over the total alone, in which each
    of the `classes` keeps a fixed share of it.
    """

    def relative_change(log_state: np.ndarray) -> np.ndarray:
        state = np.exp(log_state)
        return projection_at(rates, state) @ state / state - 1

    shares = np.full(classes, 1 / classes)
    for _ in range(_MAX_ATTEMPTS):
        # 1. Find the state with these shares in which L has a growth rate of 1.
        state = _replacement_state(rates, shares)

        # 2. Find the shares that this L would lead to.
        _, stable_shares = _growth_and_stable_shares(rates, state)
        if stable_shares.min() < _ROUNDING:
            empty_class = np.argmin(stable_shares) + 1
            raise ValueError(
                f"This life history has no positive equilibrium: class {empty_class} "
                "stays empty. The rate from class j to class i belongs in row i and column j."
            )

        # 3. Start from that total and those shares. Solving for ln n keeps every class positive.
        with np.errstate(all="ignore"):
            log_start = np.log(state.sum() * stable_shares)
            solution = optimize.root(relative_change, log_start, tol=1e-13)
        if np.abs(solution.fun).max() < _ACCEPTED_CHANGE:
            return np.exp(solution.x)

        # 4. Try again, with shares halfway to the stable ones.
        shares = (shares + stable_shares) / 2
    raise ValueError(
        "No positive equilibrium was found for this life history. Check that its vital rates are "
        "continuous functions of density."
    )


def _replacement_state(rates: Sequence[VitalRate], shares: np.ndarray) -> np.ndarray:
    """Return the multiple of `shares` at which the growth rate of L falls through 1."""

    def excess_growth(total: float) -> float:
        growth, _ = _growth_and_stable_shares(rates, total * shares)
        return growth - 1

    return shares * replacement_density(excess_growth)


def _growth_and_stable_shares(
    rates: Sequence[VitalRate], state: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the leading eigenvalue of L in this state, and its eigenvector scaled to sum to 1.

    If a rate is not finite there, the eigenvalue is NaN and the vector is `state` itself.
    """
    # Far from equilibrium a user's function may turn negative, which is no error during the
    # search. LifeCycle checks the rates at the equilibrium that is found.
    matrix = np.maximum(projection_at(rates, state), 0)
    if not np.isfinite(matrix).all():
        return np.nan, state
    eigenvalues, eigenvectors = np.linalg.eig(matrix)
    leading_vector = np.abs(eigenvectors[:, np.argmax(eigenvalues.real)])
    return eigenvalues.real.max(), leading_vector / leading_vector.sum()
