"""Census error: a lognormal factor with mean 1 and a known coefficient of variation."""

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

_LEVEL_WINDOW = 5
_MAX_CV = 5.0
_HINT = "It is the standard error of a count divided by the count: write 20% as 0.2."
_VARIANCE_HINT = "It is the variance of the error in the log counts: log(1 + cv**2)."


def cv_by_year(
    obs_cv: Any,
    years: np.ndarray,
    counted: np.ndarray,
    rows: Rows | None = None,
    *,
    name: str = "obs_cv",
    hint: str = _HINT,
) -> np.ndarray:
    """The CV in each of `years`, from None, a number or a column; 0 where not counted.

    A column without years follows `rows`, and is refused if there are none.
    """
    if is_single(obs_cv):
        value = 0.0 if obs_cv is None else as_pandas(obs_cv)
        return read_only(counted * real_number(name, value, at_least=0, below=_MAX_CV, hint=hint))
    cv = values_by_year(name, obs_cv, rows or Rows(years[:0]), years)
    cv[~counted] = 0.0
    if np.isnan(cv).any():
        raise CensusError(
            f"{name} has no value for {list_years(years[np.isnan(cv)])}. Give one for every "
            "counted year; 0 marks an exact count."
        )
    impossible = (cv < 0) | (cv >= _MAX_CV)
    if impossible.any():
        raise CensusError(
            f"{name} is negative, or {_MAX_CV:g} or more, in {list_years(years[impossible])}. "
            f"{hint}"
        )
    return read_only(cv)


def known_variance(
    obs_variance: Any, years: np.ndarray, counted: np.ndarray, rows: Rows | None = None
) -> tuple[np.ndarray | None, dict[int, float] | None]:
    """The stated variance of the log counts' error by year, and the same as a model saves it."""
    if obs_variance is None:
        return None, None
    known = cv_by_year(obs_variance, years, counted, rows, name="obs_variance", hint=_VARIANCE_HINT)
    return known, dict(zip(years.tolist(), known.tolist(), strict=True))


def known_variance_by_site(
    obs_variance: Any, census: Census, rows: Rows
) -> tuple[np.ndarray | None, dict[int, float] | np.ndarray | None]:
    """As `known_variance`, but a table gives (years, sites), with 0 where there is no count."""
    if not is_single(obs_variance):
        table = values_by_year("obs_variance", obs_variance, rows, census.years, census.names)
        if table.ndim > 1:
            table[np.isnan(census.counts)] = 0.0
            missing = (
                "obs_variance has no value for {}. Give one for every count; 0 marks an exact one."
            )
            refuse_cells(np.isnan(table), census, missing)
            impossible = (
                f"obs_variance is negative, or {_MAX_CV:g} or more, for {{}}. {_VARIANCE_HINT}"
            )
            refuse_cells((table < 0) | (table >= _MAX_CV), census, impossible)
            return read_only(table), table
    return known_variance(obs_variance, census.years, census.visited, rows)


def log_error_variance(cv: np.ndarray) -> np.ndarray:
    return np.log1p(np.square(cv))


def log_error(cv: np.ndarray, normal: np.ndarray) -> np.ndarray:
    """The logarithm of the error factor, from standard normal draws."""
    variance = log_error_variance(cv)
    return np.sqrt(variance) * normal - variance / 2


def local_level(counts: np.ndarray, cv: np.ndarray) -> np.ndarray:
    """The size of the population around each year, which scales the error of its count.

    Smoothed, because a count's own error must not set its weight.
    """
    seen = ~np.isnan(counts)
    squares = np.where(seen, counts, 0.0) ** 2 / (1 + cv**2)
    window = np.ones(_LEVEL_WINDOW)
    total = ndimage.convolve1d(squares, window, mode="constant")
    number = ndimage.convolve1d(seen.astype(float), window, mode="constant")
    return np.sqrt(total / np.maximum(number, 1))


def variance_on_scale(counts: np.ndarray, cv: np.ndarray, log: bool) -> np.ndarray:
    """That of each year's error, in counts or on logarithms. Only the first needs the `counts`."""
    return log_error_variance(cv) if log else (cv * local_level(counts, cv)) ** 2


def on_scale(counts: np.ndarray, cv: np.ndarray, log: bool) -> tuple[np.ndarray, np.ndarray]:
    """What the counts say of the true sizes, or of their logarithms, and the error's variance."""
    variance = variance_on_scale(counts, cv, log)
    # An error factor with mean 1 has a logarithm whose mean is below 0.
    return floored_logs(counts) + variance / 2 if log else counts, variance


def with_typical_error(sizes: np.ndarray, cv: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Counts of these true `sizes`, with the root mean square of the census's CVs."""
    return sizes * np.exp(log_error(np.sqrt(np.mean(cv**2)), rng.standard_normal(sizes.shape)))
