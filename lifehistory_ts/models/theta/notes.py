"""What the reader of a theta-logistic fit should be told. It needs no test but gamma's."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from lifehistory_ts.generators.theta.kernel import moments
from lifehistory_ts.inference.intervals import spread
from lifehistory_ts.models.base.notes import Note, Weight
from lifehistory_ts.models.base.summary import number
from lifehistory_ts.models.theta import form, future

if TYPE_CHECKING:
    from lifehistory_ts.models.theta.results import ThetaLogisticResults

_FAST_RETURN = 0.5
_FEW = 20
_NO_RETURN = 1e-3
_GOOD_YEAR = 3.0  # standard deviations
_NOTABLE = 0.05  # a difference in ln N, or a share of the risk or of the replicates
_UNEVEN_NOISE, _UNEVEN_LEVEL = 4.0, 0.001  # a ratio of variances, and the level of its F test


def describe(res: ThetaLogisticResults) -> list[Note]:
    parts = (
        _uneven_noise,
        _capacity,
        _without_capacity,
        _known_r1,
        form.notes,
        _dynamics,
        _futures,
        _counts,
        _meaning_of_K,
        _standard_errors,
    )
    return [note for part in parts for note in part(res)]


def _uneven_noise(res: ThetaLogisticResults) -> list[Note]:
    by_size = res._innovations()[0][np.argsort(res._design.before, kind="stable")]
    small, large = np.array_split(by_size**2, 2)
    ratio = small.mean() / max(large.mean(), 1e-12)
    if ratio < _UNEVEN_NOISE or stats.f.sf(ratio, len(small), len(large)) > _UNEVEN_LEVEL:
        return []
    text = (
        f"The residuals have {ratio:.0f} times as much variance at the smaller counts as at the "
        "larger. That can pass for regulation, and makes forecasts from a large count too wide. "
        f"{'Check' if res.model.dem_variance else 'Give'} dem_variance, or leave out the years of "
        "very small counts."
    )
    return [Note(text, Weight.CONCLUSION)]


def _capacity(res: ThetaLogisticResults) -> list[Note]:
    curve, sizes = res._fit.curve, np.exp(res._design.before)
    undefined = "K, gamma, return_time, sd_N and cv_N are undefined (NaN)."
    K, largest = np.exp(curve.log_K), max(sizes.max(), np.exp(res._design.last))
    if not curve.slope > 0:
        also = "" if "theta" in res.model.fixed else "theta, "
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
        return []
    return [Note(text, Weight.CONCLUSION)]


def _without_capacity(res: ThetaLogisticResults) -> list[Note]:
    curve, design = res._raw.curve, res._design
    if np.isfinite(curve.log_K):
        return []
    notes = []
    mean = moments(curve, design.dem_variance, design.before)[0]
    if mean[design.before.argmax()] < 0 < mean[design.before.argmin()]:
        text = (
            "The mean change in ln N does turn negative at large sizes, so the population is "
            "bounded all the same. K is where the expected count stops growing, and in noise this "
            "large, rare good years keep it growing. StageStructuredAR with log=True measures "
            "regulation on the log scale instead."
        )
        notes.append(Note(text, Weight.CONCLUSION))
    if res.reps and res._interval("gamma").upper < _NO_RETURN:
        text = (
            "The interval for gamma shrinks to 0, and that for return_time to no return, because "
            "the data reject curves with a K. This is a misfit of the model, not evidence "
            "against regulation."
        )
        notes.append(Note(text, Weight.CONCLUSION))
    return notes


def _known_r1(res: ThetaLogisticResults) -> list[Note]:
    if not res.reps or res._is_regulated or not res._interval("gamma").lower > 0:
        return []
    text = (
        "The interval for gamma is above 0 although the test finds no clear regulation. The "
        "interval takes the fixed r1 as true, while the test asks the counts alone."
    )
    return [Note(text, Weight.CONCLUSION)]


def _dynamics(res: ThetaLogisticResults) -> list[Note]:
    notes, gamma = [], res._at_estimates["gamma"][0]
    if res._raw.curve.env_variance == 0:
        text = (
            "env_variance is estimated at zero: dem_variance alone explains the noise, and may be "
            "too large. sd_N at these estimates leaves out the environment, so it is probably "
            "too low."
        )
        notes.append(Note(text, Weight.NUMBERS))
    if gamma >= 2:
        text = (
            f"gamma = {number(gamma, 3)} is above 2, so the fitted population overshoots K and "
            "does not settle. return_time, sd_N and cv_N assume a smooth return and do not "
            "describe it."
        )
        notes.append(Note(text, Weight.NUMBERS))
    elif np.isfinite(gamma) and (res._is_regulated or not res.reps):
        texts = []
        if gamma > _FAST_RETURN:
            texts.append(
                "sd_N and cv_N are the paper's diffusion approximation, which assumes small yearly "
                f"changes. At gamma = {number(gamma, 2)} the yearly counts vary about "
                f"{np.sqrt(2 / (2 - gamma)) - 1:.0%} more."
            )
        if res.reps and np.isfinite(res._interval("sd_N").upper):
            texts.append("The intervals for sd_N and cv_N tend to end too low.")
        weight = Weight.NUMBERS if gamma > _FAST_RETURN else Weight.BACKGROUND
        notes += [Note(" ".join(texts), weight)] if texts else []
    if np.isinf(res._at_estimates["sd_N"]).any():
        text = (
            "sd_N and cv_N are infinite: with a negative theta, regulation at large sizes is too "
            "weak for the noise."
        )
        notes.append(Note(text, Weight.BACKGROUND))
    return notes


def _futures(res: ThetaLogisticResults) -> list[Note]:
    notes, curve, design = [], res._fit.curve, res._design
    noise = np.sqrt(curve.env_variance + design.typical_dem_noise)
    after_good_year = curve.log_K + _GOOD_YEAR * noise
    if after_good_year > design.before.max() and curve.growth(after_good_year) < -np.log(10):
        text = (
            "Above the largest count the fitted curve plunges, which no count shows. Forecasts "
            "and extinction_risk() leave that out, but generator() follows it and can crash."
        )
        notes.append(Note(text, Weight.NUMBERS))
    if res.reps and not res._is_regulated:
        text = (
            f"Since regulation is in doubt, {res._unregulated_share:.0%} of the paths behind "
            "forecasts and extinction risk are random walks that keep the counts' trend."
        )
        notes.append(Note(text, Weight.BACKGROUND))
    return notes


def _meaning_of_K(res: ThetaLogisticResults) -> list[Note]:
    curve, design = res._fit.curve, res._design
    if np.isnan(curve.log_K):
        return []
    variance = moments(curve, design.dem_variance, curve.log_K)[1]
    on_logs = curve._replace(rate=curve.rate - variance / 2).log_K
    if not curve.log_K - on_logs > _NOTABLE:
        return []
    text = (
        "K is the size at which the expected count stops growing, not a geometric mean like the K "
        f"of models with log=True. Here ln N stops growing at about {number(np.exp(on_logs), 3)}."
    )
    return [Note(text, Weight.BACKGROUND)]


def _standard_errors(res: ThetaLogisticResults) -> list[Note]:
    errors = res.bse[res.params.notna()]
    if not res.reps:
        raw, design = res._raw.curve, res._design
        if errors.isna().any():
            text = "The Hessian gives no standard errors for this fit, so they are NaN."
        elif raw.env_variance == 0 or (design.held.theta is None and raw.theta in design.bounds):
            text = "Hessian standard errors do not hold for an estimate at its bound."
        else:
            return []
        return [Note(text, Weight.NUMBERS)]
    draws, texts = res.bootstrap_params, []
    wild = [
        str(name)
        for name, error in errors.items()
        if error > 5 * spread(draws[name].to_numpy(), heavy_tailed=True) > 0
    ]
    if wild:
        texts.append(
            f"A few extreme replicates decide the standard error of {' and '.join(wild)}. Report "
            "the interval instead."
        )
    if errors.isna().any() or ("K" in errors and draws["K"].isna().mean() > _NOTABLE):
        texts.append(
            f"{draws['K'].isna().sum():,} of the {res.reps:,} replicates have no finite K. The "
            "standard errors leave them out (and are NaN if too few remain); the intervals do not."
        )
    return [Note(" ".join(texts), Weight.BACKGROUND)] if texts else []


def _counts(res: ThetaLogisticResults) -> list[Note]:
    census, notes = res.model._census, []
    counts = census.counts[census.counted, 0]
    if not res.model.dem_variance and counts.min() < _FEW and not _uneven_noise(res):
        text = (
            f"The smallest count is {counts.min():.3g}, where chance in individual births and "
            "deaths matters, but dem_variance is 0. Give it if it is known: otherwise that noise "
            "counts as environmental, and extinction risk is understated."
        )
        notes.append(Note(text, Weight.NUMBERS))
    if not np.allclose(counts, counts.round(), rtol=1e-12, atol=1e-6):
        text = (
            "The counts are not whole numbers. If they are an index, densities or thousands, then "
            "r1 (growth at N = 1), dem_variance and extinction risk lose their meaning."
        )
        notes.append(Note(text, Weight.NUMBERS))
    return notes


def risk_cautions(risk: future.Risk, upper: float) -> list[str]:
    """`upper` is the end of the interval in the last year."""
    cautions, last = [], risk.by_draw[-1]
    if upper == 0:
        cautions.append(
            f"Each set of parameters has {future.PATHS_A_DRAW} paths, so the interval cannot "
            f"resolve risks below about {1 / future.PATHS_A_DRAW:.1%}. A 0 means small, not "
            "impossible."
        )
    if risk.walks == len(last):
        cautions.append(
            "The counts give no sign of regulation, so this is the risk of a random walk that "
            "keeps their trend."
        )
    elif last[: risk.walks].sum() > _NOTABLE * last.sum():
        cautions.append(
            f"Regulation is not certain, so {risk.walks / len(last):.1%} of the paths are random "
            f"walks with the counts' trend. Their risk by the last year is "
            f"{last[: risk.walks].mean():.2g}, and that of the regulated "
            f"paths is {last[risk.walks :].mean():.2g}."
        )
    return cautions
