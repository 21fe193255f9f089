"""1,000 runs of the Wilmers model against plain Python loops over runs and years."""

import random

import numpy as np
import pandas as pd
from harness import best_time

import lifehistory_ts as lh

RUNS, YEARS, BURN = 1000, 100, 20
PROCESS = lh.CohortLeslieGenerator()


def rate(maximum, gamma, delta, total, resources):
    return maximum * gamma**delta / (gamma**delta + (total / resources) ** delta)


def loop(project):
    """The total of each run in each year. `project` takes the classes one year on."""
    source, runs = random.Random(0), []
    for _ in range(RUNS):
        resources = [4.0 if source.random() < 4 / 7 else 1.0]
        for _ in range(YEARS + 1):
            good = source.random() < (0.7 if resources[-1] == 4 else 0.4)
            resources.append(4.0 if good else 1.0)
        classes, totals = [150.0, 150.0], []
        for year in range(2, YEARS + 2):
            total = sum(classes)
            young, old = (0.1 * resources[year - age] + 0.9 * resources[year] for age in (1, 2))
            rates = (
                rate(0.75, 300.0, 5.0, total, young),
                rate(0.95, 700.0, 5.0, total, old),
                rate(0.7, 500.0, 5.0, total, old),
            )
            classes = project(classes, *rates)
            totals.append(sum(classes))
        runs.append(totals[BURN:])
    return runs


def with_matrix(classes, juvenile, adult, fecundity):
    return np.array([[0, adult * fecundity], [juvenile, adult]]) @ classes


def with_floats(classes, juvenile, adult, fecundity):
    return [adult * fecundity * classes[1], juvenile * classes[0] + adult * classes[1]]


def ours():
    return PROCESS.simulate(YEARS - BURN, reps=RUNS, burn=BURN, rng=0)


def tables(share, jobs):
    seconds = best_time(ours, repeats=30)
    mean = lh.fluctuation_stats(ours())["mean"].mean()
    rows = [("`CohortLeslieGenerator.simulate`", f"{1000 * seconds:.1f}", "1", f"{mean:.0f}")]
    for label, project in {
        "Loop that multiplies by the Leslie matrix of eq. 2": with_matrix,
        "Loop on bare floats, written for two classes": with_floats,
    }.items():
        taken = best_time(lambda project=project: loop(project))
        mean = np.mean(loop(project))
        rows.append((label, f"{1000 * taken:,.0f}", f"{taken / seconds:.0f}", f"{mean:.0f}"))
    taken = best_time(lambda: lh.sensitivity_analysis(PROCESS, rng=0))
    rows.append(("`sensitivity_analysis`, 1,000 draws", f"{1000 * taken:.0f}", "", ""))
    caption = (
        f"{RUNS:,} runs of {YEARS} years of Wilmers et al.'s figure 4a, against plain Python loops "
        "over runs and years. Times are the best of 30 for `simulate` and of 3 for the others. The "
        "mean population shows that all three simulate the same process."
    )
    yield caption, pd.DataFrame(rows, columns=["Job", "Milliseconds", "Times ours", "Mean size"])
