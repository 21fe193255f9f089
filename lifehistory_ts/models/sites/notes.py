"""What should make the reader of a pooled or Poisson fit careful, and the facts of its summary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from lifehistory_ts.census.sites import list_sites
from lifehistory_ts.census.years import list_years
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.latent.sites.checks import Checks
from lifehistory_ts.latent.sites.likelihood import Likelihood, Panels
from lifehistory_ts.latent.sites.scheme import FREE_START, LEVEL, TREND, Scheme, SiteFit
from lifehistory_ts.latent.sites.search import quick_search
from lifehistory_ts.models.base import strain
from lifehistory_ts.models.base.family import Findings
from lifehistory_ts.models.base.notes import Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.base.summary import pvalue_text
from lifehistory_ts.models.lags.notes import ON_LOGS, cv_text, return_rate_notes
from lifehistory_ts.models.sites.estimation import RIVAL_DEVIANCE

MIXED = UNLIKE = 0.025  # the p-values at which the checks of pooling speak
_MOSTLY_ZEROS = 0.5
_YEARS_PER_LAG, _FEWEST_COUNTS = 10, 25


def of_estimates(
    scheme: Scheme, best: SiteFit, rivals: np.ndarray, settings: FitSettings, found: Findings
) -> Iterator[Note]:
    """`rivals` are the values of mu_D at the other modes."""
    process = best.dynamics.process
    if _deviance_of_pure_error(scheme) < RIVAL_DEVIANCE:
        yield doubt(
            "A population without fluctuations of its own, counted with error, fits nearly as "
            "well. Such counts look alike under strong regulation and under none, so the estimate "
            "of mu_D means little."
        )
    elif len(rivals):
        yield caveat(
            "The likelihood has rival modes within 2 units of the best, at mu_D = "
            f"{', '.join(f'{value:.3g}' for value in rivals)}. Report the interval."
        )
    if scheme.known_error is None and process.error[0] == 0:
        claim = "vary no more than Poisson's" if scheme.poisson else "are exact"
        yield caveat(
            "obs_variance is estimated at zero. That is common, and does not show that the counts "
            f"{claim}. The test and the interval for mu_D still allow for more error."
        )
    if np.isnan([found["K"].estimate, found["K"].raw]).any():
        yield background("A fit without regulation has no equilibrium, so K is undefined (NaN).")
    if not settings.reps and np.isnan(found.std_errs).any():
        yield caveat(
            "The likelihood is flat or still rising at this fit, so the Hessian gives no standard "
            "errors or intervals (NaN). Fit again without reps=0."
        )
    if not settings.bias_correct:
        yield caveat(
            "The estimates are not corrected for bias, and that of mu_D tends to be too high"
            + (", however many sites there are." if scheme.sites > 1 else ".")
            + (" Its interval and test allow for this." if settings.reps else "")
        )
    if scheme.mean_path == TREND:
        yield doubt(
            f"The sites share a steady change of {np.expm1(best.coefs[0, 0]):+.1%} a year. mu_D is "
            "the regulation of each site around that moving level, and does not show that the "
            "total will stop changing. K holds in the middle year, and forecasts continue the "
            "trend."
        )
    if settings.reps:
        yield from strain.interval_notes(found, "mu_D")
    yield from return_rate_notes(found, process.coefs[:, 0])


def _deviance_of_pure_error(scheme: Scheme) -> float:
    """How much worse than the best fit is one with no signal and no lags."""
    likelihood = Likelihood(Panels(scheme))
    best = quick_search(likelihood)
    flat = likelihood.angles(np.full((scheme.order, 60), np.pi / 2), np.zeros(1), np.zeros(1))
    flat[scheme.order + 1 :] *= np.linspace(0, 3, 60)  # any error beyond Poisson's
    return float(likelihood(flat, np.zeros(60, dtype=int)).min() - best.values[0])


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


def of_data(spec: Specification, scheme: Scheme, found: Findings) -> Iterator[Note]:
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
    if scheme.sites == 1 and counted[0] < max(_YEARS_PER_LAG * scheme.order, _FEWEST_COUNTS):
        yield caveat(
            f"There are few years for this model: {counted[0]} at maturity {scheme.order}. The "
            "estimates are unreliable and the test has little power. MultiSiteAR pools sites."
        )
    years = census.years[spec.fitted.rows]
    if (step := int(np.gcd.reduce(np.diff(years)))) > 1:
        yield doubt(
            f"The counts are {step} years apart, or a multiple of that, so they say little about "
            f"change from one year to the next. Number them in steps, as in time=counts.index // "
            f"{step}."
        )
    logs = np.log(spec.totals() + scheme.poisson)
    fixed_levels = scheme.mean_path == LEVEL and not scheme.is_line.any()
    if scheme.sites == 1:
        yield from strain.trend_notes(years, logs, found, log=True)
    elif fixed_levels and (trend := strain.trend_correlation(years, logs)):
        yield doubt(
            f"The total shows {'an upward' if trend > 0 else 'a downward'} trend: a straight line "
            f"explains {trend**2:.0%} of its variance. The test and the interval for mu_D allow "
            "for one that the sites share, but the estimates and K assume fixed levels. Compare "
            'with mean_path="trend".'
        )
    missing = np.isnan(census.covariates)
    if not scheme.is_line.all() and missing.any():
        names = list_sites(compress(census.covariate_names, missing.any(axis=0)))
        yield caveat(
            f"Values of {names} are missing in {list_years(census.years[missing.any(axis=1)])}, "
            "where the mean stands in for them. Give those values if the effect is strong."
        )
    if scheme.sites > 1 and (scheme.seen.sum(axis=1) < 2).all():
        yield doubt("No two sites were counted in the same year, so synchrony means little.")
    if np.isnan(found.whiteness):
        yield background("Too few years lie close together to test the residuals' whiteness (NaN).")
    yield background(
        "The likelihood explains every count, so its AIC compares only with other fits of this "
        "model to the same counts, with the same observation."
    )


def facts(scheme: Scheme, best: SiteFit) -> Iterator[tuple[str, str]]:
    yield "Scale of the fit", ON_LOGS
    if scheme.sites > 1:
        sd = np.sqrt(best.dynamics.process.sigma2 * best.dynamics.scales)
        sizes = f"{sd.min():.3g} to {sd.max():.3g}" if np.ptp(sd) else f"{sd.max():.3g} at each"
        yield "Sites", f"{scheme.sites}, with {scheme.seen.sum():,} counts; noise SD {sizes}"
    starts = {LEVEL: "stationary", FREE_START: "free, far from equilibrium"}
    yield "Start", starts.get(scheme.mean_path, "stationary around a shared trend")
    variance = np.broadcast_to(scheme.error_variance(best.dynamics)[..., 0], scheme.seen.shape)
    source = "estimated" if scheme.known_error is None else "known"
    with np.errstate(over="ignore"):
        error = f"{source}, {cv_text(np.sqrt(np.expm1(variance[scheme.seen])))}"
    if scheme.poisson:
        error = "Poisson" if scheme.known_error == 0 else f"Poisson, and beyond it {error}"
    yield "Census error", error


def verdict(scheme: Scheme, checks: Checks | None, found: Findings) -> str:
    row = found["mu_D"]
    if not found.regulated:
        if (row.lower, row.upper) != (0, scheme.coordinates.strongest):
            return "{}"
        return (
            "The data cannot tell whether the population is regulated (one-sided Monte Carlo test "
            f"at 5%, p = {pvalue_text(found.pvalue)}): the {100 * (1 - found.alpha):g}% interval "
            f"for mu_D is its whole range, 0 to {row.upper:g}."
        )
    if scheme.mean_path == TREND:
        return "{} This holds around a trend that the sites share: see the notes."
    if checks is not None and checks.total <= MIXED:
        return "{} This holds for the sites, but their total is less regulated: see the notes."
    return "{}"
