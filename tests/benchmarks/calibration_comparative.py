"""`ComparativeAR` on simulated databases with a known truth."""

import zlib
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from comparative_runs import REPS, false_alarms, fitted, keep_all_matrices, kept
from harness import over_series

import lifehistory_ts as lh
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.models.comparative import regulation, search
from tests.reference.databases import SLOPE, Truth, database

DATABASES = 100
USUAL = "100 to 200"
# Each case has its truth, and the numbers of series that it is run with.
REGULATED = {
    "`mu_D` 0.5": (Truth(0.5), [USUAL, 25]),
    "`mu_D` 0.2": (Truth(0.2), [USUAL, 25]),
    "`mu_D` 0.2, recovering": (Truth(0.2, recovering=True), [USUAL, 25]),
    "Half 0.5, half bent walks": (Truth(0.5, walks=0.5, kind="bent"), [USUAL, 25]),
    "Half 0.5, half smoothed walks": (Truth(0.5, walks=0.5, kind="smoothed"), [USUAL]),
    "`mu_D` 0.4, cycles": (Truth(0.4, momentum=0.7), [USUAL, 25]),
}
WALKS = {
    "Plain": (Truth(), [USUAL, 25]),
    "Plain, in groups of 5": (Truth(group_size=5), [USUAL]),
    "Bent": (Truth(kind="bent"), [USUAL, 25]),
    "Autocorrelated": (Truth(kind="autocorrelated"), [USUAL, 25]),
    "Smoothed": (Truth(kind="smoothed"), [USUAL, 25]),
}
MARKED = {
    "Bent, marked": (Truth(kind="bent", marked=True), [USUAL, 25]),
    "Autocorrelated, marked": (Truth(kind="autocorrelated", marked=True), [USUAL]),
    "Smoothed, marked": (Truth(kind="smoothed", marked=True), [USUAL]),
}
SLOPES = {
    "Independent": (Truth(0.25, 0.6, SLOPE), [USUAL, 25]),
    "In groups of 5": (Truth(0.25, 0.6, SLOPE, group_size=5), [USUAL]),
    "Known life histories": (Truth(0.6, 0.3, SLOPE, life=True), [USUAL]),
    "Known `obs_cv`": (Truth(0.25, 0.6, SLOPE), [USUAL]),
}


def simulated(name, truth, size, number):
    """Return the model of one simulated database, its table of true values, and its key."""
    keep_all_matrices()
    case = zlib.crc32(f"{name} {size}".encode())
    rng = np.random.default_rng([case, number])
    counts, known = database(rng.integers(100, 201) if size == USUAL else size, rng, truth)
    options = {}
    if truth.slope or truth.marked:
        options["exog"] = known[["trait"]]
    if truth.group_size > 1:
        options["groups"] = known["group"]
    if truth.life:
        options |= {"maturity": known["maturity"], "adult_survival": known["survival"]}
    if "obs_cv" in name:
        options["obs_cv"] = known["obs_cv"]
    return lh.ComparativeAR(counts, **options), known, f"{case} {number}"


def of_walks(model, number):
    """Return the uncorrected mean, and whether the test finds regulation. Neither needs a refit."""
    base = model._database
    tables = base.tables().relative
    mean = np.exp(base.mixture.coefs(search.local_maxima(base.mixture, tables)[0].params)[0])
    # A deviance below the least mean of the null is never significant, so it needs no simulation.
    models = regulation._TwoModels(base.limits, wandering_equilibrium=False)
    null_fit = search.local_maxima(models.null, tables, search.REPLICATE_TOLERANCE)[0]
    if 2 * models.gains(tables, null_fit).sum() < regulation.LEAST_NULL_MEAN:
        return {"mean": mean, "found": False}
    test = regulation.run_test(base, FitSettings(REPS, True, number, False))
    return {"mean": mean, "found": test.pvalue <= 0.05}


def coverage(res, known, truth):
    """Return the estimates, and whether their intervals cover."""
    mean, _, error = (row for _, row in res.derived().iterrows())
    each = res.populations()
    outcome = {
        "true": known["expected"].mean(),
        "mean": mean["estimate"],
        "std err": mean["std_err"],
        "mean covered": mean["lower"] <= known["expected"].mean() <= mean["upper"],
        "error covered": error["lower"] <= known["share"].mean() <= error["upper"],
        "share": res._fit.regulated_share(0.05).estimate,
        "each covered": known["strength"].between(each["lower"], each["upper"]).mean(),
    }
    if truth.slope:
        lower, upper = res.conf_int().loc["trait"]
        outcome["slope"] = res.params["trait"]
        outcome["slope covered"] = lower <= truth.slope <= upper
    return outcome


