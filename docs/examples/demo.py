"""Fit the bundled bird census, save the diagnostics, and check what the finding rests on."""

import lifehistory_ts as lh

counts = lh.datasets.load_simulated_birds()
res = lh.StageStructuredAR(counts, maturity=2, adult_survival=0.7).fit(rng=0)
print(res.summary())
res.plot_diagnostics().savefig("demo.png", dpi=90)
print("\nSaved demo.png. This census is simulated, with D = 1.5 and K = 400.\n")
print(res.check_assumptions())
