"""Curves drawn in proportion to their likelihood, for forecasts and extinction risk.

Given theta and the variance the model is a linear regression. So those two are drawn from a grid,
and the coefficients from their normal distribution.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from lifehistory_ts.generators.theta.kernel import box_cox
from lifehistory_ts.models.theta.census_error import FALL, POSITION, VARIANCE, NoisyEstimator
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.least_squares import Batch, Constraints
from lifehistory_ts.models.theta.search import Fits

# A theta of this size has half the weight of 0. Without a falling weight, the arbitrary upper
# bound would decide how many curves are cliffs. At 2, forecasts of growth cover a point less.
HALF_WEIGHT_THETA = 1.0
# Across the counts, a curve may vary this many times as much as their changes do. Without a limit,
# cliffs between the largest true size and the largest count would get weight without end.
STEEPEST = 2.0

_THETAS, _VARIANCES = 60, 40
_VARIANCE_REACH = 6.0  # standard errors of its logarithm, on either side
_CHAINS, _THIN = 500, 3
_BURN_A_ROW = 20
_SEEDS = 25
_SLIGHT_NOISE = 0.01
_ROUGH = (0.05, 6)


def regulated_draws(design: ThetaDesign, count: int, rng: np.random.Generator) -> Fits:
    """Curves that fall as the population rises. Their `deviance` is that of their grid cell."""
    if design.filter:
        return _by_filter(design, design.constraints, count, rng)
    thetas, weights = _weighted_thetas(design)
    pivot, r1 = design.before.max(), design.constraints.r1
    # With r1 known, the curve is measured from N = 1 and has no constant to estimate.
    origins = np.zeros(len(thetas)) if r1 is None else box_cox(thetas, -pivot)
    shapes = origins[:, None] - box_cox(thetas[:, None], design.before - pivot)
    shared = design.covariates.with_constant if r1 is None else design.drivers
    columns = np.dstack([np.broadcast_to(shared, (len(shapes), *shared.shape)), shapes])
    which, variance, coefficients, deviance = _draw(
        design, columns, design.change - (r1 or 0.0), np.log(weights), count, rng, falling=True
    )
    slope = coefficients[-1]
    rate = coefficients[0] if r1 is None else r1 + slope * origins[which]
    effects = coefficients[int(r1 is None) : -1]
    pivots = np.full(count, pivot)
    return Fits(np.vstack([thetas[which], pivots, rate, slope, variance, effects, deviance]))


def unit_root_draws(design: ThetaDesign, count: int, rng: np.random.Generator) -> Fits:
    """Flat curves: random walks with drift, the null of the test of regulation."""
    if design.filter:
        return _by_filter(design, Constraints(theta=1.0, slope=0.0), count, rng)
    columns = design.covariates.with_constant[None]
    _, variance, coefficients, deviance = _draw(
        design, columns, design.change, np.zeros(1), count, rng, falling=False
    )
    zeros, thetas = np.zeros(count), np.ones(count)  # any theta will do, and 0 is the slowest
    return Fits(
        np.vstack([thetas, zeros, coefficients[0], zeros, variance, coefficients[1:], deviance])
    )


def _by_filter(
    design: ThetaDesign, constraints: Constraints, count: int, rng: np.random.Generator
) -> Fits:
    assert design.filter
    # Without any known noise, the weight is even in the logarithm of every likely variance.
    weights = design.known_noise or _SLIGHT_NOISE * design.raw.curve.env_variance, HALF_WEIGHT_THETA
    return metropolis_draws(design.filter, design.series, constraints, *weights, count, rng)


def _weighted_thetas(design: ThetaDesign) -> tuple[np.ndarray, np.ndarray]:
    """A grid, and the integral of 1 / (1 + (theta / HALF_WEIGHT_THETA)²) around each point."""
    if design.constraints.theta is not None:
        return np.array([design.constraints.theta]), np.ones(1)
    points = design.estimator.theta_grid(2 * _THETAS + 1)
    return points[1::2], np.diff(np.arctan(points[::2] / HALF_WEIGHT_THETA))


def _variance_grid(design: ThetaDesign) -> np.ndarray:
    """Values of env_variance, even in the logarithm of a typical year's whole variance."""
    extra = design.typical_dem_noise
    fitted = [design.raw.curve.env_variance, design.unit_root_fit.curve.env_variance]
    reach = _VARIANCE_REACH * np.sqrt(2 / len(design.change))
    low = max((min(fitted) + extra) * np.exp(-reach), extra)
    edges = np.geomspace(low, (max(fitted) + extra) * np.exp(reach), 2 * _VARIANCES + 1)
    return edges[1::2] - extra


