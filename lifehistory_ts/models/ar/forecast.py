"""Forecasts of an autoregression, with regulation and with a unit root, after gaps and errors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lifehistory_ts.census.error import on_scale, with_typical_error
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.latent import kalman
from lifehistory_ts.latent.kalman import Filtered, State, resumed, run_filter
from lifehistory_ts.models.ar import census_error
from lifehistory_ts.models.ar.census_error import VAGUE
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.base.family import ForecastDistribution, ForecastRequest, Past

_HALVINGS = 12
_SPAN = 500  # years that a forecast filters at a time, for all of its paths


class _ARFilterInput(NamedTuple):
    """What the filter reads in each year, in standard units."""

    sizes: np.ndarray  # NaN where not counted
    errors: np.ndarray
    drivers: np.ndarray

    @classmethod
    def of(cls, design: ARDesign, past: Past) -> _ARFilterInput:
        census = past.census
        sizes, errors = on_scale(census.counts[:, 0], past.by_year("obs_cv"), design.log)
        drivers = np.nan_to_num(design.covariates.standard(census.covariates))
        sizes = (sizes - design.center) / design.unit
        return cls(sizes, errors / design.unit**2, drivers * census.counted[:, None])


def _filtered(
    design: ARDesign,
    standardised: np.ndarray,
    inputs: _ARFilterInput,
    first: int,
    span: int | None = None,
    state: State | None = None,
) -> Filtered:
    """From the `order` years that begin with `first` to the end of `inputs`, for each column.

    `state` is that of those first years, if more is known of them than their counts. Given a
    `span`, it holds only that many years at a time, and returns the last of them.
    """
    order, paths = design.order, standardised.shape[1]
    counts, errors, drivers = (values[first:] for values in inputs)
    seen, counts = ~np.isnan(counts), np.nan_to_num(counts)[:, None, None]
    state_covariance = np.diag(np.where(seen[:order], errors[:order], VAGUE))
    state = state or State(
        np.tile(counts[:order], paths), np.tile(state_covariance[:, :, None], paths)
    )
    coefs, sigma2, span = standardised[design.lags], standardised[-1], span or len(counts)
    for start in range(order, max(len(counts), order + 1), span):
        years = slice(start, start + span)
        values, variance = np.tile(counts[years], paths), np.tile(errors[years, None], paths)
        forcing = standardised[0] + drivers[years] @ standardised[design.effects]
        filtered = run_filter(coefs, sigma2, state, values, variance, seen[years], forcing)
        state = filtered.last
    return filtered


def one_year_ahead(design: ARDesign, standardised: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of the true size in each fitted year, given the earlier counts."""
    if not design.has_error:
        return design.regressors @ standardised[:-1], np.full(design.nobs, standardised[-1])
    inputs = _ARFilterInput(
        design.series - design.error_mean, design.error_variance, design.drivers
    )
    filtered, rows = _filtered(design, standardised[:, None], inputs, 0), design.rows
    mean = inputs.sizes[rows] - filtered.innovations[rows - design.order, 0, 0]
    return mean, filtered.variance[rows - design.order, 0] - design.error_variance[rows]


def _last_exact_window(inputs: _ARFilterInput, order: int) -> int:
    """Nothing before `order` exact counts in a row matters for what follows them."""
    exact = ~np.isnan(inputs.sizes) & (inputs.errors == 0)
    whole = np.flatnonzero(np.convolve(exact, np.ones(order), "valid") == order)
    return int(whole[-1]) if len(whole) else 0


