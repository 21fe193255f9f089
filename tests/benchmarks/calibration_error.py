"""Coverage, size and power for StageStructuredAR when the counts have a known error."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from harness import over_series, percent

import lifehistory_ts as lh

SERIES, REPS, PROCESS_SD, STRENGTH = 500, 199, 0.1, 0.3
SHAPES = {1: np.array([1.0]), 3: np.array([0.7, 0, 0.3])}  # the coefficients without regulation
CASES = [
    *itertools.product([True], [30, 60], [1, 3], [0.5, 1, 2]),
    *itertools.product([False], [30], [1, 3], [1]),
]


def analyse(case, strength, i):
    log, length, maturity, ratio = CASES[case]
    coefs = SHAPES[maturity] - strength * np.eye(maturity)[-1]
    sd = PROCESS_SD if log else PROCESS_SD / 3  # a random walk of counts must stay above 0
    cv = np.sqrt(np.expm1((ratio * sd) ** 2))
    process = lh.ARGenerator(coefs, mean=1.0, sigma2=sd**2, log=log)
    rng = np.random.default_rng([case, round(100 * strength), i])
    counts = process.simulate(length, obs_cv=cv, rng=rng)
    found = {}
    for label, obs_cv in (("known", cv), ("ignored", None)):
        model = lh.StageStructuredAR(counts, maturity=maturity, log=log, obs_cv=obs_cv)
        # Neither the interval nor the test depends on the bias correction.
        res = model.fit(reps=REPS, bias_correct=False, rng=i)
        found[f"{label} rejects"] = res.test_density_dependence().pvalue <= 0.05
        found[f"{label} covers"] = covers(res, strength)
        if label == "known":
            found["cannot tell"] = np.isnan(res.test_density_dependence().pvalue)
            if i % 20 == 0:
                lower, upper = res.derived().loc["mu_D", ["lower", "upper"]]
                found["agrees"] = (lower <= strength <= upper) == found["known covers"]
    return found


def covers(res, truth):
    """An inverted interval covers exactly when the test of the true value does not reject."""
    test = res._uncertainty.test("mu_D")
    if test is None:  # the data cannot tell, and the interval is the whole range
        return True
    return test.pvalue_above(0.0) > 0.025 if truth == 0 else test.pvalue(truth) > 0.05


def tables(share, jobs):
    count, rows, checks = int(SERIES * share), [], []
    for case, (log, length, maturity, ratio) in enumerate(CASES):
        null = over_series(partial(analyse, case, 0.0), count, jobs)
        regulated = over_series(partial(analyse, case, STRENGTH), count, jobs)
        checks += [*null["agrees"].dropna(), *regulated["agrees"].dropna()]

        def both(found, what):
            return f"{percent(found[f'known {what}'])} ({percent(found[f'ignored {what}'])})"

        rows.append(
            {
                "Scale": "log" if log else "count",
                "Years": length,
                "Maturity": maturity,
                "Error / process SD": ratio,
                "Size": both(null, "rejects"),
                "Coverage at 0": both(null, "covers"),
                f"Coverage at {STRENGTH}": both(regulated, "covers"),
                f"Power at {STRENGTH}": both(regulated, "rejects"),
                f"Cannot tell at {STRENGTH}": percent(regulated["cannot tell"]),
            }
        )
    caption = (
        f"Percent of {count:,} simulated series a cell with the true `obs_cv`, and in brackets "
        f"with the error ignored; {REPS} replicates a fit. Size and power are those of the 5% "
        "test, and coverage that of the 95% interval, at a true `mu_D` of 0 or "
        f"{STRENGTH}. A fit that cannot tell has the whole range as its interval, and does not "
        "reject. Coverage is read from the test at the true value; `derived()` agreed in "
        f"{sum(checks):,} of the {len(checks):,} series checked."
    )
    yield caption, pd.DataFrame(rows)
