"""What should make the reader of a pooled or Poisson fit careful, and the facts of its summary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from lifehistory_ts.census.sites import list_sites
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.sites.checks import Checks
from lifehistory_ts.latent.sites.scheme import Scheme, SiteParameters
from lifehistory_ts.models.base import assumption_checks
from lifehistory_ts.models.base.family import Findings, Note, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.summary import pvalue_text
from lifehistory_ts.models.lags.notes import cv_text

MIXED = UNLIKE = 0.025  # the p-values at which the checks of pooling speak
_MOSTLY_ZEROS = 0.5


def of_trend(slope: float) -> Note:
    return doubt(
        f"The sites share a steady change of {np.expm1(slope):+.1%} a year. mu_D is the regulation "
        "of each site around that moving level, and does not show that the total will stop "
        "changing. K holds in the middle year, and forecasts continue the trend."
    )


def of_pooling(names: Sequence[str], checks: Checks) -> Iterator[Note]:
    if checks.total <= MIXED:
        yield doubt(
            "The sites' common rises and falls last longer than the fit allows "
            f"(p = {pvalue_text(checks.total)}). Plots of one mixed population behave so: animals "
            "that move even out the sites, which then look regulated although their total is less "
            "so, or not at all. A persistent shared environment does the same. Fit StateSpaceAR to "
            "the total of the counts before you call the whole population regulated."
        )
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
    variance = np.broadcast_to(scheme.error_variance(best.dynamics)[..., 0], scheme.seen.shape)
    source = "estimated" if scheme.known_error is None else "known"
    with np.errstate(over="ignore"):
        error = f"{source}, {cv_text(np.sqrt(np.expm1(variance[scheme.seen])))}"
    if scheme.poisson:
        error = "Poisson" if scheme.known_error == 0 else f"Poisson, and beyond it {error}"
    yield "Census error", error


def qualification(has_trend: bool, checks: Checks | None) -> str:
    """What follows a finding of regulation in the verdict."""
    if has_trend:
        return " This holds around a trend that the sites share: see the notes."
    if checks is not None and checks.total <= MIXED:
        return " This holds for the sites, but their total is less regulated: see the notes."
    return ""
