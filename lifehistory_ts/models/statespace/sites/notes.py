"""What should make the reader of a pooled or Poisson fit careful, and the facts of its summary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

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

UNLIKE = 0.025  # the p-value at which the check of pooling speaks
# A fit misses the data if its total is off by this factor, or if it all but never gives as many
# zeros, and gives too few by this share of the counts.
MISSED_TOTAL, MISSED_ZEROS = 1.25, 0.02
MUCH_OUTSIDE = 0.2  # of some year's total, at sites before their first count or after their last
_MOSTLY_ZEROS, _RARELY = 0.5, 0.01


def of_misfit(scheme: Scheme, ratio: float, checks: Checks | None) -> Iterator[Note]:
    """`ratio` is the sum of the fitted counts over that of the data."""
    faults = []
    if not 1 / MISSED_TOTAL < ratio < MISSED_TOTAL:
        faults.append(f"its error would give {ratio:.3g} times the total that was counted")
    if checks is not None:
        zeros, simulated = (shares := checks.zeros / scheme.seen.sum())[0], shares[1:]
        if (
            upper_tail_pvalue(zeros, simulated) <= _RARELY
            and zeros > simulated.mean() + MISSED_ZEROS
        ):
            faults.append(f"it gives {simulated.mean():.0%} zeros where the data have {zeros:.0%}")
    remedy = 'For whole counts that clump, as flocks do, use observation="negative_binomial".'
    if scheme.negative_binomial:
        remedy = (
            "Set to NaN the years when a site could hold no animals, or fit unlike sites apart."
        )
    if faults:
        instead = " In totals() every count stands as it is." * (scheme.sites > 1)
        yield doubt(
            f"The fit does not reproduce the data: {', and '.join(faults)}. Do not report its K or "
            f"its variances. {remedy}{instead}"
        )


def of_existence(years: np.ndarray, shares: np.ndarray) -> Iterator[Note]:
    """`shares` are the parts of each year's total that lie outside the sites' counted years."""
    if shares.max() > MUCH_OUTSIDE:
        yield doubt(
            f"Sites before their first count or after their last make up {shares.mean():.0%} of "
            f"the total on average, and {shares.max():.0%} in {years[shares.argmax()]}. That is "
            "right if they existed and were not counted. If they were split, merged, lost or "
            'founded, the total, K and forecasts are too high: pass exists="counted", or a table.'
        )


def of_trend(slope: float) -> Note:
    return doubt(
        f"The sites share a steady change of {np.expm1(slope):+.1%} a year. mu_D is the regulation "
        "of each site around that moving level, and does not show that the total will stop "
        "changing. K holds in the middle year."
    )


def of_pooling(names: Sequence[str], checks: Checks) -> Iterator[Note]:
    if checks.spread <= UNLIKE:
        fastest, slowest = (names[i] for i in checks.departures.argsort()[[0, -1]])
        yield doubt(
            f"The sites plainly differ in regulation or in census error (p = "
            f"{pvalue_text(checks.spread)}): departures fade fastest at {fastest!r} and slowest at "
            f"{slowest!r}. The pooled mu_D is a compromise that leans towards the least regulated "
            "sites, and its interval is not the range of theirs. Fit groups of like sites apart."
        )


def of_data(spec: Specification, scheme: Scheme, findings: Findings) -> Iterator[Note]:
    census, counted = spec.census, scheme.seen.sum(axis=0)
    if lone := list(compress(census.names, counted == 1)):
        yield caveat(
            f"There is a single count at {list_sites(lone)}. It sets that site's level and enters "
            "the total, but says nothing of regulation."
        )
    constant = np.nanmax(census.counts, axis=0) == np.nanmin(census.counts, axis=0)
    if still := list(compress(census.names, constant & (counted > 3))):
        yield caveat(
            f"The count never changes at {list_sites(still)}. It was used as it stands: check that "
            "it was not carried forward from one year to the next."
        )
    if (zeros := np.sum(census.counts == 0) / counted.sum()) > _MOSTLY_ZEROS:
        yield doubt(
            f"{zeros:.0%} of the counts are zero. The model reads each as a small population that "
            "was missed, never as an absence, and its likelihood is only approximate for such "
            "counts. If the species comes and goes, recolonisation will pass for regulation."
        )
    years, logs = census.years[spec.fitted.rows], np.log(spec.totals() + scheme.poisson)
    has_year = bool(scheme.is_line.any())
    fixed_levels = scheme.initial_state is scheme.trend is Term.ABSENT and not has_year
    if scheme.sites == 1 or not fixed_levels:
        yield from assumption_checks.trend_notes(
            years, logs, findings, log=True, around_line=has_year
        )
    elif trend := assumption_checks.trend_correlation(years, logs):
        yield doubt(
            f"The total shows {'an upward' if trend > 0 else 'a downward'} trend: a straight line "
            f"explains {trend**2:.0%} of its variance. The test and the interval for mu_D allow "
            "for one that the sites share, but the estimates and K assume fixed levels. Compare "
            'with mean_path="trend".'
        )
    if scheme.sites > 1 and (scheme.seen.sum(axis=1) < 2).all():
        yield doubt("No two sites were counted in the same year, so synchrony means little.")


def facts(scheme: Scheme, best: SiteParameters) -> Iterator[tuple[str, str]]:
    if scheme.sites > 1:
        sd = np.sqrt(best.dynamics.process.sigma2 * best.dynamics.scales)
        sizes = f"{sd.min():.3g} to {sd.max():.3g}" if np.ptp(sd) else f"{sd.max():.3g} at each"
        yield "Sites", f"{scheme.sites}, with {scheme.seen.sum():,} counts; noise SD {sizes}"
    if best.slopes is not None:
        yield (
            "Sites' own trends",
            f"SD {best.dynamics.trend_sd[0]:.1%} a year around the shared one",
        )
    variance = np.broadcast_to(scheme.error_variance(best.dynamics)[..., 0], scheme.seen.shape)
    source, variance = "estimated" if scheme.known_error is None else "known", variance[scheme.seen]
    with np.errstate(over="ignore"):
        squared_cv = variance if scheme.negative_binomial else np.expm1(variance)
        error = f"{source}, {cv_text(np.sqrt(squared_cv))}"
    if scheme.poisson:
        kind = "Negative binomial: Poisson" if scheme.negative_binomial else "Poisson"
        error = "Poisson" if scheme.known_error == 0 else f"{kind}, and beyond it {error}"
    yield "Census error", error


def wording(total_pvalue: float, *, around_trend: bool) -> Wording:
    """Return the words of a verdict with two answers, one for the sites and one for their total.

    Sites that return to their own levels need not make a regulated total.
    """
    test = "one-sided test"
    levels = "levels that share a trend" if around_trend else "their own levels"
    total_test = describe_test(test, total_pvalue)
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
        not_ruled_out="",
        best_fit_has_none="But in the best fit they do not, so the data cannot tell.",
        subject="sites",
        before_estimate="At the sites, ",
        closing=on_total,
    )
