"""Coverage, size and bias for AgeStructuredVAR."""

from functools import partial

import numpy as np
import pandas as pd
from cases_var import DEER, DEER_NOISE, LEVEL, PRINTED, Case, modulus, simulate
from harness import over_series, percent
from scipy import linalg

import lifehistory_ts as lh

SERIES, WHOLE_SERIES, REPS, AHEAD = 600, 100, 199, 5
THREE = np.array([[0, 0.1, 0.15], [0.8, 0, -0.03], [0, 0.85, 0.7]]), np.diag([20.0, 5, 20])
TWO = np.array([[-0.1, -0.1], [0.7, 0.8]]), np.diag([20.0, 20])
LESLIE = PRINTED["projection"].to_numpy() / modulus(PRINTED["projection"])
FREE_THREE = THREE[0] / modulus(THREE[0]), THREE[1]
FOUR = np.array([[0, 0, 0.2, -0.1], [0.6, 0, 0, -0.05], [0, 0.7, 0, 0], [0, 0, 0.8, 0.7]])

MAIN_CASES = [
    Case("Red deer, 5 classes", DEER, DEER_NOISE, 21),
    Case("Red deer, 5 classes", DEER, DEER_NOISE, 50),
    Case("Three classes", *THREE, 30),
    Case("Two classes", *TWO, 30),
    Case("Unregulated deer, 5 classes", LESLIE, DEER_NOISE, 21),
]
CASES = [
    *MAIN_CASES,
    Case("Unregulated, 3 classes", *FREE_THREE, 30),
    Case("Unregulated, 3 classes", *FREE_THREE, 30, "year as covariate"),
    Case("Four classes", FOUR, np.diag([30.0, 8, 5, 20]), 40),
    Case("Two classes, cycling", np.array([[0.2, -0.7], [0.7, 0.7]]), TWO[1], 25),
    Case("Two classes, negative root", np.array([[-0.8, 0.1], [0.6, 0.3]]), TWO[1], 25),
    Case("Three classes", *THREE, 40, "gaps, covariate"),
    Case("Three classes", *THREE, 30, "skewed"),
    Case("Three classes", *THREE, 30, "starts low"),
]


def census(number, i):
    case = CASES[number]
    counts, exog = simulate(case, np.random.default_rng([number, i]), AHEAD)
    model = lh.AgeStructuredVAR(counts[: case.years], None if exog is None else exog[: case.years])
    return case, model, counts[-1]


def at_the_truth(number, i):
    """An inverted interval covers when the test of the true value does not reject: one pass."""
    case, model, _ = census(number, i)
    res = model.fit(reps=REPS, bias_correct=False, rng=i)
    test = res._uncertainty.test("gamma")
    rejects = test.pvalue(case.gamma) <= 0.05
    too_high = rejects and test.pvalue_above(case.gamma) < 0.5
    too_low = rejects and not too_high and case.gamma > 0  # no interval ends below 0
    lower, upper = np.clip(np.sort(1 - np.abs(res._fit.bootstrap.paper_roots[:, 0]))[[4, -5]], 0, 1)
    return {
        "too high": too_high,
        "too low": too_low,
        "covers": not (too_high or too_low),
        "paper": lower <= case.gamma <= upper,
        "finds": res.test_density_dependence().pvalue <= 0.05,
    }


def whole_analysis(number, i):
    """The same series through the public interface."""
    case, model, future = census(number, i)
    res = model.fit(reps=REPS, rng=i)
    derived, entries = res.derived(), res.conf_int().filter(like="L1.", axis=0)
    forecast = res.get_forecast(AHEAD).summary_frame().iloc[-1]
    truth = {"gamma": case.gamma, "K": LEVEL * len(case.matrix)}
    if case.gamma:
        variance = linalg.solve_discrete_lyapunov(case.matrix, case.noise).sum()
        noise = case.gamma * (2 - case.gamma) * variance / truth["K"] ** 2
        truth |= {"sd_N": np.sqrt(variance), "total_stochasticity": noise}
    rows = derived.loc[list(truth)]
    covers = (rows["lower"] <= list(truth.values())) & (list(truth.values()) <= rows["upper"])
    coefs = case.matrix.T.ravel()
    return {
        **covers.astype(float).where(rows["lower"].notna()),
        "entries": np.mean((entries[0] <= coefs) & (coefs <= entries[1])),
        "forecast": forecast["lower", "total"] <= future.sum() <= forecast["upper", "total"],
        **derived.loc["gamma", ["estimate", "raw", "lower", "upper"]],
    }


def label(case):
    return {
        "Process": case.label + (f"; {case.feature}" if case.feature else ""),
        "Years": case.years,
        "gamma": f"{abs(case.gamma):.3f}",
    }


def tables(share, jobs):
    count, few, rows, quick = int(SERIES * share), int(WHOLE_SERIES * share), [], []
    for number, case in enumerate(CASES):
        size = count if number < len(MAIN_CASES) else count // 2
        found = over_series(partial(at_the_truth, number), size, jobs)
        quick.append(found["covers"][:few])
        columns = {"Default": "covers", "Too high": "too high", "Too low": "too low"}
        columns |= {"Paper": "paper", "Test rejects": "finds"}
        rows.append(label(case) | {head: percent(found[key]) for head, key in columns.items()})
    caption = (
        f"`AgeStructuredVAR`: percent of {count:,} simulated series in each of the first "
        f"{len(MAIN_CASES)} rows and {count // 2:,} in the others, fitted with {REPS} replicates. "
        "Default and Paper are the coverage of the 95% intervals for gamma; Too high and Too low "
        "are where the default interval lay when it missed. Default is the share of series whose "
        "test accepts the true value. Where gamma is 0 no interval can be too low, so exact tests "
        "would give 97.5, and Test rejects is the size of the 5% test; elsewhere it is the power."
    )
    yield caption, pd.DataFrame(rows)

    estimates, others = [], []
    for number, case in enumerate(MAIN_CASES):
        found = over_series(partial(whole_analysis, number), few, jobs)
        row = label(case)
        for head, key in {"Estimate": "estimate", "Raw": "raw"}.items():
            error = np.sqrt(np.mean((found[key] - case.gamma) ** 2))
            row[head] = f"{found[key].median():.3f} ({error:.3f})"
        row["Median interval"] = f"{found['lower'].median():.2f} to {found['upper'].median():.2f}"
        agrees = found["gamma"] == quick[number]
        estimates.append(row | {"Covers": percent(found["gamma"]), "Agrees": percent(agrees)})
        keys = ["K", "sd_N", "total_stochasticity"] if case.gamma else []
        defined = {f"`{key}`": percent(found[key].dropna()) for key in keys}
        rest = {"Entries": percent(found["entries"]), "Forecast": percent(found["forecast"])}
        others.append(label(case) | defined | rest)
    caption = (
        f"The first {few} of those series through `derived`: the median of gamma's estimates, with "
        "the root mean square error in brackets, and the medians of the default interval's ends. "
        "Covers is that interval's coverage, and Agrees the percent of series for which it gives "
        "the same answer as the test of the true value."
    )
    yield caption, pd.DataFrame(estimates)
    caption = (
        f"Coverage of the other default 95% intervals in the same {few} series, in percent. `sd_N` "
        "and `total_stochasticity` count only the fits that define them. Entries is the mean over "
        f"the stability matrix, and Forecast is for the total {AHEAD} years ahead."
    )
    yield caption, pd.DataFrame(others).fillna("")
