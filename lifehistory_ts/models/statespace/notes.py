"""The notes in the summary of any state-space fit, which say what should make its reader careful.

Each ``of_`` function yields the notes on one subject. A note is a `doubt` if it may change the
verdict, a `caveat` if some figure needs care, and otherwise `background`. `findings` holds each
quantity's estimate and interval, and the p-values of the fit's tests.

A design is the census laid out for a likelihood. Its `mean` may have the terms "initial_state", for
a drift or a start far from equilibrium, and "trend". Its `known_error` is None if the census error
is estimated. A `process` is the fitted autoregression with its variances, in one column. mu_D is
the strength of regulation, and a deviance is -2 times a log-likelihood.

A process's `sigma2` is the variance of its noise, and its `error` that of the census error. Index 0
picks its one column. It `is_fixed_cycle` if it repeats for ever with next to no noise, and
`has_unit_root` if mu_D is 0. `LOCAL_MAXIMUM_DEVIANCE` is 4, or 2 units of log-likelihood: a fit
within that of the best counts as nearly as good.

A term of the mean is `Term.FREE` if it is always present, and `Term.AVERAGED` if it has a prior
that gives half its weight to absence. The restricted likelihood (REML) integrates the mean out, and
by default gives the reported fit. The full likelihood maximises over the mean, and gives the raw
one.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.census.counts import Census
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
# A series is short if it has fewer counted years than either of these.
_FEWEST_YEARS = 25
_YEARS_PER_LAG = 10  # for each lag that is estimated freely
_NEXT_TO_ZERO = 0.01  # a noise variance below this share of the error variance counts as none


class RestrictedMaximum(NamedTuple):
    """The maximum of a design's restricted likelihood (REML)."""

    likelihood: Likelihood  # the deviance as a function of the unconstrained parameters
    deviance: float  # its least value
    unconstrained: np.ndarray  # the parameters at that value, in one column
    fitted: ProfiledParameters  # the process and the mean there

    def probability(self, mean: MeanDesign, term: str) -> float:
        """Return the posterior probability that `mean` has an "initial_state" or a "trend"."""
        columns = mean.columns[term]
        if not columns:
            return 0.0
        # A term's coefficients are all present or all absent, so any of them will do.
        return float(self.fitted.presence[columns[-1], 0])


def start_text(mean: MeanDesign, maximum: RestrictedMaximum) -> str:
    """Return the summary's description of how the start of the census was treated."""
    if mean.initial_state is Term.AVERAGED:
        chances = f"a drift or distant start {maximum.probability(mean, 'initial_state'):.0%}"
        if mean.columns["trend"]:
            chances += f", a shared trend {maximum.probability(mean, 'trend'):.0%}"
        return f"averaged; chance of {chances}"
    if mean.initial_state is Term.FREE:
        return "free, far from equilibrium"
    if mean.columns["trend"]:
        return "stationary around a shared trend"
    return "stationary"


def is_noiseless(process: Process) -> bool:
    """Return whether the population has next to no noise, and so follows a fixed path or cycle."""
    return bool(process.sigma2[0] < _NEXT_TO_ZERO * process.error[0] or process.is_fixed_cycle[0])


def of_start(mean: MeanDesign, maximum: RestrictedMaximum) -> Iterator[Note]:
    """Yield a doubt, for estimates that assume a stationary start, if the counts contradict that.

    Both arguments belong to the design that averages over a distant start and a trend.
    """
    start_probability = maximum.probability(mean, "initial_state")
    trend_probability = maximum.probability(mean, "trend")
    if max(start_probability, trend_probability) > LIKELY:
        yield doubt(
            "The counts drift or start far from equilibrium, and these estimates assume that they "
            "do not, which makes mu_D too low. The default options of the model and of fit() allow "
            "for that."
        )


def of_charge(mean: MeanDesign) -> Note:
    """Return the note for a maximum of the likelihood that has paid for terms of this `mean`."""
    terms = "a drift or a distant start"
    if mean.columns["trend"]:
        terms = "trends or a distant start"
    return background(
        f"The raw estimates, the log-likelihood and the AIC allow for {terms}, and the last two "
        "include a charge for that. So they differ from those of a stationary model."
    )


def of_estimates(process: Process, settings: FitSettings, findings: Findings) -> Iterator[Note]:
    """Yield the notes on the standard errors, the bias, K, the interval and the return rate."""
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
    """Yield the notes for a model with free lags, in which noise and error are hard to tell apart.

    `maximum` is that of the restricted likelihood, and `process` is the reported fit's. `modes` has
    a row for each maximum of the full likelihood, best first.
    """
    estimates_error = design.known_error is None
    if estimates_error and process.error[0] == 0:  # a negligible estimate was set to exactly 0
        yield caveat(
            "obs_variance is estimated at zero. That is common even when the counts have such "
            "error, so it does not show that they lack it. The test and the interval for mu_D "
            "still allow for error."
        )
    # This note is only for a fit that claims some regulation, so not for one with mu_D at 0.
    if is_noiseless(process) and not process.has_unit_root[0]:
        yield doubt(
            "sigma2 is estimated at or next to zero: in the best fit the population "
            "follows a fixed cycle or path, and the rest is census error. Chance often gives such "
            "a fit in a short series. Report the test and the interval for mu_D, not the estimates "
            "or their standard errors."
        )
    # At these points the population has no noise and no lags, so all the variance is error.
    # They are (parameters, points). There are several if the size of the error must be sought too.
    points = maximum.likelihood.pure_error()
    datasets = np.zeros(points.shape[1], dtype=int)  # every point belongs to the one data set
    # A likelihood is called with points and their data sets' numbers, and gives their deviances.
    pure_error_deviance = maximum.likelihood(points, datasets).min()
    if pure_error_deviance - maximum.deviance < LOCAL_MAXIMUM_DEVIANCE:
        yield doubt(
            "A population without fluctuations of its own, counted with error, fits nearly as "
            "well. Such counts look alike under strong regulation and under none, so the estimate "
            "of mu_D means little."
        )
    yield from _of_rivals(modes, estimates_error=estimates_error)


