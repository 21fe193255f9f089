"""The estimates of a VAR: bias correction, then the residual bootstrap.

The model is x(t) = c + B z(t) + A x(t-1) + noise, with covariates z and the stability matrix A.
`coefs` is [c, B, A]' in the standard coordinates of the `VARDesign`, and ``design.raw`` is its
least-squares estimate. A `VARSimulator` simulates series like the data and refits them.

Least squares is biased in short series. The correction is indirect inference: it searches for the
B and A whose simulated series give the data's raw estimates on average. A `point` of that search is
`coefs` without the intercept's row, flattened.
"""

from __future__ import annotations

import numpy as np

from lifehistory_ts.inference.indirect import PILOT, IndirectEstimate, indirect_inference
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.inference import sampling_metric
from lifehistory_ts.models.var.replicates import VARSimulator, process_at
from lifehistory_ts.models.var.roots import project_to_stationary

_TOLERANCE = 1e-3  # the search ends when no coefficient moves by this much

_UNSETTLED = (
    "The bias correction did not converge, and the coefficients are the closest it came. The "
    "estimate, interval and test of gamma do not depend on it."
)
_BOUNDARY = (
    "The bias correction stopped at the boundary of the stable region: no population that returns "
    "to an equilibrium gives these raw coefficients on average. The estimate, interval and test "
    "of gamma do not depend on it."
)


def estimate(design: VARDesign, settings: FitSettings) -> Estimates:
    """Return the estimates, the raw estimates and the bootstrap's, all in the user's units.

    `settings` holds the arguments of `fit`: the number of replicates `reps`, the `seed`, and
    whether to `bias_correct`. ``design.to_params`` turns `coefs` into a flat vector in those units.
    """
    raw_params = design.to_params(design.raw)
    if not settings.reps:  # nothing is simulated, so the estimates are the raw ones
        no_draws = np.empty((0, raw_params.size))
        return Estimates(params=raw_params, params_raw=raw_params, bootstrap=no_draws)

    simulator = VARSimulator(design, settings.reps, settings.seed)
    coefs = design.raw
    converged = True
    notes = []
    if settings.bias_correct:
        # The result has the point as `params`, and says whether the search `converged`, and whether
        # it ended `at_boundary`, with a root on the unit circle.
        match = _match_raw_estimate(simulator, settings)
        effects, matrix = _effects_and_matrix(design, match.params)
        # The intercept is set to keep the raw equilibrium, or the mean of the data if either the
        # raw or the corrected matrix is not stable.
        coefs = design.assemble(design.equilibrium_for(matrix), effects, matrix)
        converged = match.converged
        if not converged:
            notes.append(_UNSETTLED)
        if match.at_boundary:
            notes.append(_BOUNDARY)

    # Bootstrap: simulate at `coefs` with resampled residuals, and refit. `unbiased_noise` inflates
    # the residuals for their degrees of freedom. `draws` has a row for each replicate.
    process = process_at(design, coefs, unbiased_noise=settings.bias_correct)
    draws = simulator.refit(process, lambda fit: design.to_params(fit.coefs))
    return Estimates(
        params=design.to_params(coefs),
        params_raw=raw_params,
        bootstrap=draws,
        converged=converged,
        notes=tuple(notes),
    )


def _effects_and_matrix(design: VARDesign, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return B' and A from a point of the search."""
    rows = point.reshape(-1, design.n_classes)
    return rows[: -design.n_classes], rows[-design.n_classes :].T


def _match_raw_estimate(simulator: VARSimulator, settings: FitSettings) -> IndirectEstimate:
    """Search for the point whose simulated series give the data's raw estimate on average.

    `indirect_inference` runs the search, and passes each point through `admit` to keep it valid.
    """
    design = simulator.design
    # This measures a change in A by its Wald statistic, so that an explosive matrix is moved where
    # the data notice least.
    metric = sampling_metric(design)
    # Every simulation has this equilibrium: the raw one, or the data's mean if that is unstable.
    equilibrium = design.equilibrium_for(design.matrix(design.raw))

    def admit(point: np.ndarray) -> np.ndarray:
        """Move any explosive root onto the unit circle."""
        effects, matrix = _effects_and_matrix(design, point)
        stable = project_to_stationary(matrix, metric, modulus=1.0)
        return np.vstack([effects, stable.T]).ravel()

    def mean_estimate(point: np.ndarray, pilot: bool) -> np.ndarray:
        """Return the mean raw estimate at `point`. A `pilot` uses only the first few replicates."""
        effects, matrix = _effects_and_matrix(design, point)
        coefs = design.assemble(equilibrium, effects, matrix)  # which finds the intercept
        # Its noise is the raw residuals, inflated for their degrees of freedom and resampled.
        process = process_at(design, coefs, unbiased_noise=True)
        among = slice(PILOT) if pilot else slice(None)
        # Keep each replicate's `coefs` without the intercept's row. A replicate that cannot be
        # fitted is NaN, and is left out of the mean.
        estimates = simulator.refit(process, lambda fit: fit.coefs[:, 1:], among=among)
        estimates = estimates[np.isfinite(estimates).all(axis=(1, 2))]
        if len(estimates) == 0:
            return np.full(len(point), np.nan)
        return estimates.mean(axis=0).ravel()

    observed = design.raw[1:].ravel()  # the raw estimate as a point
    return indirect_inference(observed, mean_estimate, settings, admit=admit, tolerance=_TOLERANCE)
