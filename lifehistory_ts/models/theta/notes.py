"""What the reader of a theta-logistic fit should be told."""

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
from lifehistory_ts.models.theta.inference import CHI_SQUARE_95
from lifehistory_ts.models.theta.search import Fits

# An r1 is called no growth rate above this many times the counts' largest yearly rise in ln N, and
# always above the second, a twentyfold rise.
BEYOND_ANY_RISE, IMPLAUSIBLE_R1 = 2.0, 3.0
BESIDE_R1 = (
    ("What it is", "the curve carried down to one individual, not a growth rate"),
    ("For a real one", "give the species' own as fixed={'r1': ...}, with r1_se"),
)

_FAST_RETURN = 0.5
_FEW = 20
_NO_RETURN = 1e-3
_GOOD_YEAR = 3.0  # standard deviations
_NOTABLE = 0.05  # a difference in ln N, or a share of the risk or of the replicates
_UNEVEN_NOISE, _UNEVEN_LEVEL = 4.0, 0.001  # a ratio of variances, and the level of its F test
# A range that is wider in both senses holds gradual and ceiling-like regulation alike.
_WIDEST_RANGE, _WIDEST_RATIO = 3.0, 5.0
_PROFILE_POINTS = 121
_NAMED = {1: "logistic", 0: "Gompertz"}


def of_noise(design: ThetaDesign, innovations: np.ndarray, counts: np.ndarray) -> Iterator[Note]:
    by_size = innovations[np.argsort(design.before, kind="stable")]
    small, large = np.array_split(by_size**2, 2)
    ratio = small.mean() / max(large.mean(), 1e-12)
    if ratio >= _UNEVEN_NOISE and stats.f.sf(ratio, len(small), len(large)) <= _UNEVEN_LEVEL:
        yield doubt(
            f"The residuals have {ratio:.0f} times as much variance at the smaller counts as at "
            "the larger. That can pass for regulation, and makes forecasts from a large count too "
            f"wide. {'Check' if design.dem_variance else 'Give'} dem_variance, or leave out the "
            "years of very small counts."
        )
    elif not design.dem_variance and counts.min() < _FEW:
        yield caveat(
            f"The smallest count is {counts.min():.3g}, where chance in individual births and "
            "deaths matters, but dem_variance is 0. Give it if it is known: otherwise that noise "
            "counts as environmental, and extinction risk is understated."
        )
    if not np.allclose(counts, counts.round(), rtol=1e-12, atol=1e-6):
        yield caveat(
            "The counts are not whole numbers. If they are an index, densities or thousands, then "
            "r1 (growth at N = 1), dem_variance and extinction risk lose their meaning."
        )


def of_census_error(design: ThetaDesign, raw: Curve) -> Iterator[Note]:
    if design.has_gaps and not design.has_error:
        yield background(
            "The likelihood across uncounted years is that of an extended Kalman filter, and so an "
            "approximation. The intervals and the test allow for it."
        )
    if not design.has_error:
        return
    yield background(
        "The estimates, intervals, test and forecasts allow for the stated census error, through "
        "an extended Kalman filter. The likelihood figures are that filter's approximation."
    )
    # Each change holds two errors, so this is the least variance that they can give it.
    stated = np.mean(design.transitions.layout.opening_error + design.series.error[:, 0])
    size = len(design.change) // 2
    if stats.chi2.cdf(size * design.change.var() / stated, size) < _NOTABLE:
        yield doubt(
            "The counts change less from year to year than the stated census error alone would "
            "make them. obs_cv is probably too large, or the errors persist between years, as "
            "when counts are smoothed. The fit assumes independent errors."
        )
    elif raw.env_variance == 0:
        yield caveat(
            "env_variance is estimated at zero: the stated error and dem_variance explain the "
            "noise. Rely on its interval. sd_N and generator() at these estimates leave out the "
            "environment; forecasts and extinction_risk() do not."
        )


