"""The tables behind a theta-logistic fit's plots."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta.kernel import Curve, moments
from lifehistory_ts.models.theta.draws import mixed_draws

if TYPE_CHECKING:
    from lifehistory_ts.models.theta.results import ThetaLogisticResults

_BAND_DRAWS = 2000


def growth_tables(res: ThetaLogisticResults) -> tuple[pd.Series, pd.DataFrame, float]:
    """The changes in ln N less the covariates' effect, their fitted mean with a band, and K."""
    design, fit = res._design, res._fit
    sizes = pd.Index(np.exp(design.before), name=res.model._census.names[0])
    label = "Change in ln N" + ", less covariates" * bool(design.drivers.size)
    observed = pd.Series(design.change - design.drivers @ fit.effects, sizes, name=label)
    low, high = sizes.min(), sizes.max()
    grid = np.union1d(np.linspace(low, high, 150), np.geomspace(low, high, 100))

    def mean(curve: Curve) -> np.ndarray:
        return moments(curve, design.dem_variance, np.log(grid)[:, None])[0]

    curves = pd.DataFrame({"mean": mean(fit.curve)[:, 0]}, index=grid)
    if res.reps:
        walks = round(res._unregulated_share * _BAND_DRAWS)
        draws = mean(mixed_draws(design, walks, _BAND_DRAWS, stream(res.seed, "band")).curve)
        curves["lower"], curves["upper"] = np.nanquantile(draws, [0.025, 0.975], axis=1)
    return observed, curves, res.params["K"]


def densities(res: ThetaLogisticResults, curves: int) -> pd.DataFrame:
    """Quasi-stationary densities by size: the fit's, then the first replicates' that have a K."""
    fitted = res.generator().quasi_stationary_distribution()
    draws = res._estimates.bootstrap
    draws = draws[np.isfinite(draws).all(axis=1)][:curves]
    others = [res._generator_at(row).quasi_stationary_distribution() for row in draws]
    K = res.params["K"]
    top = 1.15 * np.clip(fitted.ppf(0.995), K, 6 * K)
    sizes = np.linspace(max(1.0, 2 * fitted.ppf(0.005) - top), top, 400)
    index = pd.Index(sizes, name=res.model._census.names[0])
    return pd.DataFrame(np.transpose([each.pdf(sizes) for each in (fitted, *others)]), index=index)


def thetas_around_fixed(res: ThetaLogisticResults) -> np.ndarray:
    ends = np.arcsinh(res.model.theta_bounds)
    return np.union1d(np.sinh(np.linspace(ends[0], ends[1], 100)), res.model.fixed["theta"])
