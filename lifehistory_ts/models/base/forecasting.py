"""Predictions and forecasts, labelled by calendar year."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.tables import YEAR_NAMES, as_floats, as_frame, from_columns
from lifehistory_ts.census.years import as_years, is_row_numbering, list_years, one_year, year_index
from lifehistory_ts.exceptions import CensusError, LifeHistoryWarning
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.graphics.series import plot_forecast
from lifehistory_ts.models.base.forecast import Forecast
from lifehistory_ts.models.base.uncertainty import UncertaintyResults

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FEWEST_PATHS, _MOST_PATHS = 4000, 10_000
_MAX_STEPS = 2000
_TRENDING = 0.9  # a covariate's correlation with the year


class ForecastResults(UncertaintyResults):
    """The third layer of every result."""

    def _simulate_future(
        self, covariates: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """Counts after the last census, one year for each row of `covariates`.

        Returns the mean (years) and paths (years, paths), each with a last axis for
        `_series_frame`'s columns if there are several.
        """
        raise NotImplementedError

    def _simulate_counts(
        self, covariates: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `_simulate_future`, with census error."""
        return self._simulate_future(covariates, rng)

    def _assumes_exact_counts(self) -> bool:
        return True

    def _predicted_counts(self) -> np.ndarray:
        """One-year predictions at `params`, as counts, shaped like `_simulate_future`'s mean."""
        raise NotImplementedError

    def _series_frame(self) -> pd.DataFrame:
        """The observed series that forecasts continue. The last is the one that is plotted."""
        return self.model._census.to_frame()

    def predict(
        self, start: Any = None, end: Any = None, *, exog: Any = None
    ) -> pd.Series | pd.DataFrame:
        """Expected counts at `params` for the calendar years `start` to `end`, both included.

        Within the census each is a one-year prediction, and NaN for a year that the fit does not
        explain. Later years are forecasts, with `exog` as in `get_forecast`. By default it gives
        the years that the fit explains.
        """
        years = self.model._census.years
        known = self._label_counts(self._predicted_counts(), years[self.model._rows])
        if start is None and end is None and exog is None:
            return known
        first = known.index[0] if start is None else one_year("start", start)
        last = max(years[-1], first) if end is None else one_year("end", end)
        if not years[0] <= first <= last:
            raise ValueError(
                f"start and end are calendar years from {years[0]} on, in that order; "
                f"got {first} and {last}."
            )
        if last > years[-1]:
            future = self.forecast(int(last - years[-1]), exog=exog)
            known = pd.concat([known, future])
            known.attrs.update(future.attrs)
        elif exog is not None:
            raise ValueError(f"exog is for the years after {years[-1]}. Give a later end.")
        return known.reindex(year_index(np.arange(first, last + 1)))

    def forecast(self, steps: int = 1, *, exog: Any = None) -> pd.Series | pd.DataFrame:
        """The expected counts in the `steps` years after the last census."""
        return self.get_forecast(steps, exog=exog).predicted_mean

    def get_forecast(
        self, steps: int = 1, *, exog: Any = None, census_error: bool = False
    ) -> Forecast:
        """A forecast of the `steps` years after the last census, with intervals.

        `exog` holds the covariates of those years: indexed by year, or one row a year in order.
        After `from_formula` it holds the columns that the formula reads. Without it, covariates
        stay at their means.

        A model that allows for census error forecasts the true population. `census_error` adds
        that error, to give the counts that will be made of it.
        """
        years, covariates, notes = self._future(steps, exog)
        simulate = self._simulate_future
        if arguments.flag("census_error", census_error):
            simulate = self._simulate_counts
        elif not self._assumes_exact_counts():
            notes.append(
                "This is the true population. Its counts will scatter more widely: to compare "
                "with them, pass census_error=True."
            )
        with np.errstate(over="ignore", invalid="ignore"):
            mean, paths = simulate(covariates, stream(self.seed, "forecast"))
        if (paths < 0).mean(axis=1).max() > 0.025:
            notes.append("The linear model reaches below 0 here, which is shown as 0.")
        if not np.isfinite(paths).all():
            notes.append("Some paths grow without bound, and count as infinite.")
        paths = np.where(np.isnan(paths), np.inf, np.maximum(paths, 0))
        mean = np.maximum(mean, 0)
        above = (paths > mean[:, None]).mean(axis=1)
        if ((mean > 0) & (np.abs(above - 0.5) > 0.475)).any():
            notes.append(
                "The mean lies outside the 95% interval in some years. Rely on the median and the "
                "interval."
            )
        return Forecast(self._label_counts(mean, years), paths, tuple(notes))

    def plot_forecast(
        self, steps: int = 10, *, exog: Any = None, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """The counts, and the median forecast with its 50% and `1 - alpha` intervals."""
        observed = self._series_frame().iloc[:, -1]
        forecast = self.get_forecast(steps, exog=exog)
        bands = {level: forecast.summary_frame(level) for level in (alpha, 0.5)}
        median = forecast.median
        if median.ndim > 1:
            bands = {a: band.xs(observed.name, axis=1, level=1) for a, band in bands.items()}
            median = median[observed.name]
        return plot_forecast(observed, median, bands, ax=ax)

    def _label_counts(self, values: np.ndarray, years: np.ndarray) -> pd.Series | pd.DataFrame:
        if values.ndim == 1:
            return pd.Series(values, index=year_index(years), name=self.model._census.names[0])
        return pd.DataFrame(values, index=year_index(years), columns=self._series_frame().columns)

    def _path_params(self, rng: np.random.Generator) -> np.ndarray:
        """One set of parameters for each forecast path."""
        params = self._estimates.params
        if self.reps:
            draws = self._param_draws[np.isfinite(self._param_draws).all(axis=1)]
            if len(draws):
                return draws[
                    np.arange(np.clip(len(draws), _FEWEST_PATHS, _MOST_PATHS)) % len(draws)
                ]
        elif np.isfinite(self._covariance).all():
            size = np.sqrt(np.diag(self._covariance))
            safe = np.where(size > 0, size, 1.0)
            values, vectors = np.linalg.eigh(self._covariance / safe / safe[:, None])
            root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
            return params + size * (rng.standard_normal((_FEWEST_PATHS, len(params))) @ root)
        raise ValueError("This fit leaves parameters undefined, so it cannot forecast. See notes.")

    def _future(self, steps: int, exog: Any) -> tuple[np.ndarray, np.ndarray, list[str]]:
        """The coming years, their covariates, and notes on them."""
        steps = arguments.whole_number("steps", steps, maximum=_MAX_STEPS)
        census = self.model._census
        years = census.years[-1] + 1 + np.arange(steps)
        if exog is None:
            self._warn_of_trending_covariates()
            notes = ["No exog was given, so the covariates stay at their means."]
            means = np.tile(self.model._covariate_means, (steps, 1))
            return years, means, notes if census.covariate_names else []
        if not census.covariate_names:
            raise ValueError("This model has no covariates. Leave exog out.")
        design = self._design_columns(self._future_table(exog, years)).reindex(years)
        values = as_floats(design, years)
        for name, column in zip(design, values.T, strict=True):
            if np.isnan(column).any():
                raise CensusError(
                    f"exog gives no {name!r} for {list_years(years[np.isnan(column)])}. Give "
                    "every forecast year, or leave exog out to use the means."
                )
        return years, values, []

    def _warn_of_trending_covariates(self) -> None:
        census, rows = self.model._census, self.model._rows
        for name, column in zip(census.covariate_names, census.covariates[rows].T, strict=True):
            known = ~np.isnan(column)
            if abs(np.corrcoef(column[known], rows[known])[0, 1]) > _TRENDING:
                warnings.warn(
                    f"{name!r} follows the years, but without exog it falls back to its mean, as "
                    "if the trend were undone. Give its future values in exog.",
                    LifeHistoryWarning,
                    stacklevel=4,
                )

    def _future_table(self, exog: Any, years: np.ndarray) -> pd.DataFrame:
        exog = from_columns(exog)
        table = as_frame(exog, what="exog", stem="x")
        formula, census = self.model._formula, self.model._census
        names = list(census.covariate_names if formula is None else formula.history)
        is_named = isinstance(exog, pd.DataFrame) or getattr(exog, "name", None) is not None
        if not is_named:
            if table.shape[1] != len(names):
                raise CensusError(f"exog needs one row a year, with the columns {names}.")
            table.columns = pd.Index(names)
        year_name = None if formula is None else formula.year_name
        for name in table:  # a year column outranks both the index and the order of the rows
            if name == year_name or (name.lower() in YEAR_NAMES and name not in names):
                return table.set_axis(year_index(as_years(table[name]))).sort_index()
        if not is_row_numbering(table.index):
            return table.set_axis(year_index(as_years(table.index))).sort_index()
        if len(table) != len(years):
            raise CensusError(
                f"exog has {len(table)} rows for the {len(years)} years {list_years(years)}. "
                "Give one row for each, or index it by year."
            )
        return table.set_axis(year_index(years))

    def _design_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        formula, census = self.model._formula, self.model._census
        names = list(census.covariate_names)
        if all(name in table for name in names):
            return table[names]
        if formula is not None and formula.design_info is None:
            formula = formula.rebuilt(pd.DataFrame(census.covariates, census.years, names))
            if formula is None:
                raise CensusError(
                    f"This result was loaded from a file, and {self.model.formula!r} uses names "
                    f"that were not saved with it. Give exog the ready design columns {names}."
                )
        if formula is None:
            raise CensusError(f"exog needs the columns {names}, but has {list(table)}.")
        return formula.covariates_for(table)
