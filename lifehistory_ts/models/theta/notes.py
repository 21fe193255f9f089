"""This module writes what the reader of a theta-logistic fit should be told.

Each note is a `doubt` about the verdict, a `caveat` on some figure, or `background`. The functions
share these arguments:

- `design` holds the census. Each of its transitions grows from the ln N `before`, by `change`. Its
  `constraints` say whether theta or r1 was given.
- `raw` is the growth curve of maximum likelihood, and `corrected` the one after bias correction.
- `reps` is the number of bootstrap replicates. With 0 there is no test of regulation.
- `findings` holds that test's outcome, and each quantity's estimate and interval by name.

r1 is the growth rate at N = 1, K the size at which growth stops, and gamma the rate of return to K.

A curve gives the growth rate at x = ln N as

    r(x) = rate - slope * (exp(theta * (x - pivot)) - 1) / theta.

It also holds env_variance, the variance of the yearly environmental noise. Its `log_K` is NaN if it
has no K. `findings.regulated` says that the test found regulation.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from scipy import stats

from lifehistory_ts.generators.theta.kernel import Curve, moments
from lifehistory_ts.inference.intervals import spread
from lifehistory_ts.models.base.family import LEVEL, Findings, Note, background, caveat, doubt
from lifehistory_ts.models.base.summary import number, pvalue_text
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.theta_profile import range_is_vague

# An r1 is called no growth rate above this many times the counts' largest yearly rise in ln N,
BEYOND_ANY_RISE = 2.0
# and always above this value, which is a twentyfold rise.
IMPLAUSIBLE_R1 = 3.0

# The summary shows these beside such an r1.
BESIDE_R1 = (
    ("What it is", "the curve carried down to one individual, not a growth rate"),
    ("For a real one", "give the species' own as fixed={'r1': ...}, with r1_se"),
)

_UNEVEN_NOISE = 4.0  # the ratio of the variance at the smaller counts to that at the larger
_UNEVEN_LEVEL = 0.001  # the level of its F test
_FEW_ANIMALS = 20  # below this count, demographic variance matters
_TOO_SMOOTH_LEVEL = 0.05  # of the test that the counts vary less than their stated error
_NO_RETURN = 1e-3  # a gamma that is as good as 0
_FAST_RETURN = 0.5  # above this gamma, a note gives the error of the diffusion approximation
_NOTABLE_SHIFT_OF_K = 0.05  # in ln N
_GOOD_YEAR = 3.0  # standard deviations above ln K
_PLUNGE = 10  # a fall by this factor in one year
_INFLATED_STD_ERR = 5  # times the replicates' robust spread
_NOTABLE_SHARE_WITHOUT_K = 0.05  # of the replicates
_NAMED_FORMS = {1: "logistic", 0: "Gompertz"}  # by theta


def of_noise(design: ThetaDesign, innovations: np.ndarray, counts: np.ndarray) -> Iterator[Note]:
    """Yield notes on noise that depends on size, and on counts that are not whole numbers.

    `innovations` holds each transition's standardised residual, and `counts` all the counts. The
    design's `dem_variance` is the user's demographic variance, or 0 if none was given.
    """
    # An F test compares the mean squared residual of the smaller half of the counts with that of
    # the larger half.
    by_size = innovations[np.argsort(design.before, kind="stable")]
    at_small, at_large = np.array_split(by_size**2, 2)
    ratio = at_small.mean() / max(at_large.mean(), 1e-12)  # the floor avoids a division by 0
    pvalue = stats.f.sf(ratio, len(at_small), len(at_large))
    if ratio >= _UNEVEN_NOISE and pvalue <= _UNEVEN_LEVEL:  # both large and significant
        check_or_give = "Check" if design.dem_variance else "Give"
        yield doubt(
            f"The residuals have {ratio:.0f} times as much variance at the smaller counts as at "
            "the larger. That can pass for regulation, and makes forecasts from a large count too "
            f"wide. {check_or_give} dem_variance, or leave out the years of very small counts."
        )
    elif not design.dem_variance and counts.min() < _FEW_ANIMALS:
        yield caveat(
            f"The smallest count is {counts.min():.3g}, where chance in individual births and "
            "deaths matters, but dem_variance is 0. Give it if it is known: otherwise that noise "
            "counts as environmental, and extinction risk is understated."
        )
    # The tolerances pass whole numbers that have picked up rounding error.
    if not np.allclose(counts, counts.round(), rtol=1e-12, atol=1e-6):
        yield caveat(
            "The counts are not whole numbers. If they are an index, densities or thousands, then "
            "r1 (growth at N = 1), dem_variance and extinction risk lose their meaning."
        )


def of_census_error(design: ThetaDesign, raw: Curve) -> Iterator[Note]:
    """Yield notes on a fit that needs the Kalman filter, for census error or to bridge gaps.

    They say that its likelihood is approximate, and whether a stated error leaves the environment
    no room. `raw` is the curve of maximum likelihood.
    """
    if not design.has_error:
        if design.has_gaps:
            yield background(
                "The likelihood across uncounted years is that of an extended Kalman filter, and "
                "so an approximation. The intervals and the test allow for it."
            )
        return
    yield background(
        "The estimates, intervals, test and forecasts allow for the stated census error, through "
        "an extended Kalman filter. The likelihood figures are that filter's approximation."
    )
    # Each change in ln N holds the errors of the count that it starts from and of the one that it
    # ends in. Their variances, for each change, set the least variance that the changes can have.
    # Growth, harvest and longer gaps can only add to it. Both arrays hold variances of the error in
    # ln N, with an entry for each change.
    variance_at_start = design.transitions.schedule.opening_error
    variance_at_end = design.series.error[:, 0]  # `series` is a batch with the census alone
    least_variance = np.mean(variance_at_start + variance_at_end)
    # A chi-square test asks whether the changes vary less than that. Neighbouring changes share a
    # count, so they are worth fewer degrees of freedom than their number. Half is a cautious rule.
    degrees = len(design.change) // 2
    statistic = degrees * design.change.var() / least_variance
    # It is the lower tail that shows too little variance.
    pvalue = stats.chi2.cdf(statistic, degrees)
    if pvalue < _TOO_SMOOTH_LEVEL:
        yield doubt(
            "The counts change less from year to year than the stated census error alone would "
            "make them. obs_cv is probably too large, or the errors persist between years, as "
            "when counts are smoothed. The fit assumes independent errors."
        )
    elif raw.env_variance == 0:  # the doubt above would already explain that
        yield caveat(
            "env_variance is estimated at zero: the stated error and dem_variance explain the "
            "noise. Rely on its interval. sd_N and generator() at these estimates leave out the "
            "environment; forecasts and extinction_risk() do not."
        )


def r1_is_no_growth_rate(design: ThetaDesign, corrected: Curve) -> bool:
    """Return whether an estimated r1 is far beyond any yearly rise, or harvest, in the counts."""
    if design.constraints.knows_r1:
        return False
    largest_rise = max(np.max(design.change / design.spans), design.shares.max(), 0.0)
    return bool(corrected.r1 > min(BEYOND_ANY_RISE * largest_rise, IMPLAUSIBLE_R1))


def of_r1(design: ThetaDesign, corrected: Curve, r1_pvalue: float) -> Iterator[Note]:
    """Yield notes on an estimated r1 that is implausible, or a given one that the counts reject."""
    if r1_is_no_growth_rate(design, corrected):
        yield caveat(
            f"r1 = {number(float(corrected.r1), 3)} is the curve carried down to one individual, "
            "far beyond any rise in the counts, and not a growth rate of the species. If that is "
            "known, give it as fixed={'r1': ...}, with its standard error as r1_se."
        )
    for text in against_r1(design, r1_pvalue):
        yield doubt(text)


def against_r1(design: ThetaDesign, pvalue: float) -> tuple[str, ...]:
    """Return a warning if the test of a given r1 rejects it. `pvalue` is NaN if none was given."""
    if not pvalue <= LEVEL:
        return ()
    return (
        f"The counts contradict the given r1 of {design.outside_r1:g} (p = {pvalue_text(pvalue)}). "
        "Check that it is the logarithm of the yearly multiplication, and check r1_se, any fixed "
        "theta, obs_cv and the harvest. The estimates, forecasts and yield rely on it.",
    )


def of_capacity(
    design: ThetaDesign, raw: Curve, corrected: Curve, reps: int, findings: Findings
) -> Iterator[Note]:
    """Yield the notes on K, and on an interval for gamma that disagrees with the test."""
    yield from _of_missing_or_distant_K(design, corrected)
    if not np.isfinite(raw.log_K):
        yield from _of_regulation_without_K(design, raw, reps, findings)
    gamma = findings["gamma"]
    if gamma.method == "inversion" and not findings.regulated and gamma.lower > 0:
        yield doubt(
            "The interval for gamma is above 0 although the test finds no clear regulation. The "
            "interval relies on the r1 that was given, while the test asks the counts alone."
        )
    if not np.isnan(corrected.log_K):
        yield from _of_meaning_of_K(design, corrected)


def _of_missing_or_distant_K(design: ThetaDesign, corrected: Curve) -> Iterator[Note]:
    """Yield a doubt that says why the curve has no K, or that its K lies outside the counts."""
    undefined = "K, gamma, return_time, sd_N and cv_N are undefined (NaN)."
    K = np.exp(corrected.log_K)  # NaN if the curve never falls through 0 above N = 1
    # These are the fitted counts, and the sizes before or after their harvests. The last count,
    # whose logarithm is `design.last`, may not be among them.
    sizes = np.exp(design.transitions.sizes)
    largest = max(sizes.max(), np.exp(design.last))
    if not corrected.slope > 0:  # the curve is flat, as a fit's slope is never below 0
        if design.constraints.theta is None:  # any theta fits a flat curve, unless it was fixed
            undefined = f"theta, {undefined}"
        yield doubt(
            "Growth does not fall as the population rises, so the best fit is density independent "
            f"and has no finite K. r1 is its mean growth rate; {undefined}"
        )
    elif np.isnan(K):
        if corrected.r1 > 0:  # it starts above 0, and so stays there
            cause = "Growth slows as the population rises, but the best curve never crosses zero"
        else:
            cause = "The best curve has the population declining at every size"
        yield doubt(f"{cause}, so there is no finite K: {undefined}")
    elif not sizes.min() <= K <= largest:
        yield doubt(
            f"K = {number(K, 3)} lies outside the counts, so it is an extrapolation, and so are "
            "gamma and sd_N."
        )


def _of_regulation_without_K(
    design: ThetaDesign, raw: Curve, reps: int, findings: Findings
) -> Iterator[Note]:
    """Yield doubts that keep a curve without a K from being read as a lack of regulation."""
    # `moments` gives the mean and variance of the change in ln N from each size. That mean is the
    # growth rate less half the variance, so it can turn negative where the growth rate does not.
    mean_change, _ = moments(raw, design.dem_variance, design.before)
    at_largest = mean_change[design.before.argmax()]
    at_smallest = mean_change[design.before.argmin()]
    if at_largest < 0 < at_smallest:
        yield doubt(
            "The mean change in ln N does turn negative at large sizes, so the population is "
            "bounded all the same. K is where the expected count stops growing, and in noise this "
            "large, rare good years keep it growing. StageStructuredAR with log=True measures "
            "regulation on the log scale instead."
        )
    # The whole interval is as good as 0. Only with replicates does it come from a test.
    if reps and findings["gamma"].upper < _NO_RETURN:
        yield doubt(
            "The interval for gamma shrinks to 0, and that for return_time to no return, because "
            "the data reject curves with a K. This is a misfit of the model, not evidence "
            "against regulation."
        )


def _of_meaning_of_K(design: ThetaDesign, corrected: Curve) -> Iterator[Note]:
    """Yield a note if ln N stops growing at a size notably below K."""
    # The mean change in ln N is the growth rate less half the variance.
    _, variance_at_K = moments(corrected, design.dem_variance, corrected.log_K)
    log_K_on_logs = corrected._replace(rate=corrected.rate - variance_at_K / 2).log_K
    if corrected.log_K - log_K_on_logs > _NOTABLE_SHIFT_OF_K:
        yield background(
            "K is the size at which the expected count stops growing, not a geometric mean like "
            "the K of models with log=True. Here ln N stops growing at about "
            f"{number(np.exp(log_K_on_logs), 3)}."
        )


def of_theta(
    design: ThetaDesign, raw: Curve, profile_is_vague: bool, findings: Findings
) -> Iterator[Note]:
    """Yield a caveat if an estimated theta is at a bound, or if its profile cannot fix it.

    `profile_is_vague` says that theta's profile likelihood allows too wide a range of it.
    """
    constraints = design.constraints
    theta_is_fixed = constraints.theta is not None
    curve_falls = raw.slope > 0  # a flat curve has no theta, and a note of its own
    if theta_is_fixed or not curve_falls:
        return
    lowest, highest = design.bounds  # a search that ends at one of these gives it exactly
    if raw.theta == highest:
        problem = (
            f"The raw theta of {raw.theta:g} is at its upper bound, not an estimate: the fit sees "
            "a ceiling, which the few largest counts decide."
        )
    elif raw.theta == lowest:
        problem = f"The raw theta of {raw.theta:g} is at its lower bound, not an estimate."
    elif not profile_is_vague:
        return
    elif constraints.knows_r1:  # r1 was given, so it cannot make up for another theta
        problem = "The data cannot fix theta."
    else:
        problem = (
            "The data cannot fix theta: a lower theta with a higher r1 gives nearly the same curve."
        )
    uncertain = "theta" if constraints.knows_r1 else "theta or r1"
    # Only the default intervals, which invert a test, are shown as open at a bound.
    on_bounds = "The intervals assume that theta is within theta_bounds."
    if findings.method == "inversion":
        on_bounds = (
            "One that reaches theta_bounds is shown as open (inf), and the other intervals assume "
            "that theta is within them."
        )
    yield caveat(f"{problem} Do not report {uncertain} without an interval. {on_bounds}")


def of_dynamics(design: ThetaDesign, raw: Curve, reps: int, findings: Findings) -> Iterator[Note]:
    """Yield notes on how far sd_N, cv_N and return_time describe the population's fluctuations.

    sd_N is the long-run standard deviation of N, cv_N is sd_N / K, and return_time is 1 / gamma.
    """
    gamma = findings["gamma"].estimate  # NaN if there is no K
    sd_N = findings["sd_N"]  # its estimate, its raw estimate and the ends of its interval
    # Under census error, `of_census_error` has a note on a variance of 0.
    if raw.env_variance == 0 and not design.has_error:
        yield caveat(
            "env_variance is estimated at zero: dem_variance alone explains the noise, and may be "
            "too large. sd_N at these estimates leaves out the environment, so it is probably "
            "too low."
        )
    # Near K, a year multiplies a deviation by 1 - gamma, so from gamma = 2 on it never shrinks.
    if gamma >= 2:
        yield caveat(
            f"gamma = {number(gamma, 3)} is above 2, so the fitted population overshoots K and "
            "does not settle. return_time, sd_N and cv_N assume a smooth return and do not "
            "describe it."
        )
    elif np.isfinite(gamma) and (findings.regulated or np.isnan(findings.pvalue)):
        # There is a K, and the test either found regulation or was not run.
        has_upper_end = bool(reps and np.isfinite(sd_N.upper))
        yield from _of_diffusion(gamma, has_upper_end=has_upper_end)
    if np.isinf(sd_N.estimate) or np.isinf(sd_N.raw):
        yield background(
            "sd_N and cv_N are infinite: with a negative theta, regulation at large sizes is too "
            "weak for the noise."
        )


def _of_diffusion(gamma: float, *, has_upper_end: bool) -> Iterator[Note]:
    """Yield a note on what sd_N understates. `has_upper_end` says if its interval is closed."""
    on_intervals = "The intervals for sd_N and cv_N tend to end too low."
    if gamma > _FAST_RETURN:
        # The yearly process has about 2 / (2 - gamma) times the variance of the diffusion.
        text = (
            "sd_N and cv_N are the paper's diffusion approximation, which assumes small yearly "
            f"changes. At gamma = {number(gamma, 2)} the yearly counts vary about "
            f"{np.sqrt(2 / (2 - gamma)) - 1:.0%} more."
        )
        if has_upper_end:
            text += f" {on_intervals}"
        yield caveat(text)
    elif has_upper_end:
        yield background(on_intervals)


def of_futures(
    design: ThetaDesign, corrected: Curve, unit_root_share: float | None
) -> Iterator[Note]:
    """Yield notes on the ways in which forecasts depart from the fitted curve.

    `unit_root_share` is the share of paths that are random walks, or None unless regulation is in
    doubt.

    Forecasts stop following the curve somewhat above the largest count. The caveat is given if one
    good year from K could lead beyond the counts, to a size from which the curve predicts a crash.
    """
    # The two variances are the environmental and the demographic part of a year's change in ln N.
    yearly_sd = np.sqrt(corrected.env_variance + design.typical_dem_noise)
    # This is a ln N. Without a K it is NaN, and both comparisons below are False.
    after_good_year = corrected.log_K + _GOOD_YEAR * yearly_sd
    is_beyond_counts = after_good_year > design.before.max()
    # `growth` is the logarithm of the factor by which the expected count changes in a year.
    if is_beyond_counts and corrected.growth(after_good_year) < -np.log(_PLUNGE):
        yield caveat(
            "Above the largest count the fitted curve plunges, which no count shows. Forecasts "
            "and extinction_risk() leave that out, but generator() follows it and can crash."
        )
    if unit_root_share is not None:
        yield background(
            f"Since regulation is in doubt, {unit_root_share:.0%} of the paths behind "
            "forecasts and extinction risk are random walks that keep the counts' trend."
        )


def of_hessian_errors(design: ThetaDesign, raw: Curve, std_errs: pd.Series) -> Iterator[Note]:
    """Yield a caveat if the Hessian's standard errors are missing, or do not hold."""
    theta_is_at_bound = design.constraints.theta is None and raw.theta in design.bounds
    if std_errs.isna().any():
        yield caveat("The Hessian gives no standard errors for this fit, so they are NaN.")
    elif raw.env_variance == 0 or theta_is_at_bound:
        yield caveat("Hessian standard errors do not hold for an estimate at its bound.")


