"""Effort, a change of method and the date: given rightly, and given by mistake as `exog`."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import percent
from joblib import Parallel, delayed
from scipy import signal
from sequential import tail_pvalues

import lifehistory_ts as lh
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.kernels import likelihood_of
from lifehistory_ts.latent.search import quick_search
from lifehistory_ts.latent.series.design import SeriesDesign

SERIES = 400
BATCH = 50  # series that share their efforts, dates or year of change
REPS = 79
YEARS = 30
BURN = 100
STRENGTH = 0.3
PROCESS_SD = 0.1
ERROR_SD = 0.05
EFFECTS = {"step": np.log(1.7), "date": 0.01}


class Setting(NamedTuple):
    observation: str = "lognormal"
    sites: int = 1
    years: int = YEARS
    size: float = 300.0  # the usual count


def log_sizes(setting, strength, count, rng, pushes=0.0):
    """True log sizes as (years, sites, count), without the package's own simulator."""
    shape = (BURN + setting.years, setting.sites, count)
    shared = rng.standard_normal((shape[0], 1, count))
    noise = PROCESS_SD * (shared + rng.standard_normal(shape)) / np.sqrt(2) + pushes
    logs = signal.lfilter([1], [1, strength - 1], noise, axis=0)[BURN:]
    if strength == 0:  # a walk has no level, and begins at the usual count
        logs = logs - logs[0]
    return np.log(setting.size) + logs


