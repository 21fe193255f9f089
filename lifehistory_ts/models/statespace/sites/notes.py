"""The notes, facts and verdict in the summary of a fit of several sites or of whole counts.

Each ``of_`` function gives the notes on one subject. A note is a `doubt` if it may change the
verdict, and a `caveat` if some figure needs care. `findings` holds each quantity's estimate and
interval, and mu_D is the strength of regulation.

A `Scheme` holds the counts as (years, sites), with the mask `seen` of those that were made. It has
`whole_counts` if they are Poisson or negative binomial, and its `known_error` is None if the census
error is estimated. `Checks` compare the data with schemes that were simulated from the fit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.sites import list_sites
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.sites.checks import Checks
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters
from lifehistory_ts.models.base import assumption_checks
from lifehistory_ts.models.base.family import LEVEL, Findings, Note, Wording, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.summary import pvalue_text
from lifehistory_ts.models.base.verdict import describe_test
from lifehistory_ts.models.lags.notes import cv_text

UNLIKE = 0.025  # the p-value at or below which a note says that the sites differ
MISSED_TOTAL = 1.25  # a fit misses the data if its total is off by this factor
# It also misses them if it rarely gives as many zeros, and on average gives too few by this share
# of the counts.
MISSED_ZEROS = 0.02
MUCH_OUTSIDE = 0.2  # of some year's total, at sites before their first count or after their last

_RARELY = 0.01  # the p-value of the number of zeros
_MOSTLY_ZEROS = 0.5  # as a share of the counts
_MOST_EQUAL_COUNTS = 3  # more than this many counts of a site are suspect if they are all equal


def of_misfit(scheme: Scheme, ratio: float, checks: Checks | None) -> Iterator[Note]:
    """Yield a doubt if the fit does not reproduce the sum of the counts, or their zeros.

    `ratio` is the sum of the fitted counts over that of the data. `checks` is None with reps=0.
    """
    faults = []
    matches_total = 1 / MISSED_TOTAL < ratio < MISSED_TOTAL  # False for a ratio of NaN
    if not matches_total:
        faults.append(f"its error would give {ratio:.3g} times the total that was counted")
    if checks is not None:
        zero_shares = checks.zeros / scheme.seen.sum()  # in the data, and then in each simulation
        observed = zero_shares[0]
        simulated = zero_shares[1:]
        # The p-value is about the share of the simulations with at least as many zeros. In a large
        # scheme even a trifling excess is rare, so the excess must also be large enough to matter.
        is_rare = upper_tail_pvalue(observed, simulated) <= _RARELY
        is_large = observed > simulated.mean() + MISSED_ZEROS
        if is_rare and is_large:
            faults.append(
                f"it gives {simulated.mean():.0%} zeros where the data have {observed:.0%}"
            )
    if not faults:
        return

    if scheme.negative_binomial:  # the usual advice, to allow for clumping, is already taken
        advice = (
            "Set to NaN the years when a site could hold no animals, or fit unlike sites apart."
        )
    else:
        advice = 'For whole counts that clump, as flocks do, use observation="negative_binomial".'
    if scheme.sites > 1:  # only their results have the method totals()
        advice += " In totals() every count stands as it is."
    yield doubt(
        f"The fit does not reproduce the data: {', and '.join(faults)}. Do not report its K or "
        f"its variances. {advice}"
    )


def of_existence(years: np.ndarray, shares: np.ndarray) -> Iterator[Note]:
    """Yield a doubt if much of some year's total is imputed at sites that may not have existed.

    `shares` holds the part of each year's total that is at sites outside their counted spans.
    """
    if shares.max() > MUCH_OUTSIDE:
        yield doubt(
            f"Sites before their first count or after their last make up {shares.mean():.0%} of "
            f"the total on average, and {shares.max():.0%} in {years[shares.argmax()]}. That is "
            "right if they existed and were not counted. If they were split, merged, lost or "
            'founded, the total, K and forecasts are too high: pass exists="counted", or a table.'
        )


def of_trend(slope: float) -> Note:
    """Return the doubt about a shared trend, whose `slope` is on logarithms."""
    return doubt(
        f"The sites share a steady change of {np.expm1(slope):+.1%} a year. mu_D is the regulation "
        "of each site around that moving level, and does not show that the total will stop "
        "changing. K holds in the middle year."
    )


def of_pooling(names: Sequence[str], checks: Checks) -> Iterator[Note]:
    """Yield a doubt if the sites differ too much in how long their departures persist."""
    if checks.persistence_pvalue <= UNLIKE:
        # `departures` says how much more persistent each site is than the simulations make it.
        by_persistence = checks.departures.argsort()
        fastest = names[by_persistence[0]]
        slowest = names[by_persistence[-1]]
        yield doubt(
            f"The sites plainly differ in regulation or in census error (p = "
            f"{pvalue_text(checks.persistence_pvalue)}): departures fade fastest at {fastest!r} "
            f"and slowest at {slowest!r}. The pooled mu_D is a compromise that leans towards the "
            "least regulated sites, and its interval is not the range of theirs. Fit groups of "
            "like sites apart."
        )


def of_data(spec: Specification, scheme: Scheme, findings: Findings) -> Iterator[Note]:
    """Yield the notes on odd sites, on many zeros, on a trend and on sites that never overlap."""
    counts_by_site = scheme.seen.sum(axis=0)
    yield from _of_odd_sites(spec.census, counts_by_site)
    zero_share = np.sum(spec.census.counts == 0) / counts_by_site.sum()
    if zero_share > _MOSTLY_ZEROS:
        yield doubt(
            f"{zero_share:.0%} of the counts are zero. The model reads each as a small population "
            "that was missed, never as an absence, and its likelihood is only approximate for such "
            "counts. If the species comes and goes, recolonisation will pass for regulation."
        )
    yield from _of_trending_total(spec, scheme, findings)
    sites_by_year = scheme.seen.sum(axis=1)
    if scheme.sites > 1 and (sites_by_year < 2).all():
        yield doubt("No two sites were counted in the same year, so synchrony means little.")


def _of_odd_sites(census: Census, counts_by_site: np.ndarray) -> Iterator[Note]:
    """Yield caveats on the sites that were counted once, and on those whose count never changes.

    `counts_by_site` is the number of years in which each site was counted. The census has the
    sites' `names`, and their `counts` as (years, sites), with NaN in the gaps. `list_sites` quotes
    the first few names, as in "'a', 'b' and 3 more".
    """
    counted_once = []
    unchanging = []
    for name, counts, number in zip(census.names, census.counts.T, counts_by_site, strict=True):
        if number == 1:
            counted_once.append(name)
        elif number > _MOST_EQUAL_COUNTS and np.nanmax(counts) == np.nanmin(counts):
            unchanging.append(name)
    if counted_once:
        yield caveat(
            f"There is a single count at {list_sites(counted_once)}. It sets that site's level and "
            "enters the total, but says nothing of regulation."
        )
    if unchanging:
        yield caveat(
            f"The count never changes at {list_sites(unchanging)}. It was used as it stands: check "
            "that it was not carried forward from one year to the next."
        )


def _of_trending_total(spec: Specification, scheme: Scheme, findings: Findings) -> Iterator[Note]:
    """Yield any notes on a trend in the logarithm of the total.

    Several sites that the user fitted around fixed levels get a note of their own. Other fits get
    the notes that every model has. The levels are fixed if the mean has no term for a distant start
    or a trend, and no covariate is a straight line in time. The total is a rough one, in which an
    uncounted site has its usual share.
    """
    years = spec.census.years[spec.fitted.rows]  # those in which any site was counted
    totals = spec.totals()  # one for each of them
    if scheme.whole_counts:  # a total of whole counts may be 0, which has no logarithm
        totals = totals + 1
    logs = np.log(totals)

    has_year_covariate = bool(scheme.is_line.any())
    has_fixed_levels = (
        scheme.initial_state is Term.ABSENT
        and scheme.trend is Term.ABSENT
        and not has_year_covariate
    )
    if scheme.sites == 1 or not has_fixed_levels:
        # This yields a doubt if the logarithms clearly trend, worded by whether the year is
        # already a covariate.
        yield from assumption_checks.trend_notes(
            years, logs, findings, log=True, around_line=has_year_covariate
        )
        return

    # This is the correlation with the year, or 0 if a straight line explains too little.
    correlation = assumption_checks.trend_correlation(years, logs)
    if correlation != 0:
        direction = "an upward" if correlation > 0 else "a downward"
        yield doubt(
            f"The total shows {direction} trend: a straight line explains {correlation**2:.0%} of "
            "its variance. The test and the interval for mu_D allow for one that the sites share, "
            'but the estimates and K assume fixed levels. Compare with mean_path="trend".'
        )


def facts(scheme: Scheme, best: SiteParameters) -> Iterator[tuple[str, str]]:
    """Yield the summary's lines on the sites and the census error, for the reported fit `best`."""
    dynamics = best.dynamics
    if scheme.sites > 1:
        sd = np.sqrt(dynamics.process.sigma2 * dynamics.scales)  # of each site's noise
        if np.ptp(sd) == 0:
            sd_text = f"{sd.max():.3g} at each"
        else:
            sd_text = f"{sd.min():.3g} to {sd.max():.3g}"
        yield "Sites", f"{scheme.sites}, with {scheme.seen.sum():,} counts; noise SD {sd_text}"
    if best.slopes is not None:
        yield "Sites' own trends", f"SD {dynamics.trend_sd[0]:.1%} a year around the shared one"
    yield "Census error", _census_error_text(scheme, best)