def r1_is_no_growth_rate(design: ThetaDesign, curve: Curve) -> bool:
    rise = max(np.max(design.change / design.spans), design.shares.max(), 0.0)
    return not design.constraints.knows_r1 and bool(
        curve.r1 > min(BEYOND_ANY_RISE * rise, IMPLAUSIBLE_R1)
    )


def of_r1(design: ThetaDesign, curve: Curve, pvalue: float) -> Iterator[Note]:
    """`pvalue` is that of an outside r1 against the counts."""
    if r1_is_no_growth_rate(design, curve):
        yield caveat(
            f"r1 = {number(float(curve.r1), 3)} is the curve carried down to one individual, "
            "far beyond any rise in the counts, and not a growth rate of the species. If that is "
            "known, give it as fixed={'r1': ...}, with its standard error as r1_se."
        )
    yield from map(doubt, against_r1(design, pvalue))


def against_r1(design: ThetaDesign, pvalue: float) -> tuple[str, ...]:
    if not pvalue <= LEVEL:
        return ()
    return (
        f"The counts contradict the given r1 of {design.outside_r1:g} (p = {pvalue_text(pvalue)}). "
        "Check that it is the logarithm of the yearly multiplication, and check r1_se, any fixed "
        "theta, obs_cv and the harvest. The estimates, forecasts and yield rely on it.",
    )


def of_capacity(
    design: ThetaDesign, raw: Curve, fit: Curve, reps: int, findings: Findings
) -> Iterator[Note]:
    yield from _capacity(design, fit)
    if not np.isfinite(raw.log_K):
        yield from _without_capacity(design, raw, reps, findings)
    if reps and not findings.regulated and findings["gamma"].lower > 0:
        yield doubt(
            "The interval for gamma is above 0 although the test finds no clear regulation. The "
            "interval relies on the r1 that was given, while the test asks the counts alone."
        )
    if not np.isnan(fit.log_K):
        yield from _meaning_of_K(design, fit)


def _capacity(design: ThetaDesign, curve: Curve) -> Iterator[Note]:
    sizes = np.exp(design.transitions.sizes)  # on either side of each harvest
    undefined = "K, gamma, return_time, sd_N and cv_N are undefined (NaN)."
    K, largest = np.exp(curve.log_K), max(sizes.max(), np.exp(design.last))
    if not curve.slope > 0:
        also = "" if design.constraints.theta is not None else "theta, "
        text = (
            "Growth does not fall as the population rises, so the best fit is density independent "
            f"and has no finite K. r1 is its mean growth rate; {also}{undefined}"
        )
    elif np.isnan(K):
        cause = (
            "Growth slows as the population rises, but the best curve never crosses zero"
            if curve.r1 > 0
            else "The best curve has the population declining at every size"
        )
        text = f"{cause}, so there is no finite K: {undefined}"
    elif not sizes.min() <= K <= largest:
        text = (
            f"K = {number(K, 3)} lies outside the counts, so it is an extrapolation, and so are "
            "gamma and sd_N."
        )
    else:
        return
    yield doubt(text)


def _without_capacity(
    design: ThetaDesign, curve: Curve, reps: int, findings: Findings
) -> Iterator[Note]:
    mean = moments(curve, design.dem_variance, design.before)[0]
    if mean[design.before.argmax()] < 0 < mean[design.before.argmin()]:
        yield doubt(
            "The mean change in ln N does turn negative at large sizes, so the population is "
            "bounded all the same. K is where the expected count stops growing, and in noise this "
            "large, rare good years keep it growing. StageStructuredAR with log=True measures "
            "regulation on the log scale instead."
        )
    if reps and findings["gamma"].upper < _NO_RETURN:
        yield doubt(
            "The interval for gamma shrinks to 0, and that for return_time to no return, because "
            "the data reject curves with a K. This is a misfit of the model, not evidence "
            "against regulation."
        )


