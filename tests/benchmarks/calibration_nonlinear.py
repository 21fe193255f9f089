"""The linear models on nonlinear life histories. Every truth here is worked out by hand."""

from functools import partial

import numpy as np
import pandas as pd
from harness import over_series, percent

import lifehistory_ts as lh

K, LONG_RUNS, LONG_YEARS = 1000, 100, 10_000
SERIES, YEARS, REPS = 1000, 40, 399
BIRD_D = 1.0 + 0.3 + 0.2 + 0.8 / 0.2 * 0.1  # eq. 3a of Lande et al. 2002
DEER_MATRIX = [[-0.48, -0.48, 0.52], [0.5, 0, 0], [0, 0.6, 0.7]]
LIFE_HISTORIES = [(2, 0.7, 1.5), (4, 0.95, 2)]  # maturity, adult survival, D


def curve(at_K, elasticity, N):
    return at_K * np.exp(elasticity * (N / K - 1))


def crowded(n):
    return curve(1.0, -1.2, n.sum(axis=0))


def bird(**options):
    return lh.StageStructuredGenerator(
        maturity=3,
        fecundity=partial(curve, 0.5, -1.0),
        juvenile_survival=[partial(curve, 0.5, -0.3), partial(curve, 0.8, -0.2)],
        adult_survival=partial(curve, 0.8, -0.1),
        fecundity_sd=0.03,
        juvenile_survival_sd=0.02,
        adult_survival_sd=0.01,
        **options,
    )


def short_lived(survival_sd):
    return lh.AgeStructuredGenerator(
        [[0, crowded, crowded], [0.625, 0, 0], [0, 0.6, 0]],
        sd=[[0, 0.03, 0.03], [survival_sd, 0, 0], [0, survival_sd, 0]],
    )


def deer():
    return lh.AgeStructuredGenerator(
        [[0, 0, crowded], [0.5, 0, 0], [0, 0.6, 0.7]],
        sd=[[0, 0, 0.03], [0.02, 0, 0], [0, 0.02, 0.01]],
        correlation=0.3,
    )


stage_model = partial(lh.StageStructuredAR, maturity=3, adult_survival=0.8)


def age_model(run):
    return lh.AgeStructuredAR(run["class1"], lifespan=3)


def long_run_estimate(process, model, name, truth, count, seed):
    runs = process.simulate(LONG_YEARS, reps=count, rng=seed)
    found = [model(runs[i]).fit(reps=0).derived().loc[name, "estimate"] for i in range(count)]
    return {
        "Truth": f"{truth:.4f}",
        "Mean estimate": f"{np.mean(found):.4f}",
        "Standard error": f"{np.std(found, ddof=1) / np.sqrt(count):.4f}",
        "Bias, %": f"{100 * (np.mean(found) / truth - 1):+.1f}",
    }


def recovery(count):
    gamma = 1 - np.abs(np.linalg.eigvals(DEER_MATRIX)).max()
    cases = {
        "`StageStructuredAR`, D": (bird(), stage_model, "D", BIRD_D),
        "The same, with demographic noise": (bird(demographic=True), stage_model, "D", BIRD_D),
        "`AgeStructuredAR`, D": (short_lived(0), age_model, "D", 1.2),
        "`AgeStructuredVAR`, gamma": (deer(), lh.AgeStructuredVAR, "gamma", gamma),
    }
    rows = [
        {"Model and quantity": label, **long_run_estimate(*case, count, seed)}
        for seed, (label, case) in enumerate(cases.items())
    ]
    caption = (
        f"Plain fits (`reps=0`) to {count} runs of {LONG_YEARS:,} years of nonlinear life "
        "histories, whose vital rates have standard deviations of 0.01 to 0.03. The stage model "
        "matures at 3, with adult survival 0.8 and every rate noisy and density dependent. The age "
        "model lives 3 years, with noise in fecundity. The three classes of the VAR have noise in "
        "every rate, with correlation 0.3."
    )
    return caption, pd.DataFrame(rows)


def autocorrelated_noise(count, short_count):
    cases = {
        f"Stage, correlation {rho:g}": (bird(correlation=rho), stage_model, "D", BIRD_D)
        for rho in (-0.3, 0.3, 0.6, 0.9)
    }
    cases["Age, independent noise in survival too"] = (short_lived(0.02), age_model, "D", 1.2)
    rows = []
    for seed, (label, case) in enumerate(cases.items(), start=10):
        process, model = case[:2]
        runs = process.simulate(YEARS, reps=short_count, rng=seed)
        pvalues = [model(runs[i]).fit(reps=0).test_whiteness().pvalue for i in range(short_count)]
        found = long_run_estimate(*case, count, seed)
        rows.append({"Noise": label, **found, "Noticed, %": percent(np.array(pvalues) <= 0.05)})
    caption = (
        "The same estimates of D when the theory says that the residuals are autocorrelated: with "
        "one correlation between all four rates of the stage model, and with a standard deviation "
        f"of 0.02 in the age model's survival. Noticed is the share of {short_count} series of "
        f"{YEARS} years in which `test_whiteness` rejects at 5%."
    )
    return caption, pd.DataFrame(rows)


def analyse(runs, maturity, survival, truth, i):
    found = {}
    for scale, log in (("counts", False), ("logs", True)):
        model = lh.StageStructuredAR(
            runs[:, i], maturity=maturity, adult_survival=survival, log=log
        )
        row = model.fit(reps=REPS, rng=i).derived().loc["D"]
        found[f"Coverage, {scale}"] = row["lower"] <= truth <= row["upper"]
        found[f"Median D, {scale}"] = row["estimate"]
    return found


def coverage(count, jobs):
    rows = []
    for maturity, survival, D in LIFE_HISTORIES:
        for cv in (0.1, 0.3):
            process = lh.StageStructuredGenerator.from_life_history(
                maturity=maturity, adult_survival=survival, D=D, cv=cv
            )
            runs = process.simulate(YEARS, reps=count, rng=20 + len(rows)).to_numpy()
            found = over_series(partial(analyse, runs, maturity, survival, D), count, jobs)
            row = {"Maturity": maturity, "Adult survival": survival, "D": D}
            row |= {"CV, %": f"{100 * cv:.0f}", "Realised": f"{100 * runs.std() / runs.mean():.0f}"}
            for name, column in found.items():
                row[name] = percent(column) if "Coverage" in name else f"{column.median():.2f}"
            rows.append(row)
    caption = (
        f"Coverage of the default 95% interval for D, in percent of {count:,} series of {YEARS} "
        f"years from `StageStructuredGenerator.from_life_history`, fitted with {REPS} replicates "
        "on counts and with `log=True`. CV is what the linear theory predicts, and Realised what "
        "the runs have. All noise is in fecundity and lognormal, so it is strongly skewed where "
        "adults live long."
    )
    return caption, pd.DataFrame(rows)


def tables(share, jobs):
    long_runs = max(int(LONG_RUNS * share), 3)
    yield recovery(long_runs)
    yield autocorrelated_noise(long_runs, int(SERIES * share / 2))
    yield coverage(int(SERIES * share), jobs)
