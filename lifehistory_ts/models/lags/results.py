"""What the results of the models with lags share: roots, figure 2, variances and table 2.

The figure and the table are those of Lande et al. (2002). A function here that takes `self` is a
method, which each results class assigns in its own body. Such a class holds the model's census and
options in `_spec`, and its family's fit in `_fit`. An `ARGenerator` is the fitted process of the
true population, without census error.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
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
from lifehistory_ts.models.base.procedures import check_test_method
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.specification import Specification

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FREQUENCIES = 401  # at which the fitted spectrum is drawn

# These limit the table of the variance by length.
_LONGEST_STUDY = 200  # years
_MOST_RUNS = 999
_FEWEST_RUNS = 39  # the least that gives a 95% band
_MOST_VALUES = 1_000_000  # years times runs, so that a long series has fewer runs


def _roots(self: Any) -> np.ndarray:
    """Return the roots of the lag polynomial of `generator`, as in statsmodels.

    All lie **outside** the unit circle when the population returns to an equilibrium. They are the
    reciprocals of the eigenvalues, which the papers and the summary call roots.
    """
    return self.generator().roots


roots = property(_roots)


class LagFit(Fit, Protocol):
    """The fit of a model whose true population is one autoregression."""

    @property
    def error_variance(self) -> float:
        """Return the variance of a typical count's census error, on the scale of the fit."""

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
    counts = self._spec.observed().iloc[:, 0]  # the only series, by year
    process = self._fit.generator()
    # The innovations are the residuals that should be white noise. `by_year` labels them.
    residuals = self._spec.by_year(self._maximum.innovations)

    values = np.log(counts) if process.log else counts
    empirical_acf = correlogram(values)  # the autocorrelations, with a row for each lag from 0
    try:
        empirical_spectrum = spectrum(values)
    except CensusError:
        empirical_spectrum = None  # as with too many gaps; the panel's title then says so

    # A process that is not stationary has neither curve, and None leaves them undrawn.
    fitted_acf = None
    fitted_spectrum = None
    if process.is_stationary:
        # The fitted curves are those of the counts: the process plus white census error. The error
        # adds variance but no covariance. So it scales each autocorrelation by the process's share
        # of the variance, except at lag 0, where that is always 1.
        process_share = process.variance / (process.variance + self._fit.error_variance)
        fitted_acf = process_share * process.acf(len(empirical_acf) - 1)
        fitted_acf.iloc[0] = 1.0
        # A spectrum has unit area over the frequencies 0 to 1/2, so white noise has a height of 2.
        process_spectrum = process.spectrum(np.linspace(0, 0.5, _FREQUENCIES))
        fitted_spectrum = process_share * process_spectrum + 2 * (1 - process_share)

    acfs = (empirical_acf, fitted_acf)
    spectra = (empirical_spectrum, fitted_spectrum)
    # `predict()` gives the expected count in each fitted year, given the earlier counts.
    counts = counts.rename(self._spec.size_label(counts.name))
    return plot_series_diagnostics(counts, self.predict(), residuals, acfs, spectra, fig=fig)