def measure_afresh(name, truth, size, number):
    model, known, key = simulated(name, truth, size, number)
    if not (truth.mean or truth.marked):
        return of_walks(model, number)
    res = fitted(key, model, test=False, reps=REPS, rng=number)
    if truth.marked:
        return false_alarms(res, "trait")
    # The test of regulation can only widen an interval, so it is run only if one would miss.
    as_if_rejected = replace(res._fit.record, known={"regulation": np.array([0, 1, 0, REPS])})
    outcome = coverage(model._results(as_if_rejected), known, truth)
    if outcome["mean covered"] and outcome.get("slope covered", True):
        return outcome
    return coverage(res, known, truth)


def measure(name, truth, size, number):
    return kept(
        f"outcome {name} {size} {number}", partial(measure_afresh, name, truth, size, number)
    )


def runs(cases, share, jobs):
    """Yield the name, the number of series and the outcomes of each row."""
    count = max(round(DATABASES * share), 2)
    for name, (truth, sizes) in cases.items():
        for size in sizes:
            yield name, size, over_series(partial(measure, name, truth, size), count, jobs)


def percents(outcomes, *columns):
    return [f"{100 * outcomes[name].mean():.0f}" if name in outcomes else "" for name in columns]


def median_and_truth(outcomes):
    return f"{outcomes['mean'].median():.3f} ({outcomes['true'].mean():.3f})"


def tables(share, jobs):
    rows = [
        (
            name,
            size,
            median_and_truth(outcomes),
            f"{outcomes['std err'].median():.3f}",
            *percents(outcomes, "mean covered", "error covered", "each covered"),
            f"{100 * outcomes['share'].median():.0f}",
        )
        for name, size, outcomes in runs(REGULATED, share, jobs)
    ]
    caption = (
        f"Regulated populations. Each row has {DATABASES} databases, fitted with `reps={REPS}`. "
        "The standard error is the median for the mean. The next three columns are the coverage of "
        "the 95% intervals of the mean, of `error_share` and of each population, in percent. The "
        "last is the median share that seems regulated."
    )
    header = ["Truth", "Series", "Median mean (true)", "Standard error", "Mean", "Error", "Each"]
    yield caption, pd.DataFrame(rows, columns=[*header, "Share"])

    rows = [
        (
            name,
            size,
            f"{outcomes['mean'].median():.3f}",
            *percents(outcomes, "found"),
        )
        for name, size, outcomes in runs(WALKS, share, jobs)
    ]
    caption = (
        f"False alarms of the 5% test of regulation, in percent of {DATABASES} databases of random "
        "walks."
    )
    yield (
        caption,
        pd.DataFrame(rows, columns=["Walks", "Series", "Median raw mean", "False alarms"]),
    )

    rows = [
        (name, size, *percents(outcomes, "found", "wald"))
        for name, size, outcomes in runs(MARKED, share, jobs)
    ]
    caption = (
        f"False alarms at the 5% level, in percent of {DATABASES} databases, for a trait that is 1 "
        "for the half of the walks that are of this kind, and 0 for the plain ones."
    )
    header = ["Walks", "Series", "`pvalues`", "`t_test`"]
    yield caption, pd.DataFrame(rows, columns=header)

    rows = [
        (
            name,
            size,
            median_and_truth(outcomes),
            f"{outcomes['slope'].median():.2f}",
            *percents(outcomes, "slope covered", "mean covered", "each covered"),
        )
        for name, size, outcomes in runs(SLOPES, share, jobs)
    ]
    caption = (
        f"A trait with a true slope of {SLOPE}, and lognormal strengths, in {DATABASES} databases "
        "a row. The last three columns are the coverage of the slope, of the mean and of each "
        "population, in percent."
    )
    header = ["Case", "Series", "Median mean (true)", "Median slope", "Slope", "Mean", "Each"]
    yield caption, pd.DataFrame(rows, columns=header)
