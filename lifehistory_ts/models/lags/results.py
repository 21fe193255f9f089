"""What the results of the models with lags share: roots, figure 2, variances and table 2.

The figure and the table are those of Lande et al. (2002).
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.diagnostics.autocorrelation import correlogram, spectrum
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.graphics.series import plot_series_diagnostics
from lifehistory_ts.inference.intervals import percentile_interval
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.models.base import saving
from lifehistory_ts.models.base.family import Fit
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.specification import Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LONGEST = 200
_MOST_RUNS, _FEWEST_RUNS, _MOST_VALUES = 999, 39, 1_000_000


def _roots(self: Any) -> np.ndarray:
    """The roots of the lag polynomial of `generator`, as in statsmodels.

    All lie **outside** the unit circle when the population returns to an equilibrium. They are the
    reciprocals of the eigenvalues, which the papers and the summary call roots.
    """
    return self.generator().roots


roots = property(_roots)


class LagFit(Fit, Protocol):
    @property
    def error_variance(self) -> float:
        """That of a typical count, on the scale of the fit."""

    def generator(self) -> ARGenerator: ...


LagFitT = TypeVar("LagFitT", bound=LagFit)


@documented
def plot_diagnostics(self: CensusResults[LagFitT], *, fig: Figure | None = None) -> Figure:
    """Plot the series and fit, the residuals, and the correlogram and spectrum of data and fit.

    Parameters
    ----------
    $fig

    $returns_figure
    """
    counts, process = self._spec.observed().iloc[:, 0], self._fit.generator()
    residuals = self._spec.by_year(self._maximum.innovations)
    values = np.log(counts) if process.log else counts
    empirical_acf = correlogram(values)
    try:
        empirical_spectrum = spectrum(values)
    except CensusError:
        empirical_spectrum = None  # the panel's title says so
    fitted_acf = fitted_spectrum = None
    if process.is_stationary:
        # The fitted curves are those of the counts: the process plus white census error.
        signal = process.variance / (process.variance + self._fit.error_variance)
        fitted_acf = signal * process.acf(len(empirical_acf) - 1)
        fitted_acf.iloc[0] = 1.0
        fitted_spectrum = signal * process.spectrum(np.linspace(0, 0.5, 401)) + 2 * (1 - signal)
    acfs, spectra = (empirical_acf, fitted_acf), (empirical_spectrum, fitted_spectrum)
    return plot_series_diagnostics(counts, self.predict(), residuals, acfs, spectra, fig=fig)


def by_length(
    counts: np.ndarray, process: ARGenerator, error_variance: float, seed: int
) -> pd.DataFrame:
    """`counts` has a value or NaN for every year. The band is that of 95% of the runs."""
    values, rng = np.log(counts) if process.log else counts, stream(seed, "variance by length")
    reps = int(np.clip(_MOST_VALUES // len(values), _FEWEST_RUNS, _MOST_RUNS))
    process = dataclasses.replace(process, log=False, mean=0.0)
    runs = process.simulate(len(values), reps=reps, rng=rng).to_numpy()
    runs = runs + np.sqrt(error_variance) * rng.standard_normal(runs.shape)
    lengths = np.arange(2, min(len(values), _LONGEST) + 1)
    variances = _mean_variances(np.column_stack([values, runs]), lengths)
    expected = variances[:, 1:].mean(axis=1)
    if process.is_stationary:
        error = error_variance * (1 - 1 / lengths)
        expected = process.expected_variance(lengths).to_numpy() + error
    lower, upper = np.transpose([percentile_interval(row, 0.05)[:2] for row in variances[:, 1:]])
    columns = {"observed": variances[:, 0], "expected": expected, "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.Index(lengths, name="length"))


def _mean_variances(series: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """For each length and column, the mean variance of all windows, with the first column's gaps.

    A window's variance is the sum of its pairs' squared differences over its length squared. A
    pair with a missing count takes the mean of the others that are as many years apart.
    """
    total, years = np.zeros((len(lengths), series.shape[1])), len(series)
    for lag in range(1, lengths[-1]):
        squares = (series[lag:] - series[:-lag]) ** 2
        first, length = np.flatnonzero(~np.isnan(squares[:, 0])), lengths[lengths > lag, None]
        windows = np.minimum(first, years - length) - np.maximum(first + lag - length, -1)
        with np.errstate(invalid="ignore"):
            means = windows.astype(float) @ squares[first] / windows.sum(axis=1, keepdims=True)
        total[lengths > lag] += (length - lag) * means
    return total / lengths[:, None] ** 2


def compare(
    spec: Specification, settings: FitSettings, maturities: Any, alpha: float, method: str
) -> pd.DataFrame:
    alpha = arguments.significance_level(alpha)
    arguments.one_of("method", method, spec.traits.test_methods)
    listed = arguments.real_array("maturities", maturities, ndim=1).tolist()
    ages = sorted({arguments.whole_number("Each maturity", age) for age in listed})
    hold_back = max(ages[-1], spec.options["hold_back"] or 0)
    models = [saving.duplicate(spec, maturity=age, hold_back=hold_back) for age in ages]
    lags, rows = [f"b{lag + 1}" for lag in range(ages[-1])], []
    with progress_bar("maturities", len(ages), settings.progress) as advance:
        for age, model in zip(ages, models, strict=True):
            fit = model.fit(
                reps=settings.reps,
                bias_correct=settings.bias_correct,
                rng=settings.seed,
                progress=False,
            )
            row: dict[str, Any] = {"nobs": fit.nobs}
            estimates, errors = (each[lags[:age]].reindex(lags) for each in (fit.params, fit.bse))
            for lag in lags:
                row |= {lag: estimates[lag], f"{lag}_se": errors[lag]}
            for name, quantity in fit.derived(alpha, method=method).iterrows():
                row[name] = quantity["estimate"]
                row |= {f"{name}_{end}": quantity[end] for end in ("lower", "upper")}
            test = fit.test_density_dependence(method=method) if settings.reps else None
            row["pvalue"] = test.pvalue if test else np.nan
            row |= {"rsquared": fit.rsquared, "aicc": fit.aicc, "notes": " ".join(fit.notes)}
            rows.append(row)
            advance(1)
    table = pd.DataFrame(rows, pd.Index(ages, name="maturity"))
    table.attrs["alpha"] = alpha
    return table