def _triangles(columns: np.ndarray, change: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The triangle of [X y] holds the whole regression, also where X is nearly singular."""
    weighted = np.empty((*variances.shape, columns.shape[1] + 1))
    weighted[..., :-1], weighted[..., -1] = columns, change + variances / 2
    weighted /= np.sqrt(variances)[..., None]
    return np.asarray(np.linalg.qr(weighted, mode="r"))


def _draw(
    design: ThetaDesign,
    columns: np.ndarray,
    change: np.ndarray,
    log_weights: np.ndarray,
    count: int,
    rng: np.random.Generator,
    *,
    falling: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Each draw's regression, variance, coefficients and deviance.

    `columns` is (regressions, transitions, coefficients). If `falling`, the last coefficient is
    positive.
    """
    grid = _variance_grid(design)
    variances = grid[:, None] + design.dem_variance * np.exp(-design.before)
    units = np.abs(columns).max(axis=1, keepdims=True)
    triangle = np.array([_triangles(each, change, variances) for each in columns / units])
    triangle *= np.where(np.diagonal(triangle, 0, -2, -1) < 0, -1.0, 1.0)[..., None]
    root, scores = triangle[..., :-1, :-1], triangle[..., :-1, -1]
    deviance = np.log(variances).sum(axis=1) + triangle[..., -1, -1] ** 2
    # Integrating each coefficient out leaves its standard error, taken at a typical year's noise.
    widths = columns.shape[-1] * np.log(grid + design.typical_dem_noise) / 2
    positive = special.log_ndtr(scores[..., -1]) if falling else np.zeros(deviance.shape)
    mass = special.softmax(log_weights[:, None] + widths + positive - deviance / 2)
    cells = np.unravel_index(rng.choice(mass.size, count, p=mass.ravel()), mass.shape)
    normal = rng.standard_normal((count, columns.shape[-1]))
    if falling:
        normal[:, -1] = -special.ndtri_exp(special.log_ndtr(normal[:, -1]) + positive[cells])
    coefficients = np.linalg.solve(root[cells], (scores[cells] + normal)[..., None])[..., 0]
    return cells[0], grid[cells[1]], (coefficients / units[cells[0], 0]).T, deviance[cells]


def metropolis_draws(
    estimator: NoisyEstimator,
    series: Batch,
    constraints: Constraints,
    known_noise: float,
    half_weight_theta: float,
    count: int,
    rng: np.random.Generator,
) -> Fits:
    """States of Metropolis chains that propose the difference between two others (ter Braak's).

    They are flat in the level, the fall and asinh(env_sd / sqrt(`known_noise`)). That is flat in
    the logarithm of a large variance, and in the standard deviation of a small one.
    """
    rows, limits = estimator.free_rows(constraints), estimator.limits(constraints)
    limits[VARIANCE] = -np.inf, np.inf
    if not constraints.knows_r1:
        limits[FALL, 1] = STEEPEST * series.change.std()

    def assess(state: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fits, and -2 log of their weight."""
        point = state.copy()
        point[VARIANCE] = known_noise * np.sinh(state[VARIANCE]) ** 2
        fits = estimator.fits_at(series, constraints, point)
        cost = fits.table[-1] = estimator.deviance(series, constraints, fits)
        if constraints.seeks_theta:
            weight = np.cosh(state[POSITION]) / (1 + (fits.curve.theta / half_weight_theta) ** 2)
            cost = cost - 2 * np.log(weight)
        inside = ((limits[:, :1] <= state) & (state <= limits[:, 1:])).all(axis=0)
        inside &= (fits.curve.slope > 0) | (constraints.slope is not None)
        return fits.table, np.where(inside, cost, np.inf)

    with np.errstate(all="ignore"):
        candidates = _candidates(estimator, series, constraints, known_noise, rng)
        tables, costs = assess(candidates)
        # Tempered, so that the chains start wider than they will end.
        chosen = rng.choice(len(costs), _CHAINS, p=special.softmax(-costs / 6))
        state, table, cost = candidates[:, chosen], tables[:, chosen], costs[chosen]
        kept, burn = [table[:, :0]], _BURN_A_ROW * len(rows)
        for step in range(burn + _THIN * -(-count // _CHAINS) if count else 0):
            one, other = rng.integers(_CHAINS, size=(2, _CHAINS))
            trial = state.copy()
            trial[rows] += (state[:, one] - state[:, other])[rows] * rng.uniform(0.1, 1, _CHAINS)
            trial[VARIANCE] = np.abs(trial[VARIANCE])
            trial_table, trial_cost = assess(trial)
            taken = trial_cost < cost + 2 * rng.standard_exponential(_CHAINS)
            for old, new in ((state, trial), (table, trial_table), (cost, trial_cost)):
                old[..., taken] = new[..., taken]
            if step >= burn and not (step - burn) % _THIN:
                kept.append(table.copy())
    return Fits(np.hstack(kept)[:, :count])


def _candidates(
    estimator: NoisyEstimator,
    series: Batch,
    constraints: Constraints,
    known_noise: float,
    rng: np.random.Generator,
) -> np.ndarray:
    """Points scattered around rough fits all along the range of theta."""
    copies = series.take(np.zeros(_SEEDS, int))
    shares = np.array([(np.arange(_SEEDS) + 0.5) / _SEEDS, np.full(_SEEDS, 0.5)])
    point = estimator.start(copies, constraints, shares)
    thetas = estimator.fits_at(copies, constraints, point).curve.theta
    estimator.fisher_scoring(copies, constraints._replace(theta=thetas), point, _ROUGH)
    std_errs = np.sqrt((point[VARIANCE] + known_noise) / len(series.change))
    spread = np.tile(std_errs, (len(point), 1))
    spread[POSITION], spread[VARIANCE] = 0.2, np.sqrt(2 / len(series.change))
    if constraints.seeks_r1:
        spread[-1] = constraints.r1_se
    point[VARIANCE] = np.arcsinh(np.sqrt(point[VARIANCE] / known_noise))
    scattered, rows = np.tile(point, 40), estimator.free_rows(constraints)
    scattered[rows] += (np.tile(spread, 40) * rng.standard_normal(scattered.shape))[rows]
    scattered[VARIANCE] = np.abs(scattered[VARIANCE])
    return scattered
