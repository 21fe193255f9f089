"""This module makes the tables behind a theta-logistic fit's plots and summary.

A `ThetaDesign` holds the fitted census as transitions, which lead from one count to the next. Each
has a ln N `before` growth, a `change` in ln N, and the years that it `spans`, which are more than
one across a gap.

Its `shares` are those of the population that the harvests took, and its `drivers` are the
standardised covariates. Both have a row for each year of growth. K is the carrying capacity.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta.kernel import Curve, moments
from lifehistory_ts.inference.record import Estimates, Record
from lifehistory_ts.models.base.summary import Table, number
from lifehistory_ts.models.theta.batch import FittedCurves
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.posterior import regulated_draws, unit_root_draws

_BAND_DRAWS = 2000
_DENSITY_POINTS = 400


def observed_growth(design: ThetaDesign, fit: FittedCurves, name: str) -> pd.Series:
    """Return each transition's yearly change in ln N, less the covariates' effect, by size.

    Across a gap, the change is the mean of the years with their harvests put back, and the size is
    the geometric mean of those that the years grew from. `name` is that of the counts.
    """
    # These index the arrays that have a row for each year of growth.
    spans = design.spans
    last_years = np.cumsum(spans) - 1
    first_years = last_years + 1 - spans

    # Taking a share s lowers ln N by -ln(1 - s). The change already allows for the harvest beside a
    # count, so only the others are put back. That harvest belongs to a transition's last year if
    # counts are made after the harvest, and otherwise to its first.
    lost_to_harvest = -np.log1p(-design.shares)
    beside_a_count = last_years if design.after_harvest else first_years
    lost_to_harvest[beside_a_count] = 0.0
    # `fit.effects` are the coefficients of the covariates.
    yearly_adjustment = lost_to_harvest - design.drivers @ fit.effects
    change = design.change + np.add.reduceat(yearly_adjustment, first_years)  # sums by transition

    # On a straight line, the years start 0, 1 / span, ..., (span - 1) / span of the way through the
    # change. The mean of those is (1 - 1 / span) / 2, which is 0 without a gap.
    mean_log_size = design.before + design.change * (1 - 1 / spans) / 2
    size_label = name
    if design.is_harvested:
        size_label += " after harvest"
    change_label = "Change in ln N"
    if design.drivers.size:
        change_label += ", less covariates"
    sizes = pd.Index(np.exp(mean_log_size), name=size_label)
    return pd.Series(change / spans, index=sizes, name=change_label)


def fitted_growth(
    design: ThetaDesign,
    fit: FittedCurves,
    sizes: pd.Index,
    unit_root_share: float | None,
    seed: int,
) -> pd.DataFrame:
    """Return the fitted ``mean`` change in ln N, on a grid across the range of `sizes`.

    With a `unit_root_share` it also has the ``lower`` and ``upper`` ends of a 95% band. That comes
    from posterior draws, of which this share are random walks and the rest are regulated.
    """
    smallest = sizes.min()
    largest = sizes.max()
    # Even steps in both N and ln N keep the line smooth among large and small sizes alike.
    grid = np.union1d(np.linspace(smallest, largest, 150), np.geomspace(smallest, largest, 100))

    def mean_change(curve: Curve) -> np.ndarray:
        """Return the mean as (sizes, curves)."""
        # `moments` gives the mean and variance of a year's change from each ln N, with the
        # covariates at their means.
        mean, _ = moments(curve, design.dem_variance, np.log(grid)[:, None])
        return mean

    # The fit is a single curve, so its means have one column.
    table = pd.DataFrame({"mean": mean_change(fit.curve)[:, 0]}, index=grid)
    if unit_root_share is not None:
        rng = stream(seed, "band")  # made from the fit's seed, so the band is the same each time
        walk_count = round(unit_root_share * _BAND_DRAWS)
        walks = unit_root_draws(design, walk_count, rng)
        regulated = regulated_draws(design, _BAND_DRAWS - walk_count, rng)
        means = np.hstack([mean_change(walks.curve), mean_change(regulated.curve)])
        table["lower"], table["upper"] = np.nanquantile(means, [0.025, 0.975], axis=1)
    return table


def densities(design: ThetaDesign, estimates: Estimates, name: str, curves: int) -> pd.DataFrame:
    """Return quasi-stationary densities by size, with the fit's in the first column.

    The other columns are for the first `curves` bootstrap replicates that have a K. `name` is that
    of the counts.
    """
    fitted = design.generator(estimates.params).quasi_stationary_distribution()
    distributions = [fitted]
    is_defined = np.isfinite(estimates.bootstrap).all(axis=1)
    for params in estimates.bootstrap[is_defined][:curves]:
        distributions.append(design.generator(params).quasi_stationary_distribution())

    # The sizes cover the fit's central 99% with a margin, but cut off a very long upper tail.
    K = estimates.params[2]
    top = 1.15 * np.clip(fitted.ppf(0.995), K, 6 * K)
    bottom = max(1.0, 2 * fitted.ppf(0.005) - top)
    sizes = np.linspace(bottom, top, _DENSITY_POINTS)
    columns = [distribution.pdf(sizes) for distribution in distributions]
    return pd.DataFrame(np.transpose(columns), index=pd.Index(sizes, name=name))


def correlations(replicates: pd.DataFrame, method: str) -> pd.DataFrame:
    """Return the correlations between the columns, over the rows in which both are finite."""
    finite = replicates.where(np.isfinite(replicates))
    scaled = finite / finite.abs().max()  # since squares could overflow
    return scaled.corr(method)


def relative_uncertainty(replicates: pd.DataFrame) -> pd.Series:
    """Return the width of each column's central 95%, over the size of its median."""
    quantiles = replicates.quantile([0.025, 0.5, 0.975], interpolation="nearest")
    low, median, high = quantiles.to_numpy()
    with np.errstate(all="ignore"):
        values = (high - low) / np.abs(median)
    return pd.Series(values, index=replicates.columns, name="relative_uncertainty")


def summary_table(
    record: Record, free: Mapping[str, bool], replicates: Callable[[], pd.DataFrame]
) -> Table:
    """Return the summary's table of relative uncertainties and rank correlations.

    `free` says which parameters were estimated. `replicates` gives the bootstrap's estimates, and
    is called only if the fit's `record` does not yet remember the table's values.
    """
    parameters = [name for name in ("theta", "r1", "K", "env_variance") if free[name]]
    rows = [*parameters, "gamma", "sd_N"]

    def compute() -> np.ndarray:
        table = replicates()[rows]
        rank_correlations = correlations(table, "spearman")[parameters]
        return np.column_stack([relative_uncertainty(table), rank_correlations])

    values = record.remember("bootstrap table", compute)
    frame = pd.DataFrame(values, index=rows, columns=["relative uncertainty", *parameters])
    title = "Bootstrap: relative uncertainty and rank correlations"
    return Table.from_frame(title, frame.map(_cell_text))


def _cell_text(value: float) -> str:
    if abs(value) < 1000:
        return f"{value:.2f}"
    return number(value, 2)
