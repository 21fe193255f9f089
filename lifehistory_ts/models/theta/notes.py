"""What the reader of a theta-logistic fit should be told. It needs no interval but gamma's."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lifehistory_ts.generators.theta.kernel import moments
from lifehistory_ts.inference.intervals import spread
from lifehistory_ts.models.base.summary import number
from lifehistory_ts.models.theta.future import crash_size
from lifehistory_ts.models.theta.nulls import CHI_SQUARE_95

if TYPE_CHECKING:
    from lifehistory_ts.models.theta.results import ThetaLogisticResults

_WIDEST_THETA = 3.0  # a wider range holds Gompertz, logistic and ceiling-like growth alike
_FAST_RETURN = 0.5
_FEW = 20
_NO_RETURN = 1e-3
CRASH_ADVICE = (
    "Such crashes may be no more than the extrapolation of a steep curve: if the species does not "
    "have them, fix theta or narrow theta_bounds."
)


def cannot_fix_theta(lower: float, upper: float, bounds: tuple[float, float]) -> bool:
    return lower <= bounds[0] or upper >= bounds[1] or upper - lower > _WIDEST_THETA


def supported_thetas(res: ThetaLogisticResults) -> tuple[float, float]:
    """The outermost thetas that a chi-square test would keep."""
    profile = res.profile_theta()
    kept = profile.index[2 * (res.llf - profile.to_numpy()) <= CHI_SQUARE_95]
    return float(kept.min()), float(kept.max())


def remedy(res: ThetaLogisticResults) -> str:
    if "r1" in res.model.fixed:
        return "Fix theta, with fixed={'theta': 1} for the logistic or 0 for the Gompertz."
    return (
        "Fix theta (fixed={'theta': 1} is the logistic, 0 the Gompertz), or fix r1 from "
        "demography (fixed={'r1': ...})."
    )


def describe(res: ThetaLogisticResults) -> list[str]:
    parts = (_capacity, _without_capacity, _form, _dynamics, _crashes, _standard_errors, _counts)
    return [note for part in parts for note in part(res)]


def _capacity(res: ThetaLogisticResults) -> list[str]:
    curve, sizes = res._fit.curve, np.exp(res._design.before)
    undefined = "K, gamma, return_time, sd_N and cv_N are undefined (NaN)."
    if not curve.slope > 0:
        also = "" if "theta" in res.model.fixed else "theta, "
        return [
            "Growth does not fall as the population rises, so the best fit is density independent "
            f"and has no finite K. r1 is its mean growth rate; {also}{undefined}"
        ]
    if np.isnan(curve.log_K):
        cause = (
            "Growth slows as the population rises, but the best curve never crosses zero"
            if curve.r1 > 0
            else "The best curve has the population declining at every size"
        )
        return [f"{cause}, so there is no finite K: {undefined}"]
    if not sizes.min() <= (K := np.exp(curve.log_K)) <= max(sizes.max(), np.exp(res._design.last)):
        return [
            f"K = {number(K, 3)} lies outside the counts, so it is an extrapolation, and so are "
            "gamma, sd_N and any extinction risk."
        ]
    return []


def _without_capacity(res: ThetaLogisticResults) -> list[str]:
    curve, design = res._raw.curve, res._design
    if np.isfinite(curve.log_K):
        return []
    notes = []
    mean = moments(curve, design.dem_variance, design.before)[0]
    if mean[design.before.argmax()] < 0 < mean[design.before.argmin()]:
        notes.append(
            "The mean change in ln N does turn negative at large sizes, so the population is "
            "bounded all the same. K is where the expected count stops growing, and in noise this "
            "large, rare good years keep it growing. StageStructuredAR with log=True measures "
            "regulation on the log scale instead."
        )
    if res.reps and res._interval("gamma").upper < _NO_RETURN:
        notes.append(
            "The interval for gamma shrinks to 0, and that for return_time to no return, because "
            "the data reject curves with a K. This is a misfit of the model, not evidence "
            "against regulation."
        )
    return notes


def _form(res: ThetaLogisticResults) -> list[str]:
    design, raw = res._design, res._raw.curve
    if design.held.theta is not None or not raw.slope > 0:
        return []
    notes = []
    if raw.theta in design.bounds:
        meaning = (
            "upper bound: the fit sees a ceiling, which the few largest counts decide"
            if raw.theta == design.bounds[1]
            else "lower bound, which also decides r1"
        )
        notes.append(
            f"The raw theta of {raw.theta:g} is at its {meaning}. It is a limit of the search, "
            "not an estimate."
        )
    lower, upper = supported_thetas(res)
    if cannot_fix_theta(lower, upper, design.bounds):
        still = " gamma, roughly their product, is still estimated." * bool(np.isfinite(raw.log_K))
        ridge = f" A lower theta with a higher r1 gives nearly the same curve.{still}"
        notes.append(
            f"The data cannot fix theta: by its profile likelihood, values from {number(lower, 2)} "
            f"to {number(upper, 2)} fit about equally well."
            f"{ridge if design.held.r1 is None else ''} {remedy(res)} An "
            "interval that reaches theta_bounds is shown as open (inf), and the other intervals "
            "assume that theta is within them."
        )
    return notes


def _dynamics(res: ThetaLogisticResults) -> list[str]:
    notes, gamma = [], res._at_estimates["gamma"][0]
    if res._raw.curve.env_variance == 0:
        notes.append(
            "env_variance is estimated at zero: dem_variance alone explains the noise, and may be "
            "too large. sd_N and any extinction risk at these estimates leave out the "
            "environment, so they are probably too low."
        )
    if gamma >= 2:
        notes.append(
            f"gamma = {number(gamma, 3)} is above 2, so the fitted population overshoots K and "
            "does not settle. return_time, sd_N and cv_N assume a smooth return and do not "
            "describe it."
        )
    elif gamma > _FAST_RETURN:
        notes.append(
            "sd_N and cv_N are the paper's diffusion approximation, which assumes small yearly "
            f"changes. At gamma = {number(gamma, 2)} the yearly counts vary about "
            f"{np.sqrt(2 / (2 - gamma)) - 1:.0%} more."
        )
    if res.reps and np.isfinite(gamma):
        notes.append(
            "The intervals for sd_N and cv_N are approximate, and their upper ends tend to be low."
        )
    if np.isinf(res._at_estimates["sd_N"]).any():
        notes.append(
            "sd_N and cv_N are infinite: with a negative theta, regulation at large sizes is too "
            "weak for the noise."
        )
    return notes


def _crashes(res: ThetaLogisticResults) -> list[str]:
    curve = (res._plausible if res.reps else res._fit).curve
    good_year = 2 * np.sqrt(curve.env_variance + res._design.typical_dem_noise)
    share = np.mean(curve.log_K + good_year > crash_size(curve))
    if share <= 0.025:
        return []
    where = f"{share:.0%} of the replicates" if res.reps else "this fit"
    return [
        f"In {where}, one good year above K is followed by the loss of nine tenths of the "
        f"population. That lowers the forecasts and raises the extinction risk. {CRASH_ADVICE}"
    ]


def _standard_errors(res: ThetaLogisticResults) -> list[str]:
    errors = res.bse[res.params.notna()]
    if not res.reps:
        raw, design = res._raw.curve, res._design
        at_bound = raw.env_variance == 0 or (
            design.held.theta is None and raw.theta in design.bounds
        )
        if errors.isna().any():
            return ["The Hessian gives no standard errors for this fit, so they are NaN."]
        return ["Hessian standard errors do not hold for an estimate at its bound."] * bool(
            at_bound
        )
    draws = res.bootstrap_params
    wild = [
        str(name)
        for name, error in errors.items()
        if error > 5 * spread(draws[name].to_numpy(), heavy_tailed=True) > 0
    ]
    if not wild:
        return []
    return [
        f"A few extreme replicates decide the standard error of {' and '.join(wild)}. Report the "
        "interval instead."
    ]


def _counts(res: ThetaLogisticResults) -> list[str]:
    census, notes = res.model._census, []
    counts = census.counts[census.counted, 0]
    if not res.model.dem_variance and counts.min() < _FEW:
        notes.append(
            f"The smallest count is {counts.min():.3g}, where chance in individual births and "
            "deaths matters, but dem_variance is 0. Give it if it is known: otherwise that noise "
            "counts as environmental, and extinction risk is understated."
        )
    if not np.allclose(counts, counts.round(), rtol=1e-12, atol=1e-6):
        notes.append(
            "The counts are not whole numbers. If they are an index, densities or thousands, then "
            "r1 (growth at N = 1), dem_variance and extinction risk lose their meaning."
        )
    return notes
