"""Draw figure 1 of Sæther et al. (2008): how theta shapes the stationary distribution (eq. 4)."""

import matplotlib.pyplot as plt
import numpy as np

import lifehistory_ts as lh

sizes = np.linspace(0.5, 200, 400)
fig, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
for theta in (-1, 0, 0.5, 1, 2, 10):
    process = lh.ThetaLogisticGenerator(theta=theta, r1=0.1, K=100, env_variance=0.01)
    ax.plot(sizes, process.stationary_distribution().pdf(sizes), label=f"theta = {theta}")
ax.set(xlabel="Population size", ylabel="Probability density", xlim=(0, 200), ylim=0)
ax.legend(frameon=False)
fig.savefig("saether2008_figure1.png", dpi=80)
