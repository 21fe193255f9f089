"""Classes joined by noisy, density-dependent vital rates: the kernel of both nonlinear models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import optimize

from lifehistory_ts.generators.vital_rates import VitalRate, correlation_matrix, replacement_density

_STEP = 1e-5  # relative; central differences are then good to about ten digits
_LARGEST_HEADCOUNT = 1e15  # whole numbers are exact in a float up to here
_ROUNDING = 1e-12


def projection_at(rates: Sequence[VitalRate], state: np.ndarray) -> np.ndarray:
    """The mean projection matrix L(n)."""
    matrix = np.zeros((len(state), len(state)))
    for rate in rates:
        matrix[rate.target, rate.source] += rate.at(state)
    return matrix


def find_equilibrium(rates: Sequence[VitalRate], classes: int) -> np.ndarray:
    """The positive n with L(n) n = n."""

    def leading(state: np.ndarray) -> tuple[float, np.ndarray]:
        # Far from equilibrium a curve may leave its range; LifeCycle checks the answer.
        matrix = np.maximum(projection_at(rates, state), 0)
        if not np.isfinite(matrix).all():
            return np.nan, state
        values, vectors = np.linalg.eig(matrix)
        vector = np.abs(vectors[:, np.argmax(values.real)])
        return values.real.max(), vector / vector.sum()

    def along(shares: np.ndarray) -> np.ndarray:
        return shares * replacement_density(lambda total: leading(total * shares)[0] - 1)

    def imbalance(logs: np.ndarray) -> np.ndarray:
        state = np.exp(logs)
        return projection_at(rates, state) @ state / state - 1

    shares = np.full(classes, 1 / classes)
    for _ in range(20):
        state = along(shares)
        stable = leading(state)[1]
        if stable.min() < _ROUNDING:
            raise ValueError(
                f"This life history has no positive equilibrium: class {np.argmin(stable) + 1} "
                "stays empty. The rate from class j to class i belongs in row i and column j."
            )
        with np.errstate(all="ignore"):
            solution = optimize.root(imbalance, np.log(state.sum() * stable), tol=1e-13)
        if np.abs(solution.fun).max() < 1e-10:
            return np.exp(solution.x)
        shares = (shares + stable) / 2
    raise ValueError(
        "No positive equilibrium was found for this life history. Check that its vital rates are "
        "continuous functions of density."
    )


class LifeCycle:
    """Simulates `rates`, and linearises them around their `equilibrium`."""

    def __init__(
        self,
        rates: Sequence[VitalRate],
        equilibrium: np.ndarray,
        correlation: Any,
        demographic: bool,
    ) -> None:
        self.equilibrium, self.demographic = equilibrium, demographic
        self.rates = [rate.vectorised(equilibrium) for rate in rates]
        self.means = np.array([rate.at(equilibrium) for rate in rates])
        for rate, mean in zip(rates, self.means, strict=True):
            rate.check(np.array([mean]), equilibrium[:, None], "the equilibrium")
        if not np.allclose(projection_at(rates, equilibrium) @ equilibrium, equilibrium, 1e-8, 0):
            raise ValueError(
                "This life history has no positive equilibrium: it jumps from growth to decline at "
                f"the density {equilibrium[rates[0].density]}. Use continuous vital rates."
            )
        self._births = [i for i, rate in enumerate(rates) if not rate.is_survival]
        self._fates = [
            [i for i, rate in enumerate(rates) if rate.is_survival and rate.source == source]
            for source in range(len(equilibrium))
        ]
        self._check_fates(self.means[:, None], "at equilibrium. Lower them")
        self._noisy = [i for i, rate in enumerate(rates) if rate.sd > 0]
        self._scales = [rates[i].noise_scale(self.means[i]) for i in self._noisy]
        self._correlation = correlation_matrix(correlation, [rates[i].name for i in self._noisy])
        # The symmetric root is unique, so a seed gives the same run on every machine.
        values, vectors = np.linalg.eigh(self._correlation)
        self._mixing = vectors * np.sqrt(np.where(values > _ROUNDING, values, 0)) @ vectors.T

    def stability_matrix(self) -> np.ndarray:
        """The derivative of L(n) n at equilibrium (Lande et al. 2006, eq. 1)."""
        state = self.equilibrium
        matrix = projection_at(self.rates, state)
        for column, step in enumerate(np.diag(_STEP * state)):
            change = projection_at(self.rates, state + step) - projection_at(
                self.rates, state - step
            )
            matrix[:, column] += change @ state / (2 * step[column])
        return matrix

    def noise_covariance(self) -> np.ndarray:
        """The covariance of next year's numbers, from equilibrium."""
        flows = np.zeros((len(self.equilibrium), len(self.rates)))
        for i, rate in enumerate(self.rates):
            flows[rate.target, i] = self.equilibrium[rate.source]
        spread = (flows * [rate.sd for rate in self.rates])[:, self._noisy]
        covariance = spread @ self._correlation @ spread.T
        if self.demographic:
            covariance += np.diag(flows @ self.means)  # as if all were Poisson
            for number, fates in zip(self.equilibrium, self._fates, strict=True):
                survivors = flows[:, fates] @ self.means[fates]
                covariance -= np.outer(survivors, survivors) / number
        return (covariance + covariance.T) / 2

    def settling_years(self) -> int:
        """Years until a run from equilibrium has all but 0.1% of its long-run variance."""
        rate = 1 - np.abs(np.linalg.eigvals(self.stability_matrix())).max()
        return int(np.clip(3.5 / max(abs(rate), 1e-9), 50, 2000))

    @property
    def working_floats(self) -> int:
        """What `run` holds for each replicate, besides its result."""
        return 4 * len(self.rates) + 2 * len(self._noisy) + len(self.equilibrium)

    def run(
        self,
        steps: int,
        reps: int,
        start: np.ndarray,
        rng: np.random.Generator,
        keep: np.ndarray | None = None,
    ) -> np.ndarray:
        """(steps, reps, classes), or with the classes summed by the rows of `keep`."""
        state = np.repeat((np.rint(start) if self.demographic else start)[:, None], reps, axis=1)
        kept = np.empty((steps, len(start if keep is None else keep), reps))
        lost = np.zeros(reps, dtype=bool)
        with np.errstate(all="ignore"):
            for year in range(steps):
                flows = self._flows(state, self._draw_rates(state, rng), rng)
                state = np.zeros_like(state)
                for rate, flow in zip(self.rates, flows, strict=True):
                    state[rate.target] += flow
                lost |= ~(state.sum(axis=0) < (_LARGEST_HEADCOUNT if self.demographic else np.inf))
                state[:, lost] = 0
                kept[year] = state if keep is None else keep @ state
                kept[year][:, lost] = np.nan
        return kept.transpose(0, 2, 1)

    def _draw_rates(self, state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        values = np.array([rate.over(state) for rate in self.rates])
        for rate, row in zip(self.rates, values, strict=True):
            if callable(rate.mean):
                row[state[rate.source] == 0] = 0  # a curve need not be defined for an empty class
                rate.check(row, state, "which a run reached")
        normal = self._mixing @ rng.standard_normal((len(self._noisy), state.shape[1]))
        for i, scale, draws in zip(self._noisy, self._scales, normal, strict=True):
            values[i] = self.rates[i].with_noise(values[i], scale, draws)
        self._check_fates(values, "in a simulated year. Lower them or their standard deviations")
        return values

    def _check_fates(self, values: np.ndarray, remedy: str) -> None:
        for fates in self._fates:
            if len(fates) > 1 and (total := values[fates].sum(axis=0).max()) > 1 + _ROUNDING:
                names = " and ".join(self.rates[i].name for i in fates)
                raise ValueError(
                    f"{names} are the fates of one class, but add up to {total:.4g} {remedy}, or "
                    "mark reproduction in births=."
                )

    def _flows(self, state: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        flows = values * state[[rate.source for rate in self.rates]]
        if not self.demographic:
            return flows
        flows[self._births] = rng.poisson(np.minimum(flows[self._births], 2 * _LARGEST_HEADCOUNT))
        for numbers, fates in zip(state, self._fates, strict=True):
            # A multinomial draw, as one binomial after another.
            left, chance_left = numbers.astype(np.int64), np.ones(len(numbers))
            for i in fates:
                moved = rng.binomial(left, np.minimum(values[i] / chance_left, 1))
                flows[i], left = moved, left - moved
                chance_left = np.maximum(chance_left - values[i], _ROUNDING)
        return flows