def of_bootstrap_errors(std_errs: pd.Series, draws: Mapping[str, np.ndarray]) -> Iterator[Note]:
    """Yield a note if extreme replicates, or those without a K, distort the standard errors.

    `std_errs` covers the parameters that have an estimate, and `draws` holds their replicates.
    """
    texts = []
    inflated = []
    for name, std_err in std_errs.items():
        # This is half the central 68% range, which a few extreme values do not move. For normal
        # draws it equals their standard deviation.
        robust_spread = spread(draws[name], heavy_tailed=True)
        if robust_spread > 0 and std_err > _INFLATED_STD_ERR * robust_spread:
            inflated.append(str(name))
    if inflated:
        texts.append(
            f"A few extreme replicates decide the standard error of {' and '.join(inflated)}. "
            "Report the interval instead."
        )
    # A standard error is NaN if too few replicates define its parameter. "K" is in the index of
    # `std_errs` only if the fit itself has a K.
    has_no_K = np.isnan(draws["K"])
    many_lack_K = "K" in std_errs and has_no_K.mean() > _NOTABLE_SHARE_WITHOUT_K
    if std_errs.isna().any() or many_lack_K:
        texts.append(
            f"{has_no_K.sum():,} of the {len(has_no_K):,} replicates have no finite K. The "
            "standard errors leave them out (and are NaN if too few remain); the intervals do not."
        )
    if texts:
        yield background(" ".join(texts))


