"""The regression of growth on earlier counts, for a census and for series under a null."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.regressors import check_fluctuates, first_dependent_column
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.inference.batch_algebra import cholesky

_LEAST_DF = 3
_BLOCK_VALUES = 100_000  # simulated at a time, so that the work stays in the cache


class GrowthRegression:
    """Arrays of log counts have years as the first axis and replicates as the second."""

    def __init__(self, census: Census, user: str, *, lags: int, on_logs: bool = False) -> None:
        logs = census.logs(user)
        self.logs = logs - np.nanmax(logs)
        self.lags, self.on_logs, self.dated = lags, on_logs, census.dated
        self.rows, self._pairs = census.window_ends(lags), census.window_ends(1)
        self.df = len(self.rows) - lags - 1
        self._unit = np.nanmax(census.counts)
        self._counted = np.flatnonzero(census.counted)
        if self.df < _LEAST_DF:
            raise CensusError(
                f"{user} needs {lags + 1 + _LEAST_DF} counts that directly follow "
                f"{'a counted year' if lags == 1 else 'two counted years'}, but "
                f"{census.names[0]!r} has {len(self.rows)}. Add years. For counts at a regular "
                "longer step, number them 1, 2, 3, ..."
            )
        check_fluctuates(census)
        growth = self._growth(self.logs[:, None])
        # Steady growth differs between years by rounding, which is large beside a rate near 0.
        if np.ptp(growth) < 1e-12 or (
            first_dependent_column(self._columns(self.logs[:, None], growth)[..., 0].T) is not None
        ):
            raise CensusError(
                f"The growth of {census.names[0]!r} is constant or follows exactly from its "
                "earlier counts, so there is no noise to test against. Use real counts, not "
                "smoothed or filled ones."
            )

    def _growth(self, logs: np.ndarray) -> np.ndarray:
        return logs[self.rows] - logs[self.rows - 1]

    def _columns(self, logs: np.ndarray, response: np.ndarray) -> np.ndarray:
        """Each lag's densities and then the response, centred: (columns, rows, replicates)."""
        columns = np.stack([*(logs[self.rows - lag - 1] for lag in range(self.lags)), response])
        if not self.on_logs:
            densities = columns[:-1]
            densities -= densities.max(axis=1, keepdims=True)  # t ignores the unit; exp does not
            np.exp(densities, out=densities)
        columns -= columns.mean(axis=1, keepdims=True)
        return columns

    def _fit(self, logs: np.ndarray, response: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The last slope's t statistic, and its standard error in the unit of `_columns`."""
        columns = self._columns(logs, response)
        factor = cholesky(np.einsum("itr,jtr->ijr", columns, columns))
        residual_sd = factor[-1, -1] / np.sqrt(self.df)
        return factor[-1, -2] / residual_sd, residual_sd / factor[-2, -2]

    def observed(self) -> tuple[float, float]:
        """The census's t statistic, and its slope's standard error."""
        statistic, std_err = self._fit(self.logs[:, None], self._growth(self.logs[:, None]))
        if not self.on_logs:
            std_err = std_err / (self._unit * np.exp(self.logs[self.rows - self.lags].max()))
        return float(statistic[0]), float(std_err[0])

    def under_null(self, kind: str, reps: int, rng: np.random.Generator) -> np.ndarray:
        """The t statistics of `reps` series with the census's gaps; NaN where there is none."""
        statistics = np.empty(reps)
        size = max(_BLOCK_VALUES // len(self.logs), 100)
        with np.errstate(all="ignore"):
            for block in np.split(statistics, np.arange(size, reps, size)):
                if kind == "direct effect":
                    logs, response = self._direct_runs(len(block), rng)
                else:
                    logs = self._walks(len(block), rng, matched=kind == "matched walks")
                    response = self._growth(logs)
                block[:] = self._fit(logs, response)[0]
        return np.where(np.isfinite(statistics), statistics, np.nan)

    def _walks(self, reps: int, rng: np.random.Generator, *, matched: bool) -> np.ndarray:
        """Random walks with the fitted drift and variance, which use the steps across gaps too.

        `matched` walks have exactly the census's estimates. Those are sufficient under the null,
        so the test no longer depends on the true drift and variance.
        """
        root_span = np.sqrt(np.diff(self._counted))
        steps = np.diff(self.logs[self._counted]) / root_span
        direction = root_span / np.linalg.norm(root_span)
        expected = direction * (direction @ steps)
        spread = np.linalg.norm(steps - expected)
        noise = rng.standard_normal((len(steps), reps))
        if matched:
            noise -= np.outer(direction, direction @ noise)
            noise *= spread / np.linalg.norm(noise, axis=0)
        else:
            noise *= spread / np.sqrt(len(steps) - 1)
        logs = np.zeros((len(self.logs), reps))
        logs[self._counted[1:]] = np.cumsum((noise + expected[:, None]) * root_span[:, None], 0)
        return logs

    def _direct_runs(self, reps: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Runs of the fitted direct effect from the first count, and their noise.

        The noise stands in for growth as the response. They differ by the direct effect, which
        the regression removes, but after a crash only the noise keeps its digits.
        """
        as_density = np.positive if self.on_logs else np.exp
        density = as_density(self.logs[self._pairs - 1])
        growth = self.logs[self._pairs] - self.logs[self._pairs - 1]
        # Growth that rises with density would reach infinity within a few years.
        slope = min(np.cov(density, growth)[0, 1] / density.var(ddof=1), 0)
        if self.on_logs:
            slope = max(slope, -2)  # beyond this, oscillations grow without limit
        rest = growth - slope * density
        noise = rest.std(ddof=2 if slope else 1) * rng.standard_normal((len(self.logs), reps))
        logs = noise + rest.mean()
        logs[0] = self.logs[0]
        for year in range(1, len(logs)):
            logs[year] += logs[year - 1] + (slope and slope * as_density(logs[year - 1]))
        return logs, noise[self.rows]
