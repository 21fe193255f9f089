"""From real counts to the text of `summary()`, for every model, beside one plain fit by others."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from calibration_heldout import censuses
from harness import best_time, data_dir

import lifehistory_ts as lh
from tests.reference.theta_logistic import point, scipy_fit

RUNS, LONG = 3, 3.0


def autoreg(counts, lags):
    return sm.tsa.AutoReg(np.asarray(counts), lags).fit()


def sarimax(counts, order, **options):
    return sm.tsa.SARIMAX(np.log(counts.to_numpy()), order=order, trend="c", **options).fit(disp=0)


def site_and_year_effects(counts):
    rows = counts.rename_axis(index="year", columns="site").stack().dropna().reset_index(name="n")
    return sm.GLM.from_formula("n ~ C(site) + C(year)", rows, family=sm.families.Poisson()).fit()


def jobs_and_baselines():
    def read(name):
        return lh.read_census(data_dir() / f"{name}.csv").squeeze()

    chamois, redstart = read("chamois_snp"), read("american_redstart")
    deer, sparrow = read("red_deer_rum_stages"), read("song_sparrow_mandarte")
    larks = pd.read_csv(data_dir() / "skylark_sites.csv")
    larks = larks.pivot_table(index="year", columns="site", values="count")
    series = list(censuses())
    database, start = pd.concat(series, axis=1, keys=range(len(series))), point(1, 0.5, 50, 0.3)
    life = {"maturity": 3, "adult_survival": 0.9, "density_acts_on": "fecundity"}
    return [
        (
            "Chamois, maturity 3",
            lambda: lh.StageStructuredAR(chamois, maturity=3),
            "`AutoReg`",
            lambda: autoreg(chamois, 3),
        ),
        (
            "Chamois, lifespan 6",
            lambda: lh.AgeStructuredAR(chamois, lifespan=6),
            "`AutoReg`",
            lambda: autoreg(chamois, 6),
        ),
        (
            "Chamois, maturity 3",
            lambda: lh.StageStructuredARMA(chamois, log=True, **life),
            "`SARIMAX`",
            lambda: sarimax(chamois, (3, 0, 2)),
        ),
        (
            "Rum red deer",
            lambda: lh.AgeStructuredVAR(deer),
            "`VAR`",
            lambda: sm.tsa.VAR(deer.to_numpy()).fit(1),
        ),
        (
            "Song sparrow",
            lambda: lh.ThetaLogistic(sparrow, dem_variance=0.66),
            "scipy's `minimize`",
            lambda: scipy_fit(sparrow.to_numpy(), 0.66, start),
        ),
        (
            "American redstart",
            lambda: lh.StateSpaceAR(redstart),
            "`SARIMAX`",
            lambda: sarimax(redstart, (1, 0, 0), measurement_error=True),
        ),
        (
            "Chamois, maturity 3",
            lambda: lh.StateSpaceAR(chamois, maturity=3),
            "`SARIMAX`",
            lambda: sarimax(chamois, (3, 0, 0), measurement_error=True),
        ),
        (
            f"Skylarks, {larks.shape[1]} sites, Poisson",
            lambda: lh.MultiSiteAR(larks, observation="poisson"),
            "Poisson `GLM`",
            lambda: site_and_year_effects(larks),
        ),
        (
            f"{len(series)} GPDD series",
            lambda: lh.ComparativeAR(database),
            "`AutoReg` of each",
            lambda: [autoreg(np.log(counts), 1) for counts in series],
        ),
    ]


def row(census, build, name, baseline, runs):
    results = []

    def summarise():
        model = build()
        results.append(model.fit(progress=False, rng=0))
        return str(results[-1].summary())

    ours, theirs = best_time(summarise, 1), best_time(baseline, runs + 1)
    ours = ours if ours > LONG else best_time(summarise, runs)
    reps = getattr(results[0], "reps", 0)
    return {
        "Model": f"`{type(results[0].model).__name__}`",
        "Census": census,
        "Replicates": f"{reps:,}",
        "Summary, s": f"{ours:.2f}",
        "Baseline": name,
        "One fit, s": f"{theirs:.2g}",
        "One for each replicate, s": f"{theirs * reps:.0f}" if reps else "",
    }


def tables(share, jobs):
    if data_dir() is None:
        raise SystemExit("Set LIFEHISTORY_TS_DATA to the folder of real censuses.")
    runs = max(int(RUNS * share), 1)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        rows = [row(*job, runs) for job in jobs_and_baselines()]
    caption = (
        "Processor seconds from the counts to the text of `summary()`, at the default replicates; "
        f"the best of {runs} runs, or one run if over {LONG:g} s. The baseline is the nearest "
        "plain fit in statsmodels or scipy, "
        "timed in the same run. The last column multiplies it by the replicates. That is one "
        "bootstrap, and a summary needs several for its bias correction, tests and intervals."
    )
    yield caption, pd.DataFrame(rows)