def on_the_curve(design: ThetaDesign, reps: int, profile_is_vague: bool, findings: Findings) -> str:
    """Return the sentences on K and theta that follow the verdict on regulation."""
    theta_is_fixed = design.constraints.theta is not None
    if np.isnan(findings["K"].estimate):
        if findings.regulated:
            return (
                "Growth slows as the population rises, but the fit has no finite K; see the notes."
            )
        return "The fit has no finite K; see the notes."
    if reps and not findings.regulated and not design.constraints.knows_r1:
        estimated = "gamma and K" if theta_is_fixed else "gamma, theta and K"
        return f"The estimates of {estimated} describe the population only if it is regulated."
    if theta_is_fixed:
        return ""
    return _on_estimated_theta(design, profile_is_vague, findings)


def _on_estimated_theta(design: ThetaDesign, profile_is_vague: bool, findings: Findings) -> str:
    """Return theta with its interval, or else say that it is vague and what could be given.

    theta is vague if its profile likelihood says so, or if `range_is_vague` says so of its
    interval. Only the named forms that the interval allows are then suggested.
    """
    theta = findings["theta"]
    interval = f"{100 * (1 - findings.alpha):g}% interval {_range_text(theta.lower, theta.upper)}"
    # Find which of theta = 1 and theta = 0 the interval allows. An end that is NaN rejects nothing.
    allowed = []
    for value in _NAMED_FORMS:
        is_rejected = value < theta.lower or value > theta.upper
        if not is_rejected:
            allowed.append(value)
    rejected = ""
    if not allowed:
        rejected = " Both the logistic and the Gompertz form are rejected."
    # A range is vague if it reaches a bound on theta, or is too wide to tell the curve's form.
    is_vague = range_is_vague(theta.lower, theta.upper, design.bounds) or profile_is_vague
    if not is_vague:
        return f"theta = {number(theta.estimate, 3)} ({interval}).{rejected}"

    text = f"The data cannot fix theta ({interval}), but gamma is still estimated"
    if findings["gamma"].lower <= 0:
        text += ", if only loosely"
    text += f".{rejected}"
    # Each remedy reads like "fixed={'theta': 1} (logistic)".
    remedies = [f"fixed={{'theta': {value}}} ({_NAMED_FORMS[value]})" for value in allowed]
    if not design.constraints.knows_r1:
        remedies.append("fixed={'r1': ...} (from demography)")
    if remedies:
        text += f" To add what you know, use {' or '.join(remedies)}."
    return text


def _range_text(lower: float, upper: float) -> str:
    if np.isinf(lower) and np.isinf(upper):
        return "open at both ends"
    if np.isinf(lower):
        return f"up to {number(upper, 3)}"
    if np.isinf(upper):
        return f"from {number(lower, 3)} up"
    return f"{number(lower, 3)} to {number(upper, 3)}"
