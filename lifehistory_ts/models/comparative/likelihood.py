"""Each series' restricted likelihood under every process of the grid in `processes`.

The restricted likelihood (REML) is the density of a series' contrasts: the combinations of its log
counts that are free of its level and trend. The scale of its noise is integrated out. What is left
is a true likelihood, so a product over many short series is consistent.

A series' *table* holds that likelihood. Its rows are the regulated processes, by strength and then
by start, followed by the kinds of walk. Its columns are by momentum and then by error share.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from lifehistory_ts.inference.batch_algebra import keep_freed_memory
from lifehistory_ts.models.comparative import processes
from lifehistory_ts.models.comparative.processes import (
    BEND_SCALES,
    EQUILIBRIUM_WANDER_SCALES,
    ERROR_SHARES,
    FRACTIONS,
    MOMENTA,
    SMOOTHING_WIDTHS,
    START_SCALES,
    WALK_KINDS,
    WANDER_SCALES,
    Lags,
)

COLUMNS = len(MOMENTA) * len(ERROR_SHARES)

# Each error share stands for those between its two edges.
_SHARE_EDGES = np.append(np.sin(np.pi / 14 * np.arange(0.5, len(ERROR_SHARES) - 1)) ** 2, 1)
# A known error h ties the scale to the share: scale = h / share. So 1 / scale has a gamma prior
# whose logarithm is spread as a triangle that reaches the neighbouring shares, with the variance
# width^2 / 6. A share of 0 only says that the scale is large, which a shape of 0 does.
_PRIOR_SHAPES = np.append(0, 6 / np.diff(np.log(_SHARE_EDGES)) ** 2)
_PRIOR_RATES = np.append(1 / _SHARE_EDGES[0], _PRIOR_SHAPES[1:] / ERROR_SHARES[1:])  # over h
_FLAT_PRIOR_WIDTH = 3.0  # on logarithms, for the share of 0

_LEAST_LOG_RATIO = -40.0  # to a table's peak; it keeps products within single precision
_LEAST_ERROR = 1e-12  # of the variance of the contrasts; it stands for a known error of 0
_LEAST_RELATIVE_ERROR = 1e-4  # of a series' mean error; it stands for one exact count
_BATCH_SERIES = 64
_MOST_COUNTS_CACHED = 50


class Schedule(NamedTuple):
    """All that a series' covariances depend on. Series with the same one share their matrices."""

    years: tuple[int, ...]  # those that were counted, from 0
    relative_error: tuple[float, ...] | None  # each count's known error variance over their mean
    lags: Lags
    trend: bool
    wandering_equilibrium: bool


class LogSeries(NamedTuple):
    """One population's counts."""

    schedule: Schedule
    logs: np.ndarray  # (counts,)
    error: float | None  # the mean of the known error variances


class Tables(NamedTuple):
    """The likelihood tables of many series."""

    relative: np.ndarray  # (series, rows, COLUMNS), each with a largest value of 1
    log_peak: np.ndarray  # (series,): the logarithm of what each was divided by


def start_count(*, wandering_equilibrium: bool) -> int:
    """Return the number of rows for each strength: a stationary start, and its alternatives."""
    count = 1 + len(START_SCALES)
    if wandering_equilibrium:
        count += len(EQUILIBRIUM_WANDER_SCALES)
    return count


def row_count(*, wandering_equilibrium: bool) -> int:
    """Return the number of rows in a table."""
    starts = start_count(wandering_equilibrium=wandering_equilibrium)
    return len(FRACTIONS) * starts + len(WALK_KINDS)


