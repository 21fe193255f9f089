"""The Monte Carlo test of gamma, ready to be inverted into an interval.

The classes follow x(t) = c + B z(t) + A x(t-1) + noise, with covariates z. The return rate gamma is
1 minus the largest modulus of the roots (eigenvalues) of the stability matrix A. So to test a value
of gamma is to test that the leading root lies on the circle of radius 1 - gamma, the `modulus`.

A `VARDesign` holds the census as `series` and its least-squares coefficients as `raw`, in standard
coordinates. Its `rows` are the fitted years, `used` adds the year before each, and its `drivers`
are z. A `VARSimulator` resamples residuals and refits. See docs/methods/var.md.

Each further null of the intersection-union test is a function. It takes the data's statistic, and
returns that statistic with those of its own replicates.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from lifehistory_ts.census.regressors import without_line
from lifehistory_ts.generators import ar_kernel
from lifehistory_ts.generators.var.kernel import FEW_CLASSES, spectral_radius
from lifehistory_ts.inference.composite import IntersectionUnionTest, proportional_nulls
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.models.var import polynomial
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.forecast import VARUnitRoot
from lifehistory_ts.models.var.replicates import (
    ResampledProcess,
    VARBatchFit,
    VARSimulator,
    observed_fit,
)
from lifehistory_ts.models.var.roots import Metric, move_to_modulus

# Short series understate a positive root most, and often turn it complex. So it is the cautious
# null, and stands unless a 5% chi-square test prefers another kind.
FAVOUR_POSITIVE = 3.84

BOUNDS = (0.0, 1.0)  # of gamma

_LEAST_MODULUS = 1e-3  # stands in for 0 at gamma = 1, since the matrices are divided by the modulus
_LEAST_ROOT_VARIANCE = 0.2  # a floor on 1 - r², which would vanish at a unit root
# The circle is searched at more angles for a longer series, which fixes a root's angle better.
_FEWEST_ANGLES = 40
_ANGLES_PER_ROOT_OF_YEARS = 8


def sampling_metric(design: VARDesign) -> Metric:
    """Return the metric in which a change to the raw stability matrix costs its Wald statistic."""
    inverse_gram = design.inverse_gram[design.lags, design.lags]
    return Metric(np.linalg.cholesky(design.noise_cov), np.linalg.cholesky(inverse_gram))


def gamma_test(simulator: VARSimulator) -> InvertibleTest:
    """Return the tests of gamma, each simulated under the nearest matrix that has the null value.

    `simulate` returns the data's statistic and the replicates' for a null value. It can repeat only
    the replicates at the positions `among`, which speeds up the search for an interval's ends.

    A fit on counts mistakes a steady proportional decline for a return to equilibrium. So gamma = 0
    is rejected only if proportional growth or decline is too, in an intersection-union test.
    """
    design = simulator.design
    # This is the largest modulus among the roots of the least-squares A.
    raw_modulus = float(spectral_radius(design.matrix(design.raw)))
    # This is the standard error of the root r of a single autoregression, sqrt((1 - r²) / n).
    rough_std_err = np.sqrt(max(1 - raw_modulus**2, _LEAST_ROOT_VARIANCE) / design.nobs)
    statistic = _GammaStatistic(simulator, rough_std_err)

    def simulate(gamma: float, among: np.ndarray | slice = slice(None)) -> tuple[float, np.ndarray]:
        modulus = max(1 - gamma, _LEAST_MODULUS)
        observed = statistic.of_data(modulus)
        return observed, statistic.of_process(null_process(design, modulus), modulus, among)

    # These are the two further nulls. The first is a unit root fitted to the logarithms. The second
    # serves counts with zeros, and simulates proportional change without taking logarithms. The
    # replicates of both are fitted as counts, so the data's statistic stays as it is.
    def unit_root_on_logs(observed: float) -> tuple[float, np.ndarray]:
        return observed, statistic.of_process(VARUnitRoot(design).process(), modulus=1.0)

    def proportional_with_zeros(observed: float) -> tuple[float, np.ndarray]:
        return observed, statistic.of_proportional_runs()

    # `estimate` and `scale` only guide the search for an interval's ends. That search calls
    # `simulate_some` with `among`, and `simulate` without it, so one function serves as both.
    on_counts = InvertibleTest(
        simulate,
        estimate=1 - raw_modulus,
        scale=rough_std_err,
        bounds=BOUNDS,
        simulate_some=simulate,
    )
    # `proportional_nulls` weighs each of the two by how far it applies to the counts, `values`.
    # With `same_statistic`, the first applies as far as they are unsteady. The second applies if
    # they hold a 0 and have fallen.
    other_nulls = proportional_nulls(
        design.values, unit_root_on_logs, proportional_with_zeros, same_statistic=True
    )
    return IntersectionUnionTest(on_counts, other_nulls)


class _GammaStatistic:
    """The statistic for the null that the leading root lies on the circle of radius `modulus`.

    With every root inside the circle, it is the distance to the circle in standard errors. With a
    root outside, it is minus the excess of the leading modulus, over `rough_std_err`.
    """

    def __init__(self, simulator: VARSimulator, rough_std_err: float) -> None:
        design = simulator.design
        self._simulator = simulator
        self._design = design
        self._rough_std_err = rough_std_err
        angles = max(_FEWEST_ANGLES, int(_ANGLES_PER_ROOT_OF_YEARS * np.sqrt(design.nobs)))
        self._circle = polynomial.UnitCircle(design.n_classes, angles)

    def of_data(self, modulus: float) -> float:
        """Return the statistic of the census itself."""
        with np.errstate(all="ignore"):
            rows = self._distance_and_polynomial(observed_fit(self._design), modulus)
        return float(self._from_rows(rows, modulus)[0])

    def of_process(
        self, process: ResampledProcess, modulus: float, among: np.ndarray | slice = slice(None)
    ) -> np.ndarray:
        """Return the statistics of series simulated from `process`, at the positions `among`."""
        of_batch = partial(self._distance_and_polynomial, modulus=modulus)
        return self._from_rows(self._simulator.refit(process, of_batch, among=among), modulus)

    def of_proportional_runs(self) -> np.ndarray:
        """Return the statistics for gamma = 0 of unregulated counts that change in proportion."""
        of_batch = partial(self._distance_and_polynomial, modulus=1.0)
        return self._from_rows(self._simulator.refit_proportional(of_batch), modulus=1.0)

    def _distance_and_polynomial(self, fit: VARBatchFit, modulus: float) -> np.ndarray:
        """Return a row for each fit: its distance to the circle, then its polynomial.

        Each matrix is divided by `modulus`, so that the circle becomes the unit circle. The
        polynomial is that matrix's characteristic one, x^k + c1 x^(k-1) + ... + ck for k classes,
        given as 1, c1, ..., ck. A fit with a root on or outside the circle, or one that failed,
        gets the distance -1, for `_from_rows` to replace.
        """
        lags = self._design.lags
        # `fit.coefs` is (fits, regressors, classes), and its rows `lags` hold the transpose of A.
        matrices = fit.coefs[:, lags].swapaxes(1, 2) / modulus
        # The `adjugate` holds the derivatives of c1, ..., ck by the entries of the matrix.
        coefs, adjugate = polynomial.characteristic_polynomial(matrices)
        # The autoregression with the lag coefficients -c1, ..., -ck has the same roots, and is
        # stationary if they are all inside. `is_stationary` takes a column for each fit.
        inside = ar_kernel.is_stationary(-coefs[:, 1:].T)

        # Only the fits inside need the covariance of their polynomial's coefficients. The delta
        # method gives it from the noise covariance and the lags' block of inv(X'X), the
        # `inverse_gram`. Both branches have the same result, and differ only in speed.
        if self._design.n_classes > FEW_CLASSES:
            # Dividing a matrix by the modulus divides its sampling variance by the square.
            inverse_gram = fit.inverse_gram[inside, lags, lags] / modulus**2
            cov = polynomial.coefficient_cov(adjugate[inside], inverse_gram, fit.noise_cov[inside])
        else:  # picking out small matrices beforehand costs more than it saves
            inverse_gram = fit.inverse_gram[:, lags, lags] / modulus**2
            cov = polynomial.coefficient_cov(adjugate, inverse_gram, fit.noise_cov)[inside]

        distances = np.full(len(coefs), -1.0)
        # This is the number of standard errors to the nearest polynomial with a root on the circle.
        distances[inside] = self._circle.distance(coefs[inside], cov)
        return np.column_stack([distances, coefs])

    def _from_rows(self, rows: np.ndarray, modulus: float) -> np.ndarray:
        """Turn the rows of `_distance_and_polynomial` into statistics, with NaN for a failure.

        This is done for all batches together, since finding a modulus takes many small steps.
        """
        statistics = rows[:, 0]
        coefs = rows[:, 1:]
        with np.errstate(all="ignore"):
            outside = statistics < 0
            relative_excess = polynomial.largest_modulus(coefs[outside]) - 1
            statistics[outside] = -modulus * relative_excess / self._rough_std_err
        return np.where(np.isfinite(statistics), statistics, np.nan)


def null_process(design: VARDesign, modulus: float) -> ResampledProcess:
    """Return the process to simulate under the null that the leading root has this `modulus`.

    It runs in deviations from the mean of the data with no intercept, so that a unit root has no
    drift.
    """
    # 1. Find the stability matrix with this modulus whose Wald statistic against the raw one is
    # least. `favour_positive` is a discount on that statistic for a positive leading root.
    raw_matrix = design.matrix(design.raw)
    metric = sampling_metric(design)
    matrix = move_to_modulus(raw_matrix, metric, modulus, favour_positive=FAVOUR_POSITIVE)

    # 2. Regress what that matrix leaves unexplained on the constant and the covariates.
    rows = design.rows
    unexplained = design.series[rows] - design.series[rows - 1] @ matrix.T
    fixed_regressors = design.covariates.with_constant  # 1 and z(t), a row for each fitted year
    fixed_coefs = np.linalg.lstsq(fixed_regressors, unexplained, rcond=None)[0]
    residuals = unexplained - fixed_regressors @ fixed_coefs
    # Fitting makes residuals smaller than the noise, by the degrees of freedom that it uses.
    inflated_residuals = residuals * np.sqrt(design.nobs / design.df_resid)

    # 3. Keep the covariates' effects, but not the intercept in row 0. Start from the first counts.
    forcing = design.drivers @ fixed_coefs[1:]
    first_year = design.used[0]
    start = design.series[first_year] - design.mean
    if design.covariates.spans_time:
        # The year is a covariate, so the estimate of A ignores any straight line in the counts. But
        # near a unit root the year's simulated effect would add up to a curve, and make the test
        # reject too often. So the forcing and the start become deviations from a straight line:
        # `without_line` returns the residuals from a line through the given years.
        forcing = without_line(forcing, rows)
        start = without_line(design.series, design.used)[first_year]
    return ResampledProcess(matrix, forcing, inflated_residuals, start)
