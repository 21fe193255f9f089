"""`GrowthRegression` computes the statistic of the lag tests, and simulates it under a null.

With N(t) the count in year t, the growth rate r(t) = ln N(t) - ln N(t-1) is regressed on earlier
densities by least squares:

    r(t) = a + b_1 x(t-1) + ... + b_p x(t-p) + noise.

The density x is N for Ricker growth, and ln N for Gompertz growth. The statistic is the t ratio of
the last slope, b_p. Arrays of log counts have the shape (years, replicates), with a row for every
year, counted or not. Simulated series are given the same gaps as the census.
"""

from __future__ import annotations

from enum import Enum, auto

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.regressors import check_fluctuates, first_dependent_column
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.inference.batch_algebra import cholesky

_LEAST_DF = 3  # residual degrees of freedom
# Steady growth differs between years by rounding, which is large beside a rate near 0. Growth is
# therefore called constant by this absolute range, as well as by its relative one.
_CONSTANT_GROWTH_RANGE = 1e-12
_LEAST_GOMPERTZ_SLOPE = -2  # below this, oscillations grow without limit
_BLOCK_VALUES = 100_000  # simulated at a time, so that the work stays in the cache
_LEAST_BLOCK_REPS = 100


class LagTestNull(Enum):
    """The process that is simulated under the null hypothesis of a lag test."""

    RANDOM_WALK = auto()  # of log counts, with the fitted drift and variance as its parameters
    MATCHED_WALK = auto()  # a random walk whose own estimates are exactly those of the census
    DIRECT_EFFECT = auto()  # the fitted regression on last year's density alone