class Spectrum:
    """Some processes' covariances for n contrasts y, in a form that serves every error share.

    The covariance is V = (1 - share) P + share E, where P is that of the process and E that of the
    error. The generalised eigenvectors W make W'EW = I and W'PW = diag(p). So the coordinates W'y
    are independent, with the variances (1 - share) p + share, whatever the share. This is the
    spectral method of mixed models.

    Each process gives one row of the table for V itself. It gives another for each of `scales`, in
    which the series also holds one of the `paths`, times scale x z. The size z has the moment prior
    z^2 phi(z), because normal priors peak at 0, and so cannot describe populations that all start
    far away or all bend.

    Parameters
    ----------
    process
        (processes, momenta, n, n): each P.
    error
        (n, n): E.
    rows
        (processes, 1 + scales): the rows of the table that these fill.
    paths
        (processes, momenta, n, paths), or None if there are no `scales`.
    """

    def __init__(
        self,
        process: np.ndarray,
        error: np.ndarray,
        rows: np.ndarray,
        paths: np.ndarray | None = None,
        scales: Sequence[float] | np.ndarray = (),
    ) -> None:
        self.rows = rows
        self._scales = np.array(scales)
        self._error = error
        error_root = np.linalg.cholesky(error)
        whiten = np.linalg.inv(error_root)
        eigenvalues, eigenvectors = np.linalg.eigh(whiten @ process @ whiten.T)
        self._rotation = eigenvectors.swapaxes(-1, -2) @ whiten  # W'

        # These are (processes, momenta, shares, n), and then (processes, momenta, shares).
        shares = ERROR_SHARES[:, None]
        variances = (1 - shares) * np.maximum(eigenvalues[:, :, None], 1e-12) + shares
        self._precisions = 1 / variances
        self._log_det = np.log(variances).sum(axis=-1) + 2 * np.log(np.diag(error_root)).sum()
        self._paths = None
        if paths is not None:
            self._paths = (self._rotation @ paths).swapaxes(-1, -2)  # (.., paths, n)

    def log_likelihoods(self, contrasts: np.ndarray, prior: ScalePrior) -> np.ndarray:
        """Return the log-likelihoods of `contrasts`, which is (n, series).

        The result is (processes, 1 + scales, momenta, shares, series).
        """
        coordinates = self._rotation @ contrasts
        squares = self._precisions @ coordinates**2  # y' inv(V) y
        log_det = self._log_det[..., None]
        without_path = prior.log_marginal(squares) - log_det / 2
        if self._paths is None:
            return without_path[:, None]

        # A path u adds scale^2 u u' to V, which the Sherman-Morrison formula inverts. These arrays
        # are (paths, processes, momenta, shares, series or 1).
        paths = np.moveaxis(self._paths, 2, 0)[:, :, :, None]
        weighted_paths = paths * self._precisions
        path_squares = (weighted_paths * paths).sum(axis=-1, keepdims=True)  # u' inv(V) u
        products_squared = (weighted_paths @ coordinates) ** 2  # (u' inv(V) y)^2
        results = [without_path]
        for scale in self._scales:
            z_variance = 1 / (1 + scale**2 * path_squares)
            explained = products_squared * (scale**2 * z_variance)
            remaining = np.maximum(squares - explained, 1e-12 * squares)
            # The moment prior multiplies the normal prior's result by the posterior mean of z^2.
            mean_z_squared = z_variance * (1 + explained * prior.mean_precision(remaining))
            logs = prior.log_marginal(remaining) + np.log(mean_z_squared)
            logs += (np.log(z_variance) - log_det) / 2
            results.append(_log_mean_exp(logs))
        return np.stack(results, axis=1)

    def simulate(
        self, rows: np.ndarray, columns: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Return contrasts with a scale of 1 from these cells of the table, as (cells, n)."""
        process, option = np.divmod(np.searchsorted(self.rows.ravel(), rows), self.rows.shape[1])
        momentum, share = np.divmod(columns, len(ERROR_SHARES))
        precisions = self._precisions[process, momentum, share]
        coordinates = rng.standard_normal(precisions.shape) / np.sqrt(precisions)
        if self._paths is not None:
            path = rng.integers(self._paths.shape[2], size=len(rows))
            # Under the moment prior, z^2 is chi-square with 3 degrees of freedom.
            z = np.sqrt(rng.chisquare(3, len(rows)))
            sizes = np.append(0, self._scales)[option] * z
            coordinates += sizes[:, None] * self._paths[process, momentum, path]
        # The inverse of W' is E W.
        return (coordinates[:, None] @ self._rotation[process, momentum])[:, 0] @ self._error


def _log_mean_exp(logs: np.ndarray) -> np.ndarray:
    """Return the logarithm of the mean of exp(logs) over the first axis."""
    if len(logs) == 1:
        return logs[0]
    largest = logs.max(axis=0)
    return largest + np.log(np.exp(logs - largest).mean(axis=0))


class ScalePrior:
    """The prior of the scale s^2 of n contrasts whose covariance is s^2 V.

    The precision 1 / s^2 is gamma with the shape a and the rate b. With Q = y' inv(V) y, the
    integral over it is proportional to b^a Gamma(a + n/2) / Gamma(a) / (b + Q/2)^(a + n/2). An
    unknown error has a = b = 0, which is flat in ln s. The constant is chosen so that the result
    is then the normal density at the best scale.

    `errors` has each series' known error variance, or is None. Arrays end in (shares, series).
    """

    def __init__(self, n: int, errors: np.ndarray | None) -> None:
        half = n / 2
        self._twice_rate: np.ndarray | float = 0.0
        self._shape: np.ndarray | float = half  # of the posterior
        self._constant = half * (np.log(half / np.pi) - 1)
        if errors is not None:
            shapes = _PRIOR_SHAPES[:, None]
            self._twice_rate = 2 * np.outer(_PRIOR_RATES, errors)
            self._shape = shapes + half
            log_gammas = np.append(np.log(_FLAT_PRIOR_WIDTH), special.gammaln(_PRIOR_SHAPES[1:]))
            self._constant += shapes * np.log(self._twice_rate) - log_gammas[:, None]
            self._constant += special.gammaln(self._shape) - special.gammaln(half)

    def log_marginal(self, squares: np.ndarray) -> np.ndarray:
        """Return the log-likelihood for Q = `squares`, without the determinant of V."""
        return self._constant - self._shape * np.log(self._twice_rate + squares)

    def mean_precision(self, squares: np.ndarray) -> np.ndarray:
        """Return the posterior mean of 1 / s^2."""
        return 2 * self._shape / (self._twice_rate + squares)


def contrast_basis(schedule: Schedule) -> np.ndarray:
    """Return orthonormal contrasts that are free of the level and any trend, as (n, counts)."""
    years = np.array(schedule.years, dtype=float)
    line = np.vander(years / years[-1], 2 if schedule.trend else 1)
    return linalg.qr(line)[0][:, line.shape[1] :].T


def _build_spectra(schedule: Schedule, strengths_at_once: int) -> Iterator[Spectrum]:
    """Yield spectra that together fill every row of the table."""
    years = np.array(schedule.years)
    lags = schedule.lags
    basis = contrast_basis(schedule)
    relative_error = np.maximum(schedule.relative_error or 1.0, _LEAST_RELATIVE_ERROR)
    error = (basis * relative_error) @ basis.T
    wander = basis @ processes.wander_covariance(years) @ basis.T

    def stationary(fraction: float) -> np.ndarray:
        return basis @ processes.stationary_covariances(lags, fraction, years) @ basis.T

    # 1. Regulated populations, from a stationary or a distant start.
    starts = start_count(wandering_equilibrium=schedule.wandering_equilibrium)
    regulated_rows = np.arange(len(FRACTIONS) * starts).reshape(-1, starts)
    start_rows, wander_rows = np.split(regulated_rows, [1 + len(START_SCALES)], axis=1)
    for first in range(0, len(FRACTIONS), strengths_at_once):
        batch = slice(first, first + strengths_at_once)
        process = np.array([stationary(fraction) for fraction in FRACTIONS[batch]])
        paths = np.array([processes.return_paths(lags, each, years) for each in FRACTIONS[batch]])
        yield Spectrum(process, error, start_rows[batch], basis @ paths, START_SCALES)
        if schedule.wandering_equilibrium:
            for at, scale in enumerate(EQUILIBRIUM_WANDER_SCALES):
                yield Spectrum(process + scale**2 * wander, error, wander_rows[batch, at, None])

    # 2. Plain walks, and those whose drift changes once.
    kinds = np.array(WALK_KINDS)
    walk_rows = regulated_rows.size + np.arange(len(kinds))
    walk = stationary(0.0)[None]
    rows = walk_rows[(kinds == "plain") | (kinds == "bent")]
    bends = basis @ processes.bend_paths(years)
    yield Spectrum(walk, error, rows[None], bends, BEND_SCALES)

    # 3. Walks whose drift wanders.
    process = walk + WANDER_SCALES[:, None, None, None] ** 2 * wander
    yield Spectrum(process, error, walk_rows[kinds == "wandering", None])

    # 4. Smoothed walks. Their error is smoothed too, unless that of the published counts is known.
    for width, row in zip(SMOOTHING_WIDTHS, walk_rows[kinds == "smoothed"], strict=True):
        smooth = basis @ processes.moving_average(years, width)
        unsmoothed = processes.stationary_covariances(lags, 0.0, np.arange(smooth.shape[1]))
        smoothed_error = smooth @ smooth.T if schedule.relative_error is None else error
        yield Spectrum((smooth @ unsmoothed @ smooth.T)[None], smoothed_error, np.array([[row]]))


@lru_cache(maxsize=40)
def _cached_spectra(schedule: Schedule) -> list[Spectrum]:
    return list(_build_spectra(schedule, len(FRACTIONS)))


def spectra(schedule: Schedule) -> Iterator[Spectrum]:
    """Yield the spectra of a schedule. Those of a long series come one strength at a time."""
    if len(schedule.years) <= _MOST_COUNTS_CACHED:
        return iter(_cached_spectra(schedule))
    return _build_spectra(schedule, 1)


def by_schedule(series: Sequence[LogSeries]) -> dict[Schedule, list[int]]:
    """Return the positions of the series that have each schedule."""
    positions = defaultdict(list)
    for at, one in enumerate(series):
        positions[one.schedule].append(at)
    return positions


def tables_of_contrasts(
    schedule: Schedule, contrasts: np.ndarray, errors: np.ndarray | None
) -> Tables:
    """Return the tables of `contrasts`, which is (series, n), with any known error variances."""
    count, n = contrasts.shape
    if errors is not None:
        errors = np.maximum(errors, _LEAST_ERROR * np.mean(contrasts**2, axis=1))
    rows = row_count(wandering_equilibrium=schedule.wandering_equilibrium)
    logs = np.empty((count, rows, COLUMNS))
    for spectrum in spectra(schedule):
        for first in range(0, count, _BATCH_SERIES):
            batch = slice(first, first + _BATCH_SERIES)
            prior = ScalePrior(n, None if errors is None else errors[batch])
            values = spectrum.log_likelihoods(contrasts[batch].T, prior)
            by_row = values.reshape(spectrum.rows.size, COLUMNS, -1)
            logs[batch, spectrum.rows.ravel()] = np.moveaxis(by_row, -1, 0)
    log_peak = logs.max(axis=(1, 2))
    logs -= log_peak[:, None, None]
    np.maximum(logs, _LEAST_LOG_RATIO, out=logs)
    return Tables(np.exp(logs, out=logs), log_peak)


def likelihood_tables(series: Sequence[LogSeries], advance: Callable[[int], object]) -> Tables:
    """Return the table of each series. `advance` is told how many more are done."""
    keep_freed_memory()
    rows = row_count(wandering_equilibrium=series[0].schedule.wandering_equilibrium)
    tables = Tables(np.empty((len(series), rows, COLUMNS), np.float32), np.empty(len(series)))
    for schedule, members in by_schedule(series).items():
        contrasts = np.array([series[at].logs for at in members]) @ contrast_basis(schedule).T
        errors = None
        if schedule.relative_error is not None:
            errors = np.array([series[at].error for at in members])
        found = tables_of_contrasts(schedule, contrasts, errors)
        tables.relative[members] = found.relative
        tables.log_peak[members] = found.log_peak
        advance(len(members))
    return tables


def simulated_tables(
    schedule: Schedule, rows: np.ndarray, columns: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Simulate a series from each of these cells, and return their relative tables."""
    contrasts = np.empty((len(rows), len(contrast_basis(schedule))))
    for spectrum in spectra(schedule):
        own = np.isin(rows, spectrum.rows)
        contrasts[own] = spectrum.simulate(rows[own], columns[own], rng)
    errors = None
    if schedule.relative_error is not None:
        # The scale is 1, so the stated error is the rate of the precision's prior over its own.
        shares = columns % len(ERROR_SHARES)
        errors = rng.gamma(_PRIOR_SHAPES[shares]) / _PRIOR_RATES[shares]
    return tables_of_contrasts(schedule, contrasts, errors).relative
