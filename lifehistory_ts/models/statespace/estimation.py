"""The estimates of every state-space model: maximum likelihood, REML, then the bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.latent import search
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.newton import Minima
from lifehistory_ts.latent.process import UNREGULATED, Process
from lifehistory_ts.latent.protocols import Advance, Design, Likelihood, ProfiledParameters
from lifehistory_ts.models.statespace.design import Designs

LOCAL_MAXIMUM_DEVIANCE = 4.0  # 2 units of log-likelihood: another maximum this near is reported
_MOST_LOCAL_MAXIMA = 4
_SAME_PARTIAL, _SAME_SHARE = 0.05, 0.1
_UNSETTLED = "The search for the maximum did not converge, and the estimates are the best it found."

# Further statistics of the data (first) and of the replicates, from their best parameters.
Describe = Callable[[Likelihood, np.ndarray], dict[str, Any]]


class ModelLayout(Protocol):
    """A model's designs, and its parameters as the user sees them."""

    @property
    def designs(self) -> Designs[Any]: ...

    @property
    def lags(self) -> slice:
        """The parameters that sum to 1 - mu_D."""

    @property
    def noise(self) -> slice:
        """The variances of the process."""

    def to_params(self, design: Any, fit: Any) -> np.ndarray:
        """One row for each column of `fit`."""

    def undefined(self, best: Any) -> tuple[np.ndarray, np.ndarray, str] | None:
        """The parameters, the raw ones and the reason, if the stated error explains everything."""


def estimate(
    layout: ModelLayout, settings: FitSettings, describe: Describe | None = None
) -> Estimates:
    """`extra` holds the full likelihood's `modes` and the `best` fit, as arrays.

    The bootstrap refits by the reported estimator, and adds the fit's bias so that
    `Estimates.corrected_draws` gives those refits back.
    """
    with progress_bar("search and bootstrap", None, settings.progress) as advance:
        design = layout.designs.ml
        ends, fitted = _maxima(design, reml=False, advance=advance)
        raw = params = layout.to_params(design, fitted.parameters)[0]
        converged, first = bool(ends.converged[0]), np.array([0])
        extra: dict[str, Any] = {"modes": fitted.parameters.to_array()}
        if undefined := layout.undefined(fitted.parameters.take(first)):
            extra |= {"best": extra["modes"][:, :1], "no_signal": True}
            params, raw, reason = undefined
            return Estimates(
                params, raw, np.tile(params, (settings.reps, 1)), True, (reason,), extra
            )
        if settings.bias_correct:
            design = layout.designs.reml
            ends, fitted = _maxima(design, reml=True, advance=advance)
            params = _rounded(layout, design, fitted.parameters)[0]
            converged &= bool(ends.converged[0])
        best, draws = fitted.parameters.take(first), np.empty((0, len(params)))
        extra["best"] = best.to_array()
        extra["equilibrium_std_err"] = float(fitted.equilibrium_std_err[0])
        if settings.reps:
            refits = _bootstrap(
                design, best, ends.points[:, :1], settings, advance, describe, extra
            )
            draws = _rounded(layout, design, refits) + (raw - params)
    return Estimates(params, raw, draws, converged, () if converged else (_UNSETTLED,), extra)


def _rounded(layout: ModelLayout, design: Design[Any], fit: Any) -> np.ndarray:
    """The parameters, with the edge that stands in for a unit root made one."""
    params = layout.to_params(design, fit)
    params[:, layout.noise] *= ~fit.process.is_fixed_cycle[:, None]  # only the edge gave it noise
    strength = 1 - params[:, layout.lags].sum(axis=1)
    params[:, layout.lags.start] += np.where(strength < UNREGULATED, strength, 0.0)
    return params


def _maxima(
    design: Design[Any], *, reml: bool, advance: Advance
) -> tuple[Minima, ProfiledParameters]:
    """The global maximum, and the other local ones that are nearly as good."""
    likelihood, ends = search.thorough_search(likelihood_of(design, reml=reml, advance=advance))
    # Whether or not it is a maximum, this is the fit that the user would otherwise have made.
    if exact := search.search_without_error(likelihood):
        ends = exact.joined(ends)
    fits, std_errs, presence = likelihood.fit(ends.points, np.zeros(len(ends.values), dtype=int))
    fits = design.snapped(fits)
    kept = _distinct(ends, fits.process)
    return ends.take(kept), ProfiledParameters(fits.take(kept), std_errs[kept], presence[:, kept])


def _distinct(ends: Minima, process: Process) -> np.ndarray:
    """The columns of the best fit and the other local maxima; in a tie, the less regulated."""
    excess = ends.values - ends.values.min()
    share = process.signal / np.maximum(process.signal + process.error, 1e-300)
    kept: list[int] = []
    for column in np.lexsort((process.strength.round(2), excess.round(5))):
        if kept and (excess[column] > LOCAL_MAXIMUM_DEVIANCE or not ends.converged[column]):
            continue
        apart = np.abs(process.partial[:, kept] - process.partial[:, [column]]).max(axis=0)
        same = (apart < _SAME_PARTIAL) & (np.abs(share[kept] - share[column]) < _SAME_SHARE)
        # Along a level ridge every start ends somewhere else, and one of them stands for all.
        same |= (np.abs(excess[kept] - excess[column]) < 1e-4) & (len(kept) > 1)
        first_exact = process.error[column] == 0 and process.error[kept].all()
        if first_exact or (not same.any() and len(kept) <= _MOST_LOCAL_MAXIMA):
            kept.append(column)
    return np.array(kept)


def _bootstrap(
    design: Design[Any],
    best: Any,
    unconstrained: np.ndarray,
    settings: FitSettings,
    advance: Advance,
    describe: Describe | None,
    extra: dict[str, Any],
) -> Any:
    """The refits. It also gives `extra` what K's bootstrap-t interval needs.

    The data come first in the batch, so that `describe` treats them as it does the replicates.
    """
    normal = design.noise(stream(settings.seed, "bootstrap"), settings.reps)
    copies = best.take(np.zeros(settings.reps, dtype=int))
    replicates, truth = design.simulate(copies, normal, design.data)
    batch = np.concatenate([design.data, replicates], axis=-1)
    likelihood = likelihood_of(design, batch, reml=settings.bias_correct, advance=advance)
    ends = search.quick_search(likelihood, unconstrained, enough=-np.inf)
    unconstrained = search.onto_boundaries(likelihood, ends)
    refits, std_errs, _ = likelihood.fit(unconstrained[:, 1:], 1 + np.arange(settings.reps))
    with np.errstate(all="ignore"):
        misses = design.equilibrium(refits) - design.equilibrium(truth)
        extra |= {"equilibrium_misses": misses, "equilibrium_pivots": misses / std_errs}
    extra |= describe(likelihood, unconstrained) if describe else {}
    return design.snapped(refits)
