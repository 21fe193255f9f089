"""The classes without regulation: their logarithms drift together, in proportions that settle."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.census.counts import floored_logs
from lifehistory_ts.census.regressors import without_line
from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.models.base.family import Futures, Scenario
from lifehistory_ts.models.var import prediction
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.simulator import Process


class Walk:
    """The best fit on logarithms in which doubling every class doubles next year's.

    To first order, that is any matrix model without density dependence.
    """

    def __init__(self, counts: VARDesign) -> None:
        self._counts = counts
        self.design = design = VARDesign(
            floored_logs(counts.values), counts.covariates, counts.rows
        )
        self._all_alike = np.linalg.solve(design.mixing, np.ones(design.classes))
        weights = np.append(np.zeros(design.lags.start), self._all_alike)
        pull = design.inverse_gram @ weights
        gain = pull / (weights @ pull)
        self.theta = self._settled(
            design.raw - np.outer(gain, weights @ design.raw - self._all_alike)
        )
        self._inverse_gram = design.inverse_gram - np.outer(gain, pull)
        residuals = design.series[design.rows] - design.regressors @ self.theta
        self._residuals = residuals * np.sqrt(design.nobs / (design.df_resid + 1))

    @property
    def gain_on_logs(self) -> float:
        """How much lower the deviance of the free fit is on logarithms."""
        counts, logs = self._counts, self.design
        here, on_logs = (
            np.linalg.slogdet(each.noise_cov)[1] + 2 * np.log(np.diag(each.mixing)).sum()
            for each in (counts, logs)
        )
        return float(counts.nobs * (here - on_logs) - 2 * logs.values[logs.rows].sum())

    def _settled(self, theta: np.ndarray) -> np.ndarray:
        """With any explosive change of the proportions shrunk onto the unit circle."""
        alike, design = self._all_alike, self.design
        apart = theta[..., design.lags, :] @ (
            np.eye(len(alike)) - np.outer(alike, alike) / (alike @ alike)
        )
        excess = 1 - 1 / np.maximum(var_kernel.spectral_radius(apart), 1)
        theta[..., design.lags, :] -= excess[..., None, None] * apart
        return theta

    def process(self) -> Process:
        """Its runs from the first count, in the standard coordinates of the counts."""
        design, counts = self.design, self._counts
        effects = design.drivers @ self.theta[design.effects]
        if design.covariates.spans_time:
            effects = without_line(effects, design.rows)
        return Process(
            design.matrix(self.theta),
            self.theta[0] + effects,
            self._residuals,
            design.series[design.used[0]],
            lambda logs: counts.to_series(np.exp(design.to_counts(logs))),
        )

    def futures(self, scenario: Scenario, count: int) -> Futures:
        design, rng = self.design, scenario.rng
        cov = self._residuals.T @ self._residuals / design.nobs
        normal = rng.standard_normal((count, *self.theta.shape))
        moves = var_kernel.square_root(self._inverse_gram) @ normal @ var_kernel.square_root(cov).T
        draws = self._settled(self.theta + moves)
        return prediction.on_logs(design, self.theta, draws, cov, scenario)
