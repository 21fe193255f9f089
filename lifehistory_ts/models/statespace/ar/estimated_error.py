"""`StateSpaceAR` as the alternative to any model that cannot estimate census error itself."""

from __future__ import annotations

from lifehistory_ts.models.base.alternatives import Alternative, trimmed
from lifehistory_ts.models.base.family import Past
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.statespace.ar.model import StateSpaceAR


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
