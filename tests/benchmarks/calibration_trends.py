"""Every model on populations that rise or fall, with noise in proportion to their size.

The series come from plain loops here, not from the library's generators.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import over_series, percent

import lifehistory_ts as lh

YEARS, AHEAD, K, SD, STRENGTH = 30, 10, 1000.0, 0.1, 0.2
SURVIVAL, MATERNITY = 0.7, np.array([0.5, 0.3, 0.2])


class Course(NamedTuple):
    start: float  # as a share of K
    drift: float = 0.0
    strength: float = 0.0


COURSES = {
    "Decline of 10%": Course(10.0, drift=-0.1),
    "Decline of 3%": Course(1.0, drift=-0.03),
    "Growth of 5%": Course(0.1, drift=0.05),
    "Recovery": Course(0.1, strength=STRENGTH),
    "Equilibrium": Course(1.0, strength=STRENGTH),
    "No drift": Course(1.0),
}


def run(step, first, course, rng):
    """Apply `step` to the state each year, after a burn-in if the course is at equilibrium."""
    states, burn = [first], 60 * (course.start == 1 and course.strength > 0)
    for _ in range(burn + YEARS + AHEAD - 1):
        states.append(step(states[-1], rng))
    return np.array(states[burn:])


def autoregression(base, where, log, course, rng):
    """The lags are `base` without regulation, less its strength in the shares `where`."""
    coefs, ages = base - course.strength * where, np.arange(len(base))
    drift = course.drift * (base @ (ages + 1))

    def step(last, rng):
        noise = drift + SD * rng.normal()
        if log:
            size = K * np.exp(coefs @ np.log(last / K) + noise)
        else:
            size = (K + coefs @ (last - K)) * np.exp(noise - SD**2 / 2 * bool(course.strength))
        return np.append(size, last[:-1])

    return run(step, K * course.start * np.exp(-course.drift * ages), course, rng)[:, 0]


def logistic(course, rng):
    def step(size, rng):
        return size * np.exp(course.drift + course.strength * (1 - size / K) + SD * rng.normal())

    return run(step, K * course.start, course, rng)


def classes(course, rng):
    """Three classes, whose matrix has the leading root exp(drift) or 1 - strength."""
    matrix = np.array([[0.0, 0.2, 0.6], [0.6, 0.0, 0.0], [0.0, 0.6, 0.7]])
    roots, vectors = np.linalg.eig(matrix)
    shares = np.abs(vectors[:, np.argmax(roots.real)])
    level = K * shares / shares.sum()
    matrix *= np.exp(course.drift) * (1 - course.strength) / roots.real.max()

    def step(counts, rng):
        noise = SD * (0.6 * rng.normal() + 0.8 * rng.normal(size=3)) - SD**2 / 2
        return (matrix @ counts + course.strength * level) * np.exp(noise)

    return run(step, level * course.start, course, rng)


ONE = np.ones(1)
STAGE = np.array([SURVIVAL, 0, 1 - SURVIVAL]), np.array([0, 0, 1.0])
on_counts, on_logs = (partial(autoregression, ONE, ONE, log) for log in (False, True))


class Case(NamedTuple):
    model: object
    simulate: object
    cv: float = 0.0
    series: int = 400
    reps: int = 199


def stage(**options):
    return partial(lh.StageStructuredAR, **options)


CASES = {
    "`StageStructuredAR`, counts": Case(stage(maturity=1), on_counts),
    "The same, `obs_cv`": Case(stage(maturity=1, obs_cv=SD), on_counts, SD),
    "On counts, maturity 3": Case(stage(maturity=3), partial(autoregression, *STAGE, False)),
    "`StageStructuredAR`, logs": Case(stage(maturity=1, log=True), on_logs),
    "The same, `obs_cv` ": Case(stage(maturity=1, log=True, obs_cv=SD), on_logs, SD),
    "`AgeStructuredAR`, logs": Case(
        partial(lh.AgeStructuredAR, lifespan=3, log=True),
        partial(autoregression, MATERNITY, MATERNITY, True),
    ),
    "`AgeStructuredVAR`": Case(lh.AgeStructuredVAR, classes, reps=99),
    "`ThetaLogistic`": Case(lh.ThetaLogistic, logistic, reps=99),
    "`StateSpaceAR`": Case(lh.StateSpaceAR, on_logs, SD, 200, 79),
}


def analyse(name, label, i):
    case, course = CASES[name], COURSES[label]
    rng = np.random.default_rng([list(CASES).index(name), list(COURSES).index(label), i])
    truth = case.simulate(course, rng)
    spread = np.sqrt(np.log1p(case.cv**2))
    counts = truth[:YEARS] * rng.lognormal(-(spread**2) / 2, spread, truth[:YEARS].shape)
    res = case.model(counts).fit(reps=case.reps, rng=i)
    if np.isnan(res.test_density_dependence().pvalue):  # the stated error explains everything
        return {"rejects": False, "forecast": False, "covers": True}
    band = res.get_forecast(AHEAD).summary_frame().iloc[-1]
    if truth.ndim > 1:
        band = band.xs("total", level=1)
    found = {
        "rejects": res.test_density_dependence().pvalue <= 0.05,
        "forecast": band["lower"] <= truth[-1].sum() <= band["upper"],
    }
    if course.strength:
        table = res.derived()
        row = table.loc[next(name for name in ("mu_D", "D", "gamma") if name in table.index)]
        found |= {"estimate": row["estimate"], "covers": row["lower"] <= STRENGTH <= row["upper"]}
    return found


def cell(name, label, share, jobs):
    found = over_series(partial(analyse, name, label), int(CASES[name].series * share), jobs)
    regulated = "estimate" in found
    return {
        "Model": name.strip(),
        "Course": label,
        "Test rejects": percent(found["rejects"]),
        "Forecast": percent(found["forecast"]),
        "Median estimate": f"{found['estimate'].median():.3f}" if regulated else "",
        "Coverage": percent(found["covers"]) if regulated else "",
    }


def tables(share, jobs):
    caption = (
        f"Percent of {int(400 * share)} series a row ({int(200 * share)} for `StateSpaceAR`), of "
        f"{YEARS} years with a yearly noise of {SD:.0%} of the size, fitted with 79 to 199 "
        "replicates. Rows without an estimate are unregulated, and Test rejects is the size of "
        f"the 5% test. A recovery starts at a tenth of K; it and the equilibrium have a strength "
        f"of {STRENGTH}, which Median estimate and Coverage are about. Forecast is the coverage of "
        f"the 95% interval for the true size {AHEAD} years ahead. With `obs_cv` and in "
        f"`StateSpaceAR` the counts have an error of {SD:.0%}. A fit that cannot tell, and so has "
        "no forecast, counts as a miss."
    )
    yield caption, pd.DataFrame([cell(n, c, share, jobs) for n in CASES for c in COURSES])
