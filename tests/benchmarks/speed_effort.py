"""The time of a summary with `exposure` and `obs_exog`, beside the same one without them."""

from functools import partial

import numpy as np
import pandas as pd
from calibration_effort import STRENGTH, Setting, counting, counts_of, log_sizes, make_model
from harness import best_time

SETTINGS = [
    Setting(),
    Setting("poisson", size=20),
    Setting(sites=5, years=20),
    Setting("poisson", sites=5, years=20, size=20),
]
DATA_SETS = 3


def summarise(setting, counts, options):
    return make_model(setting, counts, options).fit(rng=0, progress=False).summary()


def tables(share, jobs):
    rows = []
    for setting in SETTINGS:
        seconds = np.zeros(2)
        for number in range(DATA_SETS):
            rng = np.random.default_rng([34, number])
            logs = log_sizes(setting, STRENGTH, 1, rng)[..., 0]
            by_effort, exposure = counting("effort", setting, rng)
            by_date, obs_exog = counting("date", setting, rng)
            plain = counts_of(setting, logs, rng)
            varied = counts_of(setting, logs + by_effort + by_date, rng)
            seconds[0] += best_time(partial(summarise, setting, plain, {}), 1)
            seconds[1] += best_time(partial(summarise, setting, varied, exposure | obs_exog), 1)
        without, with_both = seconds / DATA_SETS
        rows.append(
            {
                "Counts": setting.observation,
                "Sites": setting.sites,
                "Years": setting.years,
                "Without": f"{without:.2f}",
                "With both": f"{with_both:.2f}",
                "Ratio": f"{with_both / without:.2f}",
            }
        )
    caption = (
        f"Processor seconds for a default fit and its summary, as the mean of {DATA_SETS} "
        "simulated populations. Each is counted once with a constant effort and fitted without "
        "the options, and once with an effort and a date that vary by site and year."
    )
    yield caption, pd.DataFrame(rows)
