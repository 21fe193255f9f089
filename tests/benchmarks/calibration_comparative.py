"""`ComparativeAR` on simulated databases with a known truth."""

import zlib
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from comparative_runs import REPS, false_alarms, fitted, keep_all_matrices, kept
from harness import over_series

import lifehistory_ts as lh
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


def results(name, truth, size, number):
    """Return the fit of one simulated database, and its table of true values."""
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
    model = lh.ComparativeAR(counts, **options)
    return fitted(f"{case} {number}", model, test=not truth.marked, reps=REPS, rng=number), known


def regression(model):
    """Return whether least squares on each series' own estimate finds an effect of the trait."""
    options = {"maturity": 1, "log": True, "reps": 39, "rng": 0, "progress": False}
    own = lh.fit_many(lh.StageStructuredAR, pd.DataFrame(model.endog.T), **options)["mu_D"]
    return sm.OLS(own.to_numpy(float), model.exog, missing="drop").fit().pvalues[1] <= 0.05


def measure(name, truth, size, number):
    res, known = results(name, truth, size, number)
    if truth.marked:
        by_regression = kept(f"regression {name} {size} {number}", partial(regression, res.model))
        return false_alarms(res, "trait") | {"regression": by_regression}
    mean, _, error = (row for _, row in res.derived().iterrows())
    share = res._fit.regulated_share(0.05)
    each = res.populations()
    outcome = {
        "true": known["expected"].mean(),
        "mean": mean["estimate"],
        "width": mean["upper"] - mean["lower"],
        "mean covered": mean["lower"] <= known["expected"].mean() <= mean["upper"],
        "error covered": error["lower"] <= known["share"].mean() <= error["upper"],
        "share": share.estimate,
        "each covered": known["strength"].between(each["lower"], each["upper"]).mean(),
        "found": res.test_density_dependence().pvalue <= 0.05,
    }
    if len(res.params) > 1:
        lower, upper = res.conf_int().loc["trait"]
        outcome["slope"] = res.params["trait"]
        outcome["slope covered"] = lower <= truth.slope <= upper
        outcome["slope found"] = res.pvalues["trait"] <= 0.05
    return outcome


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
            f"{outcomes['width'].median():.2f}",
            *percents(outcomes, "mean covered", "error covered", "each covered", "found"),
            f"{100 * outcomes['share'].median():.0f}",
        )
        for name, size, outcomes in runs(REGULATED, share, jobs)
    ]
    caption = (
        f"Regulated populations. Each row has {DATABASES} databases, fitted with `reps={REPS}`. "
        "The width is the median for the mean's 95% interval. The next three columns are the "
        "coverage of the mean, of `error_share` and of each population, in percent. Then come how "
        "often the 5% test finds regulation, and the median share that seems regulated."
    )
    header = ["Truth", "Series", "Median mean (true)", "Width", "Mean", "Error", "Each", "Found"]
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
    yield caption, pd.DataFrame(rows, columns=["Walks", "Series", "Median mean", "False alarms"])

    rows = [
        (name, size, *percents(outcomes, "found", "wald", "regression"))
        for name, size, outcomes in runs(MARKED, share, jobs)
    ]
    caption = (
        f"False alarms at the 5% level, in percent of {DATABASES} databases, for a trait that is 1 "
        "for the half of the walks that are of this kind, and 0 for the plain ones. The last "
        "column is for least squares on the estimates of `fit_many(StageStructuredAR, log=True)`."
    )
    header = ["Walks", "Series", "`pvalues`", "`t_test`", "A regression"]
    yield caption, pd.DataFrame(rows, columns=header)

    rows = [
        (
            name,
            size,
            median_and_truth(outcomes),
            f"{outcomes['slope'].median():.2f}",
            *percents(outcomes, "slope covered", "mean covered", "each covered", "slope found"),
        )
        for name, size, outcomes in runs(SLOPES, share, jobs)
    ]
    caption = (
        f"A trait with a true slope of {SLOPE}, and lognormal strengths, in {DATABASES} databases "
        "a row. The last four columns are in percent: the coverage of the slope, of the mean and "
        "of each population, and how often the slope is found."
    )
    header = ["Case", "Series", "Median mean (true)", "Median slope", "Slope", "Mean", "Each"]
    yield caption, pd.DataFrame(rows, columns=[*header, "Found"])
