"""What a vector autoregression takes, from the fit to the longest forecast."""

from __future__ import annotations

from lifehistory_ts.census.arguments import Cost
from lifehistory_ts.census.counts import Census
from lifehistory_ts.models.base.forecast import MOST_PATH_VALUES, path_count
from lifehistory_ts.models.base.future_covariates import MAX_STEPS
from lifehistory_ts.models.var.simulator import batch_size


def cost(census: Census, reps: int) -> Cost:
    (years, classes), paths = census.counts.shape, path_count(reps)
    width = 1 + len(census.covariate_names) + classes
    params, batch = width * classes, min(reps, batch_size(years, classes, width))
    held = years * (14 * width + reps / 2) + reps * (60 + 9 * params + 2 * width**2)
    refitting = batch * (years * (6 * classes + width) + 6 * width**2 + 4 * classes**3)
    summary = reps * (7 * params + 2 * width**2) + 6 * params**2
    forecast = 7 * paths * params + 4.5 * min(paths * MAX_STEPS * classes, MOST_PATH_VALUES)
    a_replicate = years * (width * 4e-6 + 4e-5 / max(batch, 1)) + 5e-7 * width * classes**2
    return Cost(held + max(refitting, summary, forecast), reps * a_replicate)
