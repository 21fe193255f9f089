"""These functions test a model's residuals, and give the tables that statsmodels would.

A census may have gaps, across which statsmodels would pair residuals as if they were neighbours.
Here each residual comes with its year, in the ascending integer array `years`, and two residuals
are paired at a lag only if they are truly that many years apart.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.stattools import jarque_bera

from lifehistory_ts.census.arguments import whole_number
from lifehistory_ts.census.regressors import lagged
from lifehistory_ts.inference.hypothesis import HypothesisTest

# By default one lag is tested for every five residuals, up to ten lags, as in statsmodels.
_RESIDUALS_PER_LAG = 5
_MOST_DEFAULT_LAGS = 10
# With few lags beyond the fitted ones, the chi-square of Ljung and Box rejects far too often.
_FEWEST_EXTRA_LAGS = 3


def _usual_lags(residual_count: int) -> int:
    return min(residual_count // _RESIDUALS_PER_LAG, _MOST_DEFAULT_LAGS)


def _lag_index(lags: int | None, years: np.ndarray) -> pd.RangeIndex:
    """Return the index 1, ..., `lags` of a table, with a default for `lags` if that is None."""
    if lags is None:
        lags = max(_usual_lags(len(years)), 1)
    longest = whole_number("lags", lags, maximum=int(np.ptp(years)))
    return pd.RangeIndex(1, longest + 1, name="Lag")


def serial_correlation(
    residuals: np.ndarray, years: np.ndarray, lags: int | None, model_df: int
) -> pd.DataFrame:
    """Return the Ljung-Box test up to each lag, for a model with `model_df` fitted lags."""
    index = _lag_index(lags, years)
    model_df = whole_number("model_df", model_df, minimum=0)
    statistics, df = portmanteau(residuals, years, len(index), model_df)
    # chdtrc is the upper tail of the chi-square distribution.
    pvalues = np.where(df > 0, special.chdtrc(np.maximum(df, 1), statistics), np.nan)
    return pd.DataFrame({"Ljung-Box": statistics, "LB P-value": pvalues, "DF": df}, index)


def normality(residuals: np.ndarray) -> pd.Series:
    """Return the Jarque-Bera test, with the skewness and kurtosis that it rests on."""
    figures = [float(figure) for figure in jarque_bera(residuals)]
    return pd.Series(figures, index=["Jarque-Bera", "P-value", "Skewness", "Kurtosis"])


def heteroskedasticity(residuals: np.ndarray, years: np.ndarray, lags: int | None) -> pd.DataFrame:
    """Return Engle's ARCH-LM test of each order from 1 to `lags`.

    The test of order p regresses each squared residual on those of the p years before it, in the m
    years that have them all. Under the null of constant variance, m R^2 is chi-square with p
    degrees of freedom. An order with too few such years gives NaN.
    """
    index = _lag_index(lags, years)
    # Lay the squares out with a row for every year, and NaN in the gaps.
    rows = years - years.min()
    squares = np.full(rows.max() + 1, np.nan)
    # R^2 does not depend on the units, and scaling keeps the squares of squares from overflowing.
    squares[rows] = residuals**2 / np.mean(residuals**2)

    statistics = np.full(len(index), np.nan)
    for order in index:
        # The table has a year's square in its first column, and then the `order` earlier ones.
        later_rows = rows[rows >= order]
        table = np.column_stack([squares[later_rows], lagged(squares, later_rows, order)])
        complete = table[np.isfinite(table).all(axis=1)]
        # With no more years than coefficients, the fit would be perfect.
        if len(complete) <= order + 1:
            continue
        centred = complete - complete.mean(axis=0)
        response = centred[:, :1]
        regressors = centred[:, 1:]
        fitted = regressors @ np.linalg.lstsq(regressors, response, rcond=None)[0]
        # Everything is centred, so R^2 is the fitted sum of squares over the response's.
        statistics[order - 1] = len(complete) * np.sum(fitted**2) / np.sum(response**2)

    df = index.to_numpy()
    # chdtrc is the upper tail of the chi-square distribution.
    pvalues = special.chdtrc(df, statistics)
    return pd.DataFrame({"ARCH-LM": statistics, "P-value": pvalues, "DF": df}, index)


def portmanteau(
    residuals: np.ndarray, years: np.ndarray, lags: int, fitted_lags: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the Ljung-Box statistic and its degrees of freedom up to each lag from 1 to `lags`.

    `residuals` is (n,) or (n, k), with a row for each of `years`. The statistic up to lag h is

        Q(h) = n (n + 2) * sum over j = 1, ..., h of r(j)^2 / m(j),

    where r(j) is the autocorrelation at lag j, and m(j) is the number of pairs j years apart.
    Without gaps m(j) = n - j, and Q is statsmodels' statistic. Several columns get Hosking's
    multivariate form, with n^2 in front, and for r(j)^2 the sum of squares of the k by k lagged
    correlations of the whitened residuals. Each lag that has pairs gives k^2 degrees of freedom,
    and each of the model's `fitted_lags` takes as many away.
    """
    n = len(residuals)
    values = residuals.reshape(n, -1)
    k = values.shape[1]
    if not np.isfinite(values).all():
        # Undefined residuals allow no test, which 0 degrees of freedom tells the callers.
        return np.full(lags, np.nan), np.zeros(lags, dtype=int)

    # 1. Whiten the residuals: orthonormal columns turn every lagged cross-product into a
    # correlation. Lay them out with a row for every year, and 0 in the gaps.
    rows = years - years.min()
    orthonormal, _ = np.linalg.qr(values - values.mean(axis=0))
    whitened = np.zeros((np.ptp(years) + 1, k))
    whitened[rows] = orthonormal
    has_residual = np.isin(np.arange(len(whitened)), rows)

    # 2. Find m(j) and r(j)^2 at each lag.
    pairs = np.zeros(lags, dtype=int)
    squared_correlations = np.zeros(lags)
    for lag in range(1, lags + 1):
        pairs[lag - 1] = np.count_nonzero(has_residual[lag:] & has_residual[:-lag])
        correlations = whitened[lag:].T @ whitened[:-lag]
        squared_correlations[lag - 1] = np.sum(correlations**2)

    # 3. Add them up. A lag without pairs has r(j) = 0, and adds nothing.
    factor = n * (n + 2) if k == 1 else n * n
    statistics = np.cumsum(factor * squared_correlations / np.maximum(pairs, 1))
    df = k**2 * np.maximum(np.cumsum(pairs > 0) - fitted_lags, 0)
    return statistics, df