def with_strengths(design: ARDesign, draws: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Move the draws to the `wanted` strengths of regulation, along the line that they lie on.

    The bootstrap's own strengths are too large near a unit root, and would pull a growing or
    declining population back to its mean.
    """
    coefs = draws[:, design.lags]
    strengths = 1 - coefs.sum(axis=1)
    deviations = strengths - strengths.mean()
    moved = draws.copy()
    moved[:, design.lags] += np.outer(
        wanted - strengths, deviations @ coefs / (deviations @ deviations)
    )
    return moved


def distribution(
    design: ARDesign, fitted: np.ndarray, standardised: np.ndarray, request: ForecastRequest
) -> ForecastDistribution:
    """The mean at `fitted`, and a path for each column of `standardised`."""
    order, future = design.order, design.covariates.standard(request.covariates)
    initial = None if request.initial is None else design.from_count(request.initial[0])
    inputs = _ARFilterInput.of(design, request.past)

    def last_state(standardised: np.ndarray) -> tuple[State, np.ndarray]:
        # Whole turns of the filter's slots, so that the spans change no rounding.
        span, first = order * (_SPAN // order), _last_exact_window(inputs, order)

        def until(stop: int) -> _ARFilterInput:
            return _ARFilterInput(*(values[:stop] for values in inputs))

        def start() -> State:
            return _filtered(design, standardised, until(first + order), first).last

        def advance(state: State, years: slice) -> State:
            read = until(years.stop)
            return _filtered(design, standardised, read, years.start - order, span, state).last

        memory = (
            ForecastMemory() if first else request.memory
        )  # after exact counts there is little to filter
        key, years = (design.log, standardised.tobytes()), slice(first + order, len(inputs.sizes))
        last = resumed(memory, key, start, advance, years, np.column_stack(inputs))
        forcing = standardised[0] + future @ standardised[design.effects]
        return kalman.with_last_size(last, initial), forcing

    def mean() -> np.ndarray:
        best = fitted[:, None]
        return design.as_counts(
            *kalman.expected_years(best[design.lags], best[-1], *last_state(best))
        )

    last, forcing = last_state(standardised)
    start, normal = last.mean[:, 0], request.rng.standard_normal((order, standardised.shape[1]))
    if last.covariance.any():
        jittered = last.covariance.T + 1e-9 * np.eye(order) * (1 + last.covariance.max())
        start = start + np.einsum("rij,jr->ir", np.linalg.cholesky(jittered), normal)

    def runs(shape: tuple[int, int], rng: np.random.Generator) -> Iterator[np.ndarray]:
        years = kalman.simulated_years(
            standardised[design.lags], standardised[-1], start, forcing, shape, rng
        )
        sizes, cv = map(design.as_counts, years), design.cv[design.used]
        if request.census_error and design.has_error:
            return (with_typical_error(year, cv, rng) for year in sizes)
        return sizes

    return ForecastDistribution(runs, mean)


def project_to_stationary(design: ARDesign, fitted: np.ndarray, standardised: np.ndarray) -> None:
    """Halve each explosive column's distance from `fitted` until it is not explosive, in place."""
    coefs, center = standardised[design.lags], fitted[design.lags, None]
    # A hair inside, so that a unit root passes the test of stationarity.
    damping = (1 - 1e-4) ** np.arange(1, design.order + 1)[:, None]
    if ar_kernel.is_stationary(center * damping)[0]:
        coefs[0] -= np.maximum(coefs.sum(axis=0) - 1, 0)
        for _ in range(_HALVINGS):
            explosive = ~ar_kernel.is_stationary(coefs * damping)
            coefs[:, explosive] = (coefs[:, explosive] + center) / 2


def intercept_draws(
    design: ARDesign, standardised: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each column of `standardised`, an intercept that takes its line near the data's means."""
    coefs = standardised[design.lags]
    variance = standardised[-1] / design.nobs
    if design.has_error:
        error = design.error_variance[design.rows].mean() / design.nobs
        variance = variance + error * ((1 - coefs.sum(axis=0)) ** 2 + 2 / design.nobs)
    return design.best_intercept(coefs) + np.sqrt(variance) * rng.standard_normal(
        standardised.shape[1]
    )


def confidence_draws(
    design: ARDesign, fitted: np.ndarray, draws: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Turn rows of bootstrap estimates into columns that could have produced these counts."""
    standardised = draws.T.copy()
    project_to_stationary(design, fitted, standardised)
    # An estimate that is too small by some factor means a truth that is larger by it.
    if design.has_error:
        standardised[-1] = np.maximum(standardised[-1], fitted[-1] / 10)
    else:
        standardised[-1] = fitted[-1] / np.maximum(standardised[-1] / fitted[-1], 0.1)
    standardised[0] = intercept_draws(design, standardised, rng)
    return standardised


class ARUnitRoot:
    """The best fit to `design` among those whose coefficients sum to 1."""

    def __init__(self, design: ARDesign) -> None:
        self.design = design

    @cached_property
    def standardised(self) -> np.ndarray:
        design = self.design
        standardised = design.restricted(design.sum_of_lags, 1.0)
        if design.has_error:
            standardised = census_error.restricted_given_error(
                design, design.sum_of_lags, standardised, drift=True
            )
        standardised[design.lags] = ar_kernel.clip_roots(standardised[design.lags])
        return standardised

    def distribution(self, request: ForecastRequest, count: int) -> ForecastDistribution:
        design, standardised, rng = self.design, self.standardised, request.rng
        if design.has_error:
            variances = census_error.posterior_variances(design, standardised, count, rng)
        else:
            variances = (
                standardised[-1] * (design.df_resid + 1) / rng.chisquare(design.df_resid + 1, count)
            )
        normal = rng.standard_normal((design.size - 1, count))
        moves = design.spread_given(design.sum_of_lags) @ normal * np.sqrt(variances)
        draws = np.vstack([standardised[:-1, None] + moves, variances])
        project_to_stationary(design, standardised, draws)
        draws[0] = intercept_draws(design, draws, rng)
        return distribution(design, standardised, draws, request)
