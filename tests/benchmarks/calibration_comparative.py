"""`ComparativeAR` on simulated databases, beside the regression of `fit_many`'s estimates."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
from cases_comparative import SLOPE, database
from harness import over_series, percent

import lifehistory_ts as lh
from lifehistory_ts.models.comparative.estimation import Hierarchy
from lifehistory_ts.models.comparative.inference import Profile
from lifehistory_ts.models.comparative.likelihood import FRACTIONS, GridLikelihood

POOL, FITTED_ALONE, GROUPS = 6000, 1000, 20
# Each case's options, and the number of data sets for each number of series.
CASES = {
    "Lognormal": ({}, {25: 200, 100: 150, 500: 60}),
    "Half zero": ({"strengths": "half zero"}, {25: 200, 100: 60, 500: 20}),
    "All zero": ({"strengths": "all zero"}, {25: 200, 100: 150, 500: 40}),
    "Recovering": ({"recovering": 1}, {100: 60}),
    "Maturity 1 to 5": ({"life": True}, {100: 60}),
    "20 groups": ({"groups": POOL // 5}, {100: 60}),
    "20 groups, all zero": ({"groups": POOL // 5, "strengths": "all zero"}, {100: 60}),
}


class Pool:
    """Series whose likelihoods are computed once, and from which data sets are drawn."""

    def __init__(self, seed, size, known=False, **options):
        self.counts, self.truth = database(size, np.random.default_rng(seed), **options)
        truth, self.groups = self.truth, options.get("groups")
        given = {"obs_cv": truth["obs_cv"]} if known else {}
        if options.get("life"):
            given = {"maturity": truth["maturity"], "adult_survival": truth["survival"]}
        self.whole = lh.ComparativeAR(self.counts, **given)._database.hierarchy()
        self.seed = seed

    def measure(self, size, number):
        rng, truth = np.random.default_rng([self.seed, size, number]), self.truth
        rows, groups = rng.choice(len(truth), size, replace=False), None
        if self.groups:
            rows = np.flatnonzero(truth["group"].isin(rng.choice(self.groups, GROUPS, False)))
            groups = pd.factorize(truth["group"].iloc[rows])[0]
        truth, grid = truth.iloc[rows], GridLikelihood(*(part[rows] for part in self.whole.grid))
        model = Hierarchy(grid, sm.add_constant(truth["trait"].to_numpy()), self.whole.limits[rows])
        profile = Profile(model, model.best(), groups)
        mean, slope = truth["expected"].mean(), profile.linear(model.to_coefs[1])
        least, most = profile.error_interval(0.05)
        outcome = {
            "mean": np.exp(profile.log_mean(profile.best.params)[0]),
            "true mean": mean,
            "slope": slope(profile.best.params)[0],
            "mean covered": covers(profile, mean),
            "slope covered": (
                profile.pvalue(slope, SLOPE) if mean else profile.effect_pvalue(slope)
            )
            > 0.05,
            "error covered": least <= truth["share"].mean() <= most,
            "rejected": profile.regulation.upper_tail <= 0.05,
        }
        if number % 4 == 0:
            posterior, strength = profile.posterior, truth["strength"].to_numpy()
            low, high = profile.population_intervals(0.05)
            outcome["each covered"] = np.mean((low <= strength) & (strength <= high))
            outcome["squares"] = np.mean((model.limits * (posterior @ FRACTIONS) - strength) ** 2)
        return outcome

    def alone(self, model, size, **options):
        table = lh.fit_many(model, self.counts.iloc[:, :size], rng=0, progress=False, **options)
        return self.truth.iloc[:size].assign(own=table["mu_D"].to_numpy()).dropna()


def covers(profile, mean):
    """By the test at the true mean, and by the interval itself where the two could differ."""
    if not mean:
        return profile.regulation.upper_tail > 0.025
    if profile.pvalue(profile.log_mean, np.log(mean)) > 0.05:
        return True
    lower, upper = profile.mean_interval(0.05)
    return lower <= mean <= upper


def regression(alone, size, sets):
    """How often least squares covers the true line through the same populations' means."""
    covered, rng = [], np.random.default_rng(size)
    for _ in range(sets):
        sample = alone.iloc[rng.choice(len(alone), size, replace=False)]
        design = sm.add_constant(sample["trait"].to_numpy() - sample["trait"].mean())
        true = np.linalg.lstsq(design, sample["expected"], rcond=None)[0]
        lower, upper = sm.OLS(sample["own"].to_numpy(), design).fit().conf_int().T
        covered.append((lower <= true) & (true <= upper))
    return [percent(column) for column in np.transpose(covered)]


def tables(share, jobs):
    together, each = [], []
    for seed, (name, (options, sizes)) in enumerate(CASES.items()):
        pool = Pool(seed, POOL, **options)
        plain = None
        if len(sizes) > 1:
            plain = pool.alone(lh.StageStructuredAR, FITTED_ALONE, maturity=1, log=True, reps=39)
            own = pool.alone(lh.StateSpaceAR, round(100 * share) + 20, reps=0)
            own_error = np.sqrt(np.mean((own["own"] - own["strength"]) ** 2))
        for size, sets in sizes.items():
            sets = max(round(sets * share), 4)
            runs = over_series(lambda i: pool.measure(size, i), sets, jobs)  # noqa: B023
            regulated, error = runs["true mean"].mean() > 0, np.sqrt(runs["squares"].mean())
            together.append(
                (
                    name,
                    size,
                    sets,
                    f"{runs['mean'].median():.3f} ({runs['true mean'].mean():.3f})",
                    f"{runs['slope'].median():.2f}" if regulated else "",
                    *(
                        percent(runs[c])
                        for c in ("mean covered", "slope covered", "error covered", "rejected")
                    ),
                    "" if plain is None else "; ".join(regression(plain, size, sets)),
                )
            )
            ratio = ("", "") if plain is None else (f"{own_error:.3f}", f"{error / own_error:.2f}")
            each.append(
                (name, size, percent(runs["each covered"].dropna()), f"{error:.3f}", *ratio)
            )
    caption = (
        "Coverage of the 95% intervals, and how often the 5% test finds regulation, in percent. "
        f"Data sets are drawn from a pool of {POOL:,} series for each case. The true slope is "
        f"{SLOPE}; where all strengths are zero, the slope's column is how often no effect is "
        "found. The last column is the coverage of the mean and of the slope by least squares on "
        f"`fit_many(StageStructuredAR, log=True)`'s corrected estimates, for {FITTED_ALONE:,} of "
        "those series."
    )
    header = ["Case", "Series", "Data sets", "Median mean (true)", "Median slope", "Mean", "Slope"]
    yield caption, pd.DataFrame(together, columns=[*header, "Error share", "Test", "Regression"])
    caption = (
        "Each population's 95% interval and root mean square error, in every fourth data set. "
        "Its own estimate is that of `StateSpaceAR` with `reps=0`, for 120 series."
    )
    header = ["Case", "Series", "Coverage", "Error", "Error of its own estimate", "Ratio"]
    yield caption, pd.DataFrame(each, columns=header)
