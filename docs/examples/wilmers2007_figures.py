"""Draw figures 1 to 4 of Wilmers et al. (2007), in which runs of good years end in crashes."""

import matplotlib.pyplot as plt

import lifehistory_ts as lh

RATES = "survival|fecundity"  # matches the columns of simulate_details that hold vital rates


def in_climate(after_good, after_bad):
    """Return a title and the population with these chances of a good year."""
    chain = lh.MarkovEnvironment(good_after_good=after_good, good_after_bad=after_bad)
    title = f"{chain.good_fraction:.0%} good years, autocorrelation {chain.autocorrelation:.1f}"
    return title, lh.CohortLeslieGenerator(chain)


def with_spacing(beta1, beta2):
    """Return a title and the population whose vital rates are halved at densities so far apart."""
    return f"beta1 = {beta1}, beta2 = {beta2}", lh.CohortLeslieGenerator(beta1=beta1, beta2=beta2)


def draw(number, cases, beside):
    """Save the paper's figure `number`, with a row for each (title, generator) in `cases`.

    A row shows one run's numbers, and on the right its columns that match the pattern `beside`.
    """
    height = 2 * len(cases)
    fig, rows = plt.subplots(len(cases), 2, figsize=(9, height), sharex=True, sharey="col")
    for (left, right), (title, process) in zip(rows, cases, strict=True):
        run = process.simulate_details(80, rng=0)
        left.stackplot(run.index, run["juveniles"], run["adults"], labels=["juveniles", "adults"])
        left.set(title=title, ylabel="Number")
        for name, column in run.filter(regex=beside).items():
            right.plot(column, lw=1, label=name)

    # Each column of panels gets a legend beneath it, centred at x.
    for ax, x in zip(rows[-1], (0.3, 0.72), strict=True):
        ax.set_xlabel("Year")
        handles, _ = ax.get_legend_handles_labels()
        fig.legend(handles=handles, loc="lower center", bbox_to_anchor=(x, 0), ncols=3, fontsize=8)
    fig.subplots_adjust(
        left=0.08, bottom=0.8 / height, right=0.98, top=0.95, wspace=0.12, hspace=0.3
    )
    fig.savefig(f"wilmers2007_figure{number}.png", dpi=80)


fig = lh.graphics.plot_vital_rates(lh.CohortLeslieGenerator())
fig.savefig("wilmers2007_figure1.png", dpi=80)

frequencies = [in_climate(0.2, 0.2), in_climate(0.5, 0.5), in_climate(0.8, 0.8)]
draw(2, frequencies, beside=RATES)

autocorrelations = [
    in_climate(0.9, 0.1),
    in_climate(0.7, 0.4),
    in_climate(0.3, 0.6),
    in_climate(0.1, 0.9),
]
draw(3, autocorrelations, beside="resources")

spacings = [with_spacing(200, 200), with_spacing(200, 2000), with_spacing(2000, 2000)]
draw(4, spacings, beside=RATES)