def _census_error_text(scheme: Scheme, best: SiteParameters) -> str:
    """Return the kind of census error, and its coefficient of variation (CV) beyond Poisson's."""
    if scheme.whole_counts and scheme.known_error == 0:
        return "Poisson"
    by_cell = np.broadcast_to(scheme.error_variance(best.dynamics)[..., 0], scheme.seen.shape)
    variances = by_cell[scheme.seen]
    source = "estimated" if scheme.known_error is None else "known"
    with np.errstate(over="ignore"):
        # The negative binomial's "variance" is a squared CV already. The lognormal's is on logs.
        squared_cv = variances if scheme.negative_binomial else np.expm1(variances)
        text = f"{source}, {cv_text(np.sqrt(squared_cv))}"
    if scheme.negative_binomial:
        return f"Negative binomial: Poisson, and beyond it {text}"
    if scheme.whole_counts:
        return f"Poisson, and beyond it {text}"
    return text


def wording(total_pvalue: float, *, around_trend: bool) -> Wording:
    """Return the words of a verdict with two answers, one for the sites and one for their total.

    Sites that return to their own levels need not make a regulated total.

    `total_pvalue` is that of the total's own test, and `around_trend` says whether the sites share
    a trend. The verdict is built from the returned phrases. It opens with `found` or `not_found`,
    by the sites' test, and names that `test` and its p-value in brackets. `best_fit_has_none` is
    added if that test finds regulation although mu_D is estimated at 0. `before_estimate` leads up
    to the estimate, and `closing` comes last.
    """
    test = "one-sided test"
    levels = "levels that share a trend" if around_trend else "their own levels"
    total_test = describe_test(test, total_pvalue)  # as in "one-sided test at 5%, p = 0.12"
    if total_pvalue <= LEVEL:
        on_total = f"There is evidence that the total is regulated ({total_test})."
    else:
        on_total = (
            f"There is no clear evidence that the total is regulated ({total_test}), which does "
            "not rule it out: that test has little power, however many the sites."
        )
    return Wording(
        test=test,
        found=f"The sites return to {levels}, by regulation or by movement",
        not_found="No clear evidence that the sites return to their own levels",
        not_ruled_out="",  # drops the usual ", which does not rule it out" after `not_found`
        best_fit_has_none="But in the best fit they do not, so the data cannot tell.",
        subject="sites",  # what is said to be regulated, in place of "population"
        before_estimate="At the sites, ",
        closing=on_total,
    )
