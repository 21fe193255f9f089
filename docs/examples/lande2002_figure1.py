"""Draw figure 1 of Lande et al. (2002): how regulation shapes a long-lived bird's swings."""

import matplotlib.pyplot as plt
import numpy as np

import lifehistory_ts as lh

fig, axes = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")
correlogram, spectrum, paths, variance = axes.flat
for D in (1, 2, 4, 8):
    process = lh.ARGenerator.from_life_history(maturity=4, adult_survival=0.95, D=D)
    correlogram.plot(process.acf(50), label=f"D = {D}")
    spectrum.semilogy(process.spectrum(np.linspace(0, 0.5, 501)))
    paths.plot(process.simulate(100, rng=1) / np.sqrt(process.variance), lw=1)
    variance.plot(process.expected_variance(range(1, 101)) / process.variance)

correlogram.axhline(0, color="grey", lw=0.8)
correlogram.legend(frameon=False)
correlogram.set(xlabel="Lag (years)", ylabel="Autocorrelation")
spectrum.set(xlabel="Frequency (cycles a year)", ylabel="Spectral density")
paths.set(xlabel="Year", ylabel="Standardised number of adults")
variance.set(xlabel="Length of the series (years)", ylabel="Expected / stationary variance")
fig.savefig("lande2002_figure1.png", dpi=80)
