"""The tables behind a theta-logistic fit's plots and summary."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta.kernel import Curve, moments
from lifehistory_ts.inference.record import Estimates, Record
from lifehistory_ts.models.base.summary import Table, number
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.posterior import regulated_draws, unit_root_draws
from lifehistory_ts.models.theta.search import Fits

_BAND_DRAWS = 2000


def growth(
    design: ThetaDesign, fit: Fits, name: str, share: float | None, seed: int
) -> tuple[pd.Series, pd.DataFrame]:
    """The changes in ln N less the covariates' effect, and their fitted mean.

    Given the `share` of unregulated curves, the mean has a band.
    """
    spans, last = design.spans, np.cumsum(design.spans) - 1
    # Across a gap it is the mean of the years, with their harvests put back.
    lost = -np.log1p(-design.shares)
    lost[last if design.after_harvest else last + 1 - spans] = 0.0
    change = design.change + np.add.reduceat(lost - design.drivers @ fit.effects, last + 1 - spans)
    middle = design.before + design.change * (1 - 1 / spans) / 2
    sizes = pd.Index(np.exp(middle), name=name + " after harvest" * design.is_harvested)
    label = "Change in ln N" + ", less covariates" * bool(design.drivers.size)
    observed = pd.Series(change / spans, sizes, name=label)
    low, high = sizes.min(), sizes.max()
    grid = np.union1d(np.linspace(low, high, 150), np.geomspace(low, high, 100))

    def mean(curve: Curve) -> np.ndarray:
        return moments(curve, design.dem_variance, np.log(grid)[:, None])[0]

    curves = pd.DataFrame({"mean": mean(fit.curve)[:, 0]}, index=grid)
    if share is not None:
        unit_roots, rng = round(share * _BAND_DRAWS), stream(seed, "band")
        parts = (
            unit_root_draws(design, unit_roots, rng),
            regulated_draws(design, _BAND_DRAWS - unit_roots, rng),
        )
        draws = np.hstack([mean(part.curve) for part in parts])
        curves["lower"], curves["upper"] = np.nanquantile(draws, [0.025, 0.975], axis=1)
    return observed, curves


def densities(design: ThetaDesign, estimates: Estimates, name: str, curves: int) -> pd.DataFrame:
    """Quasi-stationary densities by size: the fit's, then the first replicates' that have a K."""
    fitted = design.generator(estimates.params).quasi_stationary_distribution()
    draws = estimates.bootstrap
    draws = draws[np.isfinite(draws).all(axis=1)][:curves]
    others = [design.generator(row).quasi_stationary_distribution() for row in draws]
    K = estimates.params[2]
    top = 1.15 * np.clip(fitted.ppf(0.995), K, 6 * K)
    sizes = np.linspace(max(1.0, 2 * fitted.ppf(0.005) - top), top, 400)
    index = pd.Index(sizes, name=name)
    return pd.DataFrame(np.transpose([each.pdf(sizes) for each in (fitted, *others)]), index=index)


def correlations(replicates: pd.DataFrame, method: str) -> pd.DataFrame:
    table = replicates.where(np.isfinite(replicates))
    return (table / table.abs().max()).corr(method)  # scaled, since squares could overflow


def relative_uncertainty(replicates: pd.DataFrame) -> pd.Series:
    low, middle, high = replicates.quantile([0.025, 0.5, 0.975], interpolation="nearest").to_numpy()
    with np.errstate(all="ignore"):
        values = (high - low) / np.abs(middle)
    return pd.Series(values, replicates.columns, name="relative_uncertainty")


def summary_table(
    record: Record, free: Mapping[str, bool], replicates: Callable[[], pd.DataFrame]
) -> Table:
    names = [name for name in ("theta", "r1", "K", "env_variance") if free[name]]
    shown = [*names, "gamma", "sd_N"]

    def compute() -> np.ndarray:
        table = replicates()[shown]
        return np.column_stack(
            [relative_uncertainty(table), correlations(table, "spearman")[names]]
        )

    values = record.remember("bootstrap table", compute)
    cells = pd.DataFrame(values, shown, ["relative uncertainty", *names]).map(
        lambda value: f"{value:.2f}" if abs(value) < 1000 else number(value, 2)
    )
    return Table.from_frame("Bootstrap: relative uncertainty and rank correlations", cells)