class GrowthRegression:
    """The regression of a census's growth rates on its densities in the last `lags` years.

    `on_logs` chooses Gompertz growth instead of Ricker growth. `caller` is the name of the public
    function, for messages. A census that is too short, or has no noise, is refused.
    """

    def __init__(self, census: Census, caller: str, *, lags: int, on_logs: bool = False) -> None:
        logs = census.logs(caller)
        # The largest count is the unit, so these are at most 0. A year not counted is NaN.
        self.logs = logs - np.nanmax(logs)
        self._largest_count = np.nanmax(census.counts)
        self.lags = lags
        self.on_logs = on_logs
        self.dated = census.dated  # False if no years were given
        # These three hold positions in `logs`: the counted years, those of them that follow a
        # counted year, and those that follow `lags` counted years and so enter the regression.
        self._counted_rows = np.flatnonzero(census.counted)
        self._growth_rows = census.window_ends(1)
        self.rows = census.window_ends(lags)
        self.df = len(self.rows) - lags - 1
        self._check_estimable(census, caller)

    def _check_estimable(self, census: Census, caller: str) -> None:
        """Refuse a census with too few growth rates, or with growth that has no noise."""
        if self.df < _LEAST_DF:
            earlier_years = "a counted year" if self.lags == 1 else "two counted years"
            raise CensusError(
                f"{caller} needs {self.lags + 1 + _LEAST_DF} counts that directly follow "
                f"{earlier_years}, but {census.names[0]!r} has {len(self.rows)}. Add years. For "
                "counts at a regular longer step, number them 1, 2, 3, ..."
            )
        # This refuses counts that are constant or lie on a straight line.
        check_fluctuates(census)
        logs = self.logs[:, None]  # the census as a single replicate
        growth = self._growth(logs)
        variables = self._centred_variables(logs, growth)[:, :, 0].T  # (rows, lags + 1)
        is_constant = np.ptp(growth) < _CONSTANT_GROWTH_RANGE
        # A column is dependent if a constant and the columns before it reproduce it. Growth is the
        # last column, so this finds a perfect fit as well as densities that are collinear.
        if is_constant or first_dependent_column(variables) is not None:
            raise CensusError(
                f"The growth of {census.names[0]!r} is constant or follows exactly from its "
                "earlier counts, so there is no noise to test against. Use real counts, not "
                "smoothed or filled ones."
            )

    def _growth(self, logs: np.ndarray) -> np.ndarray:
        """Return the growth rates that enter the regression, as (rows, replicates)."""
        return logs[self.rows] - logs[self.rows - 1]

    def _centred_variables(self, logs: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Return the density at each lag and then the response, each less its mean.

        The shape is (lags + 1, rows, replicates). Centring takes the place of the intercept.
        """
        lagged_logs = (logs[self.rows - lag] for lag in range(1, self.lags + 1))
        variables = np.stack([*lagged_logs, response])
        if not self.on_logs:
            # Turn the logs into counts, in place. The t ratio does not depend on their unit, so the
            # largest of each variable is made 1, and exp cannot overflow.
            densities = variables[:-1]
            densities -= densities.max(axis=1, keepdims=True)
            np.exp(densities, out=densities)
        variables -= variables.mean(axis=1, keepdims=True)
        return variables

    def _fit(self, logs: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the last slope's t ratio and standard error, for each replicate.

        The standard error is in the unit of `_centred_variables`. Both come from the Cholesky
        factor L of the cross-products [X y]'[X y], whose last two rows are for the last density and
        the response. The slope is L[-1, -2] / L[-2, -2], and L[-1, -1] is the residuals' length.
        """
        variables = self._centred_variables(logs, response)
        cross_products = np.einsum("itr,jtr->ijr", variables, variables)
        factor = cholesky(cross_products)  # (lags + 1, lags + 1, replicates)
        residual_sd = factor[-1, -1] / np.sqrt(self.df)
        t_ratio = factor[-1, -2] / residual_sd
        std_err = residual_sd / factor[-2, -2]
        return t_ratio, std_err

    def observed(self) -> tuple[float, float]:
        """Return the census's t ratio, and its slope's standard error in the census's own unit."""
        logs = self.logs[:, None]
        t_ratio, std_err = self._fit(logs, self._growth(logs))
        if not self.on_logs:
            # The last density was divided by its largest value; undo that.
            largest_log = self.logs[self.rows - self.lags].max()
            std_err = std_err / (self._largest_count * np.exp(largest_log))
        return float(t_ratio[0]), float(std_err[0])

    def under_null(self, null: LagTestNull, reps: int, rng: np.random.Generator) -> np.ndarray:
        """Return the t ratios of `reps` simulated series, with NaN where one cannot be computed."""
        t_ratios = np.empty(reps)
        block_size = max(_BLOCK_VALUES // len(self.logs), _LEAST_BLOCK_REPS)
        with np.errstate(all="ignore"):
            for start in range(0, reps, block_size):
                size = min(block_size, reps - start)
                if null is LagTestNull.DIRECT_EFFECT:
                    logs, response = self._simulate_direct_effect(size, rng)
                else:
                    logs = self._simulate_walks(size, rng, matched=null is LagTestNull.MATCHED_WALK)
                    response = self._growth(logs)
                t_ratios[start : start + size], _ = self._fit(logs, response)
        return np.where(np.isfinite(t_ratios), t_ratios, np.nan)

    def _simulate_walks(self, reps: int, rng: np.random.Generator, *, matched: bool) -> np.ndarray:
        """Return random walks with the fitted drift and variance, as (years, reps).

        A step across g years has mean g * drift and variance g * sigma^2, so steps across gaps are
        used too. Only the counted years of the result are filled in.

        `matched` walks have exactly the census's estimates of drift and variance. Those are
        sufficient under the null, so the test no longer depends on the true drift and variance.
        """
        # 1. Divide each step by sqrt(g). All then have variance sigma^2, and mean drift * sqrt(g).
        root_spans = np.sqrt(np.diff(self._counted_rows))
        steps = np.diff(self.logs[self._counted_rows]) / root_spans

        # 2. Fit the drift by least squares, which projects the steps on the vector of sqrt(g).
        drift_direction = root_spans / np.linalg.norm(root_spans)
        fitted_steps = drift_direction * (drift_direction @ steps)
        residual_length = np.linalg.norm(steps - fitted_steps)

        # 3. Draw new residuals. Matched ones add nothing to the drift, and have the same length.
        noise = rng.standard_normal((len(steps), reps))
        if matched:
            noise -= np.outer(drift_direction, drift_direction @ noise)
            noise *= residual_length / np.linalg.norm(noise, axis=0)
        else:
            # This is the estimate of sigma, with one degree of freedom used up by the drift.
            noise *= residual_length / np.sqrt(len(steps) - 1)

        # 4. Undo the division by sqrt(g), and add the steps up from 0. Another start would only
        #    change the unit of the counts, on which the t ratio does not depend.
        new_steps = (noise + fitted_steps[:, None]) * root_spans[:, None]
        logs = np.zeros((len(self.logs), reps))
        logs[self._counted_rows[1:]] = np.cumsum(new_steps, axis=0)
        return logs

    def _density(self, logs: np.ndarray) -> np.ndarray:
        if self.on_logs:
            return logs
        return np.exp(logs)

    def _simulate_direct_effect(
        self, reps: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return runs of the fitted model r(t) = a + b x(t-1) + noise, and their noise.

        The runs are log counts of shape (years, reps), which start from the first count. The noise
        is (rows, reps), and stands in for growth as the response of the regression. The two differ
        by a + b x(t-1), which the regression removes, but after a crash only the noise keeps its
        digits.
        """
        # 1. Fit the slope b by least squares, but keep it at most 0: growth that rises with density
        #    would make the runs explode. These rows need only the year before, so they may be more
        #    than the test's own `rows`.
        previous_logs = self.logs[self._growth_rows - 1]
        density = self._density(previous_logs)
        growth = self.logs[self._growth_rows] - previous_logs
        slope = min(np.cov(density, growth)[0, 1] / density.var(ddof=1), 0)
        if self.on_logs:
            slope = max(slope, _LEAST_GOMPERTZ_SLOPE)

        # 2. What the slope leaves of the growth gives the intercept a and the variance.
        remainder = growth - slope * density
        # A slope that was held at 0 uses up no degree of freedom.
        fitted_parameters = 1 if slope == 0 else 2
        noise_sd = remainder.std(ddof=fitted_parameters)
        noise = noise_sd * rng.standard_normal((len(self.logs), reps))

        # 3. Start each year at a + noise, and add last year's log count and its direct effect.
        logs = noise + remainder.mean()
        logs[0] = self.logs[0]
        for year in range(1, len(logs)):
            previous = logs[year - 1]
            if slope == 0:
                logs[year] += previous  # the density may overflow, and 0 * inf is NaN
            else:
                logs[year] += previous + slope * self._density(previous)
        return logs, noise[self.rows]
