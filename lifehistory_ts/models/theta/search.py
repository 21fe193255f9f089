"""This module finds the maximum likelihood for batches of exact counts in consecutive years.

With x = ln N, and v = env_variance + dem_variance / N as the variance of a year's noise, the model
is the regression

    change in x + v / 2 = rate - slope * shape + covariates' effects + noise,
    shape = (exp(theta * (x - pivot)) - 1) / theta.

Its left side is the "response", and the pivot is the largest x that the series grows from. The
growth curve is rate - slope * shape. It is logistic at theta = 1, and "flat" if the slope is 0.

The method is variable projection. Given theta and the environmental variance, `CurveRegression`
gives the rest of the growth curve by least squares with the weights 1 / v. So the search has two
coordinates: theta's position on a `ThetaAxis`, and the variance. It scans a grid of positions, and
then takes Newton steps.

A `Batch` holds the series, one a column, and `Constraints` say which quantities a fit must hold at
given values. Their field is None for a quantity that is free, and `seeks_theta` is True unless
theta is held or the curve is held flat. The deviance is -2 log-likelihood. The gain of a step is
the fall in the deviance that its gradient predicts.

A batch has a row for each transition, with its `change` in ln N and its demographic variance
`dem_noise`. `CurveRegression.solve` gives the curve's `rate` and `slope`, and the weighted sum of
`squares`. A `BatchedNewton` holds each column's `deviance`, `gain` and `table` (the curve, the
covariates' effects and the deviance). Its ``step(wanted)`` tries a step in the wanted columns, and
returns whether there were any. A "restriction" is one set of `Constraints`.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from lifehistory_ts.inference import batch_algebra
from lifehistory_ts.models.theta.batch import DEVIANCE, Batch, Constraints, FittedCurves
from lifehistory_ts.models.theta.least_squares import CurveRegression
from lifehistory_ts.models.theta.newton import Assessment, BatchedNewton, StoppingRule

LEAST_VARIANCE = 1e-13  # keeps the weights finite where there is no other noise

_POSITION = 0  # the rows of a point of the search
_VARIANCE = 1

_GRID_SPACING = 0.35  # the widest gap between positions of the grid, and the longest Newton step
_DIFFERENCE = 1e-3  # of the position, for central differences
_STENCIL = np.array([[0.0], [-_DIFFERENCE], [_DIFFERENCE]])

_FOR_REPLICATES = StoppingRule(tolerance=1e-3, max_steps=12)
_FOR_DATA = StoppingRule(tolerance=1e-10, max_steps=80)
# A ratio's side of the data's is sure beyond this many times the gain that is still predicted. A
# flat profile can gain more than was predicted.
_SURE_MARGIN = 4
# After its first steps, a start is given up unless this many times its gain would bring it within
# the slack of the best deviance.
_STEPS_FOR_EVERY_START = 2
_CATCH_UP_GAINS = 5
_CATCH_UP_SLACK = 0.01

# Work is done in parts that are small enough for the processor's cache.
_REPLICATE_PART = 50_000  # transitions times series
_DATA_PART = 400_000  # transitions times starts
_SCAN_PART_BYTES = 4_000_000
FEWEST_IN_A_PART = 20  # series


class ThetaAxis:
    """The scale on which theta is sought, whose position is asinh(theta * span).

    On it the profile likelihood has about the same width everywhere. The span is half of `largest`,
    the data's largest ln N, which sets how fast the curve bends with theta.
    """

    def __init__(self, bounds: tuple[float, float], largest: float) -> None:
        self.bounds = bounds  # of theta
        self.span = max(largest, 2.0) / 2
        self.ends = np.arcsinh(np.multiply(bounds, self.span))  # the positions of the bounds
        self.middle = self.ends.mean()

    def positions(self, points: int) -> np.ndarray:
        """Return evenly spaced positions from one end to the other."""
        return np.linspace(self.ends[0], self.ends[1], points)

    def theta_at(self, position: np.ndarray) -> np.ndarray:
        """Return theta, which is exactly its bound at or beyond either end."""
        theta = np.where(position <= self.ends[0], self.bounds[0], np.sinh(position) / self.span)
        return np.where(position >= self.ends[1], self.bounds[1], theta)

    def theta_grid(self, points: int) -> np.ndarray:
        """Return the thetas of evenly spaced positions."""
        return self.theta_at(self.positions(points))


class ExactEstimator:
    """Fits series that share their covariates, demographic variance and bounds on theta.

    `drivers` holds the standardised covariates, as (transitions, covariates).
    """

    def __init__(self, drivers: np.ndarray, dem_variance: float, axis: ThetaAxis) -> None:
        self._drivers = drivers
        self._axis = axis
        self._has_dem_variance = bool(dem_variance)
        self._least_variance = 0.0 if dem_variance else LEAST_VARIANCE
        self._grid = axis.positions(int(np.ptp(axis.ends) / _GRID_SPACING) + 3)
        self._grid_thetas = axis.theta_at(self._grid)
        self._cell_width = self._grid[1] - self._grid[0]
        self._whole_axis = axis.ends[:, None]  # as limits on the position

    def fit_replicates(self, batch: Batch, *restrictions: Constraints) -> list[FittedCurves]:
        """Fit each series under each restriction, climbing only from the grid's best point."""
        tables: list[list[np.ndarray]] = [[] for _ in restrictions]  # by restriction, then by part
        with np.errstate(all="ignore"):
            for part, part_restrictions in _in_parts(batch, restrictions):
                variance = self._first_variance(part)
                scans = self._scan(part, variance, part_restrictions)
                for k, constraints in enumerate(part_restrictions):
                    best_position = self._grid[scans[k].argmin(axis=0)]
                    start = np.array([best_position, variance])
                    search = self._search_from(part, constraints, start)
                    for _ in range(_FOR_REPLICATES.max_steps):
                        if not search.step(search.gain > _FOR_REPLICATES.tolerance):
                            break
                    tables[k].append(search.table)
        return [FittedCurves(np.hstack(parts)) for parts in tables]

    def ratios(
        self, batch: Batch, null: Constraints, alternative: Constraints, observed: float
    ) -> np.ndarray:
        """Return each series' likelihood ratio: its deviance under `null` less `alternative`'s.

        A p-value needs only the side of `observed`, the data's ratio, on which each ratio lies. So
        a series is left once its side is sure, and only the ratios near `observed` are exact.
        """
        ratios = []
        with np.errstate(all="ignore"):
            # 1. For each part of the batch, scan the grid and start a search under each hypothesis.
            for part, restrictions in _in_parts(batch, (null, alternative)):
                variance = self._first_variance(part)
                scans = self._scan(part, variance, restrictions)
                searches = []
                for constraints, squares in zip(restrictions, scans, strict=True):
                    start = self._interpolated_start(part, variance, squares)
                    searches.append(self._search_from(part, constraints, start))
                restricted, free = searches

                # 2. Step both searches, in the series that can still gain and are not yet sure.
                tolerance = _FOR_REPLICATES.tolerance
                for _ in range(_FOR_REPLICATES.max_steps):
                    distance = np.abs(restricted.deviance - free.deviance - observed)
                    is_sure = distance > _SURE_MARGIN * (restricted.gain + free.gain)
                    restricted_moved = restricted.step(~is_sure & (restricted.gain > tolerance))
                    free_moved = free.step(~is_sure & (free.gain > tolerance))
                    if not (restricted_moved or free_moved):
                        break
                # 3. Allow for the steps not taken. The deviance is about quadratic, so a Newton
                # step lowers it by half the gain that the gradient alone predicts.
                still_to_fall = (restricted.gain - free.gain) / 2
                ratios.append(restricted.deviance - free.deviance - still_to_fall)
        return np.concatenate(ratios)

    def fit_data(
        self, series: Batch, constraints: Constraints, tolerance: float | None = None
    ) -> FittedCurves:
        """Return the global maximum for a batch of one series.

        The profile of theta often has several peaks, so Newton's method climbs from every point of
        the grid, as far as its neighbours. Where `constraints` holds arrays, each of their entries
        is a problem of its own, and gets a column of the result. A `tolerance` replaces the usual
        least gain that is worth a step.
        """
        if tolerance is None:
            tolerance = _FOR_DATA.tolerance

        # 1. List the starts: each problem, at each position, with each share of the changes'
        # variance as the environmental variance.
        problem_count = constraints.fit_count
        positions = self._grid
        if not constraints.seeks_theta:  # the position is then unused, so one will do
            positions = self._grid[:1]
        shares = [1.0]
        if self._has_dem_variance and constraints.env_variance is None:
            shares.append(0.0)  # the likelihood can then also peak at no environmental variance
        # These three arrays have an entry for each start, in rising order of problem.
        mesh = np.meshgrid(range(problem_count), positions, shares, indexing="ij")
        problem, position, share = (values.ravel() for values in mesh)
        # A start may move as far as the neighbouring points of the grid, within the axis.
        neighbours = [position - self._cell_width, position + self._cell_width]
        limits = np.clip(neighbours, self._axis.ends[0], self._axis.ends[1])

        # 2. Climb from each start, with a copy of the series for each, a part of them at a time.
        part_size = max(_DATA_PART // len(series.change), FEWEST_IN_A_PART)
        tables = []
        with np.errstate(all="ignore"):
            variance = share * series.change.var() + LEAST_VARIANCE
            for first in range(0, len(problem), part_size):
                part = slice(first, first + part_size)
                copies = series.copies(len(problem[part]))
                start = np.array([position[part], variance[part]])
                search = self._search_from(
                    copies, constraints.take(problem[part]), start, limits[:, part]
                )
                _climb_while_in_contention(search, problem[part], tolerance)
                tables.append(search.table)
        table = np.hstack(tables)

        # 3. Sort by problem and then by deviance, and keep the first start of each problem.
        # `lexsort` sorts by its last key first. Every problem has the same number of starts.
        order = np.lexsort((table[DEVIANCE], problem))
        starts_per_problem = len(problem) // problem_count
        return FittedCurves(table[:, order[::starts_per_problem]])

    def has_settled(self, series: Batch, constraints: Constraints, fit: FittedCurves) -> bool:
        """Return whether a further step from this fit of one series promises next to no gain."""
        position = np.atleast_1d(np.arcsinh(fit.curve.theta * self._axis.span))
        variance = np.atleast_1d(fit.curve.env_variance)
        with np.errstate(all="ignore"):
            gain = self._assess(series, constraints, position, variance, self._whole_axis).gain
        return bool(gain[0] < _FOR_REPLICATES.tolerance)

    def _first_variance(self, batch: Batch) -> np.ndarray:
        """Guess each environmental variance, by one step from the variance of the changes."""
        variance = batch.change.var(axis=0) + LEAST_VARIANCE
        # The step is taken on the logistic curve, or the nearest that the bounds allow. It may not
        # cut the variance to less than a hundredth.
        logistic = Constraints(theta=float(np.clip(1.0, *self._axis.bounds)))
        unused_position = np.zeros(len(variance))
        steps = self._assess(batch, logistic, unused_position, variance, self._whole_axis).steps
        return np.maximum(variance + steps[_VARIANCE], variance / 100)

    def _scan(
        self, batch: Batch, variance: np.ndarray, restrictions: Sequence[Constraints]
    ) -> list[np.ndarray]:
        """Return the weighted sums of squares on the grid, as (positions, series), by restriction.

        `variance` is each series' environmental variance. It is the same all over the grid, so the
        least sum of squares marks the least deviance. A restriction that does not seek theta needs
        no scan. It gets one row of infinities, whose position the callers then ignore.
        """
        seeking = [constraints for constraints in restrictions if constraints.seeks_theta]
        unscanned = np.full((1, len(variance)), np.inf)
        if not seeking:
            return [unscanned] * len(restrictions)

        # Single precision is faster, and enough to choose a start. Sizes are taken relative to the
        # largest, so only a negative theta can make their powers large. The batch stays in double
        # precision if the lowest theta would make them too large.
        batch = batch.in_single_precision(self._axis.bounds[0])
        regression = CurveRegression(batch, self._drivers, variance)
        # Each theta needs an array as large as the changes, so the grid is solved in blocks.
        thetas_at_once = max(_SCAN_PART_BYTES // batch.change.nbytes, 1)
        blocks = []
        for first in range(0, len(self._grid), thetas_at_once):
            theta = self._grid_thetas[first : first + thetas_at_once, None]  # (thetas, 1)
            # Growth is rate - slope * shape, with shape = ((N / largest N)^theta - 1) / theta. So
            # given theta it is a straight line, and `solve` fits one for each of `seeking`.
            lines = regression.solve(theta, regression.shapes(theta), *seeking)
            blocks.append([line.squares for line in lines])
        squares = np.concatenate(blocks, axis=1)  # (seeking, positions, series)
        # A failed regression gets infinity, so that `argmin` prefers any other position.
        scanned = list(np.where(np.isnan(squares), np.inf, squares))

        # Put the scans back in the order of all the restrictions.
        scans = []
        for constraints in restrictions:
            if constraints.seeks_theta:
                scans.append(scanned.pop(0))
            else:
                scans.append(unscanned)
        return scans

    def _interpolated_start(
        self, batch: Batch, variance: np.ndarray, squares: np.ndarray
    ) -> np.ndarray:
        """Return a position and a variance for each series, as two rows, from one scan's result.

        `squares` holds the sums of squares on the grid, which were weighted with `variance`.
        """
        # The position is the lowest point of the parabola through the best point and the two
        # beside it. At an end of the grid, it is the best point itself.
        best = squares.argmin(axis=0)
        three_points = np.clip(best + np.array([[-1], [0], [1]]), 0, len(squares) - 1)
        left, here, right = squares[three_points, np.arange(len(variance))]
        shift = (left - right) / (2 * (left + right - 2 * here))  # in cells
        is_at_an_end = three_points[2] - three_points[0] < 2
        # The shift is not finite if the three points are level, or any is infinite.
        shift[~np.isfinite(shift) | is_at_an_end] = 0.0
        position = self._grid[best] + shift * self._cell_width

        # At the right variance the weighted squares average 1, so the whole variance should be
        # multiplied by their mean. Its demographic part is known, so the environmental part takes
        # all of that change. A series without a scan has infinite squares, and keeps its variance.
        relative_excess = np.where(np.isfinite(here), here / len(batch.change) - 1, 0.0)
        whole_variance = variance + batch.dem_noise.mean(axis=0)
        rescaled = variance + relative_excess * whole_variance
        # The variance must stay positive, so it keeps at least a tenth of its value.
        return np.array([position, np.maximum(rescaled, variance / 10)])

    def _search_from(
        self,
        batch: Batch,
        constraints: Constraints,
        start: np.ndarray,
        limits: np.ndarray | None = None,
    ) -> BatchedNewton:
        """Set up a search from `start`, whose two rows are each series' position and variance.

        The two rows of `limits` are each series' lowest and highest position. By default those are
        the ends of the axis. The search takes `start` as its point, and changes it in place.
        """
        if constraints.env_variance is not None:  # it is held, and the search never moves it
            start[_VARIANCE] = constraints.env_variance

        def assess(columns: np.ndarray, point: np.ndarray) -> Assessment:
            """Evaluate the series in these `columns` of the batch, which `point` has in order."""
            part = batch
            if len(columns) < batch.series_count:  # taking all of them would be a needless copy
                part = batch.take(columns)
            part_limits = self._whole_axis if limits is None else limits[:, columns]
            return self._assess(
                part, constraints.take(columns), point[_POSITION], point[_VARIANCE], part_limits
            )

        # The position needs no bound here, because `_assess` keeps its steps within the limits.
        lowest = np.array([[-np.inf], [self._least_variance]])
        return BatchedNewton(assess, start, lowest)

    def _assess(
        self,
        batch: Batch,
        constraints: Constraints,
        position: np.ndarray,
        variance: np.ndarray,
        limits: np.ndarray,
    ) -> Assessment:
        """Return each series' fit at its position and variance, the next step, and its gain.

        The position and the variance each take a Newton step of their own, unless the constraints
        hold them. The two rows of `limits` are the lowest and the highest position.
        """
        # 1. Solve the regression at theta, in row 0, and if theta is sought also just beside it.
        if constraints.seeks_theta:
            # The stencil's rows are the position, just left of it and just right of it. The last
            # two may pass a bound, as `theta_at` would flatten the differences there.
            theta = np.sinh(position + _STENCIL) / self._axis.span
            # A position within rounding of an end must give exactly the bound.
            outward = 1e-12 * np.sign(position - self._axis.middle)
            theta[0] = self._axis.theta_at(position + outward)
        else:  # this is the held theta, or 0 for a flat curve
            theta = constraints.held_theta((1, len(position)))
        regression = CurveRegression(batch, self._drivers, variance)
        shapes = regression.shapes(theta)
        # `solve` gives a line for each restriction, whose fields are (rows of theta, series).
        (line,) = regression.solve(theta, shapes, constraints)
        rate = line.rate[0]
        slope = line.slope[0]

        # 2. The deviance is the sum of ln v + e^2 / v, for residuals e with variances v. Without
        # demographic variance, one row of v stands for every transition.
        residuals, effects = regression.residuals(shapes[0], rate, slope)
        weighted_residuals = regression.weights * residuals
        transitions_per_row = len(residuals) / len(regression.variance)
        deviance = transitions_per_row * batch_algebra.sum_of_logs(regression.variance)
        deviance += np.einsum("nr,nr->r", weighted_residuals, residuals)
        # These are the rows of `FittedCurves`. The pivot is the ln N at which rate and slope hold.
        table = np.array([theta[0], batch.pivot, rate, slope, variance, *effects, deviance])

        # 3. Find the steps, and cut them short at the limits.
        steps = np.zeros((2, len(position)))
        gain = np.zeros(len(position))
        if constraints.seeks_theta:
            # At a given variance, theta changes the deviance only through the weighted squares.
            gradient, curvature = _position_derivatives(line.squares)
            target = position - gradient / curvature
            steps[_POSITION] = np.minimum(np.maximum(target, limits[0]), limits[1]) - position
            gain -= gradient * steps[_POSITION]
        if constraints.env_variance is None:
            # The `stiffness` is the curvature of the squares in a shift of all the responses. It
            # matters because a response includes v / 2, and so shifts with the variance.
            gradient, curvature = _variance_derivatives(
                regression.weights, weighted_residuals, line.stiffness[0]
            )
            steps[_VARIANCE] = np.maximum(-gradient / curvature, self._least_variance - variance)
            gain -= gradient * steps[_VARIANCE]
        return Assessment(table, steps, gain)


def _position_derivatives(squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the deviance's gradient and curvature in the position, from `squares` on the stencil.

    The curvature is raised where needed, so that a Newton step goes downhill and is no longer than
    the spacing of the grid.
    """
    here, left, right = squares
    gradient = (right - left) / (2 * _DIFFERENCE)
    curvature = (right + left - 2 * here) / _DIFFERENCE**2
    least_curvature = np.abs(gradient) / _GRID_SPACING + 1e-300
    return gradient, np.maximum(curvature, least_curvature)


def _variance_derivatives(
    weights: np.ndarray, weighted_residuals: np.ndarray, stiffness: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the deviance's gradient and curvature in the environmental variance.

    The deviance is the sum of ln v + e^2 / v, and each residual e includes v / 2. So

        gradient = sum of 1 / v + e / v - e^2 / v^2.

    The curvature through the weights is the sum of 2 e^2 / v^3 - 1 / v^2, whose expectation is the
    sum of 1 / v^2. That through the residuals is half the regression's `stiffness`. The `weights`
    are 1 / v and the `weighted_residuals` e / v, both as (transitions, series).
    """
    gradient = (weights + weighted_residuals * (1 - weighted_residuals)).sum(axis=0)
    expected = np.einsum("nr,nr->r", weights, weights)
    squares_over_cubes = np.einsum("nr,nr,nr->r", weighted_residuals, weighted_residuals, weights)
    observed = 2 * squares_over_cubes - expected
    # Scoring is the better guide from afar, and Newton's method close to the peak.
    is_close = (gradient**2 < 0.1 * expected) & (observed > expected / 10)
    return gradient, np.where(is_close, observed, expected) + stiffness / 2


def _in_parts(
    batch: Batch, restrictions: Sequence[Constraints]
) -> Iterator[tuple[Batch, list[Constraints]]]:
    """Yield the batch a few series at a time, each part with the restrictions on its series."""
    part_size = max(_REPLICATE_PART // len(batch.change), FEWEST_IN_A_PART)
    for first in range(0, batch.series_count, part_size):
        columns = np.arange(first, min(first + part_size, batch.series_count))
        yield batch.take(columns), [constraints.take(columns) for constraints in restrictions]


def _climb_while_in_contention(
    search: BatchedNewton, problem: np.ndarray, tolerance: float
) -> None:
    """Run a search in which several starts compete, and give up those that cannot win.

    `problem` says, in rising order, which problem each column of the search is a start of.
    """
    for steps_done in range(_FOR_DATA.max_steps):
        wanted = search.gain > tolerance
        if steps_done >= _STEPS_FOR_EVERY_START:
            best_deviance = np.full(problem[-1] + 1, np.inf)
            np.fmin.at(best_deviance, problem, search.deviance)
            within_reach = search.deviance - _CATCH_UP_GAINS * search.gain
            wanted &= within_reach < best_deviance[problem] + _CATCH_UP_SLACK
        if not search.step(wanted):
            break
