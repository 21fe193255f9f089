"""A single vital rate: a number or a function of density, with noise that keeps its mean."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special

from lifehistory_ts.census.arguments import real_array, real_number

_PROBES = np.array([0.01, 0.3, 0.8, 1.0, 1.1, 1.7, 30.0])
_SEARCH = np.logspace(-9, 15, 193)


@dataclass(frozen=True)
class VitalRate:
    """The flow per head from class `source` to class `target`.

    A state is the classes' numbers, with any replicates along a second axis. A function `mean`
    sees the part of the state that `density` selects.
    """

    name: str
    mean: Any
    sd: float
    source: int
    target: int
    is_survival: bool
    density: int | slice
    takes_arrays: bool = False

    def __post_init__(self) -> None:
        real_number(f"The standard deviation of {self.name}", self.sd, at_least=0)
        if not callable(self.mean):
            kind = "probability" if self.is_survival else "number"
            hint = f"Give a {kind}, or a function of density."
            real_number(self.name, self.mean, at_least=0, at_most=self._most, hint=hint)

    @property
    def _most(self) -> float | None:
        return 1.0 if self.is_survival else None

    def at(self, state: np.ndarray) -> float:
        """The mean rate in one state."""
        if not callable(self.mean):
            return float(self.mean)
        try:
            with np.errstate(all="ignore"):
                value = self.mean(state.copy()[self.density])
        except OverflowError:  # math.exp, where numpy would give inf
            return np.nan
        if np.size(value) != 1:
            hint = " It gets all the classes: n.sum(axis=0) is their total."
            raise ValueError(
                f"{self.name} must give one number for one population, not {np.size(value)}."
                + (hint if isinstance(self.density, slice) else "")
            )
        return float(np.asarray(value).item())

    def over(self, states: np.ndarray) -> np.ndarray:
        """The mean rate in each column of `states`."""
        if not callable(self.mean):
            return np.full(states.shape[1], float(self.mean))
        if self.takes_arrays:
            return np.array(self.mean(states[self.density].copy()), dtype=float)
        return np.array([self.at(state) for state in states.T])

    def vectorised(self, equilibrium: np.ndarray) -> VitalRate:
        """The same rate, called once for all replicates if that gives the right answers.

        A function that uses ``n.sum()`` would otherwise add up all the replicates in silence.
        """
        shifts = np.add.outer(np.arange(len(equilibrium)), np.arange(len(_PROBES)))
        states = equilibrium[:, None] * _PROBES * (1 + 0.05 * (shifts % 3))
        candidate = replace(self, takes_arrays=True)
        try:
            with np.errstate(all="ignore"):
                together, singly = candidate.over(states), self.over(states)
        except (TypeError, ValueError, IndexError):
            return self
        agree = together.shape == singly.shape and np.allclose(together, singly, 1e-12, 0, True)
        return candidate if agree else self

    def check(self, values: np.ndarray, states: np.ndarray, where: str) -> None:
        possible = (values >= 0) & (values <= (self._most or np.inf))
        if not possible.all():
            run = np.argmin(possible)
            limits = "from 0 to 1" if self.is_survival else "of at least 0"
            density = np.array2string(states[self.density, run], precision=4)
            raise ValueError(
                f"{self.name} is {values[run]:.4g} at the density {density}, {where}, but must be "
                f"a number {limits}. Use a curve that stays in range, or bound it with np.clip."
            )

    def noise_scale(self, mean: float) -> float:
        """The spread on the log or probit scale that gives the rate its `sd` at this mean."""
        if self.sd == 0:
            return 0.0
        most = np.sqrt(mean * (1 - mean)) if self.is_survival else np.inf if mean else 0.0
        if self.sd >= most:
            raise ValueError(
                f"{self.name} is {mean:.4g} at equilibrium, so its standard deviation must be "
                f"{f'below {most:.3g}' if most else '0'}, not {self.sd:g}."
            )
        if not self.is_survival:
            return float(np.sqrt(np.log1p((self.sd / mean) ** 2)))
        probit = special.ndtri(mean)
        if self.sd < 1e-4 * most:  # the exact variance below would be lost in rounding
            return float(self.sd * np.sqrt(2 * np.pi) * np.exp(probit**2 / 2))
        # The variance of a probit-normal is m (1 - m) - 2 T(probit, 1 / sqrt(1 + 2 scale^2)).
        slope = optimize.brentq(
            lambda a: most**2 - 2 * special.owens_t(probit, a) - self.sd**2, 0, 1, xtol=1e-15
        )
        return float(np.sqrt((slope**-2 - 1) / 2))

    def with_noise(self, means: np.ndarray, scale: float, normal: np.ndarray) -> np.ndarray:
        if self.is_survival:
            return special.ndtr(special.ndtri(means) * np.hypot(1, scale) + scale * normal)
        return means * np.exp(scale * normal - scale**2 / 2)


def correlation_matrix(correlation: Any, names: list[str]) -> np.ndarray:
    """The correlations between the noisy rates `names`, from one number or a matrix."""
    count = len(names)
    if np.iterable(correlation):
        matrix = real_array("correlation", correlation, ndim=2)
    else:
        matrix = np.full(
            (count, count), real_number("correlation", correlation, at_least=-1, at_most=1)
        )
        np.fill_diagonal(matrix, 1)
    if matrix.shape != (count, count):
        raise ValueError(
            f"correlation has shape {matrix.shape}, but needs a row and a column for each of the "
            f"{count} rates with a standard deviation above 0: {', '.join(names)}."
        )
    if not (np.allclose(matrix, matrix.T) and np.allclose(np.diag(matrix), 1)):
        raise ValueError("correlation must be symmetric, with 1 on its diagonal.")
    if count and np.linalg.eigvalsh(matrix)[0] < -1e-10:
        raise ValueError(
            f"No {count} rates can have these correlations: the matrix is not positive "
            "semi-definite. Move them towards 0."
        )
    return matrix


def replacement_density(excess_growth: Callable[[float], float]) -> float:
    """The lowest density at which growth falls from above replacement to below it."""
    seen, grows_at = [], None
    for density in _SEARCH:
        seen.append(excess_growth(density))
        if seen[-1] > 1e-12:
            grows_at = density
        elif seen[-1] < -1e-12 and grows_at is not None:
            return float(optimize.brentq(excess_growth, grows_at, density, xtol=1e-300, rtol=1e-14))
    if np.isnan(seen).all():
        cause = "a vital rate is not a number at any density. Check its function"
    elif grows_at is not None:
        cause = "it never declines, however dense. Make a vital rate fall further with density"
    elif np.nanmin(seen) < -1e-12:
        cause = "it grows at no density. Raise fecundity or survival at low density"
    else:
        cause = "every density replaces itself. Make a vital rate a function of density"
    raise ValueError(f"This life history has no positive equilibrium of its own: {cause}.")
