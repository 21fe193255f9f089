"""Figures 2 to 4 of Wilmers et al. (2007): runs of good years end in crashes."""

import matplotlib.pyplot as plt

import lifehistory_ts as lh


def in_climate(after_good, after_bad):
    chain = lh.MarkovEnvironment(good_after_good=after_good, good_after_bad=after_bad)
    title = f"{chain.good_fraction:.0%} good years, autocorrelation {chain.autocorrelation:.1f}"
    return title, lh.CohortLeslieGenerator(chain)


def with_spacing(beta1, beta2):
    return f"beta1 = {beta1}, beta2 = {beta2}", lh.CohortLeslieGenerator(beta1=beta1, beta2=beta2)


def draw(number, cases, beside):
    size = (9, 2 * len(cases))
    fig, rows = plt.subplots(len(cases), 2, figsize=size, sharex=True, sharey="col")
    for (left, right), (title, process) in zip(rows, cases, strict=True):
        run = process.simulate_details(80, rng=0)
        left.stackplot(run.index, run["juveniles"], run["adults"], labels=["juveniles", "adults"])
        left.set(title=title, ylabel="Number")
        for name, column in run.filter(regex=beside).items():
            right.plot(column, lw=1, label=name)
    for ax, x in zip(rows[-1], (0.3, 0.72), strict=True):
        ax.set_xlabel("Year")
        handles = ax.get_legend_handles_labels()[0]
        fig.legend(handles=handles, loc="lower center", bbox_to_anchor=(x, 0), ncols=3, fontsize=8)
    fig.subplots_adjust(0.08, 0.8 / size[1], 0.98, 0.95, wspace=0.12, hspace=0.3)
    fig.savefig(f"wilmers2007_figure{number}.png", dpi=80)


RATES = "survival|fecundity"
draw(2, [in_climate(p, p) for p in (0.2, 0.5, 0.8)], RATES)
draw(3, [in_climate(*p) for p in [(0.9, 0.1), (0.7, 0.4), (0.3, 0.6), (0.1, 0.9)]], "resources")
draw(4, [with_spacing(*betas) for betas in [(200, 200), (200, 2000), (2000, 2000)]], RATES)
