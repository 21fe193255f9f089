"""The Ljung-Box test, for one or several series with gaps."""

from __future__ import annotations

import numpy as np
from scipy import special

from lifehistory_ts.census.arguments import whole_number
from lifehistory_ts.inference.hypothesis import HypothesisTest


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
