"""The estimates of every state-space model: maximum likelihood, REML, and then the bootstrap.

Maximum likelihood overstates regulation, so the reported estimates maximise the restricted
likelihood (REML), which integrates out the mean. The strength of regulation is mu_D, which is 1
less the sum of the autoregressive coefficients.

A model's parameters take three forms here.

- "Points" are the unconstrained parameters through which a search moves, with a column for each.
- "Fits" are the engine's `SeriesParameters` or `SiteParameters`. They hold a latent `Process` and
  the coefficients of its mean, again with a column for each fit.
- "Params" are what the user sees, with a row for each fit.

A design is the census laid out for a likelihood, and a deviance is -2 times a log-likelihood.

A `Process` has the partial autocorrelations `partial`, mu_D as `strength`, and two variances:
`error`, that of the census error, and `signal`, half that of the true yearly change. A likelihood
holds a batch of data sets, and `likelihood.fit(points, datasets)` turns points into fits, given the
number of each point's data set. K is the equilibrium size.

A model has several designs, which differ in the terms of their mean. `designs.reml` is that of
REML. `designs.full` lists those of the full likelihood. The first, `ml`, has only the terms that
the user stated. Any others add a drift, a distant start or trends, and are "charged": their
deviance includes a penalty for those terms.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import Estimates, FitSettings
from lifehistory_ts.latent import search
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.newton import Minima
from lifehistory_ts.latent.process import UNREGULATED, Process
from lifehistory_ts.latent.protocols import Advance, Design, Likelihood
from lifehistory_ts.models.statespace.design import Designs, DesignT

LOCAL_MAXIMUM_DEVIANCE = 4.0  # 2 units of log-likelihood: another maximum this near is reported

_MOST_LOCAL_MAXIMA = 4  # besides the best, and the fit without census error
# Two searches ended at the same maximum if both of these differ by less.
_SAME_PARTIAL = 0.05  # each partial autocorrelation
_SAME_SHARE = 0.1  # the signal's share of signal plus error
_SAME_DEVIANCE = 1e-4  # ends that are this level lie on one ridge
_TINY = 1e-300  # keeps a denominator above 0

_NOT_CONVERGED = (
    "The search for the maximum did not converge, and the estimates are the best it found."
)

# A function that computes further statistics to save. It is given the likelihood of a batch that
# holds the data and then the bootstrap's replicates, and the best point for each of them.
ExtraStatistics = Callable[[Likelihood, np.ndarray], dict[str, Any]]


class NoSignal(NamedTuple):
    """What a model reports when the stated census error explains all the variance."""

    params: np.ndarray  # NaN for whatever cannot be estimated
    params_raw: np.ndarray
    reason: str  # a note for the user


class ModelLayout(Protocol):
    """A model's designs, and the order of its parameters as the user sees them."""

    @property
    def designs(self) -> Designs[Any]:
        """The census, laid out for maximum likelihood (`ml`) and for REML (`reml`)."""

    @property
    def lags(self) -> slice:
        """The positions of the parameters that sum to 1 - mu_D."""

    @property
    def noise(self) -> slice:
        """The positions of the variances of the process noise."""

    def to_params(self, design: Any, fit: Any) -> np.ndarray:
        """Return a row of params for each column of `fit`."""

    def to_raw_params(self, design: Any, fit: Any) -> np.ndarray:
        """Return them without rounding to a unit root, where there is no likelihood."""

    def no_signal(self, best: Any, params_raw: np.ndarray) -> NoSignal | None:
        """Return what to report if nothing can be estimated, given the `best` fit of `ml`."""


class _Maxima(NamedTuple):
    """The global maximum of a likelihood, and the local maxima that are nearly as good."""

    fits: Any  # a column for each maximum, with the global one first
    best_point: np.ndarray  # (unconstrained parameters, 1)
    deviance: float  # at the best point
    converged: bool  # whether the search converged at the best point
    equilibrium_std_err: float  # of the best fit's K, on the scale of the fit

    @property
    def best_fit(self) -> Any:
        return self.fits.take(np.array([0]))


