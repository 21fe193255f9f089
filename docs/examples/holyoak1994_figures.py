"""Draw figures 1 and 2 of Holyoak (1994).

They show that pooling generations hides a delayed effect and fakes a direct one.

The paper averages over several parameter values, with 100 series for each. This script takes one of
them and fewer series. Like the paper, it uses the classical p-values.
"""

import matplotlib.pyplot as plt

import lifehistory_ts as lh

SERIES = 25
tests = {
    "Direct": lambda counts: lh.turchin_test(counts, lag=1, reps=0).pvalue_classical,
    "Delayed": lambda counts: lh.turchin_test(counts, lag=2, reps=0).pvalue_classical,
}
processes = {
    "1a: host-parasitoid, k = 0.2": lh.HostParasitoidGenerator(k=0.2),
    "1b: host-parasitoid, k = 0.6": lh.HostParasitoidGenerator(k=0.6),
    "2: delayed Ricker": lh.DelayedRickerGenerator(),
}
fig, axes = plt.subplots(1, 3, figsize=(11, 3.6), sharey=True, layout="constrained")
for ax, (title, process) in zip(axes, processes.items(), strict=True):
    rates = lh.detection_rate(
        process, tests, length=20, pool=[1, 2, 3, 4, 5, 10], reps=SERIES, rng=0
    )
    lh.graphics.plot_detection(rates, ax=ax)
    ax.set_title(title)
    ax.legend(loc="center right", frameon=False)
    ax.label_outer()
fig.savefig("holyoak1994_figures.png", dpi=80)
