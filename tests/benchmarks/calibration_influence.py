"""Whether the verdict says when it rests on one count, and the strength around a trend."""

from functools import partial

import numpy as np
import pandas as pd
from calibration_heldout import censuses
from harness import data_dir, over_series

import lifehistory_ts as lh
from lifehistory_ts.models.base import robustness
from lifehistory_ts.models.base.assumption_checks import trend_correlation

YEARS, SD, REPS = 30, 0.1, 79
# The strength of regulation, the first size as a share of K, the spoilt count and its factor.
CASES = {
    "First count halved": (0, 1, 0, 0.5),
    "A count divided by 10": (0, 1, 14, 0.1),
    "A count times 10": (0, 1, 14, 10),
    "`mu_D` 0.5": (0.5, 1, 0, 1),
    "Recovery": (0.2, 0.1, 0, 1),
}
MODELS = {
    "`StageStructuredAR`, logs": partial(lh.StageStructuredAR, maturity=1, log=True),
    "`StageStructuredAR`, counts": partial(lh.StageStructuredAR, maturity=1),
    "`AgeStructuredAR`, logs, 2 lags": partial(lh.AgeStructuredAR, lifespan=2, log=True),
    "`ThetaLogistic`": lh.ThetaLogistic,
    "`StateSpaceAR`": lh.StateSpaceAR,
}


def analyse(model, case, i):
    strength, start, year, factor = CASES[case]
    rng, logs = np.random.default_rng([2600, list(CASES).index(case), i]), [np.log(start)]
    for _ in range(YEARS - 1):
        logs.append((1 - strength) * logs[-1] + rng.normal(0, SD))
    counts = 1000 * np.exp(logs)
    counts[year] *= factor
    res = MODELS[model](counts).fit(reps=REPS, bias_correct=False, rng=i)
    found = res.test_density_dependence().pvalue <= 0.05
    qualified = found and robustness.rests_on_one_count(res._alternatives, res._record.settings)
    return {"found": found, "plain": found and not qualified}


def strengths(counts):
    res = lh.StageStructuredAR(counts, maturity=1, log=True).fit(reps=199, rng=0)
    return res._strength(), res._findings([], 0.05).around_trend()[0]


def tables(share, jobs):
    count, rows = round(200 * share), []
    for model in MODELS:
        cells = {case: over_series(partial(analyse, model, case), count, jobs) for case in CASES}
        shares = {case: "{:.1f}; {:.1f}".format(*100 * each.mean()) for case, each in cells.items()}
        rows.append({"Model": model, **shares})
    yield (
        f"Percent of {count} series of {YEARS} years in which regulation is found; and in which it "
        "is found without the verdict saying that it rests on one count. The first three columns "
        f"are random walks with one wrong count. The yearly noise is {SD} on logarithms, and the "
        "recovery starts from a tenth of K with `mu_D` 0.2.",
        pd.DataFrame(rows),
    )
    if data_dir() is not None:
        trending = [c for c in censuses() if trend_correlation(c.index.values, np.log(c.values))]
        fixed, moving = np.median(list(map(strengths, trending)), axis=0)
        yield (
            "The median `mu_D` of `StageStructuredAR` on logarithms, in the real series without "
            "gaps whose summary has the note on a trend.",
            pd.DataFrame(
                {
                    "Series": [len(trending)],
                    "Fixed equilibrium": f"{fixed:.2f}",
                    "Moving": f"{moving:.2f}",
                }
            ),
        )
