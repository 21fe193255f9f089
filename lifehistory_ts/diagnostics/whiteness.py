"""The Ljung-Box test, for one or several series with gaps."""

from __future__ import annotations

import numpy as np
from scipy import special

from lifehistory_ts.census.arguments import whole_number
from lifehistory_ts.inference.hypothesis import HypothesisTest


def ljung_box(
    residuals: np.ndarray, years: np.ndarray, *, lags: int | None, fitted_lags: int
) -> HypothesisTest:
    """Test `residuals`, one row for each of `years`, for autocorrelation.

    statsmodels' test would pair residuals across a gap. Here each lag is weighted by the pairs
    that exist, which gives the same result for an unbroken series. Several columns get Hosking's
    multivariate form.
    """
    n = len(residuals)
    if lags is None:
        # With few lags beyond the fitted ones, the chi-square rejects far too often.
        lags = min(fitted_lags + max(3, min(10, n // 5), fitted_lags), n - 1)
    else:
        lags = whole_number("lags", lags, minimum=fitted_lags + 1, maximum=int(np.ptp(years)))
    values = residuals.reshape(n, -1)
    columns = values.shape[1]
    statistic, used = np.nan, 0
    if np.isfinite(values).all():
        # Orthonormal columns turn every lagged cross-product into a correlation.
        grid = np.zeros((np.ptp(years) + 1, columns))
        grid[years - years.min()] = np.linalg.qr(values - values.mean(axis=0))[0]
        present = np.isin(np.arange(len(grid)), years - years.min())
        statistic = 0.0
        for lag in range(1, lags + 1):
            if pairs := np.count_nonzero(present[lag:] & present[:-lag]):
                size = n * (n + 2) if columns == 1 else n * n
                statistic += size * float(np.sum((grid[lag:].T @ grid[:-lag]) ** 2)) / pairs
                used += 1
    df = columns**2 * (used - fitted_lags)
    return HypothesisTest(
        name="Test of residual whiteness",
        statistic=float(statistic),
        pvalue=float(special.chdtrc(df, statistic)) if df > 0 else np.nan,
        null=f"no autocorrelation up to lag {lags}",
        alternative="autocorrelated residuals",
        method=f"Ljung-Box, chi-square with {max(df, 0)} degrees of freedom",
        notes=() if df > 0 else ("There are too few pairs of residuals to test.",),
    )
