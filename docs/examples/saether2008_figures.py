"""Draw figures 2, 3, 5 and 6 of Sæther et al. (2008), from SIMULATED populations.

The paper's counts are not printed. Each population here is one run of a row of its appendix 3, as
long as that study and starting at a tenth of K. The paper uses 1,000 replicates.
"""

import warnings
from itertools import combinations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import lifehistory_ts as lh

REPS = 99
PARAMS = ["theta", "r1", "K", "env_variance"]
PAIRS = list(combinations(PARAMS, 2))
COLOURS = {"Great cormorant": "#0072B2", "Pied flycatcher": "#E69F00", "White stork": "#888888"}
published = lh.datasets.load_saether2008()


def simulated(row, rng):
    """Simulate counts for a row of the appendix, in a run that survives as the real one did."""
    first, last = row["period"].split("\N{EN DASH}")
    years = range(int(first), int(last) + 1)
    process = lh.ThetaLogisticGenerator(**row[PARAMS], dem_variance=row["dem_variance"])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lh.SimulationWarning)
        runs = process.simulate(len(years), reps=20, initial=max(row["K"] / 10, 3), rng=rng)
    survivors = runs.loc[:, runs.iloc[-1] > 0]
    first_survivor = survivors.iloc[:, 0]
    return first_survivor.round().set_axis(years)


def describe(res):
    """Return a fit's estimates, their relative uncertainties and their correlations, by name."""
    correlations = res.sampling_correlations()
    return {
        **res.params,
        **res.relative_uncertainty().add_prefix("u_"),
        **{f"{a} and {b}": correlations.loc[a, b] for a, b in PAIRS},
    }


rng = np.random.default_rng(0)
counts = pd.DataFrame({place: simulated(row, rng) for place, row in published.iterrows()})
table = lh.fit_many(
    lh.ThetaLogistic,
    counts,
    options=published[["dem_variance"]],
    statistics=describe,
    reps=REPS,
    rng=0,
)
finite = table.replace(np.inf, np.nan)
by_species = {name: finite[published["species"] == name] for name in COLOURS}
compared = ["Great cormorant", "Pied flycatcher"]


def histogram(ax, column, species, bins=10):
    """Draw one column of the table for each of `species`, and say how many values are left out."""
    values = [by_species[name][column].dropna() for name in species]
    ax.hist(values, bins, color=[COLOURS[name] for name in species], label=species)
    missing = sum(by_species[name][column].isna().sum() for name in species)
    label = column
    if missing:
        label += f" ({missing} infinite or undefined)"
    ax.set(xlabel=label, ylabel="Populations")
    ax.yaxis.get_major_locator().set_params(integer=True)


def save(fig, number, title):
    """Add the legend and the title, and save the paper's figure `number`."""
    handles, labels = fig.axes[0].get_legend_handles_labels()
    fig.legend(handles, labels, loc="outside lower center", ncols=3, frameon=False)
    fig.suptitle(f"Simulated populations: {title}")
    fig.savefig(f"saether2008_figure{number}.png", dpi=80)


fig, axes = plt.subplots(2, 2, figsize=(8, 5.5), layout="constrained")
for ax, column in zip(axes.flat, ["theta", "r1", "gamma", "env_variance"], strict=True):
    if column == "r1":  # r1 is huge where theta falls near its lower bound.
        ax.set_xscale("log")
        histogram(ax, column, compared, np.geomspace(table["r1"].min(), table["r1"].max(), 11))
    else:
        histogram(ax, column, compared)
    for name in compared:
        median = by_species[name][column].median()
        ax.axvline(median, color="white", lw=2.5)
        ax.axvline(median, color=COLOURS[name], ls="--")
save(fig, 2, "the estimates and their medians")

fig, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
histogram(ax, "cv_N", list(COLOURS))
save(fig, 3, "the size of the fluctuations")

fig, axes = plt.subplots(1, 2, figsize=(13, 4), sharey=True, layout="constrained")
for ax, name in zip(axes, compared, strict=True):
    shown = [*PARAMS, "gamma", "sd_N"]
    widths = {quantity: by_species[name][f"u_{quantity}"].dropna() for quantity in shown}
    ax.boxplot(list(widths.values()))
    labels = [f"{quantity}\nn = {len(values)}" for quantity, values in widths.items()]
    ax.set(title=name, yscale="log", xticklabels=labels)
axes[0].set_ylabel("Width of the 95% range / median")
save(fig, 5, "the relative uncertainty")

fig, axes = plt.subplots(2, 3, figsize=(10, 5.5), layout="constrained")
for ax, (a, b) in zip(axes.flat, PAIRS, strict=True):
    histogram(ax, f"{a} and {b}", compared, np.linspace(-1, 1, 11))
save(fig, 6, "the sampling correlations")
