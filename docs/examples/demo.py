"""Fit the bundled bird census, print the summary and save the diagnostics."""

import lifehistory_ts as lh

counts = lh.datasets.load_simulated_birds()
model = lh.StageStructuredARMA(counts, maturity=2, adult_survival=0.7, density_acts_on="fecundity")
res = model.fit(rng=0)
print(res.summary())
res.plot_diagnostics().savefig("demo.png", dpi=90)
print("\nSaved demo.png. This census is simulated, with D = 1.5 and K = 400.")
