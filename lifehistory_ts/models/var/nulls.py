"""The Monte Carlo test of gamma, ready to be inverted."""

from __future__ import annotations

from functools import partial

import numpy as np

from lifehistory_ts.census.regressors import without_line
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.var.kernel import spectral_radius
from lifehistory_ts.inference.inversion import InvertibleTest, WithSecondNull
from lifehistory_ts.inference.proportional import has_fallen
from lifehistory_ts.models.var import distance
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.estimator import BatchFit, observed_fit
from lifehistory_ts.models.var.roots import Metric, move_to_modulus
from lifehistory_ts.models.var.simulator import Process, VARSimulator
from lifehistory_ts.models.var.walk import Walk

BOUNDS = (0.0, 1.0)
# Short series understate a positive root most, and often turn it complex. So it is the cautious
# null, and stands unless a 5% chi-square test prefers another kind.
_FAVOUR_POSITIVE = 3.84
# Below this coefficient of variation logarithms are nearly linear in the counts, so the first null
# covers the walk too, and a second would only cost power.
STEADY_CV = 0.1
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
    circle = distance.UnitCircle(design.classes, max(40, int(8 * np.sqrt(design.nobs))))

    read = partial(_statistic, design, circle, scale)

    def simulate(gamma: float) -> tuple[float, np.ndarray]:
        modulus = max(1 - gamma, _LEAST_MODULUS)
        with np.errstate(all="ignore"):
            observed = float(read(modulus, observed_fit(design))[0])
        return observed, simulator.refit(null_process(design, modulus), partial(read, modulus))

    def drifting(observed: float) -> np.ndarray:
        """A steady proportional decline flattens as a return to equilibrium would."""
        if (design.values == 0).any() and has_fallen(design.values):
            return simulator.refit_proportional(partial(read, 1.0))
        return simulator.refit(Walk(design).process(), partial(read, 1.0))

    test = InvertibleTest(simulate, estimate=1 - raw, scale=scale, bounds=BOUNDS)
    totals = design.values[design.used].sum(axis=1)
    return WithSecondNull(test, drifting) if totals.std() > STEADY_CV * totals.mean() else test


def _statistic(
    design: VARDesign, circle: distance.UnitCircle, scale: float, modulus: float, fit: BatchFit
) -> np.ndarray:
    """With every root inside the circle, the distance to it. Otherwise minus the overshoot."""
    matrices = design.matrix(fit.theta) / modulus
    coefs, adjugate = distance.characteristic_polynomial(matrices)
    inside = ar_kernel.is_stationary(-coefs[:, 1:].T)
    inverse_gram = fit.inverse_gram[inside, design.lags, design.lags] / modulus**2
    cov = distance.coefficient_cov(adjugate[inside], inverse_gram, fit.noise_cov[inside])
    statistic = np.empty(len(matrices))
    statistic[inside] = circle.distance(coefs[inside], cov)
    statistic[~inside] = modulus * (1 - distance.largest_modulus(coefs[~inside])) / scale
    return np.where(np.isfinite(statistic), statistic, np.nan)


def null_process(design: VARDesign, modulus: float) -> Process:
    """The restricted fit, centred on the mean of the data so that a unit root has no drift."""
    raw, rows = design.matrix(design.raw), design.rows
    matrix = move_to_modulus(
        raw, sampling_metric(design), modulus, favour_positive=_FAVOUR_POSITIVE
    )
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
    return Process(matrix, forcing, residuals, start)
