"""Coverage and size for StageStructuredAR on exact counts, all through the public interface."""

from functools import partial

import numpy as np
import pandas as pd
from harness import over_series, percent
from scipy import signal

import lifehistory_ts as lh

SERIES, REPS, K, SD, AHEAD = 1000, 399, 1000.0, 10.0, 5
CASES = [
    (35, (0.465,), ""),
    (35, (0.926, -0.006), ""),
    (35, (0.601, 0.310, -0.299), ""),
    (35, (0.587, 0.339, -0.259, -0.078, 0.014), ""),
    (35, (0.95, 0, 0, -0.35), ""),
    (25, (0.85, 0, 0, 0.10), ""),
    (25, (1.1, -0.7), ""),
    (35, (-0.5,), ""),
    (45, (0.6, 0.1), "gaps"),
    (35, (0.6, 0.1), "covariate"),
    (35, (0.6, 0.1), "skewed noise"),
    (25, (0.9, 0, 0, 0, 0.1), ""),
    (35, (1,), ""),
    (35, (1,), "drift"),
    (45, (0.7, 0.3), "gaps"),
    (35, (1,), "covariate"),
    (35, (1,), "skewed noise"),
    (35, (1,), "year as covariate"),
    (35, (0.6,), "year as covariate"),
]


def simulate(length, coefs, feature, rng):
    """With scipy's filter rather than the library's generator, so that the truth is independent."""
    burn = 0 if np.isclose(sum(coefs), 1) else 500
    total = burn + length + AHEAD
    noise = rng.exponential(size=total) - 1 if feature == "skewed noise" else rng.normal(size=total)
    exog = None
    if feature == "covariate":
        weather = rng.normal(size=total)
        weather -= weather[burn + len(coefs) : burn + length].mean()  # K holds at this mean
        noise, exog = noise + 0.8 * weather, weather[burn:]
    if feature == "drift":
        noise += 0.3
    if feature == "year as covariate":
        exog = np.arange(length + AHEAD, dtype=float)
    counts = K + SD * signal.lfilter([1], [1, *(-b for b in coefs)], noise)[burn:]
    if feature == "gaps":
        counts[rng.choice(np.arange(1, length - 1), 6, replace=False)] = np.nan
    return counts, exog


def analyse(case, i):
    length, coefs, feature = CASES[case]
    counts, exog = simulate(length, coefs, feature, np.random.default_rng([case, i]))
    past, future = (None, None) if exog is None else (exog[:length], exog[length:])
    model = lh.StageStructuredAR(counts[:length], past, maturity=len(coefs))
    res, truth = model.fit(reps=REPS, rng=i), round(1 - sum(coefs), 10)
    derived = res.derived()
    forecast = res.get_forecast(AHEAD, exog=future).summary_frame().iloc[-1]

    def covers(table, name="mu_D", value=truth):
        return table.loc[name, "lower"] <= value <= table.loc[name, "upper"]

    return {
        "default": covers(derived),
        "paper": covers(res.derived(method="paper")),
        "wald": covers(model.fit(reps=0).derived()),
        "rejects": res.test_density_dependence().pvalue <= 0.05,
        "K": covers(derived, "K", K),
        "forecast": forecast["lower"] <= counts[-1] <= forecast["upper"],
    }


def tables(share, jobs):
    count, rows = int(SERIES * share), []
    for case, (length, coefs, feature) in enumerate(CASES):
        found = over_series(partial(analyse, case), count, jobs)
        regulated = not np.isclose(sum(coefs), 1)
        rows.append(
            {
                "Years": length,
                "True b": ", ".join(f"{b:g}" for b in coefs) + (f"; {feature}" if feature else ""),
                "mu_D": f"{abs(1 - sum(coefs)):.2f}",
                "Default": percent(found["default"]),
                "Paper": percent(found["paper"]),
                "Wald": percent(found["wald"]),
                "Test rejects": percent(found["rejects"]),
                "K": percent(found["K"]) if regulated else "",
                "Forecast": percent(found["forecast"]),
            }
        )
    caption = (
        f"Percent of {count:,} simulated series a row, each fitted with {REPS} replicates. "
        "Default, Paper and Wald (`reps=0`) are the coverage of the 95% intervals for `mu_D`; K "
        f"and Forecast that of the intervals for K and for the count {AHEAD} years ahead. Where "
        "`mu_D` is 0, Test rejects is the size of the 5% test, and elsewhere its power. Gaps are 6 "
        "random years, skewed noise is exponential, and the drift is 0.3 noise SD a year."
    )
    yield caption, pd.DataFrame(rows)
