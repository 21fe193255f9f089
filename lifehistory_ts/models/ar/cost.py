"""What an autoregression takes, from the fit to the longest forecast."""

from __future__ import annotations

from lifehistory_ts.census.arguments import Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.models.ar.simulator import BATCH
from lifehistory_ts.models.base.forecast import path_count
from lifehistory_ts.models.base.future_covariates import MAX_STEPS


def cost(census: Census, reps: int, *, order: int, log: bool, has_error: bool) -> Cost:
    years, fixed = len(census.years), 1 + len(census.covariate_names)
    width, batch, paths = fixed + order, min(reps, BATCH), path_count(reps)
    scales = 1 if log else 2  # a fit on counts is also tested on logarithms
    has_zeros = bool((census.counts == 0).any())
    projector = years * (order + 1) * fixed * (reps > 0)
    simulator = projector + years * reps * (1 + has_error)
    held = years * (60 + 4 * width) + simulator + 12 * reps * (width + 3) + 8 * width**2
    series = years * batch * (4 if has_zeros else 2.5 if has_error else 1.2)
    testing = (scales - 1) * simulator + has_zeros * projector + series
    testing += 3 * batch * (order + 1) * width
    forecast = paths * (8 * width + max(3 * order**2 + 2 * MAX_STEPS, order**2 + 5 * MAX_STEPS))
    floats = held + (1 + 2 * scales) * years * width + max(testing, forecast)

    simulation = years * (2e-6 + 1e-9 * reps * (4 + order * (1 + fixed / 10) / 2))
    simulation += 1e-9 * reps * order**2 * (10 + width / 3)
    # A known error needs a search under each null, and the filter for each path of a forecast.
    search = 25 * width * (order * 1e-5 + years * (1e-7 + 1e-9 * order * (15 + order / 2)))
    filtering = years * paths * 1e-9 * (10 + 3 * order**2)
    nulls = (20 + 7 * width) * (reps > 0)
    return Cost(floats, nulls * (simulation + has_error * search) + has_error * filtering)
