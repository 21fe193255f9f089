"""The verdict, facts and notes of a comparison's summary."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

import numpy as np

from lifehistory_ts.census.alignment import list_sites
from lifehistory_ts.models.base import report
from lifehistory_ts.models.base import verdict as verdicts
from lifehistory_ts.models.base.family import LEVEL, Note, Wording, background, caveat, doubt
from lifehistory_ts.models.comparative.design import OK, ZEROS
from lifehistory_ts.models.comparative.fit import ComparativeFit
from lifehistory_ts.models.comparative.strengths import HIGHEST_MEAN

# The changes are plainly correlated beyond this many standard errors. It is high because the
# statistic is skewed, and the changes of one series are not independent.
PLAINLY_CORRELATED = 5.0
FEW_POPULATIONS = 20
FEW_DF = 5

_STEADY_REPS = 100


def verdict(fit: ComparativeFit, alpha: float) -> str:
    """Return the paragraph that opens the summary."""
    pvalue = fit.regulation_pvalue
    share = fit.regulated_share(alpha)
    closing = ""
    if share is not None:
        closing = "That mean counts unregulated populations as 0."
        if pvalue is not None and pvalue <= LEVEL:
            closing += (
                f" About {share.estimate:.0%} of the populations seem regulated (roughly "
                f"{share.lower:.0%} to {share.upper:.0%})."
            )
    wording = Wording(
        test=fit.test_name,
        found="Evidence of regulation in at least some of these populations",
        not_found="No clear evidence of regulation in any population",
        before_estimate="Mean ",
        closing=closing,
    )
    name = fit.design.strength
    return verdicts.verdict(wording, {name: fit.derived(alpha)[name]}, pvalue=pvalue, alpha=alpha)


def facts(fit: ComparativeFit) -> Iterator[tuple[str, str]]:
    """Yield the labels and texts of the summary's table "Data and fit"."""
    design, database = fit.design, fit.database
    yield "Populations", f"{len(design.used):,} used, of {len(design.labels):,}"
    reasons = Counter(status for status in design.status if status != OK)
    if reasons:
        yield "Left out", ", ".join(f"{count:,} for {why}" for why, count in reasons.most_common())
    lengths = database.lengths
    yield "Counts in each", f"{lengths.min()} to {lengths.max()}, median {np.median(lengths):g}"
    if database.formula_text:
        yield "Formula", database.formula_text
    if design.survival is None:
        yield "Compared", "mu_D, a yearly rate; only D compares species of different life histories"
    else:
        yield "Compared", "Lande's D, from each life history"
    if design.groups is None:
        yield "Groups", "none; the series are taken as independent"
    else:
        yield "Groups", f"{design.groups.max() + 1:,}"
    yield "Census error", "estimated" if design.error is None else "known"
    yield "Trends", "a straight line on logarithms for each" if design.trend else "none"
    if fit.record.settings.reps:
        yield "Simulation", report.simulation_fact(fit.record.settings)


def notes(fit: ComparativeFit) -> Iterator[Note]:
    """Yield whatever should make the reader careful."""
    yield from _notes_on_fit(fit)
    yield from _notes_on_data(fit)
    yield from _notes_on_intervals(fit)
    if len(fit.params) > 1:
        yield background(
            "A trait's effect is on the mean over regulated and unregulated populations together. "
            "It may come from a larger share of regulated ones, or from stronger regulation."
        )
    yield background(
        "A population counts as regulated if it returns to a straight trend or level. One whose "
        "equilibrium bends, or whose counts were smoothed, may count as unregulated: see "
        "check_assumptions(). The share that is regulated is far less sure than the mean."
    )
    yield background(
        "The spread is the coefficient of variation of the strength among populations with the "
        "same traits. error_share is the census error's mean share of the yearly noise and error."
    )


def _notes_on_fit(fit: ComparativeFit) -> Iterator[Note]:
    reps = fit.record.settings.reps
    if not fit.record.estimates.converged:
        yield doubt("The search for the maximum did not settle. Use fewer traits.")
    if not reps:
        yield doubt(
            "With reps=0 nothing was refitted: the intervals and p-values can be far too "
            "confident, and regulation is not tested."
        )
    elif reps < _STEADY_REPS:
        yield background(
            f"With only {reps} replicates, interval ends and p-values vary with the seed. "
            "Use more for figures that you publish."
        )
    if not fit.design.trend:
        yield doubt(
            "With trend=False, a population that rises or falls steadily looks unregulated."
        )
    beyond = np.count_nonzero(fit.predicted(fit.design.traits) > HIGHEST_MEAN * fit.database.limits)
    if beyond:
        yield doubt(
            f"For {beyond:,} populations the traits imply a mean near or past the strongest stable "
            "regulation. Transform a skewed trait, and check the life histories."
        )


