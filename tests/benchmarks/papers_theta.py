"""Sæther et al. (2008) reproduced, the Green function simulated, and the maximum challenged."""

import warnings

import numpy as np
import pandas as pd
from harness import data_dir, over_series

import lifehistory_ts as lh
from tests.reference.theta_logistic import many_starts, surviving

PUBLISHED = lh.datasets.load_saether2008()
PARAMS = ["theta", "r1", "K", "env_variance", "dem_variance"]
SERIES, RUNS, YEARS = 200, 4000, 6000
SLOW = {"theta": 1.0, "r1": 0.01, "K": 15.0, "env_variance": 0.002, "dem_variance": 0.05}
REAL = [
    ("song_sparrow_mandarte", 0),
    ("song_sparrow_mandarte", 0.66),
    ("ibex_graue_hoerner", 0),
    ("wildebeest_serengeti", 0),
    ("whooping_crane", 0),
    ("bison_bialowieza", 0),
]


def appendix():
    rows, doubted = [], 0
    for locality, row in PUBLISHED.iterrows():
        process = lh.ThetaLogisticGenerator(**row[PARAMS])
        std = process.quasi_stationary_distribution().std()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", lh.LifeHistoryWarning)
            years = process.time_to_extinction(log=True) / np.log(10)
        doubted += any(each.category is lh.LifeHistoryWarning for each in caught)
        difference = f"{100 * (std / row['sd_N'] - 1):+.2f}"
        rows.append((locality, f"{row['sd_N']:.2f}", f"{std:.2f}", difference, f"{years:.1f}"))
    columns = ["Locality", "Printed", "Ours", "Difference, %", "log10 years to extinction"]
    caption = (
        "`sd_N` of appendix 3 in Sæther et al. (2008), from its printed, rounded parameters. The "
        f"years to extinction are the diffusion's. For {doubted} of the {len(rows)} rows "
        "`time_to_extinction` warns that they miss those of the yearly process by over a factor "
        "of 2, or cannot be checked against them."
    )
    return caption, pd.DataFrame(rows, columns=columns)


def extinction_times(runs):
    rows = []
    for theta in (-0.5, 0.0, 1.0, 3.0):
        process = lh.ThetaLogisticGenerator(**{**SLOW, "theta": theta})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lh.SimulationWarning)
            counts = process.simulate(YEARS, reps=runs, initial=SLOW["K"], rng=0).to_numpy()
        deaths = np.sum(counts[-1] == 0)
        times = (counts > 0).sum(axis=0) + (counts[-1] == 0)
        # A yearly census misses the paths that dip below the barrier between two counts.
        lowered = np.exp(-0.5826 * np.sqrt(SLOW["env_variance"] + SLOW["dem_variance"]))
        theory = [process.time_to_extinction(barrier=barrier) for barrier in (1, lowered)]
        simulated = f"{times.sum() / deaths:.0f} ± {times.sum() / deaths**1.5:.0f}"
        rows.append((theta, *(f"{t:.0f}" for t in theory), simulated, runs - deaths))
    columns = ["theta", "Green function", "Lowered barrier", "Simulated", "Runs cut short"]
    caption = (
        f"Mean years to extinction from K, with the standard error of {runs:,} runs of at most "
        f"{YEARS:,} years, for r1 {SLOW['r1']}, K {SLOW['K']:g}, `env_variance` "
        f"{SLOW['env_variance']} and `dem_variance` {SLOW['dem_variance']}. Lowered barrier moves "
        "ln N = 0 down by 0.5826 yearly standard deviations, the usual allowance for a diffusion "
        "that is watched only at whole steps. Simulated is the years lived for each extinction, "
        "which allows for the runs that were cut short."
    )
    return caption, pd.DataFrame(rows, columns=columns)


def challenge(i):
    """Rows of appendix 3 in turn, growing or at K, with and without demographic variance."""
    row, rng = PUBLISHED.iloc[i % len(PUBLISHED)], np.random.default_rng(i)
    truth = {name: float(row[name]) for name in PARAMS}
    truth["dem_variance"] *= rng.random() < 0.5
    start = truth["K"] if rng.random() < 0.3 else max(3.0, 0.03 * truth["K"])
    counts = surviving(truth, start, rng.integers(15, 46), rng)
    ours = lh.ThetaLogistic(counts, dem_variance=truth["dem_variance"]).fit(reps=0).llf
    return {"lead": many_starts(counts, truth["dem_variance"]) - ours}


def real_fits(folder):
    rows = []
    for name, dem_variance in REAL:
        counts = pd.read_csv(folder / f"{name}.csv", index_col=0).squeeze("columns")
        res = lh.ThetaLogistic(counts, dem_variance=dem_variance).fit(reps=0)
        estimates = [f"{value:.{1 if value > 40 else 4}f}" for value in res.params]
        lead = many_starts(counts.to_numpy(float), dem_variance) - res.llf
        rows.append((name, dem_variance, *estimates, f"{res.llf:.4f}", f"{lead:.0e}"))
    columns = ["Series", "dem_variance", *PARAMS[:4], "Log-likelihood", "scipy minus ours"]
    caption = (
        "Maximum-likelihood fits of real censuses, beside the same search. The crane's theta is at "
        "its bound, and the bison's best curve has no K."
    )
    return caption, pd.DataFrame(rows, columns=columns)


def tables(share, jobs):
    yield appendix()
    yield extinction_times(int(RUNS * share))
    lead = over_series(challenge, int(SERIES * share), jobs)["lead"]
    row = {
        "Series": len(lead),
        "scipy ahead by more than 1e-4": np.sum(lead > 1e-4),
        "Its largest lead": f"{lead.max():.1e}",
        "Ours ahead by more than 1e-4": np.sum(lead < -1e-4),
    }
    caption = (
        "Our maximum log-likelihood against the best of 18 starts of `scipy.optimize.minimize`, on "
        "series of 15 to 45 years simulated from the rows of appendix 3."
    )
    yield caption, pd.DataFrame([row])
    if folder := data_dir():
        yield real_fits(folder)
