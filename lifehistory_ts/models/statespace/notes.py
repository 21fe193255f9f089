"""What should make the reader of any state-space fit careful."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.census.regressors import first_dependent_column
from lifehistory_ts.census.sites import list_sites, unescaped
from lifehistory_ts.census.years import list_years
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.latent.initial_state import Term
from lifehistory_ts.latent.mean import MeanDesign
from lifehistory_ts.latent.process import Process
from lifehistory_ts.latent.protocols import Design, Likelihood, ProfiledParameters
from lifehistory_ts.models.base import assumption_checks
from lifehistory_ts.models.base.family import Findings, Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags.notes import equilibrium_notes, return_rate_notes
from lifehistory_ts.models.statespace.estimation import LOCAL_MAXIMUM_DEVIANCE

LIKELY = 0.9  # the posterior probability at which a note speaks of a distant start or a trend
_YEARS_PER_LAG, _FEWEST_YEARS = 10, 25
_NEXT_TO_ZERO = 0.01  # as a share of the error variance


class RestrictedMaximum(NamedTuple):
    likelihood: Likelihood
    deviance: float
    unconstrained: np.ndarray
    fitted: ProfiledParameters

    def probability(self, mean: MeanDesign, term: str) -> float:
        """The posterior one that the mean has an "initial_state" or a "trend"."""
        columns = mean.columns[term]
        return float(self.fitted.presence[columns[-1], 0]) if columns else 0.0


def start_text(mean: MeanDesign, maximum: RestrictedMaximum) -> str:
    if mean.initial_state is Term.AVERAGED:
        chances = f"a drift or distant start {maximum.probability(mean, 'initial_state'):.0%}"
        if mean.columns["trend"]:
            chances += f", a shared trend {maximum.probability(mean, 'trend'):.0%}"
        return f"averaged; chance of {chances}"
    if mean.initial_state is Term.FREE:
        return "free, far from equilibrium"
    return "stationary around a shared trend" if mean.columns["trend"] else "stationary"


def is_noiseless(process: Process) -> bool:
    return bool(process.sigma2[0] < _NEXT_TO_ZERO * process.error[0] or process.is_fixed_cycle[0])


def of_start(mean: MeanDesign, maximum: RestrictedMaximum) -> Iterator[Note]:
    """For estimates that assume a stationary start. The arguments are the averaged design's."""
    if max(maximum.probability(mean, term) for term in ("initial_state", "trend")) > LIKELY:
        yield doubt(
            "The counts drift or start far from equilibrium, and these estimates assume that they "
            "do not, which makes mu_D too low. The default options of the model and of fit() allow "
            "for that."
        )


def of_estimates(process: Process, settings: FitSettings, findings: Findings) -> Iterator[Note]:
    if not settings.reps and np.isnan(findings.std_errs).any():
        yield caveat(
            "The likelihood is flat or still rising at this fit, so the Hessian gives no standard "
            "errors or intervals (NaN). Fit again without reps=0."
        )
    if settings.reps and not settings.bias_correct:
        yield caveat(
            "The estimates are not corrected for bias, and that of mu_D tends to be too high. Its "
            "interval and test allow for this."
        )
    yield from equilibrium_notes(findings, "mu_D")
    yield from assumption_checks.interval_notes(findings, "mu_D")
    yield from return_rate_notes(findings, process.coefs[:, 0])


def of_variances(
    design: Design[Any], maximum: RestrictedMaximum, process: Process, modes: pd.DataFrame
) -> Iterator[Note]:
    """For a model with free lags, in which noise and error are hard to tell apart."""
    if design.known_error is None and process.error[0] == 0:
        yield caveat(
            "obs_variance is estimated at zero. That is common even when the counts have such "
            "error, so it does not show that they lack it. The test and the interval for mu_D "
            "still allow for error."
        )
    if is_noiseless(process) and not process.has_unit_root[0]:
        yield doubt(
            "sigma2 is estimated at or next to zero: in the best fit the population "
            "follows a fixed cycle or path, and the rest is census error. Chance often gives such "
            "a fit in a short series. Report the test and the interval for mu_D, not the estimates "
            "or their standard errors."
        )
    flat = maximum.likelihood.pure_error()
    pure_error = maximum.likelihood(flat, np.zeros(flat.shape[1], dtype=int)).min()
    if pure_error - maximum.deviance < LOCAL_MAXIMUM_DEVIANCE:
        yield doubt(
            "A population without fluctuations of its own, counted with error, fits nearly as "
            "well. Such counts look alike under strong regulation and under none, so the estimate "
            "of mu_D means little."
        )
    local_maxima, shortfall = modes.iloc[1:], modes.iloc[0, -1] - modes.iloc[1:, -1]
    exact = (local_maxima["obs_variance"] == 0) & (design.known_error is None)
    if exact.any() and modes["obs_variance"].iloc[0] > 0:
        label = exact.idxmax()
        yield caveat(
            f"A fit without census error is nearly as good: its log-likelihood is only "
            f"{shortfall[label]:.2f} lower, and it has mu_D = {local_maxima['mu_D'][label]:.3g}. "
            "These counts alone do not settle how much of their variation is error."
        )
        local_maxima = local_maxima.drop(label)
    if len(local_maxima):
        values = ", ".join(f"{value:.3g}" for value in local_maxima["mu_D"])
        yield caveat(
            f"The likelihood has rival modes within 2 units of the best, at mu_D = {values}. The "
            "data do not choose between them, so report the interval."
        )


def of_data(spec: Specification, design: Design[Any], findings: Findings) -> Iterator[Note]:
    census, transform, nobs = spec.census, design.transform, len(spec.fitted.rows)
    if (step := int(np.gcd.reduce(np.diff(census.years[census.visited])))) > 1:
        mirror = " With an even step, b and -b fit alike, so mu_D has two mirror modes."
        mirrored = step % 2 == 0 and transform.strongest > 1
        yield doubt(
            f"The counts are {step} years apart, or a multiple of that, so they say little about "
            f"change from one year to the next.{mirror if mirrored else ''} {census.step_advice}"
        )
    missing = np.isnan(census.covariates)
    for position, values in enumerate(census.covariates.T):  # a line's values are known anyway
        known = np.column_stack([census.years, values])[~missing[:, position]]
        missing[:, position] &= first_dependent_column(known) is None
    if missing.any():
        names = list_sites(map(unescaped, compress(census.covariate_names, missing.any(axis=0))))
        yield caveat(
            f"{names} is missing in {list_years(census.years[missing.any(axis=1)])}, where its "
            "mean stands in for it. Give those values if its effect is strong."
        )
    lags = transform.size - transform.ma_count - 1  # those that are estimated freely
    if len(census.names) == 1 and nobs < max(_YEARS_PER_LAG * lags, _FEWEST_YEARS):
        yield caveat(
            f"There are few years for this model: {nobs} at maturity {transform.order}. The "
            "estimates are unreliable and the test has little power."
        )
    if np.isnan(findings.whiteness):
        yield background(
            "Too few counts lie close together to test the residuals' whiteness (NaN)."
        )
    if hold_back := spec.options["hold_back"]:
        yield background(
            f"With hold_back={hold_back} the estimates and likelihood figures explain {nobs} "
            "years. The test and the interval for mu_D use every count."
        )
    else:
        yield background(
            "The likelihood explains every count, so its AIC compares only with those of "
            "state-space models that have the same observation. For another model of one series, "
            "give both the same hold_back."
        )