def _notes_on_data(fit: ComparativeFit) -> Iterator[Note]:
    design = fit.design
    logs = np.log(fit.database.census.counts[:, design.used])
    correlation, z = synchrony(logs, design.groups)
    if z > PLAINLY_CORRELATED:
        if design.groups is None:
            which, remedy = "populations", "Pass groups="
        else:
            which, remedy = "populations of different groups", "Use wider groups"
        yield doubt(
            f"The yearly changes of {which} are correlated ({correlation:.2g} on average), so the "
            f"intervals may be too narrow. {remedy}, to mark the series that share a study, "
            "region or weather."
        )
    if len(design.used) < FEW_POPULATIONS:
        yield doubt(f"With under {FEW_POPULATIONS} populations the intervals and tests are rough.")
    if ZEROS in design.status:
        yield caveat(
            "Leaving out series with zeros favours large populations, and the results describe "
            "those. populations() gives the reason for each series that was left out."
        )


def _notes_on_intervals(fit: ComparativeFit) -> Iterator[Note]:
    names = np.array(fit.design.trait_names)
    derived = fit.derived(LEVEL)
    dfs = np.array([fit.contrast_df(row) for row in np.eye(len(names))])
    if (dfs < FEW_DF).any():
        units = "series" if fit.design.groups is None else "groups"
        yield caveat(
            f"A few {units} decide {list_sites(names[dfs < FEW_DF].tolist())}, with under {FEW_DF} "
            "degrees of freedom. The intervals allow for that, and so are much wider than the "
            "standard errors suggest, or open. A joint test that includes one of them, as in "
            "wald_test_terms(), has next to no power: pool rare levels, or leave them out."
        )
    if derived[fit.design.strength].lower == 0:
        yield caveat(
            "The mean strength may be 0, and then neither the spread nor a trait's effect exists. "
            "Its estimate is never quite 0, even for random walks, so report the upper end of its "
            "interval."
        )
    elif derived["spread"].lower == 0:
        yield caveat(
            "The spread may be 0: populations with the same traits may not differ at all. Do not "
            "rank them by their estimates."
        )
    is_open = np.isinf(fit.conf_int(LEVEL)).any(axis=1)
    if is_open.any():
        yield caveat(
            f"The interval of {list_sites(names[is_open].tolist())} is open: the mean strength of "
            "some populations may be 0, which has no logarithm, or too few groups bear on it. A "
            "weak penalty keeps the estimate finite, so its size, its standard error and Wald "
            "tests of it mean little. Use pvalues and conf_int(), and get_prediction() for the "
            "means."
        )


def synchrony(logs: np.ndarray, groups: np.ndarray | None) -> tuple[float, float]:
    """Return the mean correlation of yearly changes between groups, and its z under independence.

    `logs` is (years, series), with NaN in the gaps.
    """
    # 1. Standardise each series' changes, with 0 in the gaps.
    changes = np.diff(logs, axis=0)
    is_seen = ~np.isnan(changes)
    seen_count = np.maximum(is_seen.sum(axis=0), 1)
    centred = np.nan_to_num(changes - np.nansum(changes, axis=0) / seen_count)
    standard = centred / np.sqrt(np.maximum((centred**2).sum(axis=0) / seen_count, 1e-200))

    # 2. Sum them, and count them, within each group and year.
    if groups is None:
        groups = np.arange(logs.shape[1])
    sums = np.zeros((groups.max() + 1, len(changes)))
    sizes = np.zeros(sums.shape)
    np.add.at(sums, groups, standard.T)
    np.add.at(sizes, groups, is_seen.T.astype(float))

    # 3. Sum their products over all years, and all pairs of different groups.
    def over_pairs(values: np.ndarray) -> float:
        return float((values.sum(axis=0) ** 2 - (values**2).sum(axis=0)).sum())

    products = over_pairs(sums)
    std_err = np.sqrt(max(2 * over_pairs(sums**2), 1))
    return products / max(over_pairs(sizes), 1), products / std_err