def estimate(
    layout: ModelLayout, settings: FitSettings, extra_statistics: ExtraStatistics | None = None
) -> Estimates:
    """Fit a model and bootstrap it, and return all that its results need to save.

    `settings` gives the number of replicates, the seed, and whether to correct the bias. Without
    that correction the reported fit is the maximum-likelihood one. `Estimates.extra` gets these
    entries, and any from `extra_statistics`:

    - ``modes``: the maxima of the full likelihood, as an array with a column for each;
    - ``raw_design``: the position of their design in `Designs.full`, which is 0 if this is absent;
    - ``best``: the reported fit, as an array of one column;
    - ``equilibrium_std_err``, and from the bootstrap ``equilibrium_misses`` and
      ``equilibrium_pivots``, for the interval of K;
    - ``no_signal`` in place of those three, if nothing can be estimated.
    """
    # The bar has no total. The likelihoods call `advance` each time that they are evaluated.
    with progress_bar("search and bootstrap", None, settings.progress) as advance:
        # 1. Maximise the full likelihood, which gives the raw estimates. A design with further
        # terms is taken only if it does better, in spite of its charge.
        designs = layout.designs.full
        by_design = [_find_maxima(design, reml=False, advance=advance) for design in designs]
        chosen = 0
        for position, candidate in enumerate(by_design):
            if candidate.deviance < by_design[chosen].deviance - _SAME_DEVIANCE:
                chosen = position
        design = designs[chosen]
        maxima = by_design[chosen]
        params_raw = layout.to_raw_params(design, maxima.fits)[0]
        converged = maxima.converged
        extra: dict[str, Any] = {"modes": maxima.fits.to_array(), "raw_design": chosen}

        # 2. Stop if the stated census error leaves nothing to explain.
        # That is judged on the fit of `ml`, whichever design was chosen.
        no_signal = layout.no_signal(by_design[0].best_fit, params_raw)
        if no_signal is not None:
            extra["best"] = extra["modes"][:, :1]  # the first column is the global maximum
            extra["no_signal"] = True
            return Estimates(
                no_signal.params,
                no_signal.params_raw,
                # Nothing is simulated, and the estimates stand in for every replicate.
                bootstrap=np.tile(no_signal.params, (settings.reps, 1)),
                notes=(no_signal.reason,),
                extra=extra,
            )

        # 3. Correct the bias by REML. From here on, `design` and `maxima` are the reported fit's.
        params = params_raw
        if settings.bias_correct:
            design = layout.designs.reml
            maxima = _find_maxima(design, reml=True, advance=advance)
            params = _reported_params(layout, design, maxima.fits)[0]  # the global maximum's row
            converged = converged and maxima.converged
        extra["best"] = maxima.best_fit.to_array()
        extra["equilibrium_std_err"] = maxima.equilibrium_std_err

        # 4. Bootstrap the reported estimator.
        draws = np.empty((0, len(params)))
        if settings.reps:
            refits, statistics = _bootstrap(design, maxima, settings, advance, extra_statistics)
            extra.update(statistics)
            draws = _reported_params(layout, design, refits)

    notes = () if converged else (_NOT_CONVERGED,)
    # The draws are refits by the reported estimator, so no bias is to be taken off them later.
    return Estimates(
        params, params_raw, draws, converged, notes, extra, bootstrap_is_corrected=True
    )


def raw_design(designs: Designs[DesignT], estimates: Estimates) -> DesignT:
    """Return the design of the maximum-likelihood fit among these `estimates`."""
    position: int = estimates.extra.get("raw_design", 0)
    return designs.full[position]


def _reported_params(layout: ModelLayout, design: Design[Any], fits: Any) -> np.ndarray:
    """Return a row of params for each fit, with those at the edge of stationarity put on it.

    A search stays inside the stationary region, so it can only come near a cycle without noise, or
    near a unit root.
    """
    params = layout.to_params(design, fits)
    # A fixed cycle repeats for ever, and has noise only because the search stops short of the edge.
    # So its noise variances are set to 0.
    params[fits.process.is_fixed_cycle, layout.noise] *= 0.0
    # The first lag takes up a negligible strength, so that the lags sum to 1.
    strength = 1 - params[:, layout.lags].sum(axis=1)
    params[:, layout.lags.start] += np.where(strength < UNREGULATED, strength, 0.0)
    return params


def _find_maxima(design: Design[Any], *, reml: bool, advance: Advance) -> _Maxima:
    """Search the full or the restricted likelihood of the census from many starts.

    `advance` moves the progress bar.
    """
    likelihood = likelihood_of(design, reml=reml, advance=advance)
    # For whole counts the search may improve the approximation, so it returns the one it ended on.
    # `ends` holds the point and the deviance at which each of its descents ended.
    likelihood, ends = search.thorough_search(likelihood)
    if not reml:
        # If the best descent was still creeping towards a variance of 0, hold it there and go on.
        ends = search.finished(likelihood, ends)
    # The fit without census error is added even if it is no maximum, since it is the fit that the
    # user would otherwise have made. It is None if this likelihood offers no such fit, as when the
    # error is known. `joined` puts it before the other ends.
    without_error = search.search_without_error(likelihood)
    if without_error is not None:
        ends = without_error.joined(ends)

    datasets = np.zeros(len(ends.values), dtype=int)  # every point belongs to the one data set
    # A search leaves out the mean and any common factor of the variances. This fills those in, to
    # give whole fits as `parameters`, and also gives the standard error of each one's K.
    profiled = likelihood.fit(ends.points, datasets)
    fits = design.snapped(profiled.parameters)  # a negligible variance becomes 0
    kept = _distinct_maxima(ends, fits.process)
    best = kept[0]
    return _Maxima(
        fits=fits.take(kept),
        best_point=ends.points[:, [best]],
        deviance=float(ends.values[best]),
        converged=bool(ends.converged[best]),
        equilibrium_std_err=float(profiled.equilibrium_std_err[best]),
    )