def ljung_box(
    residuals: np.ndarray, years: np.ndarray, *, lags: int | None, fitted_lags: int
) -> HypothesisTest:
    """Return the Ljung-Box test that the residuals have no autocorrelation up to `lags`.

    `fitted_lags` is the number of lags that the model estimated. By default the test goes beyond
    those by the usual number of lags, and by at least as many again.
    """
    n = len(residuals)
    if lags is None:
        extra_lags = max(_FEWEST_EXTRA_LAGS, _usual_lags(n), fitted_lags)
        lags = min(fitted_lags + extra_lags, n - 1)
    else:
        lags = whole_number("lags", lags, minimum=fitted_lags + 1, maximum=int(np.ptp(years)))
    statistic_by_lag, df_by_lag = portmanteau(residuals, years, lags, fitted_lags)
    statistic = statistic_by_lag[-1]
    df = df_by_lag[-1]

    notes = []
    if df > 0:
        # chdtrc is the upper tail of the chi-square distribution.
        pvalue = float(special.chdtrc(df, statistic))
    else:
        pvalue = np.nan
        notes.append("There are too few pairs of residuals to test.")
    return HypothesisTest(
        name="Test of residual whiteness",
        statistic=float(statistic),
        pvalue=pvalue,
        null=f"no autocorrelation up to lag {lags}",
        alternative="autocorrelated residuals",
        method=f"Ljung-Box, chi-square with {df} degrees of freedom",
        notes=tuple(notes),
    )
