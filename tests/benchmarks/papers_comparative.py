"""`ComparativeAR` on the Global Population Dynamics Database: by class, and on held-out years."""

import numpy as np
import pandas as pd
from cases_comparative import CLASSES, gpdd
from scipy.interpolate import RegularGridInterpolator

import lifehistory_ts as lh
from lifehistory_ts.models.comparative.estimation import SHARE_OF_CELL, strength_weights
from lifehistory_ts.models.comparative.likelihood import ERROR_SHARES, FRACTIONS

LONG = 30


def by_class(counts, traits):
    new = {"taxon_class": CLASSES}
    alone, grouped = (
        lh.ComparativeAR.from_formula("~ taxon_class", traits, endog=counts, groups=groups).fit()
        for groups in (None, "source_id")
    )
    frames = [res.get_prediction(new).summary_frame().to_numpy() for res in (alone, grouped)]
    rows = []
    for name, first, second in zip(CLASSES, *frames, strict=True):
        members = traits[traits["taxon_class"] == name]
        apart = lh.ComparativeAR(counts[members.index]).fit().predict().iloc[0]
        sources = members["source_id"].value_counts()
        rows.append((name, len(members), len(sources), sources.iloc[0], first, second, apart))
    sources = traits["source_id"].value_counts()
    first, second = (
        res.derived().loc["mu_D", ["estimate", "std_err", "lower", "upper"]].to_numpy(float)
        for res in (alone, grouped)
    )
    rows.append(("All", len(traits), len(sources), sources.iloc[0], first, second, np.nan))
    cells = [
        (
            *start,
            f"{first[0]:.2f}",
            *(f"{row[2]:.2f} to {row[3]:.2f}" for row in (first, second)),
            f"{second[1] / first[1]:.1f}",
            "" if np.isnan(apart) else f"{apart:.2f}",
        )
        for *start, first, second, apart in rows
    ]
    header = ["Class", "Series", "Sources", "In the largest", "Mean `mu_D`", "95% interval"]
    return pd.DataFrame(cells, columns=[*header, "With `groups`", "Ratio of SEs", "Fitted apart"])


def held_out(counts, traits):
    counts = counts.loc[:, counts.count() >= LONG]
    early = counts.notna().cumsum() <= counts.count() // 2
    halves = [counts.where(early), counts.where(~early)]
    varies = (halves[0].nunique() > 2) & (halves[1].nunique() > 2)
    first, second = (
        lh.ComparativeAR.from_formula("~ taxon_class", traits, endog=half.loc[:, varies])
        for half in halves
    )
    profile = first.fit()._fit.profile
    model, best = profile.hierarchy, profile.best.params
    prior = strength_weights(model.log_means(best) - np.log(model.limits), best[model.width])
    cells = (prior @ model.grid.relative)[:, 0] * model.nuisance_weights(best)

    def stationary(grid):
        return grid.relative.reshape(
            -1, len(FRACTIONS), len(ERROR_SHARES), grid.relative.shape[2] // len(ERROR_SHARES)
        )[..., 0]

    own = stationary(model.grid)
    strength, share = np.unravel_index(own.reshape(len(own), -1).argmax(axis=1), own.shape[1:])
    flat = own * np.gradient(FRACTIONS)[:, None] * np.gradient(ERROR_SHARES)
    flat /= flat.sum(axis=(1, 2), keepdims=True)
    estimates = {
        "pooled": (profile.posterior @ FRACTIONS, cells @ SHARE_OF_CELL / cells.sum(axis=1)),
        "Maximum likelihood": (FRACTIONS[strength], ERROR_SHARES[share]),
        "Posterior mean under flat priors": (flat.sum(2) @ FRACTIONS, flat.sum(1) @ ERROR_SHARES),
    }
    later = np.log(stationary(second._database.hierarchy().grid) + 1e-300)
    axes = np.arange(len(later)), FRACTIONS, ERROR_SHARES
    score = RegularGridInterpolator(axes, later)
    scores = {name: score(np.column_stack([axes[0], *at])) for name, at in estimates.items()}
    pooled, sources = scores.pop("pooled"), traits.loc[varies.index[varies], "source_id"].to_numpy()
    rows = []
    for name, values in scores.items():
        gain = pd.Series(pooled - values)
        std_err = np.sqrt(((gain - gain.mean()).groupby(sources).sum() ** 2).sum()) / len(gain)
        mean = f"{gain.mean():.2f} ({std_err:.2f})"
        rows.append(
            (name, len(gain), mean, f"{gain.median():.2f}", f"{100 * (gain > 0).mean():.0f}")
        )
    header = ["Its own estimate", "Series", "Mean gain (SE by source)", "Median gain"]
    return pd.DataFrame(rows, columns=[*header, "Pooled is better, %"])


def tables(share, jobs):
    counts, traits = gpdd(share)
    caption = (
        "The annual series of four classes with at least 15 counts, 10 different values and no "
        "zero, fitted with `~ taxon_class`. `groups` is each series' source. The last column "
        "fits each class alone, with a spread and errors of its own."
    )
    yield caption, by_class(counts, traits)
    caption = (
        f"Those with at least {LONG} counts, fitted on their first halves. The gain is in the "
        "restricted log-likelihood of the second half, at the pooled strength and error share "
        "against the series' own."
    )
    yield caption, held_out(counts, traits)
