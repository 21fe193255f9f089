"""What a fit of many sites or of Poisson counts takes, from the fit to the longest forecast."""

from __future__ import annotations

from lifehistory_ts.census.arguments import MAX_SIMULATED_VALUES, Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.sites import covariate_columns

_HISTORIES, _SIMULATIONS = 1000, 12


def cost(census: Census, reps: int, *, order: int, poisson: bool) -> Cost:
    (years, sites), cells = census.counts.shape, census.counts.size
    linear = 2 + len(covariate_columns(census.covariate_names, census.names))
    simulating = reps * cells * (24 + 2 * linear)
    drawing = _HISTORIES * cells * (5 + 2 * linear) + 2 * MAX_SIMULATED_VALUES
    angles = order + 1 + poisson + (sites > 1)
    likelihoods = 3 * (angles + 1) * (angles + 2) * (_SIMULATIONS * reps + 500 + 500 * poisson)
    a_cell = 1e-9 * order * (40 * linear + 2 * years * (sites > 1))
    return Cost(max(simulating, drawing), likelihoods * (cells * a_cell + 1e-8 * years**2))