def _of_rivals(modes: pd.DataFrame, *, estimates_error: bool) -> Iterator[Note]:
    """Yield the notes on fits that are nearly as good as the best.

    `modes` has a row for the best fit and then for each rival. Its columns are the parameters,
    mu_D, and last of all the log-likelihood. If the error is estimated and the best fit has some, a
    rival without it gets a note of its own. Any other rivals share one note.
    """
    loglikes = modes.iloc[:, -1]  # by position, since a covariate may have the same name, llf
    rivals = modes.iloc[1:]  # the search kept only those within 2 units of the best
    best_has_error = modes["obs_variance"].iloc[0] > 0
    without_error = rivals.index[rivals["obs_variance"] == 0]
    if estimates_error and best_has_error and len(without_error):
        label = without_error[0]  # of the best such rival, as in "rival 2"
        shortfall = loglikes.iloc[0] - loglikes[label]
        yield caveat(
            "A fit without census error is nearly as good: its log-likelihood is only "
            f"{shortfall:.2f} lower, and it has mu_D = {rivals['mu_D'][label]:.3g}. "
            "These counts alone do not settle how much of their variation is error."
        )
        rivals = rivals.drop(label)
    if len(rivals):
        values = ", ".join(f"{value:.3g}" for value in rivals["mu_D"])
        yield caveat(
            f"The likelihood has rival modes within 2 units of the best, at mu_D = {values}. The "
            "data do not choose between them, so report the interval."
        )


def _of_spacing(census: Census, *, allows_negative_b: bool) -> Iterator[Note]:
    """Yield a doubt if the counts were made only every second year, or every third, and so on."""
    # The step is the greatest common divisor of the intervals between the counted years.
    step = int(np.gcd.reduce(np.diff(census.years[census.visited])))
    if step <= 1:
        return
    text = (
        f"The counts are {step} years apart, or a multiple of that, so they say little about "
        "change from one year to the next."
    )
    if step % 2 == 0 and allows_negative_b:
        text += " With an even step, b and -b fit alike, so mu_D has two mirror modes."
    yield doubt(f"{text} {census.step_advice}")


def _of_missing_covariates(census: Census) -> Iterator[Note]:
    """Yield a caveat that lists the covariates and years in which a mean stands in for a value."""
    names = []
    is_affected_year = np.zeros(len(census.years), dtype=bool)
    for name, values in zip(census.covariate_names, census.covariates.T, strict=True):
        is_missing = np.isnan(values)
        # The missing values of a straight line in time are known anyway, so no mean stands in.
        # `first_dependent_column` finds a column that a constant and those before it reproduce, or
        # else gives None. Here that can only be the covariate, reproduced from the year.
        against_year = np.column_stack([census.years, values])[~is_missing]
        is_line = first_dependent_column(against_year) is not None
        if is_missing.any() and not is_line:
            names.append(unescaped(name))  # as the user wrote it, with no backslash before a "["
            is_affected_year |= is_missing
    if names:
        years = list_years(census.years[is_affected_year])  # as in "1941-1943, 1954"
        # `list_sites` quotes and joins any names, as in "'rain', 'nao'".
        yield caveat(
            f"{list_sites(names)} is missing in {years}, where its mean stands in for it. Give "
            "those values if its effect is strong."
        )


def of_data(spec: Specification, design: Design[Any], findings: Findings) -> Iterator[Note]:
    """Yield the notes on gaps in the data, on their length, and on which AICs can be compared.

    `spec` holds the census, the user's options and the years that the likelihood explains.
    """
    census = spec.census
    transform = design.transform  # describes the parameters that the search moves through
    nobs = len(spec.fitted.rows)  # the number of years that the likelihood explains
    # Since mu_D = 1 - sum(b), a negative b needs a strength above 1. `strongest` is the largest
    # mu_D that the model allows.
    yield from _of_spacing(census, allows_negative_b=transform.strongest > 1)
    yield from _of_missing_covariates(census)

    # The search's parameters are the free lags, any moving average, and at most one variance.
    # A known life history has one free lag, and no variance if its counts are exact. This then
    # gives 0 for it, which does not matter, as `_FEWEST_YEARS` is the larger limit either way.
    free_lags = transform.size - transform.ma_count - 1
    is_single_series = len(census.names) == 1  # `names` has an entry for each site
    if is_single_series and nobs < max(_YEARS_PER_LAG * free_lags, _FEWEST_YEARS):
        yield caveat(
            f"There are few years for this model: {nobs} at maturity {transform.order}. The "
            "estimates are unreliable and the test has little power."
        )
    # This is the p-value of the test that the residuals are uncorrelated.
    if np.isnan(findings.whiteness):
        yield background(
            "Too few counts lie close together to test the residuals' whiteness (NaN)."
        )
    # With hold_back=k the likelihood explains only the years that follow k counted years. Two AICs
    # compare only if they explain the same counts.
    hold_back = spec.options["hold_back"]
    if hold_back:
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