def _meaning_of_K(design: ThetaDesign, curve: Curve) -> Iterator[Note]:
    variance = moments(curve, design.dem_variance, curve.log_K)[1]
    on_logs = curve._replace(rate=curve.rate - variance / 2).log_K
    if not curve.log_K - on_logs > _NOTABLE:
        return
    yield background(
        "K is the size at which the expected count stops growing, not a geometric mean like the K "
        f"of models with log=True. Here ln N stops growing at about {number(np.exp(on_logs), 3)}."
    )


def of_dynamics(design: ThetaDesign, raw: Curve, reps: int, findings: Findings) -> Iterator[Note]:
    gamma = findings["gamma"].estimate
    if raw.env_variance == 0 and not design.has_error:
        yield caveat(
            "env_variance is estimated at zero: dem_variance alone explains the noise, and may be "
            "too large. sd_N at these estimates leaves out the environment, so it is probably "
            "too low."
        )
    if gamma >= 2:
        yield caveat(
            f"gamma = {number(gamma, 3)} is above 2, so the fitted population overshoots K and "
            "does not settle. return_time, sd_N and cv_N assume a smooth return and do not "
            "describe it."
        )
    elif np.isfinite(gamma) and (findings.regulated or not reps):
        texts = []
        if gamma > _FAST_RETURN:
            texts.append(
                "sd_N and cv_N are the paper's diffusion approximation, which assumes small yearly "
                f"changes. At gamma = {number(gamma, 2)} the yearly counts vary about "
                f"{np.sqrt(2 / (2 - gamma)) - 1:.0%} more."
            )
        if reps and np.isfinite(findings["sd_N"].upper):
            texts.append("The intervals for sd_N and cv_N tend to end too low.")
        if texts:
            yield (caveat if gamma > _FAST_RETURN else background)(" ".join(texts))
    if np.isinf(findings["sd_N"][:2]).any():
        yield background(
            "sd_N and cv_N are infinite: with a negative theta, regulation at large sizes is too "
            "weak for the noise."
        )


def of_futures(design: ThetaDesign, curve: Curve, share: float | None) -> Iterator[Note]:
    """`share` is that of the unregulated paths, if regulation is in doubt."""
    noise = np.sqrt(curve.env_variance + design.typical_dem_noise)
    after_good_year = curve.log_K + _GOOD_YEAR * noise
    if after_good_year > design.before.max() and curve.growth(after_good_year) < -np.log(10):
        yield caveat(
            "Above the largest count the fitted curve plunges, which no count shows. Forecasts "
            "and extinction_risk() leave that out, but generator() follows it and can crash."
        )
    if share is not None:
        yield background(
            f"Since regulation is in doubt, {share:.0%} of the paths behind "
            "forecasts and extinction risk are random walks that keep the counts' trend."
        )


def of_standard_errors(
    design: ThetaDesign, raw: Curve, errors: pd.Series, draws: Mapping[str, np.ndarray] | None
) -> Iterator[Note]:
    """`errors` are those of the parameters that have an estimate."""
    if draws is None:
        if errors.isna().any():
            yield caveat("The Hessian gives no standard errors for this fit, so they are NaN.")
        elif raw.env_variance == 0 or (
            design.constraints.theta is None and raw.theta in design.bounds
        ):
            yield caveat("Hessian standard errors do not hold for an estimate at its bound.")
        return
    texts, no_K = [], np.isnan(draws["K"])
    wild = [
        str(name)
        for name, error in errors.items()
        if error > 5 * spread(draws[name], heavy_tailed=True) > 0
    ]
    if wild:
        texts.append(
            f"A few extreme replicates decide the standard error of {' and '.join(wild)}. Report "
            "the interval instead."
        )
    if errors.isna().any() or ("K" in errors and no_K.mean() > _NOTABLE):
        texts.append(
            f"{no_K.sum():,} of the {len(no_K):,} replicates have no finite K. The "
            "standard errors leave them out (and are NaN if too few remain); the intervals do not."
        )
    if texts:
        yield background(" ".join(texts))