def tabulate_variance_by_length(
    counts: np.ndarray, process: ARGenerator, error_variance: float, seed: int
) -> pd.DataFrame:
    """Return the observed and the expected variance within a study of each length.

    `counts` has a value or NaN for every year. `error_variance` is that of the census error, on the
    scale of the fitted `process`. The columns ``lower`` and ``upper`` hold 95% of simulated runs.
    """
    values = np.log(counts) if process.log else counts
    years = len(values)
    lengths = np.arange(2, min(years, _LONGEST_STUDY) + 1)

    # Simulate on the scale of the fit, with census error. `log=False` keeps a process on logarithms
    # from turning its runs into counts, and the mean does not affect a variance. `stream` makes a
    # random generator from the fit's seed, separate from those of other names.
    rng = stream(seed, "variance by length")
    reps = int(np.clip(_MOST_VALUES // years, _FEWEST_RUNS, _MOST_RUNS))
    centred_process = dataclasses.replace(process, log=False, mean=0.0)
    runs = centred_process.simulate(years, reps=reps, rng=rng).to_numpy()  # (years, reps)
    runs = runs + np.sqrt(error_variance) * rng.standard_normal(runs.shape)

    variances = _mean_variances(np.column_stack([values, runs]), lengths)
    # The data are the first column. The simulated runs are the others, and get the data's gaps.
    observed = variances[:, 0]
    simulated = variances[:, 1:]
    if centred_process.is_stationary:
        # These variances divide by the length L, so white error adds (L - 1) / L of its own.
        from_error = error_variance * (1 - 1 / lengths)
        expected = centred_process.expected_variance(lengths).to_numpy() + from_error
    else:  # the formula holds only for a stationary process
        expected = simulated.mean(axis=1)

    bands = [percentile_interval(of_length, alpha=0.05) for of_length in simulated]
    columns = {
        "observed": observed,
        "expected": expected,
        "lower": [band.lower for band in bands],
        "upper": [band.upper for band in bands],
    }
    return pd.DataFrame(columns, pd.Index(lengths, name="length"))


def _mean_variances(series: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Return the mean variance of all windows of each length, as (lengths, columns of `series`).

    `series` has a row for each year, and every column is given the gaps of the first. The variance
    of a window of L years is the sum of (x_i - x_j)² over its pairs i < j, divided by L². It has
    L - lag pairs at each lag, so the mean over windows needs only the mean squared difference at
    each lag. A pair with a missing count takes the mean of the others at its lag.
    """
    years = len(series)
    sums = np.zeros((len(lengths), series.shape[1]))
    for lag in range(1, lengths[-1]):  # `lengths` rises, so the last is the longest
        squares = (series[lag:] - series[:-lag]) ** 2
        pairs = np.flatnonzero(~np.isnan(squares[:, 0]))  # the earlier year of each counted pair
        holds_lag = lengths > lag  # only a window longer than the lag has such pairs
        length = lengths[holds_lag, None]

        # Each pair is weighted by the number of windows that hold it, as (lengths, pairs). A window
        # that starts in year s covers s to s + length - 1. It must reach the pair's later year,
        # start no later than its earlier year, and lie within the series.
        first_start = np.maximum(pairs + lag - length + 1, 0)
        last_start = np.minimum(pairs, years - length)
        windows = last_start - first_start + 1
        with np.errstate(invalid="ignore"):  # a lag with no counted pair gives NaN
            means = windows.astype(float) @ squares[pairs] / windows.sum(axis=1, keepdims=True)
        # `means` is (lengths, columns), and each window has length - lag pairs at this lag.
        sums[holds_lag] += (length - lag) * means
    return sums / lengths[:, None] ** 2


def compare_maturities(
    spec: Specification, settings: FitSettings, maturities: ArrayLike, alpha: float, method: str
) -> pd.DataFrame:
    """Refit the model `spec` with each age at maturity, and return a row for each age.

    Every fit has the same `settings`. The intervals have the level `alpha`, and `method` chooses
    between the default estimates, intervals and test and the published ones.
    """
    alpha = arguments.significance_level(alpha)
    check_test_method(spec.traits, method)  # refuses a method that this kind of model lacks
    # `real_array` refuses an empty list. `tolist` gives plain floats, which read well in the error
    # for an age that is not whole. The set drops repeated ages.
    listed = arguments.real_array("maturities", maturities, ndim=1).tolist()
    ages = sorted({arguments.whole_number("Each maturity", age) for age in listed})
    highest = ages[-1]

    # Holding back as many years as the highest maturity needs makes all fit the same years.
    # `hold_back` is the number of counted years that must come just before a fitted year. The
    # user's own is None if it was not given.
    hold_back = max(highest, spec.options["hold_back"] or 0)
    # Each is a new model of the same census, with these two options replaced.
    models = [saving.duplicate(spec, maturity=age, hold_back=hold_back) for age in ages]

    rows = []
    with progress_bar("maturities", len(ages), settings.progress) as advance:
        for age, model in zip(ages, models, strict=True):
            results = model.fit(
                reps=settings.reps,
                bias_correct=settings.bias_correct,
                rng=settings.seed,
                progress=False,  # the one bar above counts the fits
            )
            rows.append(_row_of_maturity(results, age, highest, alpha, method))
            advance(1)
    table = pd.DataFrame(rows, pd.Index(ages, name="maturity"))
    table.attrs["alpha"] = alpha  # so that the table records the level of its intervals
    return table


def _row_of_maturity(
    results: CensusResults[Any], maturity: int, highest: int, alpha: float, method: str
) -> dict[str, Any]:
    """Return one fit's row of `compare_maturities`, with NaN for its missing lags to `highest`."""
    row: dict[str, Any] = {"nobs": results.nobs}

    all_lags = [f"b{lag}" for lag in range(1, highest + 1)]
    # The public `params` and `notes` are always those of the default method, so the private forms
    # that take a `method` are used. `point` gives an estimate, raw estimate and standard error.
    uncertainty = results._analysis(method).uncertainty  # noqa: SLF001 (params has no method)
    for lag, name in enumerate(all_lags, start=1):
        estimate = np.nan
        std_err = np.nan
        if lag <= maturity:
            estimate, _, std_err = uncertainty.point(name)
        row[name] = estimate
        row[f"{name}_se"] = std_err

    # `derived` has a row for each ecological quantity, such as mu_D and K.
    for name, quantity in results.derived(alpha, method=method).iterrows():
        row[name] = quantity["estimate"]
        row[f"{name}_lower"] = quantity["lower"]
        row[f"{name}_upper"] = quantity["upper"]

    if results.reps:
        row["pvalue"] = results.test_density_dependence(method=method).pvalue
    else:  # the test needs simulated replicates
        row["pvalue"] = np.nan
    row["rsquared"] = results.rsquared
    row["aicc"] = results.aicc
    row["notes"] = " ".join(results._notes(method))  # noqa: SLF001 (nor has notes)
    return row
