"""Size, power and coverage for StageStructuredARMA, beside StageStructuredAR on the same series."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from harness import percent
from joblib import Parallel, delayed
from sequential import estimates, tail_pvalues

import lifehistory_ts as lh

SERIES, REPS, WHOLE = 500, 79, 40
SURVIVAL, JUVENILE, D, K, NOISE = 0.8, 0.7, 1.5, 1000.0, 0.02
EQUAL, ADULTS, YOUNG = (1, 1, 1), (1, 0.3, 2), (2, 0.5, 0.3)  # fecundity, juveniles, adults


class Case(NamedTuple):
    maturity: int
    correlation: float = 0.0
    noise: tuple = EQUAL
    years: int = 40
    acts_on: str = "fecundity"
    twist: str = ""
    stated: str = ""  # the pathway given to the model, if it is wrong


CASES = [
    *(Case(3, correlation) for correlation in (-0.3, 0, 0.6, 0.9)),
    Case(3, 0.6, ADULTS),
    Case(3, 0.9, YOUNG, 25),
    Case(2, -0.3, years=25),
    Case(2, 0.9, ADULTS),
    Case(5, -0.15),
    Case(5, 0),
    Case(5, 0.6, ADULTS),
    Case(5, 0.9, YOUNG),
    Case(5, 0.6, years=25),
    Case(3, 0.6, acts_on="juvenile_survival"),
    Case(3, 0.6, acts_on="adult_survival"),
    Case(3, 0.6, twist="8 years missing"),
    Case(3, 0, acts_on="adult_survival", stated="fecundity"),
    Case(3, 0, stated="adult_survival"),
]


def generator(case, strength):
    """The nonlinear life history. Each rate's noise moves the adults by its share of `NOISE`."""
    recruits, juveniles = 1 - SURVIVAL, case.maturity - 1
    fecundity = recruits / JUVENILE**juveniles
    rates = {"fecundity": fecundity, "juvenile_survival": JUVENILE, "adult_survival": SURVIVAL}
    elasticity = {"juvenile_survival": 1 / juveniles, "adult_survival": recruits / SURVIVAL}
    at_K, slope = rates[case.acts_on], strength * elasticity.get(case.acts_on, 1)
    most = np.inf if case.acts_on == "fecundity" else 0.999
    rates[case.acts_on] = lambda N: np.minimum(at_K * np.exp(slope * (1 - N / K)), most)
    sds = NOISE * np.array(case.noise) * [fecundity / recruits, JUVENILE / recruits, 1]
    noise = {f"{name}_sd": sd for name, sd in zip(rates, sds, strict=True)}
    return lh.StageStructuredGenerator(
        maturity=case.maturity, correlation=case.correlation, **rates, **noise
    )


def simulate(number, regulated, count):
    """Without regulation D is 1e-6, because the generator needs an equilibrium to start from."""
    case, rng = CASES[number], np.random.default_rng([number, regulated])
    process = generator(case, D if regulated else 1e-6)
    runs = process.simulate(case.years, reps=count, burn=100 if regulated else 20, rng=rng)
    runs = runs.to_numpy(copy=True)
    if case.twist == "8 years missing":
        runs[[3, 8, 15, 16, 17, 27, 33, 34]] = np.nan
    return runs


def model(case, counts, **options):
    stated = {"adult_survival": SURVIVAL, "density_acts_on": case.stated or case.acts_on}
    return lh.StageStructuredARMA(counts, maturity=case.maturity, **(stated | options))


def standard(case, runs, log=False):
    design = model(case, runs[:, 0], log=log)._layout.designs.reml
    return design, ((np.log(runs) if log else runs) - design.center) / design.unit


def rejected(case, runs, value, seeds, log=False):
    """Whether each series' own test rejects `value`: from above at 0, and otherwise either way."""
    pvalues = tail_pvalues(*standard(case, runs, log), value, seeds, REPS, both=value > 0)
    if value:
        return pvalues.min(axis=0) <= 0.025
    found = pvalues[0] <= 0.05
    if not log and found.any():  # the walk on logarithms must be rejected too
        found[found] = rejected(case, runs[:, found], 0.0, seeds[found], log=True)
    return found


def free_lags(case, counts, seed, truth):
    """Whether StageStructuredAR finds regulation, and whether its test accepts the truth."""
    res = lh.StageStructuredAR(counts, maturity=case.maturity)
    test = res.fit(reps=REPS, bias_correct=False, rng=seed)._uncertainty.test("mu_D")
    return test.pvalue_above(0.0) <= 0.05, test.pvalue(truth) > 0.05


def measure(number, share):
    case, count, truth = CASES[number], int(SERIES * share), D * (1 - SURVIVAL)
    seeds, runs = np.arange(count), simulate(number, True, count)
    power, coverage = np.transpose([free_lags(case, runs[:, i], i, truth) for i in seeds])
    stated = f", stated as {case.stated}" if case.stated else ""
    return {
        "Maturity": case.maturity,
        "Years": f"{case.years}; {case.twist}" if case.twist else case.years,
        "Correlation": case.correlation,
        "Noise": ", ".join(map(str, case.noise)),
        "Density acts on": (case.acts_on + stated).replace("_", " "),
        "Size": percent(rejected(case, simulate(number, False, count), 0.0, seeds)),
        "Median D": f"{np.median(estimates(*standard(case, runs))) / (1 - SURVIVAL):.2f}",
        "Coverage": f"{percent(~rejected(case, runs, truth, seeds))} ({percent(coverage)})",
        "Power": f"{percent(rejected(case, runs, 0.0, seeds))} ({percent(power)})",
    }


def tables(share, jobs):
    rows = Parallel(jobs)(delayed(measure)(number, share) for number in range(len(CASES)))
    caption = (
        "`StageStructuredARMA`, and in brackets `StageStructuredAR` on the same series: percent of "
        f"{int(SERIES * share)} runs a cell of the nonlinear `StageStructuredGenerator`, with an "
        f"adult survival of {SURVIVAL}, D = {D} (for Size, 0) and {REPS} replicates. Noise is the "
        "relative effect on the adults of fecundity, each juvenile survival and adult survival. "
        "Coverage is that of the 95% interval for D, read from the test at the true value."
    )
    yield caption, pd.DataFrame(rows)