def _is_vague(lower: float, upper: float, bounds: tuple[float, float]) -> bool:
    is_wide = upper - lower > _WIDEST_RANGE and upper > _WIDEST_RATIO * lower
    return lower <= bounds[0] or upper >= bounds[1] or is_wide


def profile(design: ThetaDesign, raw: Fits, thetas: np.ndarray | None = None) -> pd.Series:
    """The log-likelihood by theta; by default across its bounds and at the raw estimate."""
    if thetas is None:
        thetas = np.union1d(design.estimator.theta_grid(_PROFILE_POINTS), raw.curve.theta)
    fits = design.profile(design.constraints._replace(theta=thetas))
    return pd.Series(design.loglike(fits), pd.Index(thetas, name="theta"), name="llf")


def profile_is_vague(design: ThetaDesign, raw: Fits) -> bool:
    """By a chi-square test, which needs no simulation."""
    shortfall = design.loglike(raw) - profile(design, raw)
    kept = shortfall.index[2 * shortfall <= CHI_SQUARE_95]
    return _is_vague(kept.min(), kept.max(), design.bounds)


def on_the_curve(design: ThetaDesign, reps: int, is_vague: bool, findings: Findings) -> str:
    """Return the sentences on K and theta that follow the verdict on regulation."""
    constraints = design.constraints
    if np.isnan(findings["K"].estimate):
        start = "Growth slows as the population rises, but the" if findings.regulated else "The"
        return f"{start} fit has no finite K; see the notes."
    if reps and not findings.regulated and not constraints.knows_r1:
        what = "gamma and K" if constraints.theta is not None else "gamma, theta and K"
        return f"The estimates of {what} describe the population only if it is regulated."
    if constraints.theta is not None:
        return ""
    estimate, _, _, lower, upper, _ = findings["theta"]
    ends = f"{100 * (1 - findings.alpha):g}% interval {_range_text(lower, upper)}"
    allowed = [theta for theta in _NAMED if not (theta < lower or theta > upper)]
    rejects = "" if allowed else " Both the logistic and the Gompertz form are rejected."
    if not (_is_vague(lower, upper, design.bounds) or is_vague):
        return f"theta = {number(estimate, 3)} ({ends}).{rejects}"
    loosely = ", if only loosely" * (findings["gamma"].lower <= 0)
    known = [f"fixed={{'theta': {theta}}} ({_NAMED[theta]})" for theta in allowed]
    if not constraints.knows_r1:
        known.append("fixed={'r1': ...} (from demography)")
    remedy = f" To add what you know, use {' or '.join(known)}." if known else ""
    return (
        f"The data cannot fix theta ({ends}), but gamma is still estimated{loosely}.{rejects}"
        f"{remedy}"
    )


def _range_text(lower: float, upper: float) -> str:
    if np.isinf(lower):
        return "open at both ends" if np.isinf(upper) else f"up to {number(upper, 3)}"
    if np.isinf(upper):
        return f"from {number(lower, 3)} up"
    return f"{number(lower, 3)} to {number(upper, 3)}"


def notes(design: ThetaDesign, raw: Curve, is_vague: bool) -> Iterator[Note]:
    constraints = design.constraints
    if constraints.theta is not None or not raw.slope > 0:
        return
    if raw.theta == design.bounds[1]:
        start = (
            f"The raw theta of {raw.theta:g} is at its upper bound, not an estimate: the fit sees "
            "a ceiling, which the few largest counts decide."
        )
    elif raw.theta == design.bounds[0]:
        start = f"The raw theta of {raw.theta:g} is at its lower bound, not an estimate."
    elif is_vague:
        ridge = ": a lower theta with a higher r1 gives nearly the same curve"
        start = f"The data cannot fix theta{'' if constraints.knows_r1 else ridge}."
    else:
        return
    what = "theta" if constraints.knows_r1 else "theta or r1"
    yield caveat(
        f"{start} Do not report {what} without an interval. One that reaches theta_bounds is shown "
        "as open (inf), and the other intervals assume that theta is within them."
    )
