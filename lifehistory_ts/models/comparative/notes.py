"""The verdict, facts and notes of a comparison's summary."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy import special

from lifehistory_ts.census.sites import list_sites
from lifehistory_ts.models.base.family import LEVEL, Note, background, caveat, doubt
from lifehistory_ts.models.base.summary import number, pvalue_text
from lifehistory_ts.models.comparative.design import OK
from lifehistory_ts.models.comparative.estimation import HIGHEST_MEAN
from lifehistory_ts.models.comparative.fit import ComparativeFit

# The changes are plainly correlated beyond this many standard errors. It is high because the
# statistic is skewed, and the changes of one series are not independent.
PLAINLY_CORRELATED = 5.0
# Without cycles, at most the first share of series has a second partial autocorrelation 2 SEs
# below 0. A short series that does cycle is often missed, so twice that share is already many.
CYCLE_BY_CHANCE, MANY_CYCLE = 0.025, 0.05
FEW_POPULATIONS, FEW_DF = 20, 5


def _centred(values: np.ndarray) -> np.ndarray:
    """(years, series) with mean 0 and variance 1, and 0 in the gaps."""
    seen = ~np.isnan(values)
    count, values = np.maximum(seen.sum(axis=0), 1), np.nan_to_num(values)
    values -= seen * values.sum(axis=0) / count
    return values / np.sqrt(np.maximum((values**2).sum(axis=0) / count, 1e-200))


def synchrony(logs: np.ndarray, groups: np.ndarray | None) -> tuple[float, float]:
    """The mean correlation of yearly changes between groups, and its z under independence."""
    changes = np.diff(logs, axis=0)
    groups = np.arange(logs.shape[1]) if groups is None else groups
    sums, sizes = np.zeros((2, groups.max() + 1, len(changes)))
    np.add.at(sums, groups, _centred(changes).T)
    np.add.at(sizes, groups, ~np.isnan(changes).T * 1.0)

    def between(values: np.ndarray) -> float:
        return float((values.sum(axis=0) ** 2 - (values**2).sum(axis=0)).sum())

    products = between(sums)
    return products / max(between(sizes), 1), products / np.sqrt(max(2 * between(sums**2), 1))


def cycling(logs: np.ndarray) -> np.ndarray:
    """Whether each series, less its trend, has a second partial autocorrelation well below 0."""
    seen = ~np.isnan(logs)
    y, t = _centred(logs), _centred(np.where(seen, np.arange(len(logs))[:, None], np.nan))
    y -= t * (y * t).sum(axis=0) / seen.sum(axis=0)
    whole = seen[2:] & seen[1:-1] & seen[:-2]
    now, last, earlier = y[2:] * whole, y[1:-1] * whole, y[:-2] * whole
    for values in (now, earlier):
        values -= last * (values * last).sum(axis=0) / ((last**2).sum(axis=0) + 1e-200)
    size = np.sqrt((now**2).sum(axis=0) * (earlier**2).sum(axis=0)) + 1e-200
    years = whole.sum(axis=0)
    # Removing the line and the first lag gives it a bias of about -3 / years.
    return ((now * earlier).sum(axis=0) / size + 3 / np.maximum(years, 1)) * np.sqrt(years) < -2


def verdict(fit: ComparativeFit, alpha: float) -> str:
    name, pvalue = fit.design.strength, fit.regulation[2]
    row, test = fit.derived(alpha)[name], f"one-sided test at 5%, p = {pvalue_text(pvalue)}"
    text = (
        f"Evidence of regulation in at least some of these populations ({test})."
        if pvalue <= LEVEL
        else f"No clear evidence of regulation in any population ({test}), which does not "
        "rule it out."
    )
    return (
        f"{text} Mean {name} = {number(row.estimate, 3)} ({100 * (1 - alpha):g}% interval "
        f"{number(row.lower, 3)} to {number(row.upper, 3)})."
    )


def facts(fit: ComparativeFit) -> Iterator[tuple[str, str]]:
    design, formula = fit.design, fit.database.formula_text
    yield "Populations", f"{len(design.used):,} used, of {len(design.labels):,}"
    if reasons := Counter(status for status in design.status if status != OK):
        yield "Left out", ", ".join(f"{count:,} for {why}" for why, count in reasons.most_common())
    counts = (~np.isnan(fit.database.census.counts[:, design.used])).sum(axis=0)
    yield "Counts in each", f"{counts.min()} to {counts.max()}, median {np.median(counts):g}"
    if formula:
        yield "Formula", formula
    what = "mu_D at one lag" if design.survival is None else "Lande's D, from each life history"
    yield "Compared", f"{what}; only D compares species of different life histories"
    groups = design.groups
    yield (
        "Groups",
        "none; the series are taken as independent" if groups is None else f"{groups.max() + 1:,}",
    )
    yield "Census error", "estimated" if design.error is None else "known"
    yield "Trends", "a straight line on logarithms for each" if design.trend else "none"


def notes(fit: ComparativeFit) -> Iterator[Note]:
    design, derived = fit.design, fit.derived(LEVEL)
    names, logs = np.array(design.trait_names), np.log(fit.database.census.counts[:, design.used])
    if not fit.record.estimates.converged:
        yield doubt("The search for the maximum did not settle. Use fewer traits.")
    correlation, z = synchrony(logs, design.groups)
    if z > PLAINLY_CORRELATED:
        which, remedy = (
            ("", "Pass groups=")
            if design.groups is None
            else (" of different groups", "Use wider groups")
        )
        yield doubt(
            f"The yearly changes of populations{which} are correlated ({correlation:.2g} on "
            f"average), so the intervals may be too narrow. {remedy}, to mark the series that "
            "share a study, region or weather."
        )
    cycles = cycling(logs)[design.maturity == 1]
    if (
        cycles.sum() > MANY_CYCLE * len(cycles)
        and special.bdtrc(cycles.sum() - 1, len(cycles), CYCLE_BY_CHANCE) < 0.01
    ):
        yield doubt(
            f"{cycles.sum():,} of the {len(cycles):,} series with one lag plainly cycle. One lag "
            "cannot describe delayed regulation, and reads it as weak or absent. Look at them with "
            "fit_many and turchin_test, and compare them apart."
        )
    if not design.trend:
        yield doubt(
            "With trend=False, a population that rises or falls steadily looks unregulated."
        )
    if len(design.used) < FEW_POPULATIONS:
        yield doubt(f"With under {FEW_POPULATIONS} populations the intervals and tests are rough.")
    if design.groups is not None and (few := names[fit.dfs < FEW_DF].tolist()):
        yield caveat(
            f"A few groups decide {list_sites(few)}, with under {FEW_DF} degrees of freedom. The "
            "intervals allow for that, and so are much wider than the standard errors suggest."
        )
    if derived[design.strength].lower == 0:
        yield caveat(
            "The mean strength may be 0, and then neither the spread nor a trait's effect exists. "
            "Report the upper end of the mean's interval."
        )
    elif derived["spread"].lower == 0:
        yield caveat(
            "The spread may be 0: populations with the same traits may not differ at all. Do not "
            "rank them by their estimates."
        )
    if unbounded := names[np.isinf(fit.conf_int(LEVEL)).any(axis=1)].tolist():
        yield caveat(
            f"The interval of {list_sites(unbounded)} is open: the mean strength of some "
            "populations may be 0, which has no logarithm, or too few groups bear on it. A weak "
            "penalty keeps the estimate finite, so its size, its standard error and Wald tests of "
            "it mean little. Use pvalues and conf_int(), and get_prediction() for the means."
        )
    limits = fit.remember("limits", lambda: fit.profile.hierarchy.limits)
    if beyond := int((np.exp(design.traits @ fit.params) > HIGHEST_MEAN * limits).sum()):
        yield doubt(
            f"For {beyond:,} populations the traits imply a mean near or past the strongest stable "
            "regulation. Transform a skewed trait, and check the life histories."
        )
    if "zeros" in design.status:
        yield caveat(
            "Leaving out series with zeros favours large populations, and the results describe "
            "those. populations() gives the reason for each series that was left out."
        )
    yield background(
        "The spread is the coefficient of variation of the strength among populations with the "
        "same traits. error_share is the census error's mean share of the yearly noise and error."
    )
