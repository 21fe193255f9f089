"""Coverage of the bands of AgeStructuredVAR's impulse responses."""

from functools import partial

import numpy as np
import pandas as pd
from calibration_var import LESLIE, TWO
from cases_var import DEER, DEER_NOISE, Case, simulate
from harness import over_series, percent

import lifehistory_ts as lh

SERIES, REPS, YEARS = 200, 119, [1, 2, 5, 10, 20]
CASES = [
    Case("Red deer, 5 classes", DEER, DEER_NOISE, 21),
    Case("Red deer, 5 classes", DEER, DEER_NOISE, 50),
    Case("Weakly regulated deer", 0.95 * LESLIE, DEER_NOISE, 30),
    Case("Unregulated deer", LESLIE, DEER_NOISE, 30),
    Case("Two classes", *TWO, 30, "gaps, covariate"),
    Case("Two classes", *TWO, 30, "bias_correct=False"),
]


def covers(number, i):
    case = CASES[number]
    model = lh.AgeStructuredVAR(*simulate(case, np.random.default_rng([100 + number, i])))
    res = model.fit(reps=REPS, bias_correct=case.feature != "bias_correct=False", rng=i)
    found, irf = {}, res.irf(YEARS[-1])
    for impulse in range(len(case.matrix)):
        frame = irf.summary_frame(impulse)
        for year in YEARS:
            truth = np.linalg.matrix_power(case.matrix, year)[:, impulse]
            truth, row = np.append(truth, truth.sum()), frame.loc[year]
            for name, inside in ((row["lower"] <= truth) & (truth <= row["upper"])).items():
                found[year, name == "total", name, impulse] = inside
    return found


def tables(share, jobs):
    count, rows = int(SERIES * share), []
    for number, case in enumerate(CASES):
        rates = over_series(partial(covers, number), count, jobs).mean()
        rates.index = pd.MultiIndex.from_tuples(rates.index)
        means = rates.groupby(level=[0, 1]).mean()
        rows.append(
            {
                "Process": case.label + (f"; {case.feature}" if case.feature else ""),
                "Years": case.years,
                "gamma": f"{abs(case.gamma):.3f}",
                **{
                    f"After {year}": f"{percent(means[year, False])}, {percent(means[year, True])}"
                    for year in YEARS
                },
                "Worst": percent(rates.min()),
            }
        )
    caption = (
        f"`AgeStructuredVAR`: coverage of the 95% bands of `irf`, in percent of {count} simulated "
        f"series a row, fitted with {REPS} replicates. For each number of years after the change, "
        "the first figure is the mean over all pairs of classes, and the second the mean for the "
        "total. Worst is the lowest coverage of any one response in any of those years."
    )
    yield caption, pd.DataFrame(rows)
