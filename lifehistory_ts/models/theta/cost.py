"""What a theta-logistic model takes, from the fit to the longest forecast."""

from __future__ import annotations

from lifehistory_ts.census.arguments import Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.models.base.forecast import path_count
from lifehistory_ts.models.base.future_covariates import MAX_STEPS


def cost(census: Census, reps: int, *, noisy: bool = False) -> Cost:
    years, covariates = len(census.years), len(census.covariate_names)
    held = years * (60 + 10 * covariates) + reps * (150 + 15 * covariates)
    # The most is held when nearly every run survives, and a second set replaces the few others.
    simulating = years * (13 * reps + 800 + covariates**2)
    grid = years * 280 * (covariates + 3) + (5000 + 2 * path_count(reps)) * (covariates + 3) ** 2
    forecast = 5 * path_count(reps) * MAX_STEPS
    seconds = years * (2e-3 + 3e-5 * reps) * (1 + covariates / 4) + 3e-4 * reps
    if noisy:  # the filter holds every year for each path's curve, and for each start's stencil
        simulating += years * (6 * reps + 5 * path_count(reps) + 1500 * (5 + covariates))
        seconds = 8 * seconds + 0.1 * years * (1 + covariates / 4)
    return Cost(held + max(simulating, grid, forecast), seconds)
