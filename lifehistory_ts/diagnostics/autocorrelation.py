"""The empirical correlogram and spectrum (Lande et al. 2002, appendix A)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.arguments import whole_number
from lifehistory_ts.census.counts import make_census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.regressors import is_constant
from lifehistory_ts.exceptions import CensusError

_FREQUENCIES = np.linspace(0, 0.5, 201)


@documented
def correlogram(
    counts: ArrayLike, nlags: int | None = None, *, time: TimeLike | None = None
) -> pd.DataFrame:
    """The autocorrelation of a census, with the band that white noise stays within.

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
    values = _series(counts, time, "correlogram")
    if nlags is None:
        nlags = min(len(values) // 2, 40)
    nlags = whole_number("nlags", nlags, minimum=0, maximum=len(values) - 1)
    acf, pairs = _autocorrelations(values, nlags)
    band = 2 / np.sqrt(np.where(pairs > 0, pairs, np.nan))
    columns = {"acf": acf, "lower": -band, "upper": band, "pairs": pairs}
    return pd.DataFrame(columns, index=pd.RangeIndex(nlags + 1, name="lag"))


@documented
def spectrum(
    counts: ArrayLike, *, window: int | None = None, time: TimeLike | None = None
) -> pd.Series:
    """The smoothed power spectrum of a census, with unit area over 0 to 1/2 cycles a year.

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
    values = _series(counts, time, "spectrum")
    if window is None:
        window = round(1.6 * np.sqrt(np.count_nonzero(~np.isnan(values))))
    window = whole_number("window", window, maximum=len(values))
    acf, pairs = _autocorrelations(values, window - 1)
    if not pairs.all():
        raise CensusError(
            f"No two counts are {np.argmin(pairs)} years apart, so the spectrum is undefined. For "
            "counts at a regular longer step, number them 1, 2, 3, ...; or narrow window."
        )
    lags = np.arange(1, window)
    share = lags / window
    weights = np.where(share <= 0.5, 1 - 6 * share**2 + 6 * share**3, 2 * (1 - share) ** 3)
    density = 2 + 4 * np.cos(2 * np.pi * np.outer(_FREQUENCIES, lags)) @ (weights * acf[1:])
    # Only the scaling for gaps can take the estimate below 0.
    density = np.maximum(density, 0)
    return pd.Series(density, pd.Index(_FREQUENCIES.copy(), name="frequency"), name="spectrum")


def _series(counts: Any, time: Any, user: str) -> np.ndarray:
    values = make_census(counts, time=time, allow_negative=True).single_series(user)
    seen = values[~np.isnan(values)]
    if len(seen) < 3 or is_constant(seen):
        raise CensusError(f"{user} needs at least 3 counts that are not all the same.")
    return values


def _autocorrelations(values: np.ndarray, nlags: int) -> tuple[np.ndarray, np.ndarray]:
    length, seen = len(values), ~np.isnan(values)
    deviations = np.where(seen, values - np.nanmean(values), 0.0)
    lags = np.arange(nlags + 1)
    pairs = np.array([np.count_nonzero(seen[lag:] & seen[: length - lag]) for lag in lags])
    sums = np.array([deviations[lag:] @ deviations[: length - lag] for lag in lags])
    covariances = sums / np.where(pairs > 0, pairs, np.nan) * (length - lags) / length
    return np.clip(covariances / covariances[0], -1, 1), pairs