def _distinct_maxima(ends: Minima, process: Process) -> np.ndarray:
    """Return the columns of `ends` that are worth reporting, best first.

    `ends` holds the point and the deviance at which each search ended, and `process` the latent
    process there. The best end is always kept. Another is kept if it converged, is nearly as good,
    and either differs from all that are kept or is the first of them without census error.
    """
    excess = ends.values - ends.values.min()  # deviance above the best
    # Two maxima are told apart by their lags, and by this share of the variation that is real.
    share = process.signal / np.maximum(process.signal + process.error, _TINY)
    # Sort by deviance. Rounding makes near ties exact, and in a tie the less regulated comes first.
    # `lexsort` sorts by its last key, and uses the one before it for ties.
    ranking = np.lexsort((process.strength.round(2), excess.round(5)))

    kept = [ranking[0]]
    for column in ranking[1:]:
        if excess[column] > LOCAL_MAXIMUM_DEVIANCE:  # it is clearly worse than the best
            continue
        if not ends.converged[column]:  # it may be no maximum at all
            continue
        # These arrays compare this end with each of those that are kept.
        partial_gaps = np.abs(process.partial[:, kept] - process.partial[:, [column]]).max(axis=0)
        share_gaps = np.abs(share[kept] - share[column])
        deviance_gaps = np.abs(excess[kept] - excess[column])

        is_repeat = ((partial_gaps < _SAME_PARTIAL) & (share_gaps < _SAME_SHARE)).any()
        # Along a level ridge every start ends somewhere else, and one rival stands for them all.
        # The first rival is kept even if it is level with the best, so that the ridge is reported.
        is_on_known_ridge = len(kept) > 1 and (deviance_gaps < _SAME_DEVIANCE).any()
        is_new = not is_repeat and not is_on_known_ridge
        has_room = len(kept) <= _MOST_LOCAL_MAXIMA  # `kept` also holds the best
        # The caller has set a negligible error to exactly 0.
        is_first_without_error = process.error[column] == 0 and (process.error[kept] != 0).all()
        if is_first_without_error or (is_new and has_room):
            kept.append(column)
    return np.array(kept)


def _bootstrap(
    design: Design[Any],
    maxima: _Maxima,
    settings: FitSettings,
    advance: Advance,
    extra_statistics: ExtraStatistics | None,
) -> tuple[Any, dict[str, Any]]:
    """Run the parametric bootstrap: simulate data sets from the best fit, and refit each.

    Each is refitted by the estimator that is reported, with the best point of `maxima` as a further
    start. Return the refits, with a column for each replicate, and statistics for
    `Estimates.extra`.
    """
    # 1. Simulate. A replicate may be moved to the level of the data, so `truths` holds the fit that
    # each one really follows.
    # `stream` gives this purpose a generator of its own, and `noise` draws the standard normal
    # numbers for all the replicates. `design.data` is the real census, as a batch of one data set.
    normal = design.noise(stream(settings.seed, "bootstrap"), settings.reps)
    copies = maxima.best_fit.take(np.zeros(settings.reps, dtype=int))  # its one column, repeated
    replicates, truths = design.simulate(copies, normal, like=design.data)

    # 2. Refit. The data go first in the batch, so that `extra_statistics` gets the same search for
    # them as for the replicates. No deviance is low `enough` to stop a search early, but passing
    # one lets descents that meet go on as one.
    batch = np.concatenate([design.data, replicates], axis=-1)
    likelihood = likelihood_of(design, batch, reml=settings.bias_correct, advance=advance)
    ends = search.quick_search(likelihood, extra_start=maxima.best_point, enough=-np.inf)
    points = search.onto_boundaries(likelihood, ends)  # a variance is 0 if that fits no worse
    replicate_columns = 1 + np.arange(settings.reps)  # their numbers in the batch, after the data
    profiled = likelihood.fit(points[:, 1:], replicate_columns)
    refits = profiled.parameters

    # 3. Keep what the bootstrap-t interval of K needs. A "miss" is a refit's K less the true one,
    # on the scale of the fit, and a "pivot" is that over its standard error.
    with np.errstate(all="ignore"):  # K has mu_D as a divisor, which may be next to 0
        misses = design.equilibrium(refits) - design.equilibrium(truths)
        pivots = misses / profiled.equilibrium_std_err
    statistics = {"equilibrium_misses": misses, "equilibrium_pivots": pivots}
    if extra_statistics is not None:
        statistics.update(extra_statistics(likelihood, points))
    return design.snapped(refits), statistics  # with any negligible variance set to 0
