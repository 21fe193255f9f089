"""What the benchmarks of `ComparativeAR` share: the real databases, and fits that are kept.

If LIFEHISTORY_TS_RUNS names a folder, each fit is kept there as it ends, so that an interrupted run
goes on where it stopped. Empty the folder whenever the estimation changes.
"""

import os
import pickle
import warnings
from functools import cache
from pathlib import Path

import pandas as pd
from harness import data_dir

import lifehistory_ts as lh
from lifehistory_ts.models.comparative import likelihood

REAL = {"Living Planet": "lpi_annual_long.csv", "GPDD": "gpdd_annual_long.csv"}
# A fifth of the default. Fewer replicates make the intervals less steady, and no more often right.
REPS = 40


@cache
def real(name):
    """Return the counts of a real database, and a table of each series' class and source."""
    if data_dir() is None:
        raise SystemExit("Set LIFEHISTORY_TS_DATA to the folder of real censuses.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", lh.LifeHistoryWarning)  # of counts such as 999
        counts = lh.read_census(data_dir() / REAL[name], by="series_id")
    path = data_dir() / REAL[name].replace("annual_long", "series")
    return counts, pd.read_csv(path, index_col="series_id").loc[counts.columns]


def usable(name, fewest_counts=15):
    """Return the same for the series that have so many counts, vary and have no zero."""
    counts, traits = real(name)
    keep = (counts.count() >= fewest_counts) & (counts.min() > 0) & (counts.nunique() > 2)
    return counts.loc[:, keep], traits.loc[keep]


@cache
def keep_all_matrices():
    """Let this process keep the matrices of every short schedule, which changes only the time."""
    likelihood._cached_spectra = cache(likelihood._cached_spectra.__wrapped__)


def kept(key, compute):
    """Return `compute()`, or what an earlier run kept under `key`."""
    folder = os.environ.get("LIFEHISTORY_TS_RUNS")
    if not folder:
        return compute()
    path = Path(folder, f"{key}.pickle")
    if not path.exists():
        path.with_suffix(".part").write_bytes(pickle.dumps(compute()))
        path.with_suffix(".part").replace(path)
    return pickle.loads(path.read_bytes())


def fitted(key, model, *, test=True, **options):
    """Return `model.fit(**options)`. Only the estimates and any test of regulation are kept."""

    def compute():
        res = model.fit(progress=False, **options)
        if test:
            res.test_density_dependence()
        return res._fit.record

    return model._results(kept(key, compute))


def false_alarms(res, trait):
    """Return whether `t_test` and `pvalues` find an effect of the trait at the 5% level."""
    # A p-value is never below Wald's, so the test of regulation is needed only if that is small.
    by_wald = res.t_test(f"{trait} = 0").pvalue <= 0.05
    return {"wald": by_wald, "found": by_wald and res.pvalues[trait] <= 0.05}
