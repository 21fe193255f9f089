"""The check of whether a model's covariates act on the count, and not on the population.

With x the true log size, y the log count and z a covariate, the two forms are

    on the population:  x(t) = c + b x(t-1) + beta z(t) + noise,
    on the count:       y(t) = x(t) + delta z(t).

Given effort or a method in the first form, a fit can erase its effect from the next year only by
setting b near 0, which reads as strong regulation. The two forms have equally many parameters, so
their likelihoods compare directly. A deviance is -2 times a log-likelihood.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Collection, Sequence

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.regressors import first_dependent_column
from lifehistory_ts.census.sites import covariate_columns
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.search import quick_search
from lifehistory_ts.latent.series.design import SeriesDesign
from lifehistory_ts.latent.sites.likelihood import SitesLikelihood
from lifehistory_ts.models.base.alternatives import (
    CLEARLY_BETTER,
    ON_THE_COUNT,
    Alternative,
    CountForm,
    trimmed,
)
from lifehistory_ts.models.base.family import Past, YearlyOption


def count_form(
    as_fitted: Alternative, yearly_options: Sequence[YearlyOption], keep: Collection[str] = ()
) -> CountForm | None:
    """Return a state-space model with its covariates moved to `obs_exog`, and how well that fits.

    `as_fitted` has them all in `exog`, and `yearly_options` are those of its class. The covariates
    named in `keep` stay there. So does a straight line in time, for which both forms are the same
    model. The result is None if that leaves none to move.

    All are moved together, unless one of them alone fits clearly better than both that and
    `as_fitted`. Effort may well stand beside a covariate that does act on the population.

    An `Alternative` is a model that is still to be built, from the census and options in its
    `past`. The result holds the new one, the names of the moved covariates, and its `advantage`:
    by how much the move lowers the deviance, or NaN if either form cannot be fitted.
    """
    census = as_fitted.past.census
    # This maps each covariate to its column of `census.covariates` at each site.
    columns = covariate_columns(census.covariate_names, census.names)
    names = [
        name
        for name, positions in columns.items()
        if name not in keep and not _is_line(census, positions)
    ]
    if not names:
        return None

    # Both forms are given the same counts: those that have all these covariates.
    # Each item of the list is (years, sites), as the counts are.
    is_unknown = np.any([np.isnan(census.covariates[:, columns[name]]) for name in names], axis=0)
    counts = np.where(is_unknown, np.nan, census.counts)
    on_population = _with_counts(as_fitted, counts, yearly_options)
    deviance = _deviance(on_population)

    def form(moved: list[str]) -> CountForm:
        alternative = _moved(on_population, moved)
        return CountForm(alternative, tuple(moved), advantage=deviance - _deviance(alternative))

    together = form(names)
    if len(names) == 1:
        return together
    singles = [form([name]) for name in names]
    # The advantage of `as_fitted` is 0. `fmax` also gives 0 if that of `together` is NaN, and a
    # single form with NaN is never better. `CLEARLY_BETTER` is a margin of deviance.
    needed = np.fmax(together.advantage, 0) + CLEARLY_BETTER
    better = [single for single in singles if single.advantage > needed]
    return max(better, key=lambda single: single.advantage, default=together)


def _is_line(census: Census, positions: list[int]) -> bool:
    """Return whether the covariate in these columns is one straight line in time at every site."""
    values = census.covariates[:, positions]
    is_known = ~np.isnan(values).any(axis=1)
    if not is_known.any() or np.ptp(values[is_known], axis=1).any():
        return False
    beside_time = np.column_stack([census.years, values[:, 0]])[is_known]
    return first_dependent_column(beside_time) is not None


def _with_counts(
    model: Alternative, counts: np.ndarray, yearly_options: Sequence[YearlyOption]
) -> Alternative:
    """Return the model for `counts`, which are its own with perhaps some left out."""
    census = model.past.census
    part = trimmed(census, counts=counts)
    options = dict(model.past.options)
    for option in yearly_options:
        if option.name in options:
            options[option.name] = option.restricted(options[option.name], census, part)
    return model._replace(past=Past(part, options, None))


def _moved(model: Alternative, names: list[str]) -> Alternative:
    """Return the model with the named covariates taken from its `exog` into its `obs_exog`."""
    census = model.past.census
    columns = covariate_columns(census.covariate_names, census.names)
    # `columns` has each covariate's column at each site, as in {"nao": [0, 0], "rain": [1, 2]}.
    # `obs_exog` holds a table by name: (years, sites), or (years, 1) if all sites share it.
    obs_exog = dict(model.past.options.get("obs_exog", {}))
    for name in names:
        positions = columns[name]
        is_shared = len(set(positions)) == 1
        key = name
        while key in obs_exog:  # the user's own `obs_exog` may have this name already
            key += "_"
        obs_exog[key] = census.covariates[:, positions[:1] if is_shared else positions]

    taken = {position for name in names for position in columns[name]}
    kept = [position for position in range(len(census.covariate_names)) if position not in taken]
    rest = dataclasses.replace(
        census,
        covariates=census.covariates[:, kept],
        covariate_names=tuple(census.covariate_names[position] for position in kept),
    )
    options = {**model.past.options, "obs_exog": obs_exog}
    # `ON_THE_COUNT` labels the model in the table of alternatives. The None is for no formula: the
    # census holds the remaining covariates as ready columns.
    return Alternative(ON_THE_COUNT, model.class_name, Past(rest, options, None))


def _deviance(alternative: Alternative) -> float:
    """Return the least deviance of the model's counts, or NaN if it cannot be fitted to them.

    The likelihood is the restricted one, which allows for a drift. But the effects on the count are
    maximised over, as those on the population are, so that both forms integrate out the same terms.
    """
    try:
        # The model is ours, and nobody else sees it, so its layout may be read.
        layout = alternative.model()._layout  # noqa: SLF001
    except ValueError:
        return math.nan
    design = layout.designs.reml.with_obs_term(Term.MAXIMISED)
    likelihood = likelihood_of(design)
    best = quick_search(likelihood)
    deviance = float(best.values[0])
    if isinstance(design, SeriesDesign):  # whose standard units depend on the form
        return deviance + 2 * likelihood.size * math.log(design.unit)
    # Whole counts are linearised, in another way under each form.
    assert isinstance(likelihood, SitesLikelihood)
    return float(likelihood.deviance_of_counts(best.points)[0])
