"""Draw the pictures of the page on the ideas behind the library. All populations are simulated."""

import matplotlib.pyplot as plt
import numpy as np

import lifehistory_ts as lh

BLUE = "#0072B2"
RED = "#D55E00"
GREY = "#888888"


def population(strength):
    """Return a population whose log size closes this share of its gap to 500 each year."""
    return lh.ARGenerator([1 - strength], mean=np.log(500), sigma2=0.1**2, log=True)


def panels(columns):
    return plt.subplots(1, columns, figsize=(4 * columns + 0.5, 3), layout="constrained")


def plot_growth(ax, counts, colour, label):
    """Plot each year's growth against its count, with the least-squares line on ln N."""
    sizes = counts.to_numpy()[:-1]
    growth = np.diff(np.log(counts))
    ax.plot(sizes, growth, ".", color=colour, label=label)
    line = np.polyfit(np.log(sizes), growth, 1)
    grid = np.geomspace(sizes.min(), sizes.max(), 20)
    ax.plot(grid, np.polyval(line, np.log(grid)), color=colour)
    ax.set(xlabel="This year's count", ylabel="Change in ln N by next year")


# Regulated populations stay in a band, and unregulated ones spread out.
fig, axes = panels(2)
for ax, strength, title in zip(axes, (0.3, 0), ("Regulated", "Unregulated"), strict=True):
    ax.plot(population(strength).simulate(60, reps=8, initial=500, rng=0), lw=0.8, color=BLUE)
    ax.set(title=title, xlabel="Year", ylabel="Animals", ylim=(0, 1500))
fig.savefig("ideas-regulation.png", dpi=80)

# Least squares finds regulation where there is none, most of all in short series.
fig, ax = panels(1)
for years, colour in ((20, RED), (100, BLUE)):
    logs = np.log(population(0).simulate(years, reps=4000, initial=500, rng=0).to_numpy())
    # In each run, mu_D is minus the slope of the yearly growth on the log size.
    centred_logs = logs[:-1] - logs[:-1].mean(axis=0)
    growth = np.diff(logs, axis=0)
    estimates = -(centred_logs * growth).sum(axis=0) / (centred_logs**2).sum(axis=0)
    bins = np.arange(-0.1, 0.8, 0.02)
    ax.hist(estimates, bins, color=colour, alpha=0.6, label=f"{years} years")
ax.axvline(0, color="black", ls=":", label="The truth")
ax.set(xlabel="Uncorrected estimate of mu_D", yticks=[], ylabel="Unregulated populations")
ax.legend(frameon=False)
fig.savefig("ideas-bias.png", dpi=80)

# Census error makes an unregulated population look regulated.
fig, (left, right) = panels(2)
true = population(0).simulate(40, initial=500, rng=0)
counted = true * np.random.default_rng(1).lognormal(0, 0.25, len(true))
for series, colour, label in ((true, BLUE, "True size"), (counted, RED, "Count")):
    left.plot(series, color=colour, label=label)
    plot_growth(right, series, colour, label)
left.set(xlabel="Year", ylabel="Animals")
left.legend(frameon=False)
fig.savefig("ideas-error.png", dpi=80)

# With the same D, a longer generation means a slower recovery.
fig, ax = panels(1)
years = np.linspace(0, 30)
for generation, colour in ((2, BLUE), (10, RED)):
    sizes = 100 - 20 * np.exp(-years / generation)
    ax.plot(years, sizes, color=colour, label=f"A generation of {generation} years")
ax.set(title="D = 1 in both", xlabel="Years after a loss of 20%", ylabel="Percent of K")
ax.legend(frameon=False)
fig.savefig("ideas-d.png", dpi=80)

# Each population is regulated, but the test shows it only for those in blue.
fig, ax = panels(1)
for run, counts in population(0.3).simulate(30, reps=20, rng=0).items():
    res = lh.StageStructuredAR(counts, maturity=1, log=True).fit(reps=499, rng=run)
    row = res.derived().loc["mu_D"]
    colour = BLUE if res.test_density_dependence().pvalue <= 0.05 else GREY
    ax.vlines(run + 1, row["lower"], row["upper"], colour)
    ax.plot(run + 1, row["estimate"], "o", color=colour, ms=4)
ax.axhline(0.3, color="black", ls=":")
ax.set(xlabel="Twenty regulated populations", xticks=[], ylabel="mu_D, with its 95% interval")
fig.savefig("ideas-power.png", dpi=80)
