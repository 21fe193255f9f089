"""Check and apply a known census error.

A count is the true size times a lognormal factor with mean 1 and coefficient of variation (CV) c.
The logarithm of that factor is normal, with variance v = log(1 + c²) and mean -v / 2. The user
states either c, as `obs_cv`, or v, as `obs_variance`.

`Rows` are the years and labels of the user's table of counts, which a bare array follows.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import ndimage

from lifehistory_ts.census.alignment import Rows, is_single, values_by_year
from lifehistory_ts.census.arguments import read_only, real_number
from lifehistory_ts.census.counts import Census, floored_logs
from lifehistory_ts.census.sites import refuse_cells
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError

_LEVEL_WINDOW = 5  # years in the moving average of `local_level`
_MAX_CV = 5.0  # also the limit of obs_variance; a larger value is likely a percentage
_CV_HINT = "It is the standard error of a count divided by the count: write 20% as 0.2."
_VARIANCE_HINT = "It is the variance of the error in the log counts: log(1 + cv**2)."


def cv_by_year(
    obs_cv: Any,
    years: np.ndarray,
    counted: np.ndarray,
    rows: Rows | None = None,
    *,
    name: str = "obs_cv",
    hint: str = _CV_HINT,
) -> np.ndarray:
    """Return the CV in each of `years`, with 0 wherever `counted` is False.

    `obs_cv` is None for no error, or one number, or a column. A column without years follows
    `rows`, and is refused if there are none. `name` and `hint` word the messages.

    `counted` has a flag for each of `years`. The result is read-only. `known_variance` passes
    `obs_variance` through the same checks, and gets variances back.
    """
    if is_single(obs_cv):
        # `as_pandas` turns a single number of Arrow or xarray into an ordinary one.
        given = 0.0 if obs_cv is None else as_pandas(obs_cv)
        constant_cv = real_number(name, given, at_least=0, below=_MAX_CV, hint=hint)
        return read_only(np.where(counted, constant_cv, 0.0))

    if rows is None:
        # With no rows to follow, `values_by_year` accepts only a column that has its own years.
        rows = Rows(years=np.empty(0, dtype=np.int64))
    # This is a new array with a value for each of `years`, and NaN where the user gave none.
    cv = values_by_year(name, obs_cv, rows, years)
    cv[~counted] = 0.0
    if np.isnan(cv).any():
        raise CensusError(
            f"{name} has no value for {list_years(years[np.isnan(cv)])}. Give one for every "
            "counted year; 0 marks an exact count."
        )
    is_impossible = (cv < 0) | (cv >= _MAX_CV)
    if is_impossible.any():
        raise CensusError(
            f"{name} is negative, or {_MAX_CV:g} or more, in {list_years(years[is_impossible])}. "
            f"{hint}"
        )
    return read_only(cv)


def known_variance(
    obs_variance: Any, years: np.ndarray, counted: np.ndarray, rows: Rows | None = None
) -> tuple[np.ndarray | None, dict[int, float] | None]:
    """Return `obs_variance` as an array over `years`, and as the dictionary that a model saves.

    Both are None if no variance was stated. The checks are those of `cv_by_year`.
    """
    if obs_variance is None:
        return None, None
    known = cv_by_year(obs_variance, years, counted, rows, name="obs_variance", hint=_VARIANCE_HINT)
    return known, dict(zip(years.tolist(), known.tolist(), strict=True))


def known_variance_by_site(
    obs_variance: Any, census: Census, rows: Rows
) -> tuple[np.ndarray | None, dict[int, float] | np.ndarray | None]:
    """Return `obs_variance` for a census of many sites, as an array and as a model saves it.

    One number or one column holds for all sites, and gives what `known_variance` gives. A table
    with a column for each site gives (years, sites) twice, with 0 where there is no count.
    """
    # This covers None too. `census.visited` flags the years in which any site was counted.
    if is_single(obs_variance):
        return known_variance(obs_variance, census.years, census.visited, rows)
    # This is a new array, with NaN where the user gave no value. `census.names` are the sites, and
    # the array is (years, sites) if the user gave a column for each, and otherwise (years,).
    table = values_by_year("obs_variance", obs_variance, rows, census.years, census.names)
    if table.ndim == 1:
        return known_variance(obs_variance, census.years, census.visited, rows)

    # A cell without a count needs no variance. `refuse_cells` raises its message if any cell of the
    # mask is True, with the first such site and its years in place of the {}.
    table[np.isnan(census.counts)] = 0.0
    refuse_cells(
        np.isnan(table),
        census,
        "obs_variance has no value for {}. Give one for every count; 0 marks an exact one.",
    )
    refuse_cells(
        (table < 0) | (table >= _MAX_CV),
        census,
        f"obs_variance is negative, or {_MAX_CV:g} or more, for {{}}. {_VARIANCE_HINT}",
    )
    return read_only(table), table  # one array, which `read_only` locks without a copy


def log_error_variance(cv: np.ndarray) -> np.ndarray:
    """Return v = log(1 + c²), the variance of the error on logarithms."""
    return np.log1p(np.square(cv))


def log_error(cv: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """Return the logarithm of the error factor, from standard `normal` draws."""
    variance = log_error_variance(cv)
    return np.sqrt(variance) * normal - variance / 2


def local_level(counts: np.ndarray, cv: np.ndarray) -> np.ndarray:
    """Return the size of the population around each year, which scales the error of its count.

    It is a moving root mean square over the counted years. It is smoothed because a count's own
    error must not set that count's weight.
    """
    is_counted = ~np.isnan(counts)
    # The expected square of a count is the squared size times 1 + c².
    squared_sizes = np.where(is_counted, counts, 0.0) ** 2 / (1 + cv**2)
    window = np.ones(_LEVEL_WINDOW)
    sum_of_squares = ndimage.convolve1d(squared_sizes, window, mode="constant")
    years_counted = ndimage.convolve1d(is_counted.astype(float), window, mode="constant")
    return np.sqrt(sum_of_squares / np.maximum(years_counted, 1))


def variance_on_scale(counts: np.ndarray, cv: np.ndarray, log: bool) -> np.ndarray:
    """Return the variance of each year's error, on logarithms if `log` and otherwise in counts."""
    if log:
        return log_error_variance(cv)
    return (cv * local_level(counts, cv)) ** 2


def on_scale(counts: np.ndarray, cv: np.ndarray, log: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return unbiased readings of the true sizes, or of their logarithms, and their variances."""
    variance = variance_on_scale(counts, cv, log)
    if not log:
        return counts, variance
    # The error's logarithm has the mean -v / 2, which is added back.
    return floored_logs(counts) + variance / 2, variance


def with_typical_error(sizes: np.ndarray, cv: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draw counts of these true `sizes`, with an error whose CV is the root mean square of `cv`."""
    typical_cv = np.sqrt(np.mean(cv**2))
    return sizes * np.exp(log_error(typical_cv, rng.standard_normal(sizes.shape)))
