"""Effort and a change of method, for whole counts and for several sites."""

import pandas as pd
from calibration_effort import REPS, STRENGTH, Setting, rightly_row

CASES = [
    (Setting("poisson", size=20), "effort"),
    (Setting("poisson", size=20), "step"),
    (Setting("negative_binomial", size=20), "effort"),
    (Setting("poisson", sites=5, years=20, size=20), "effort"),
    (Setting("lognormal", sites=5, years=20), "step"),
]


def tables(share, jobs):
    rows = []
    for setting, kind in CASES:
        row = {"Counts": setting.observation, "Sites": setting.sites, "Years": setting.years}
        rows.append(row | rightly_row(setting, kind, share, jobs, with_effect=False))
    caption = (
        f"The same false alarms, and coverage at a `mu_D` of {STRENGTH}, for whole counts of about "
        f"20 and for `MultiSiteAR`, with {REPS} replicates a test. The negative binomial has "
        "k = 10. Sites share half their noise. Each has efforts of its own, but all change their "
        "method in the same year."
    )
    yield caption, pd.DataFrame(rows)
