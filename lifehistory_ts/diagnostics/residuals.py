"""statsmodels' tables of residual tests, with residuals paired by year across gaps."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.stattools import jarque_bera

from lifehistory_ts.census.arguments import whole_number
from lifehistory_ts.census.regressors import lagged
from lifehistory_ts.diagnostics.whiteness import portmanteau


def _lag_index(lags: int | None, years: np.ndarray) -> pd.RangeIndex:
    lags = max(min(len(years) // 5, 10), 1) if lags is None else lags
    return pd.RangeIndex(1, whole_number("lags", lags, maximum=int(np.ptp(years))) + 1, name="Lag")


def serial_correlation(
    residuals: np.ndarray, years: np.ndarray, lags: int | None, model_df: int
) -> pd.DataFrame:
    index, model_df = _lag_index(lags, years), whole_number("model_df", model_df, minimum=0)
    statistics, df = portmanteau(residuals, years, len(index), model_df)
    pvalues = np.where(df > 0, special.chdtrc(np.maximum(df, 1), statistics), np.nan)
    return pd.DataFrame({"Ljung-Box": statistics, "LB P-value": pvalues, "DF": df}, index)


def normality(residuals: np.ndarray) -> pd.Series:
    found = list(map(float, jarque_bera(residuals)))
    return pd.Series(found, index=["Jarque-Bera", "P-value", "Skewness", "Kurtosis"])


def heteroskedasticity(residuals: np.ndarray, years: np.ndarray, lags: int | None) -> pd.DataFrame:
    """Engle's test, on the years that directly follow so many residuals."""
    index, rows = _lag_index(lags, years), years - years.min()
    squares = np.full(rows.max() + 1, np.nan)
    squares[rows] = residuals**2 / np.mean(residuals**2)
    statistics = np.full(len(index), np.nan)
    for lag in index:
        later = rows[rows >= lag]
        table = np.column_stack([squares[later], lagged(squares, later, lag)])
        table = table[np.isfinite(table).all(axis=1)]
        if len(table) > lag + 1:
            now, earlier = np.hsplit(table - table.mean(axis=0), [1])
            explained = earlier @ np.linalg.lstsq(earlier, now, rcond=None)[0]
            statistics[lag - 1] = len(table) * np.sum(explained**2) / np.sum(now**2)
    df = index.to_numpy()
    pvalues = special.chdtrc(df, statistics)
    return pd.DataFrame({"ARCH-LM": statistics, "P-value": pvalues, "DF": df}, index)