def counting(kind, setting, rng):
    """The log detection as (years, sites), and the model's options that describe it."""
    shape = (setting.years, setting.sites)
    if kind.startswith("effort"):
        least, most = (8, 12) if kind == "effort of 8 to 12" else (4, 24)
        hours = rng.integers(least, most + 1, shape).astype(float)
        return np.log(hours / hours.mean()), {"exposure": hours}
    if kind == "step":  # in one year for all sites, which is the hardest case
        first = rng.integers(setting.years // 3, 2 * setting.years // 3 + 1)
        values = np.broadcast_to(np.arange(setting.years)[:, None] >= first, shape).astype(float)
    else:
        values = rng.uniform(-30, 30, shape)  # days from the usual date
    return EFFECTS[kind] * values, {"obs_exog": {"x": values}}


def counts_of(setting, logs, rng):
    if setting.observation == "negative_binomial":
        return rng.poisson(np.exp(logs) * rng.gamma(10, 0.1, logs.shape)).astype(float)
    means = np.exp(logs + ERROR_SD * rng.standard_normal(logs.shape))
    return rng.poisson(means).astype(float) if setting.observation == "poisson" else means


def make_model(setting, counts, options):
    model = lh.StateSpaceAR if setting.sites == 1 else lh.MultiSiteAR
    return model(counts, observation=setting.observation, **options)


def tails(model, counts, value, first_seed, *, both):
    design = model._layout.designs.reml
    data = counts
    if isinstance(design, SeriesDesign):
        exposure = model._spec.options.get("exposure", 1.0)
        data = (np.log(counts[:, 0] / exposure) - design.center) / design.unit
    seeds = first_seed + np.arange(counts.shape[-1])
    return tail_pvalues(design, data, value, seeds, REPS, both=both)


def given_rightly(setting, kind, batch, count, *, with_effect):
    """The outcomes of one batch of walks, and of as many regulated series."""
    rng = np.random.default_rng([32, len(kind), ord(kind[0]), setting.sites, batch])
    log_detection, options = counting(kind, setting, rng)
    walks, regulated = (
        counts_of(setting, log_sizes(setting, value, count, rng) + log_detection[..., None], rng)
        for value in (0.0, STRENGTH)
    )
    model = make_model(setting, regulated[..., 0], options)
    seed = batch * BATCH
    found = {
        "False alarms": tails(model, walks, 0.0, seed, both=False)[0] <= 0.05,
        "`mu_D` covered": tails(model, regulated, STRENGTH, seed, both=True).min(axis=0) > 0.025,
    }
    if with_effect and kind in EFFECTS:
        covered = []
        for i in range(count):
            res = make_model(setting, regulated[..., i], options).fit(reps=REPS, rng=seed + i)
            row = res._rows(["obs_x"], 0.05, "inversion")["obs_x"]
            covered.append(row.lower <= EFFECTS[kind] <= row.upper)
        found["Effect covered"] = covered
    return pd.DataFrame(found)


def rightly_row(setting, kind, share, jobs, *, with_effect=True):
    count = max(int(BATCH * share), 2)
    batches = Parallel(jobs)(
        delayed(given_rightly)(setting, kind, batch, count, with_effect=with_effect)
        for batch in range(SERIES // BATCH)
    )
    found = pd.concat(batches)
    row = {"Counting": kind, "Series": len(found)}
    return row | {name: percent(column) for name, column in found.items()}


# What the covariate really is, and the true mu_D. The last two act on the population, so much.
MISTAKES = {
    "effort of 4 to 24": 0.0,
    "effort of 8 to 12": 0.0,
    "step": 0.0,
    "weather": 0.5,
    "irrelevant": 0.5,
}
WEATHER_EFFECTS = {"weather": PROCESS_SD, "irrelevant": 0.0}


def least_deviances(model, counts):
    """What `covariate_forms` compares, for a batch of series."""
    design = model._layout.designs.reml.with_obs_term(Term.MAXIMISED)
    likelihood = likelihood_of(design, (np.log(counts[:, 0]) - design.center) / design.unit)
    return quick_search(likelihood).values + 2 * likelihood.size * np.log(design.unit)


def given_as_exog(model_name, kind, count, batch):
    """Whether each fit of a batch finds regulation, and whether its verdict qualifies that."""
    rng = np.random.default_rng([33, list(MISTAKES).index(kind), batch])
    setting, seed = Setting(), batch * BATCH
    if kind in WEATHER_EFFECTS:
        weather = rng.standard_normal((BURN + YEARS, 1, count))
        weather[BURN:] = weather[BURN:, :, :1]  # each series has a past of its own
        logs = log_sizes(setting, MISTAKES[kind], count, rng, WEATHER_EFFECTS[kind] * weather)
        covariate = weather[BURN:, 0, 0]
    else:
        covariate = counting(kind, setting, rng)[0][:, 0]
        logs = log_sizes(setting, 0.0, count, rng) + covariate[:, None, None]

    is_exact = model_name == "StageStructuredAR"
    counts = np.exp(logs) if is_exact else counts_of(setting, logs, rng)
    error = 0.0 if is_exact else None
    on_population = lh.StateSpaceAR(counts[:, 0, 0], covariate, obs_variance=error)
    on_count = lh.StateSpaceAR(counts[:, 0, 0], obs_exog=covariate, obs_variance=error)

    def fit(i):
        model = on_population
        if is_exact:
            model = lh.StageStructuredAR(counts[:, 0, i], covariate, maturity=1, log=True)
        return model.fit(reps=REPS, rng=seed + i, bias_correct=False)

    if is_exact:
        found = np.array([fit(i).test_density_dependence().pvalue <= 0.05 for i in range(count)])
    else:
        found = tails(on_population, counts, 0.0, seed, both=False)[0] <= 0.05
    fits_better = least_deviances(on_count, counts) < least_deviances(on_population, counts)
    qualified = found & fits_better & (tails(on_count, counts, 0.0, seed, both=False)[0] > 0.05)
    in_verdict = "rests on how the covariates act" in fit(0).summary()._verdict
    return pd.DataFrame(
        {"found": found, "qualified": qualified, "agrees": in_verdict == qualified[0]}
    )


def tables(share, jobs):
    rows = [rightly_row(Setting(), kind, share, jobs) for kind in ("effort", "step", "date")]
    caption = (
        f"`StateSpaceAR` with `exposure` or `obs_exog`: percent of series of {YEARS} years, with "
        f"{REPS} replicates a test. False alarms are of random walks at 5%. Coverage is that of "
        f"the 95% intervals at a true `mu_D` of {STRENGTH}, which for `mu_D` is read from the test "
        f"at that value. The noise has an SD of {PROCESS_SD}, and the error, which is estimated, "
        f"one of {ERROR_SD}. Effort runs from 4 to 24 hours. The step is a new method that sees "
        "1.7 times as many, from a year in the middle third. The date varies by 30 days either "
        "way, at 1% a day."
    )
    yield caption, pd.DataFrame(rows).fillna("")

    rows, agreements = [], []
    for model_name in ("StageStructuredAR", "StateSpaceAR"):
        for kind, strength in MISTAKES.items():
            run = delayed(partial(given_as_exog, model_name, kind, max(int(BATCH * share), 2)))
            found = pd.concat(Parallel(jobs)(run(batch) for batch in range(SERIES // BATCH)))
            agreements += list(found.loc[0, "agrees"])
            rows.append(
                {
                    "Model": f"`{model_name}`",
                    "Covariate": kind,
                    "True `mu_D`": strength,
                    "Series": len(found),
                    "Found": percent(found["found"]),
                    "Qualified": percent(found["qualified"]),
                    "Unqualified": percent(found["found"] & ~found["qualified"]),
                }
            )
    caption = (
        "A covariate given as `exog`: percent of series in which regulation is found, and in which "
        "the verdict does or does not add that this rests on how the covariates act. Effort (as "
        "its logarithm) and the step really act on the count. The weather acts on the population, "
        "as strongly as the noise, and the irrelevant covariate does nothing. "
        "`StageStructuredAR` is on logarithms and has exact counts. All else is as above. The "
        "series go through the verdict's steps in batches. For the first of each batch the whole "
        f"summary was made too, and agreed in {sum(agreements)} of {len(agreements)}."
    )
    yield caption, pd.DataFrame(rows)
