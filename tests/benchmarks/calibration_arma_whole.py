"""StageStructuredARMA through the public interface, and its test of the life history."""

from functools import partial

import numpy as np
import pandas as pd
from calibration_arma import REPS, SERIES, SURVIVAL, Case, D, K, generator, model
from harness import over_series, percent
from sequential import estimates, tail_pvalues

import lifehistory_ts as lh
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.search import quick_search
from lifehistory_ts.latent.series.likelihood import score_statistic

WHOLE, AHEAD, STD_ERR = 150, 10, 0.05
CASE = Case(2, 0.6)
STATED = {
    "Right": (Case(3, 0.6), SURVIVAL),
    "Right, independent rates": (Case(3), SURVIVAL),
    "Survival stated as 0.6": (Case(3), 0.6),
    "Survival stated as 0.95": (Case(3), 0.95),
    "Adult survival stated as fecundity": (
        Case(3, acts_on="adult_survival", stated="fecundity"),
        SURVIVAL,
    ),
    "Fecundity stated as adult survival": (Case(3, stated="adult_survival"), SURVIVAL),
}


def on_logs(strength, **options):
    coefs = [SURVIVAL, 1 - SURVIVAL - strength]
    return lh.ARGenerator(coefs, ma=[0.4], mean=np.log(K), sigma2=0.05**2, log=True, **options)


def whole_fit(kind, i):
    rng, years, options = np.random.default_rng([list(KINDS).index(kind), i]), CASE.years, {}
    if kind == "survival":
        truth = generator(CASE, D).simulate(years + AHEAD, rng=rng)
        stated = min(rng.normal(SURVIVAL, STD_ERR), 0.97)
        options = {"adult_survival": stated, "adult_survival_se": STD_ERR}
    else:
        truth = on_logs(0, drift=-0.08).simulate(years + AHEAD, rng=rng)
    res = model(CASE, truth.iloc[:years], **options).fit(reps=39, rng=i)
    band = res.get_forecast(AHEAD).summary_frame().iloc[-1]
    found = {"forecast": band["lower"] <= truth.iloc[-1] <= band["upper"]}
    found["rejects"] = res.test_density_dependence().pvalue <= 0.05
    if kind == "survival":
        lower, upper = res.derived().loc["D", ["lower", "upper"]]
        found["covers"] = lower <= D <= upper
    return found


KINDS = {
    "survival": f"D = {D}; survival off by its stated standard error of {STD_ERR}",
    "decline": "An unregulated decline of 6% a year, fitted on counts",
}


# (model, maturity, the years before the first count as shares of K, oldest first; series)
STARTS = [
    ("StageStructuredARMA", 2, [0.1, 0.1], SERIES),
    ("StageStructuredARMA", 3, [0.1, 0.1, 0.1], SERIES),
    ("StageStructuredARMA", 5, [0.1] * 5, SERIES),
    ("StageStructuredARMA", 3, [1, 1, 0.3], SERIES),
    ("StageStructuredARMA", 3, [1, 1, 1], SERIES),
    ("StateSpaceAR", 2, [0.1, 0.1], 300),
    ("StateSpaceAR", 3, [1, 1, 0.3], 200),
]


def distant_start(number, share):
    """Linear on logarithms, so that only the start strains the model."""
    name, maturity, start, count = STARTS[number]
    count, truth, is_arma = int(count * share), D * (1 - SURVIVAL), name == "StageStructuredARMA"
    noise = {"ma": [0.4] * (maturity - 1) * is_arma, "sigma2": 0.05**2, "log": True}

    def logs(strength, **options):
        coefs = [SURVIVAL, *[0] * (maturity - 2), 1 - SURVIVAL - strength]
        process = lh.ARGenerator(coefs, mean=np.log(K), **noise, **options)
        labelled = {"initial": K * np.array(start), "obs_cv": None if is_arma else 0.03}
        return np.log(process.simulate(CASE.years, reps=count, rng=number, **labelled).to_numpy())

    regulated, seeds = logs(truth), np.arange(count)
    build = partial(model, Case(maturity), log=True)
    build = build if is_arma else partial(lh.StateSpaceAR, maturity=maturity)
    design = build(np.exp(regulated[:, 0]))._layout.designs.reml
    series, walks = ((x - design.center) / design.unit for x in (regulated, logs(0, drift=-0.05)))
    return {
        "Model": f"`{name}`",
        "Maturity": maturity,
        "Start": ", ".join(map(str, start)),
        "Series": count,
        "Size": percent(tail_pvalues(design, walks, 0.0, seeds, REPS, both=False)[0] <= 0.05),
        "Median D": f"{np.median(estimates(design, series)) / (1 - SURVIVAL):.2f}",
        "Coverage": percent(
            tail_pvalues(design, series, truth, seeds, REPS, both=True).min(axis=0) > 0.025
        ),
    }


def life_history_test(label, count):
    """Each series against one replicate of every series' fit, in place of its own bootstrap."""
    (case, survival), rng = STATED[label], np.random.default_rng(list(STATED).index(label))
    runs = generator(case, D).simulate(case.years, reps=count, rng=rng).to_numpy()
    design = model(case, runs[:, 0], adult_survival=survival)._layout.designs.reml

    def pulls(series):
        likelihood = likelihood_of(design, series)
        return score_statistic(likelihood, quick_search(likelihood).points)

    series = (runs - design.center) / design.unit
    restricted = likelihood_of(design, series)
    fits = restricted.fit(quick_search(restricted).points, np.arange(count)).parameters
    null = pulls(design.simulate(fits, design.noise(rng, count), series)[0])
    return {"What is stated": label, "Rejected": percent(pulls(series) > np.quantile(null, 0.95))}


def tables(share, jobs):
    rows, count = [], int(SERIES * share)
    for kind, label in KINDS.items():
        found = over_series(partial(whole_fit, kind), int(WHOLE * share), jobs)
        covers = percent(found["covers"]) if "covers" in found else ""
        rows.append(
            (label, len(found), percent(found["rejects"]), covers, percent(found["forecast"]))
        )
    caption = (
        f"`StageStructuredARMA` at maturity 2 with correlated rates and {CASE.years} years, in "
        "percent of whole fits with 39 replicates. Forecast is the coverage "
        f"{AHEAD} years ahead."
    )
    yield (
        caption,
        pd.DataFrame(rows, columns=["Case", "Series", "Test rejects", "Coverage of D", "Forecast"]),
    )
    caption = (
        f"From a distant start: percent of {CASE.years}-year series on logarithms, with a noise "
        f"of 0.05 and {REPS} replicates. Start has the years before the first count as shares of "
        f"K, oldest first. Coverage is of the 95% interval for D = {D}, read from the test at the "
        "true value. Size is for an unregulated decline from the same start. `StateSpaceAR` has a "
        "census error of 3%."
    )
    yield caption, pd.DataFrame([distant_start(number, share) for number in range(len(STARTS))])
    caption = (
        f"`test_life_history` at 5%: percent of {4 * count:,} series of 40 years at maturity 3, "
        f"with a true survival of {SURVIVAL} and D = {D}. The critical value is pooled over one "
        "replicate of each series' fit."
    )
    yield caption, pd.DataFrame([life_history_test(label, 4 * count) for label in STATED])
