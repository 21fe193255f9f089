"""This module simulates classes that are joined by noisy, density-dependent vital rates.

It does the work of both `StageStructuredGenerator` and `AgeStructuredGenerator`. The state n holds
the number of individuals in each class, and follows n(t+1) = M(t) n(t). Each entry of the random
matrix M is a `VitalRate`: what one individual of its `source` class adds to its `target` class.
The mean of M is the projection matrix L(n).

A flow is a rate times the number in its source class. The fates of a class are the survival rates
that start from it, such as staying or growing. They exclude each other, and whoever is left dies.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lifehistory_ts.generators.checks import correlation_matrix
from lifehistory_ts.generators.vital_rates import VitalRate, projection_at

_RELATIVE_STEP = 1e-5  # central differences are then good to about ten digits
_LARGEST_HEADCOUNT = 1e15  # whole numbers are exact in a float up to here
_ROUNDING = 1e-12
# After this many return times a run lacks only exp(-2 * 3.5), or 0.1%, of its long-run variance.
_SETTLING_RETURN_TIMES = 3.5
_MIN_SETTLING_YEARS = 50
_MAX_SETTLING_YEARS = 2000
_SLOWEST_RETURN = 1e-9  # stands in for a return rate of 0


class LifeCycle:
    """Simulate a set of vital rates, and linearise them around their equilibrium."""

    def __init__(
        self,
        rates: Sequence[VitalRate],
        equilibrium: np.ndarray,
        correlation: Any,
        demographic: bool,
    ) -> None:
        """Check that the rates are possible at `equilibrium`, and prepare their noise.

        `correlation` is the user's number or matrix for the rates that have noise. With
        `demographic`, individuals are whole and their births and fates are random.
        """
        self.equilibrium = equilibrium
        self.demographic = demographic
        # `vectorised` gives the same rate, but lets its function take all replicates at once if a
        # trial shows that to be safe. So `rates` and `self.rates` serve alike below. `at` gives a
        # rate's mean in one state.
        self.rates = [rate.vectorised(equilibrium) for rate in rates]
        self.means = np.array([rate.at(equilibrium) for rate in rates])
        self._check_equilibrium()

        # These lists hold positions in `rates`: of reproduction, and of the fates of each class.
        self._births = [i for i, rate in enumerate(rates) if not rate.is_survival]
        self._fates = [
            [i for i, rate in enumerate(rates) if rate.is_survival and rate.source == source]
            for source in range(len(equilibrium))
        ]
        self._check_fates(self.means[:, None], "at equilibrium. Lower them")

        # These are the positions of the noisy rates, the scale of the normal variable behind each
        # of them, and the correlations of those variables.
        self._noisy = [i for i, rate in enumerate(rates) if rate.sd > 0]
        # `noise_scale` finds the scale at which a rate with this mean has the user's `sd`.
        self._scales = [rates[i].noise_scale(self.means[i]) for i in self._noisy]
        self._correlation = correlation_matrix(correlation, [rates[i].name for i in self._noisy])

        # A square root of the correlation matrix turns independent draws into correlated ones.
        # The symmetric root is unique, so a seed gives the same run on every machine.
        eigenvalues, eigenvectors = np.linalg.eigh(self._correlation)
        root_eigenvalues = np.sqrt(np.where(eigenvalues > _ROUNDING, eigenvalues, 0))
        self._mixing = (eigenvectors * root_eigenvalues) @ eigenvectors.T

    def _check_equilibrium(self) -> None:
        """Raise an error unless each rate is in its range at equilibrium, and L(n) n = n there."""
        state = self.equilibrium
        for rate, mean in zip(self.rates, self.means, strict=True):
            rate.check(np.array([mean]), state[:, None], "the equilibrium")
        next_state = projection_at(self.rates, state) @ state
        if not np.allclose(next_state, state, rtol=1e-8, atol=0):
            raise ValueError(
                "This life history has no positive equilibrium: it jumps from growth to decline at "
                f"the density {state[self.rates[0].density]}. Use continuous vital rates."
            )

    def stability_matrix(self) -> np.ndarray:
        """Return the derivative of L(n) n at equilibrium (Lande et al. 2006, eq. 1).

        By the product rule, its column j is that of L plus (dL / dn_j) n. The derivative of L is
        taken by central differences.
        """
        state = self.equilibrium
        matrix = projection_at(self.rates, state)
        for column in range(len(state)):
            step = np.zeros(len(state))
            step[column] = _RELATIVE_STEP * state[column]
            above = projection_at(self.rates, state + step)
            below = projection_at(self.rates, state - step)
            matrix[:, column] += (above - below) @ state / (2 * step[column])
        return matrix

    def noise_covariance(self) -> np.ndarray:
        """Return the covariance matrix of next year's numbers, for a population at equilibrium.

        It is the sum of an environmental part, from the noise in the rates, and if individuals
        are whole a demographic part.
        """
        # Next year's numbers are linear in the rates, with these slopes of shape (classes, rates).
        slopes = np.zeros((len(self.equilibrium), len(self.rates)))
        for i, rate in enumerate(self.rates):
            slopes[rate.target, i] = self.equilibrium[rate.source]

        # The loadings are those slopes for one standard deviation of each noisy rate. The user's
        # correlations, which are those of the normal variables, serve for the rates themselves.
        sds = [rate.sd for rate in self.rates]
        loadings = (slopes * sds)[:, self._noisy]
        covariance = loadings @ self._correlation @ loadings.T

        if self.demographic:
            # Births are Poisson, so their variance is their mean. The n individuals of a class
            # meet their fates p multinomially, with the covariance diag(n p) - (n p)(n p)' / n.
            # So every flow adds its mean to the diagonal, and each class subtracts one term.
            covariance += np.diag(slopes @ self.means)
            for number, fates in zip(self.equilibrium, self._fates, strict=True):
                survivors = slopes[:, fates] @ self.means[fates]
                covariance -= np.outer(survivors, survivors) / number
        # Rounding can leave the matrix slightly asymmetric.
        return (covariance + covariance.T) / 2

    def settling_years(self) -> int:
        """Return the years until a run from equilibrium has nearly all its long-run variance."""
        leading_modulus = np.abs(np.linalg.eigvals(self.stability_matrix())).max()
        # Around an unstable equilibrium, this is the rate at which a run moves away.
        return_rate = max(abs(1 - leading_modulus), _SLOWEST_RETURN)
        years = _SETTLING_RETURN_TIMES / return_rate
        return int(np.clip(years, _MIN_SETTLING_YEARS, _MAX_SETTLING_YEARS))

    @property
    def working_floats(self) -> int:
        """Return the floats that `run` holds for each replicate, besides its result."""
        return 4 * len(self.rates) + 2 * len(self._noisy) + len(self.equilibrium)

    def run(
        self,
        steps: int,
        reps: int,
        start: np.ndarray,
        rng: np.random.Generator,
        keep: np.ndarray | None = None,
    ) -> np.ndarray:
        """Simulate the `steps` years after the state `start`, as (steps, reps, classes).

        `keep` is an optional matrix of shape (sums, classes). With it, only the weighted sums
        ``keep @ state`` are stored, and the result is (steps, reps, sums). A run that overflows is
        NaN from then on.
        """
        if self.demographic:
            start = np.rint(start)
            largest_total = _LARGEST_HEADCOUNT
        else:
            largest_total = np.inf
        state = np.repeat(start[:, None], reps, axis=1)  # (classes, reps)
        values_per_year = len(start) if keep is None else len(keep)
        history = np.empty((steps, values_per_year, reps))
        overflowed = np.zeros(reps, dtype=bool)

        with np.errstate(all="ignore"):
            for year in range(steps):
                # 1. Draw this year's rates, and add each flow to its target class.
                flows = self._flows(state, self._draw_rates(state, rng), rng)
                state = np.zeros_like(state)
                for rate, flow in zip(self.rates, flows, strict=True):
                    state[rate.target] += flow

                # 2. A total that is too large, or NaN, has overflowed. Such a run goes on empty,
                #    so that it cannot upset the next year's draws.
                overflowed |= ~(state.sum(axis=0) < largest_total)
                state[:, overflowed] = 0

                # 3. Store the year.
                if keep is None:
                    history[year] = state
                else:
                    history[year] = keep @ state
                history[year][:, overflowed] = np.nan
        return history.transpose(0, 2, 1)

    def _draw_rates(self, state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw one year's rates, as (rates, reps), for a `state` of shape (classes, reps)."""
        # 1. Find and check the mean of each rate at the present densities. `over` gives the mean in
        #    each column of the state. A constant mean was checked when the rate was made.
        values = np.array([rate.over(state) for rate in self.rates])
        for rate, row in zip(self.rates, values, strict=True):
            if callable(rate.mean):
                # A user's function need not be defined for an empty class, whose flow is 0 anyway.
                # `row` is a view, so this changes `values`.
                row[state[rate.source] == 0] = 0
                rate.check(row, state, "which a run reached")

        # 2. Add the correlated environmental noise.
        reps = state.shape[1]
        normal = self._mixing @ rng.standard_normal((len(self._noisy), reps))
        for i, scale, draws in zip(self._noisy, self._scales, normal, strict=True):
            # The noise keeps the rate's mean and range: it is lognormal for births, and on the
            # probit scale for survival.
            values[i] = self.rates[i].with_noise(values[i], scale, draws)
        self._check_fates(values, "in a simulated year. Lower them or their standard deviations")
        return values

    def _check_fates(self, values: np.ndarray, when_and_remedy: str) -> None:
        """Raise an error if the fates of a class add up to more than 1 in any replicate.

        `values` holds the rates, as (rates, reps). `when_and_remedy` goes into the message.
        """
        for fates in self._fates:
            if len(fates) < 2:
                continue  # A single survival has been checked already.
            total = values[fates].sum(axis=0).max()
            if total > 1 + _ROUNDING:
                names = " and ".join(self.rates[i].name for i in fates)
                raise ValueError(
                    f"{names} are the fates of one class, but add up to {total:.4g} "
                    f"{when_and_remedy}, or mark reproduction in births=."
                )

    def _flows(self, state: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the individuals that each rate adds to its target class, as (rates, reps).

        `state` is (classes, reps), and `values` holds this year's rates, as (rates, reps). The
        flows are the expected ones, unless there is demographic noise.
        """
        sources = [rate.source for rate in self.rates]
        flows = values * state[sources]
        if not self.demographic:
            return flows

        # Births are Poisson. numpy refuses a huge mean, so the mean is capped at a size that
        # still counts as an overflow.
        flows[self._births] = rng.poisson(np.minimum(flows[self._births], 2 * _LARGEST_HEADCOUNT))

        # The fates of a class are multinomial. They are drawn as one binomial after another, each
        # among the individuals that no earlier fate took, and with the chance conditional on that.
        for numbers, fates in zip(state, self._fates, strict=True):
            remaining = numbers.astype(np.int64)
            remaining_chance = np.ones(len(numbers))
            for i in fates:
                moved = rng.binomial(remaining, np.minimum(values[i] / remaining_chance, 1))
                flows[i] = moved
                remaining = remaining - moved
                # The floor avoids a division by 0 once the fates have used up all the chance.
                remaining_chance = np.maximum(remaining_chance - values[i], _ROUNDING)
        return flows
