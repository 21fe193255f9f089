"""This module draws growth curves from their posterior under the Kalman filter's likelihood.

The method is differential-evolution Metropolis (ter Braak's). Many chains run side by side, and
each proposes to move by a part of the difference between two others.

A chain's state is a column with the rows of a point in `FilterEstimator`'s search: theta's POSITION
on an asinh scale, the curve's level and its FALL across the counts, the VARIANCE, the covariates'
effects, and last R1 if that is sought. Only the row VARIANCE differs. Here it holds

    asinh(sqrt(env_variance / noise_scale)).

The prior is flat in every row but theta's. So it is flat in the logarithm of a large variance, and
in the standard deviation of a small one. theta has a Cauchy prior.

A state's "table" is the column of `FittedCurves` that describes its curve, and ends in the deviance
(-2 log-likelihood). `series` is the census, and its `change` holds the changes in ln N.

The curve is the growth rate as a function of ln N, and r1 is its value at N = 1. It is flat if its
`slope` is 0. A field of `Constraints` is None unless that quantity is held. `knows_r1` says that
the user gave r1, and `seeks_r1` that it came with a standard error, `r1_se`, and so is still
sought.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import special

from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.theta.batch import DEVIANCE, Batch, Constraints, FittedCurves
from lifehistory_ts.models.theta.census_error import FALL, POSITION, R1, VARIANCE, FilterEstimator
from lifehistory_ts.models.theta.newton import StoppingRule

# Across the counts, a curve may vary this many times as much as their changes do. Without a limit,
# cliffs between the largest true size and the largest count would get weight without end.
STEEPEST = 2.0

_CHAINS = 500
_BURN_IN_PER_ROW = 20  # steps, for each row that is free
_THINNING = 3  # steps from one kept state to the next
_LEAST_JUMP = 0.1  # a proposal is between this share of the difference and all of it

# The chains start from candidates, which are scattered around rough fits at many thetas.
_ROUGH_FITS = 25
_ROUGH_STOPPING = StoppingRule(tolerance=0.05, max_steps=6)
_CANDIDATES_PER_FIT = 40
_POSITION_SCATTER = 0.2  # a standard deviation
_START_TEMPERATURE = 3  # makes the chains start wider than they will end


class MetropolisSampler:
    """Samples the posterior of the curves that obey `constraints`, given the one `series`.

    `noise_scale` is the variance at which the prior of env_variance changes its form, and
    `half_weight_theta` is the scale of theta's Cauchy prior.
    """

    def __init__(
        self,
        estimator: FilterEstimator,
        series: Batch,
        constraints: Constraints,
        *,
        noise_scale: float,
        half_weight_theta: float,
    ) -> None:
        self._estimator = estimator
        self._series = series
        self._constraints = constraints
        self._noise_scale = noise_scale
        self._half_weight_theta = half_weight_theta
        self._free_rows = estimator.free_rows(constraints)  # the rows that the chains move
        # These are the `lowest` and `highest` value of each row, in new arrays that may be changed.
        self._limits = estimator.limits(constraints)
        # The search's floor is for the variance itself, and does not apply to its asinh scale here.
        self._limits.lowest[VARIANCE] = -np.inf
        # FALL is the standard deviation of the curve across the counts; see `STEEPEST`. If r1 is
        # given, that row is instead a place along the line of curves with that r1, and has no cap.
        if not constraints.knows_r1:
            self._limits.highest[FALL] = STEEPEST * series.change.std()

    def draws(self, count: int, rng: np.random.Generator) -> FittedCurves:
        """Run the chains, and return `count` of their curves from after the burn-in."""
        with np.errstate(all="ignore"):
            # 1. Start each chain at a candidate, drawn by its tempered posterior density.
            candidates = self._candidates(rng)
            candidate_table, candidate_cost = self._evaluate(candidates)
            if not np.isfinite(candidate_cost).any():
                raise CensusError(
                    "No growth curve can produce these counts, so there is nothing to forecast "
                    "from. Check the harvest, above all in uncounted years, and any fixed r1, "
                    "which is the logarithm of the yearly multiplication."
                )
            # The cost is -2 ln(density), so this is the density to the power 1 / temperature.
            chances = special.softmax(-candidate_cost / (2 * _START_TEMPERATURE))
            chosen = rng.choice(len(chances), _CHAINS, p=chances)
            state = candidates[:, chosen]
            table = candidate_table[:, chosen]
            cost = candidate_cost[chosen]
            if not count:  # a table with the right rows, and no columns
                return FittedCurves(table[:, :0])

            burn_in = _BURN_IN_PER_ROW * len(self._free_rows)
            states_per_chain = math.ceil(count / _CHAINS)
            kept = []
            for step in range(burn_in + _THINNING * states_per_chain):
                # 2. Accept each proposal with the chance exp(-(rise in cost) / 2). A standard
                # exponential draw exceeds a value u with the chance exp(-u).
                trial = self._proposal(state, rng)
                trial_table, trial_cost = self._evaluate(trial)
                accepted = trial_cost < cost + 2 * rng.standard_exponential(_CHAINS)
                state[:, accepted] = trial[:, accepted]
                table[:, accepted] = trial_table[:, accepted]
                cost[accepted] = trial_cost[accepted]

                # 3. After the burn-in, keep the curves of every few steps.
                if step >= burn_in and (step - burn_in) % _THINNING == 0:
                    kept.append(table.copy())
        # Each kept table has a column for every chain, so there may be more than are wanted.
        return FittedCurves(np.hstack(kept)[:, :count])

    def _proposal(self, state: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return each chain's state, moved along the difference between two random chains."""
        one, other = rng.integers(_CHAINS, size=(2, _CHAINS))
        difference = state[:, one] - state[:, other]
        jump = rng.uniform(_LEAST_JUMP, 1, _CHAINS)
        trial = state.copy()
        trial[self._free_rows] += difference[self._free_rows] * jump
        trial[VARIANCE] = np.abs(trial[VARIANCE])  # reflected at 0
        return trial

    def _evaluate(self, state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the table of each state's curve, and its cost: -2 ln(posterior density).

        The cost is infinite beyond the limits, and for a flat curve unless that was asked for.
        """
        constraints = self._constraints
        # Undo the variance's asinh scale, to get points of the estimator's search.
        point = state.copy()
        point[VARIANCE] = self._noise_scale * np.sinh(state[VARIANCE]) ** 2
        # `curves_at` leaves the deviance as NaN, so it is computed by the filter and filled in.
        fits = self._estimator.curves_at(self._series, constraints, point)
        deviance = self._estimator.deviance(self._series, constraints, fits)
        fits.table[DEVIANCE] = deviance

        cost = deviance
        if constraints.seeks_theta:  # theta is free, and only its prior is not flat
            # The chains move the position, and theta is proportional to its sinh. So theta's Cauchy
            # density is multiplied by the derivative of that, the cosh.
            relative_theta = fits.curve.theta / self._half_weight_theta
            prior = np.cosh(state[POSITION]) / (1 + relative_theta**2)
            cost = deviance - 2 * np.log(prior)

        is_allowed = ((self._limits.lowest <= state) & (state <= self._limits.highest)).all(axis=0)
        if constraints.slope is None:  # otherwise the slope is held at 0, for a flat curve
            is_allowed &= fits.curve.slope > 0
        return fits.table, np.where(is_allowed, cost, np.inf)

    def _candidates(self, rng: np.random.Generator) -> np.ndarray:
        """Return states, as columns, scattered around rough fits all along the range of theta."""
        estimator = self._estimator
        constraints = self._constraints

        # 1. Fit roughly, with theta held at even steps along its axis. Each fit starts with half
        # the variance of the changes as environmental, and moves its column of `point` in place.
        # Holding theta leaves the row POSITION at its start, so the fits stay spread along the
        # axis.
        copies = self._series.copies(_ROUGH_FITS)
        share_of_axis = (np.arange(_ROUGH_FITS) + 0.5) / _ROUGH_FITS
        share_of_variance = np.full(_ROUGH_FITS, 0.5)
        starts = np.array([share_of_axis, share_of_variance])
        point = estimator.starting_point(copies, constraints, starts)
        thetas = estimator.curves_at(copies, constraints, point).curve.theta
        estimator.fisher_scoring(copies, constraints._replace(theta=thetas), point, _ROUGH_STOPPING)

        # 2. Give each row a rough standard error. Most get that of the mean change in ln N. The
        # variance gets sqrt(2 / n), that of its logarithm, which suits its asinh scale in step 3.
        # r1 gets the standard error of its outside estimate.
        transition_count = len(self._series.change)
        std_err_of_mean = np.sqrt((point[VARIANCE] + self._noise_scale) / transition_count)
        scatter = np.tile(std_err_of_mean, (len(point), 1))
        scatter[POSITION] = _POSITION_SCATTER
        scatter[VARIANCE] = np.sqrt(2 / transition_count)
        if constraints.seeks_r1:
            scatter[R1] = constraints.r1_se

        # 3. Turn the points into states, and add normal noise to the free rows of many copies.
        point[VARIANCE] = np.arcsinh(np.sqrt(point[VARIANCE] / self._noise_scale))
        candidates = np.tile(point, _CANDIDATES_PER_FIT)
        noise = np.tile(scatter, _CANDIDATES_PER_FIT) * rng.standard_normal(candidates.shape)
        candidates[self._free_rows] += noise[self._free_rows]
        candidates[VARIANCE] = np.abs(candidates[VARIANCE])  # reflected at 0, as in `_proposal`
        return candidates
