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
    """Return the estimates, the raw estimates and the bootstrap's, all in the user's units."""
    raw_params = design.to_params(design.raw)
    if not settings.reps:
        return Estimates(raw_params, raw_params, np.empty((0, raw_params.size)))

    simulator = VARSimulator(design, settings.reps, settings.seed)
    coefs = design.raw
    converged = True
    notes = []
    if settings.bias_correct:
        match = _match_raw_estimate(simulator, settings)
        effects, matrix = _effects_and_matrix(design, match.params)
        coefs = design.assemble(design.equilibrium_for(matrix), effects, matrix)
        converged = match.converged
        if not converged:
            notes.append(_UNSETTLED)
        if match.at_boundary:
            notes.append(_BOUNDARY)

    process = process_at(design, coefs, unbiased_noise=settings.bias_correct)
    draws = simulator.refit(process, lambda fit: design.to_params(fit.coefs))
    return Estimates(design.to_params(coefs), raw_params, draws, converged, tuple(notes))


def _effects_and_matrix(design: VARDesign, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return B' and A from a point of the search."""
    rows = point.reshape(-1, design.n_classes)
    return rows[: -design.n_classes], rows[-design.n_classes :].T


def _match_raw_estimate(simulator: VARSimulator, settings: FitSettings) -> IndirectEstimate:
    """Search for the point whose simulated series give the data's raw estimate on average.

    `indirect_inference` runs the search, and passes each point through `admit` to keep it valid.
    `metric` measures a change in A by its Wald statistic, so that an explosive matrix moves where
    the data notice least. Every simulation has the same equilibrium, from which `assemble` finds
    the intercept. Replicates that cannot be fitted are left out of the mean.
    """
    design = simulator.design
    metric = sampling_metric(design)
    equilibrium = design.equilibrium_for(design.matrix(design.raw))

    def admit(point: np.ndarray) -> np.ndarray:
        """Move any explosive root onto the unit circle."""
        effects, matrix = _effects_and_matrix(design, point)
        stable = project_to_stationary(matrix, metric, modulus=1.0)
        return np.vstack([effects, stable.T]).ravel()

    def mean_estimate(point: np.ndarray, pilot: bool) -> np.ndarray:
        """Return the mean raw estimate at `point`. A `pilot` uses only the first few replicates."""
        effects, matrix = _effects_and_matrix(design, point)
        coefs = design.assemble(equilibrium, effects, matrix)
        process = process_at(design, coefs, unbiased_noise=True)
        among = slice(PILOT) if pilot else slice(None)
        estimates = simulator.refit(process, lambda fit: fit.coefs[:, 1:], among=among)
        estimates = estimates[np.isfinite(estimates).all(axis=(1, 2))]
        if len(estimates) == 0:
            return np.full(len(point), np.nan)
        return estimates.mean(axis=0).ravel()

    observed = design.raw[1:].ravel()
    return indirect_inference(observed, mean_estimate, settings, admit=admit, tolerance=_TOLERANCE)
