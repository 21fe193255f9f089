"""These functions give a census's correlogram and spectrum (Lande et al. 2002, appendix A)."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.arguments import whole_number
from lifehistory_ts.census.counts import make_census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.regressors import is_constant
from lifehistory_ts.exceptions import CensusError

_FREQUENCIES = np.linspace(0, 0.5, 201)  # of the spectrum, in cycles a year
_MOST_DEFAULT_LAGS = 40
_DEFAULT_WINDOW_FACTOR = 1.6  # times the square root of the number of counts


@documented
def correlogram(
    counts: ArrayLike, nlags: int | None = None, *, time: TimeLike | None = None
) -> pd.DataFrame:
    """Return the autocorrelation of a census, with the band that white noise stays within.

    Parameters
    ----------
    counts : array_like
        A Series indexed by year, or an array with its years in `time`. Only years that are truly
        a lag apart are paired.
    nlags : int, optional
        The longest lag; by default half the series, and at most 40.
    $time

    Returns
    -------
    DataFrame
        By lag: ``acf`` (sums of products over the sum of squares, as in statsmodels), ``pairs``
        (L - lag without gaps), and the 95% band ``lower`` and ``upper``, 2 / sqrt(pairs) from 0.
        With gaps the sums are scaled up for the pairs that are missing, and a lag without pairs
        is NaN.

    See Also
    --------
    spectrum : The same information, by frequency.

    References
    ----------
    $lande2002

    Examples
    --------
    >>> import numpy as np
    >>> import lifehistory_ts as lh
    >>> table = lh.correlogram(np.log(lh.datasets.load_lynx()), nlags=10)
    >>> table.loc[[5, 10], "acf"].round(2).tolist()
    [-0.62, 0.61]
    """
    values = _checked_series(counts, time, caller="correlogram")
    if nlags is None:
        nlags = min(len(values) // 2, _MOST_DEFAULT_LAGS)
    nlags = whole_number("nlags", nlags, minimum=0, maximum=len(values) - 1)
    acf, pairs = _autocorrelations(values, nlags)
    # The autocorrelation of white noise has a standard error of about 1 / sqrt(pairs).
    band = 2 / np.sqrt(np.where(pairs > 0, pairs, np.nan))
    columns = {"acf": acf, "lower": -band, "upper": band, "pairs": pairs}
    return pd.DataFrame(columns, index=pd.RangeIndex(nlags + 1, name="lag"))


@documented
def spectrum(
    counts: ArrayLike, *, window: int | None = None, time: TimeLike | None = None
) -> pd.Series:
    """Return the smoothed power spectrum of a census, with unit area over 0 to 1/2 cycles a year.

    Parameters
    ----------
    counts : array_like
        A Series indexed by year, or an array with its years in `time`. Only years that are truly
        a lag apart are paired.
    window : int, optional
        The width of the Parzen lag window; by default 1.6 sqrt(L) for L counts. A wider one shows
        more detail and more noise.
    $time

    Returns
    -------
    Series
        The spectral density by ``frequency``, in cycles a year.

    See Also
    --------
    correlogram : The same information, by lag.

    References
    ----------
    $lande2002

    Examples
    --------
    >>> import numpy as np
    >>> import lifehistory_ts as lh
    >>> density = lh.spectrum(np.log(lh.datasets.load_lynx()), window=40)
    >>> print(round(1 / density.idxmax()))  # the period of the cycle, in years
    10
    """
    values = _checked_series(counts, time, caller="spectrum")
    if window is None:
        counted_years = np.count_nonzero(~np.isnan(values))
        window = round(_DEFAULT_WINDOW_FACTOR * np.sqrt(counted_years))
    window = whole_number("window", window, maximum=len(values))
    # Both run from lag 0. `pairs` counts the pairs of counted years at each lag.
    acf, pairs = _autocorrelations(values, window - 1)
    if not pairs.all():
        raise CensusError(
            f"No two counts are {np.argmin(pairs)} years apart, so the spectrum is undefined. For "
            "counts at a regular longer step, number them 1, 2, 3, ...; or narrow window."
        )

    # This is the lag-window estimate at each frequency f, with Parzen's weights w:
    #     density(f) = 2 + 4 * sum over k = 1, ..., window - 1 of w(k) acf(k) cos(2 pi f k).
    lags = np.arange(1, window)
    weights = _parzen_weights(lags / window)
    cosines = np.cos(2 * np.pi * np.outer(_FREQUENCIES, lags))  # (frequencies, lags)
    # The 2 is the term of lag 0, and makes the area from 0 to 1/2 equal to 1. The factor 4 is that
    # 2, doubled because each lag k also stands for -k.
    density = 2 + 4 * cosines @ (weights * acf[1:])
    # Only the scaling for gaps can take the estimate below 0.
    density = np.maximum(density, 0)
    return pd.Series(density, pd.Index(_FREQUENCIES.copy(), name="frequency"), name="spectrum")


def _parzen_weights(fraction: np.ndarray) -> np.ndarray:
    """Return Parzen's lag window, for lags given as fractions of its width."""
    inner_half = 1 - 6 * fraction**2 + 6 * fraction**3
    outer_half = 2 * (1 - fraction) ** 3
    return np.where(fraction <= 0.5, inner_half, outer_half)


def _checked_series(counts: ArrayLike, time: TimeLike | None, caller: str) -> np.ndarray:
    """Return one value for every year, with NaN in gaps. Messages name the function `caller`."""
    values = make_census(counts, time=time, allow_negative=True).single_series(caller)
    counted = values[~np.isnan(values)]
    if len(counted) < 3 or is_constant(counted):
        raise CensusError(f"{caller} needs at least 3 counts that are not all the same.")
    return values


def _autocorrelations(values: np.ndarray, nlags: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the autocorrelation, and the number of pairs of counts, at lags 0 to `nlags`.

    `values` has L years, with NaN in gaps. The autocovariance at lag k is the mean product of the
    deviations k years apart, times (L - k) / L. Without gaps there are L - k pairs, so this is the
    usual sum of products over L. A lag without pairs gives NaN.
    """
    length = len(values)
    is_counted = ~np.isnan(values)
    deviations = np.where(is_counted, values - np.nanmean(values), 0.0)
    lags = np.arange(nlags + 1)
    pairs = np.zeros(len(lags), dtype=int)
    sums_of_products = np.zeros(len(lags))
    for lag in lags:
        pairs[lag] = np.count_nonzero(is_counted[lag:] & is_counted[: length - lag])
        sums_of_products[lag] = deviations[lag:] @ deviations[: length - lag]
    mean_products = sums_of_products / np.where(pairs > 0, pairs, np.nan)
    covariances = mean_products * (length - lags) / length
    # With gaps, the ratio can lie outside the range of a correlation.
    return np.clip(covariances / covariances[0], -1, 1), pairs
