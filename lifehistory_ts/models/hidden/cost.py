"""What a model of a hidden process takes, from the fit to the longest forecast."""

from __future__ import annotations

from lifehistory_ts.census.arguments import Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.models.base.forecast import path_count
from lifehistory_ts.models.base.future_covariates import MAX_STEPS


def cost(census: Census, reps: int, *, order: int, starts: int = 1) -> Cost:
    years, linear = len(census.years), 1 + starts + len(census.covariate_names)
    probes = (order + 1) * (order + 4) // 2  # likelihoods behind one step of a search
    chains = min(max(reps, 1000), 10_000)
    searching = reps * (years * (4 + 3 * linear) + 4 * probes * (order + 5) + 16 * (order + 2) ** 2)
    sampling = chains * years * (3 + 2 * linear) + (reps + chains) * (linear + 1) ** 2
    forecast = max(chains * years * (linear + 2), 5 * path_count(reps) * MAX_STEPS)
    floats = 2 * years * reps + max(searching, sampling, forecast)

    likelihoods = probes * (1000 * min(order, 12) + 500 * reps) + 20 * chains * (order + 1)
    # The filter steps through the years in Python, and a long series shortens its batches.
    steps = (1000 + likelihoods * years * linear / 5e6) * 5e-6 * (1 + linear)
    a_year = 1e-9 * (10 + 2.5 * order**2 + linear * (2 * order + linear / 2))
    return Cost(floats, years * (likelihoods * a_year + steps))
