"""statsmodels' tables of residual tests, with residuals paired by year across gaps."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.stattools import jarque_bera

from lifehistory_ts.census.arguments import whole_number
from lifehistory_ts.census.regressors import lagged
from lifehistory_ts.inference.hypothesis import HypothesisTest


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
    figures = list(map(float, jarque_bera(residuals)))
    return pd.Series(figures, index=["Jarque-Bera", "P-value", "Skewness", "Kurtosis"])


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


def portmanteau(
    residuals: np.ndarray, years: np.ndarray, lags: int, fitted_lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """The statistic and its degrees of freedom up to each lag, with a row for each of `years`.

    statsmodels' test would pair residuals across a gap. Here each lag is weighted by the pairs
    that exist, which gives the same result for an unbroken series. Several columns get Hosking's
    multivariate form.
    """
    n, values = len(residuals), residuals.reshape(len(residuals), -1)
    columns = values.shape[1]
    if not np.isfinite(values).all():
        return np.full(lags, np.nan), np.zeros(lags, dtype=int)
    # Orthonormal columns turn every lagged cross-product into a correlation.
    grid = np.zeros((np.ptp(years) + 1, columns))
    grid[years - years.min()] = np.linalg.qr(values - values.mean(axis=0))[0]
    present, steps = np.isin(np.arange(len(grid)), years - years.min()), range(1, lags + 1)
    pairs = np.array([np.count_nonzero(present[lag:] & present[:-lag]) for lag in steps])
    squares = np.array([np.sum((grid[lag:].T @ grid[:-lag]) ** 2) for lag in steps])
    size = n * (n + 2) if columns == 1 else n * n
    df = columns**2 * np.maximum(np.cumsum(pairs > 0) - fitted_lags, 0)
    return np.cumsum(size * squares / np.maximum(pairs, 1)), df


def ljung_box(
    residuals: np.ndarray, years: np.ndarray, *, lags: int | None, fitted_lags: int
) -> HypothesisTest:
    n = len(residuals)
    if lags is None:
        # With few lags beyond the fitted ones, the chi-square rejects far too often.
        lags = min(fitted_lags + max(3, min(10, n // 5), fitted_lags), n - 1)
    else:
        lags = whole_number("lags", lags, minimum=fitted_lags + 1, maximum=int(np.ptp(years)))
    statistic, df = (each[-1] for each in portmanteau(residuals, years, lags, fitted_lags))
    return HypothesisTest(
        name="Test of residual whiteness",
        statistic=float(statistic),
        pvalue=float(special.chdtrc(df, statistic)) if df > 0 else np.nan,
        null=f"no autocorrelation up to lag {lags}",
        alternative="autocorrelated residuals",
        method=f"Ljung-Box, chi-square with {df} degrees of freedom",
        notes=() if df > 0 else ("There are too few pairs of residuals to test.",),
    )
