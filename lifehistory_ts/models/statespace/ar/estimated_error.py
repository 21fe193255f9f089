"""`StateSpaceAR` as the alternative to any model that has no model of the counting itself."""

from __future__ import annotations

import dataclasses

import numpy as np

from lifehistory_ts.census.error import log_error_variance
from lifehistory_ts.models.base.alternatives import Alternative, CountForm, trimmed
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.statespace.ar.model import StateSpaceAR
from lifehistory_ts.models.statespace.covariate_forms import count_form


def with_estimated_error(spec: Specification, *, name_scale: bool = False) -> Alternative:
    """Return a `StateSpaceAR` with as many lags, for the same series or for the classes' total.

    `spec` describes the fitted model. A zero has no logarithm, so counts with any are taken as
    Poisson. With `name_scale`, the label says that this model is on logarithms, unlike the fit.
    """
    census = spec.census
    totals = census.counts.sum(axis=1, keepdims=True)
    label = "census error estimated"
    names = census.names
    if len(names) > 1:
        label += ", in the total"
        names = ("count",)
    if name_scale:
        label += ", on logarithms"
    observation = "poisson" if (totals == 0).any() else "lognormal"
    options = {"maturity": spec.lags, "observation": observation}
    total = trimmed(census, counts=totals, names=names)
    # The alternative is described, not built: by its class's name, and its census and options.
    return Alternative(label, StateSpaceAR.__name__, Past(total, options, None))


def series_count_form(spec: Specification, removals: np.ndarray | None = None) -> CountForm | None:
    """Return that `StateSpaceAR` with the fit's own census error, and covariates on the count.

    `removals` are any animals taken before each year's count. They become a covariate that stays
    with the population.
    """
    model = with_estimated_error(spec)
    census = model.past.census
    options = dict(model.past.options)
    if options["observation"] == "lognormal":
        variance = log_error_variance(Past(spec.census, spec.options, None).by_year("obs_cv"))
        options["obs_variance"] = dict(zip(spec.census.years.tolist(), variance, strict=True))

    keep = []
    if removals is not None:
        name = "harvest"
        while name in census.covariate_names:
            name += "_"
        keep.append(name)
        census = dataclasses.replace(
            census,
            covariates=np.column_stack([census.covariates, removals]),
            covariate_names=(*census.covariate_names, name),
        )
    as_fitted = model._replace(past=Past(census, options, None))
    return count_form(as_fitted, StateSpaceAR.traits.yearly_options, keep)
