"""This module describes one vital rate, such as a fecundity or a survival.

A rate is one entry of a projection matrix. Its mean is a number, or the user's function of
density. Its yearly noise keeps both that mean and the rate's range. A state is the number of
individuals in each class, with the shape (classes,), and several states are (classes, replicates).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import optimize, special

from lifehistory_ts.census.arguments import real_number

# At these multiples of the equilibrium, a user's function is tried on arrays.
_PROBE_MULTIPLES = np.array([0.01, 0.3, 0.8, 1.0, 1.1, 1.7, 30.0])
# Below this share of its largest possible value, the standard deviation of a survival is too small
# for the exact formula, which subtracts nearly equal numbers.
_SMALL_SD = 1e-4


@dataclass(frozen=True)
class VitalRate:
    """A vital rate is what one individual of class `source` adds to class `target` next year."""

    name: str  # the rate's name in error messages
    mean: Any  # a number, or a function of density
    sd: float  # the standard deviation between years, at equilibrium
    source: int  # the column of the projection matrix
    target: int  # the row of the projection matrix
    is_survival: bool  # True for a probability, and False for reproduction
    density: int | slice  # selects what a function `mean` is given of the state: one class, or all
    takes_arrays: bool = False  # whether a function `mean` can take all the replicates at once

    def __post_init__(self) -> None:
        real_number(f"The standard deviation of {self.name}", self.sd, at_least=0)
        if callable(self.mean):
            return
        if self.is_survival:
            hint = "Give a probability, or a function of density."
            real_number(self.name, self.mean, at_least=0, at_most=1.0, hint=hint)
        else:
            hint = "Give a number, or a function of density."
            real_number(self.name, self.mean, at_least=0, hint=hint)

    def at(self, state: np.ndarray) -> float:
        """Return the mean rate in one state."""
        if not callable(self.mean):
            return float(self.mean)
        try:
            with np.errstate(all="ignore"):
                # The user's function gets a copy, in case it changes its argument.
                value = self.mean(state.copy()[self.density])
        except OverflowError:  # math.exp raises this where numpy would give inf.
            return np.nan
        if np.size(value) != 1:
            message = f"{self.name} must give one number for one population, not {np.size(value)}."
            if isinstance(self.density, slice):
                message += " It gets all the classes: n.sum(axis=0) is their total."
            raise ValueError(message)
        return float(np.asarray(value).item())

    def over(self, states: np.ndarray) -> np.ndarray:
        """Return the mean rate in each column of `states`."""
        if not callable(self.mean):
            return np.full(states.shape[1], float(self.mean))
        if self.takes_arrays:
            return np.array(self.mean(states[self.density].copy()), dtype=float)
        return np.array([self.at(state) for state in states.T])

    def vectorised(self, equilibrium: np.ndarray) -> VitalRate:
        """Return this rate with `takes_arrays` set, if that gives the right answers.

        One call for all the replicates is much faster than a call for each. But a function that
        uses ``n.sum()`` would then add up all the replicates in silence. So both ways are tried
        on a few states around `equilibrium`, and must agree.
        """
        # Each class is also raised by 0%, 5% or 10% in rotation, so that the trial states differ
        # in their composition as well as their size.
        rotation = np.add.outer(np.arange(len(equilibrium)), np.arange(len(_PROBE_MULTIPLES))) % 3
        states = equilibrium[:, None] * _PROBE_MULTIPLES * (1 + 0.05 * rotation)

        candidate = replace(self, takes_arrays=True)
        try:
            with np.errstate(all="ignore"):
                together = candidate.over(states)
                singly = self.over(states)
        except (TypeError, ValueError, IndexError):
            return self
        if together.shape != singly.shape:
            return self
        if not np.allclose(together, singly, rtol=1e-12, atol=0, equal_nan=True):
            return self
        return candidate

    def check(self, values: np.ndarray, states: np.ndarray, where: str) -> None:
        """Raise an error if any of `values`, this rate in each column of `states`, is impossible.

        `where` tells the user, in the message, how those states came about.
        """
        if self.is_survival:
            possible = (values >= 0) & (values <= 1)
            limits = "from 0 to 1"
        else:
            possible = values >= 0
            limits = "of at least 0"
        if not possible.all():
            run = np.argmin(possible)  # the first impossible value
            density = np.array2string(states[self.density, run], precision=4)
            raise ValueError(
                f"{self.name} is {values[run]:.4g} at the density {density}, {where}, but must be "
                f"a number {limits}. Use a curve that stays in range, or bound it with np.clip."
            )

    def noise_scale(self, mean: float) -> float:
        """Return the scale s of `with_noise` that gives the rate its `sd` when it has this mean."""
        if self.sd == 0:
            return 0.0

        if self.is_survival:
            largest_sd = np.sqrt(mean * (1 - mean))  # reached by a rate that is always 0 or 1
        elif mean == 0:
            # A rate that cannot be negative and has a mean of 0 cannot vary.
            largest_sd = 0.0
        else:
            largest_sd = np.inf
        if self.sd >= largest_sd:
            allowed = f"below {largest_sd:.3g}" if largest_sd else "0"
            raise ValueError(
                f"{self.name} is {mean:.4g} at equilibrium, so its standard deviation must be "
                f"{allowed}, not {self.sd:g}."
            )

        if self.is_survival:
            return _probit_scale(mean, self.sd)
        # A lognormal variable has the squared coefficient of variation exp(s²) - 1.
        return float(np.sqrt(np.log1p((self.sd / mean) ** 2)))

    def with_noise(self, means: np.ndarray, scale: float, normal: np.ndarray) -> np.ndarray:
        """Return one year's rates, from their means m, the scale s and standard normal draws z.

        A survival is probit-normal, Φ(Φ⁻¹(m) √(1 + s²) + s z), and reproduction is lognormal,
        m exp(s z - s² / 2). Both have the mean m.
        """
        if self.is_survival:
            return special.ndtr(special.ndtri(means) * np.hypot(1, scale) + scale * normal)
        return means * np.exp(scale * normal - scale**2 / 2)


def _probit_scale(mean: float, sd: float) -> float:
    """Return the scale s at which a probit-normal survival with this mean m has this `sd`.

    With Owen's T function, the variance of that survival is

        m (1 - m) - 2 T(Φ⁻¹(m), a),  where a = 1 / √(1 + 2 s²).

    This is solved for a, which lies between 0 and 1, and a then gives s.
    """
    probit = special.ndtri(mean)
    largest_sd = np.sqrt(mean * (1 - mean))
    if sd < _SMALL_SD * largest_sd:
        # By the delta method, sd is s times the normal density at the probit.
        return float(sd * np.sqrt(2 * np.pi) * np.exp(probit**2 / 2))

    def excess_variance(a: float) -> float:
        return largest_sd**2 - 2 * special.owens_t(probit, a) - sd**2

    a = optimize.brentq(excess_variance, 0, 1, xtol=1e-15)
    return float(np.sqrt((a**-2 - 1) / 2))


def projection_at(rates: Sequence[VitalRate], state: np.ndarray) -> np.ndarray:
    """Return the mean projection matrix L(n) that these rates make up in the state n."""
    matrix = np.zeros((len(state), len(state)))
    for rate in rates:
        matrix[rate.target, rate.source] += rate.at(state)
    return matrix
