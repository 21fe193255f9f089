"""The autoregression without regulation: a random walk with drift."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.models.ar import known_error, prediction
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.base.family import Futures, Scenario


class Walk:
    """The best fit to `design` among those whose coefficients sum to 1."""

    def __init__(self, design: ARDesign) -> None:
        self.design = design

    @cached_property
    def theta(self) -> np.ndarray:
        design = self.design
        theta = design.restricted(design.sum_of_lags, 1.0)
        if design.has_error:
            theta = known_error.restricted_given_error(
                design, design.sum_of_lags, theta, drift=True
            )
        theta[design.lags] = ar_kernel.clip_roots(theta[design.lags])
        return theta

    def futures(self, scenario: Scenario, count: int) -> Futures:
        design, theta, rng = self.design, self.theta, scenario.rng
        if design.has_error:
            variances = known_error.plausible_variances(design, theta, count, rng)
        else:
            variances = (
                theta[-1] * (design.df_resid + 1) / rng.chisquare(design.df_resid + 1, count)
            )
        normal = rng.standard_normal((design.size - 1, count))
        moves = design.spread_given(design.sum_of_lags) @ normal * np.sqrt(variances)
        draws = np.vstack([theta[:-1, None] + moves, variances])
        prediction.tame(design, theta, draws)
        draws[0] = prediction.plausible_intercepts(design, draws, rng)
        return prediction.futures(design, theta, draws, scenario)
