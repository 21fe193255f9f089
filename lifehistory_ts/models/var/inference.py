"""The Monte Carlo test of gamma, ready to be inverted."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from lifehistory_ts.census.regressors import without_line
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.var.kernel import SMALL, spectral_radius
from lifehistory_ts.inference.composite import IntersectionUnionTest, proportional_nulls
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.models.var import roots
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.forecast import VARUnitRoot
from lifehistory_ts.models.var.replicates import (
    Reader,
    ResampledProcess,
    VARBatchFit,
    VARSimulator,
    observed_fit,
)
from lifehistory_ts.models.var.roots import Metric, move_to_modulus

# Short series understate a positive root most, and often turn it complex. So it is the cautious
# null, and stands unless a 5% chi-square test prefers another kind.
FAVOUR_POSITIVE = 3.84

BOUNDS = (0.0, 1.0)
_LEAST_MODULUS = 1e-3


def sampling_metric(design: VARDesign) -> Metric:
    inverse_gram = design.inverse_gram[design.lags, design.lags]
    return Metric(np.linalg.cholesky(design.noise_cov), np.linalg.cholesky(inverse_gram))


def gamma_test(simulator: VARSimulator) -> InvertibleTest:
    """Tests of gamma, each simulated under the matrix nearest to the raw one that has it."""
    design = simulator.design
    raw = float(spectral_radius(design.matrix(design.raw)))
    scale = np.sqrt(max(1 - raw**2, 0.2) / design.nobs)
    # Longer series fix a root's angle more sharply.
    circle = roots.UnitCircle(design.classes, max(40, int(8 * np.sqrt(design.nobs))))

    def statistics(modulus: float, refit: Callable[[Reader], np.ndarray]) -> np.ndarray:
        """With every root inside the circle, the distance to it. Otherwise minus the overshoot."""
        with np.errstate(all="ignore"):
            readings = refit(partial(_distances, design, circle, modulus))
            statistic, outside = readings[:, 0], readings[:, 0] < 0
            # For all batches together, since the bisection takes many small steps.
            overshoot = roots.largest_modulus(readings[outside, 1:]) - 1
            statistic[outside] = -modulus * overshoot / scale
        return np.where(np.isfinite(statistic), statistic, np.nan)

    def simulate(gamma: float, among: np.ndarray | slice = slice(None)) -> tuple[float, np.ndarray]:
        modulus = max(1 - gamma, _LEAST_MODULUS)
        (observed,) = statistics(modulus, lambda read: read(observed_fit(design)))
        refit = partial(simulator.refit, null_process(design, modulus), among=among)
        return float(observed), statistics(modulus, refit)

    def on_logs(observed: float) -> tuple[float, np.ndarray]:
        return observed, statistics(1.0, partial(simulator.refit, VARUnitRoot(design).process()))

    test = InvertibleTest(
        simulate, estimate=1 - raw, scale=scale, bounds=BOUNDS, simulate_some=simulate
    )
    others = proportional_nulls(
        design.values,
        on_logs,
        lambda observed: (observed, statistics(1.0, simulator.refit_proportional)),
        same_statistic=True,
    )
    return IntersectionUnionTest(test, others)


def _distances(
    design: VARDesign, circle: roots.UnitCircle, modulus: float, fit: VARBatchFit
) -> np.ndarray:
    """A row for each fit: its distance to the circle, or -1 if outside; then its polynomial."""
    matrices = fit.standardised[:, design.lags].swapaxes(1, 2) / modulus
    coefs, adjugate = roots.characteristic_polynomial(matrices)
    inside = ar_kernel.is_stationary(-coefs[:, 1:].T)
    # Picking out small matrices costs more than it saves.
    kept = inside if design.classes > SMALL else slice(None)
    inverse_gram = fit.inverse_gram[kept, design.lags, design.lags] / modulus**2
    cov = roots.coefficient_cov(adjugate[kept], inverse_gram, fit.noise_cov[kept])
    distances = np.full(len(coefs), -1.0)
    distances[inside] = circle.distance(coefs[inside], cov[inside[kept]])
    return np.column_stack([distances, coefs])


def null_process(design: VARDesign, modulus: float) -> ResampledProcess:
    """The restricted fit, centred on the mean of the data so that a unit root has no drift."""
    raw, rows = design.matrix(design.raw), design.rows
    matrix = move_to_modulus(raw, sampling_metric(design), modulus, favour_positive=FAVOUR_POSITIVE)
    rest = design.series[rows] - design.series[rows - 1] @ matrix.T
    fixed = np.linalg.lstsq(design.covariates.with_constant, rest, rcond=None)[0]
    residuals = (rest - design.covariates.with_constant @ fixed) * np.sqrt(
        design.nobs / design.df_resid
    )
    forcing, start = design.drivers @ fixed[1:], design.series[design.used[0]] - design.mean
    if design.covariates.spans_time:
        # The estimates then ignore any straight line in the counts. Its estimated effect would
        # build up to a curve near a unit root, and make the test too eager.
        forcing = without_line(forcing, rows)
        start = without_line(design.series, design.used)[design.used[0]]
    return ResampledProcess(matrix, forcing, residuals, start)
