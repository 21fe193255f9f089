"""The notes in the summary of an autoregression, which tell the reader where to be careful.

A `doubt` may change whether the reader believes the verdict on regulation. A `caveat` says that
some figure needs care, and `background` explains the output. `Findings` holds the fit's derived
quantities and the outcome of its test. The `ARDesign` holds the census as `series`, in standard
units. Its `rows` are the fitted years, and `used` adds the years that are their lags.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.inference.hypothesis import upper_tail_pvalue
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.base import assumption_checks
from lifehistory_ts.models.base.family import LEVEL, Findings, Note, background, caveat, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.lags.notes import equilibrium_notes, return_rate_notes, scale_notes

# A fit to fewer years than either of these gets a caveat.
_YEARS_PER_LAG = 10
_FEWEST_YEARS = 15

# These are Poisson error's shares of the variance of the yearly changes.
_SLIGHT_SHARE = 0.1  # less than this hardly moves the test
_LARGE_SHARE = 0.5  # above this the population's own noise is too uncertain to simulate
_WALKS = 999  # simulated for a share between the two


def describe(
    spec: Specification,
    design: ARDesign,
    settings: FitSettings,
    lag_coefs: np.ndarray,
    findings: Findings,
) -> Iterator[Note]:
    """Yield every note on a fit whose estimates of b1, ..., bp are `lag_coefs`.

    `spec` holds the model's census and options, and `settings` the arguments of its `fit`.

    Each `..._notes` function yields only the notes that apply, which may be none.
    """
    # These two are about the estimates and intervals of the strength of regulation and of K. There
    # are none if the stated census error explains all the variance of the counts.
    if not design.error_explains_all:
        yield from assumption_checks.interval_notes(findings, spec.traits.strength)
        yield from equilibrium_notes(findings, spec.traits.strength)
    # These ask whether the counts suit a linear model around a fixed equilibrium.
    yield from assumption_checks.linear_theory_notes(spec, findings, log=design.log)
    # This asks whether logarithms would fit better, given how much they lower the deviance.
    yield from scale_notes(design.gain_on_logs())
    if design.nobs < max(_YEARS_PER_LAG * design.order, _FEWEST_YEARS):
        yield caveat(
            f"There are few years for the number of lags: {design.nobs} fitted years for "
            f"{design.order}. With under {_YEARS_PER_LAG} years a lag, or {_FEWEST_YEARS} in all, "
            "the coefficients are unreliable and the test has little power."
        )
    # The test found regulation, but it took the counts as exact.
    if findings.regulated and not design.has_error:
        counts = spec.census.counts[:, 0]  # the only column
        yield from _poisson_notes(design, counts, settings.seed)
    # This asks whether the return rate gamma describes the roots of these coefficients.
    yield from return_rate_notes(findings, lag_coefs)
    # Only the model of adults has a maturity. With reps=0 there is no test to have more power.
    if spec.options.get("maturity", 1) > 1 and settings.reps:
        yield background(
            "If you know adult survival and where density acts, StageStructuredARMA has more "
            "power, and allows for vital rates that vary together."
        )
    # Only simulation allows for census error. For reps=0, the estimates carry their own note.
    if design.has_error and settings.bias_correct:
        yield background(
            "The estimates, intervals, test and forecasts allow for the stated census error. The "
            "raw estimates, residuals and likelihood figures treat the counts as exact."
        )
    elif design.has_error and settings.reps:
        yield doubt(
            "With bias_correct=False the estimates, and forecasts from them, ignore the stated "
            "census error. Only the default intervals and the test allow for it."
        )


def _poisson_notes(design: ARDesign, counts: np.ndarray, seed: int) -> Iterator[Note]:
    """Yield a doubt if Poisson sampling error could explain a finding of regulation.

    The fit took the yearly `counts` as exact. But a count that is too high by chance is followed by
    a fall, which looks like a return to equilibrium.

    A slight share of Poisson error in the yearly changes gives no doubt, and a large one always
    does. In between, there is a doubt if the data could be a random walk counted with such error.
    """
    used_counts = counts[design.used]
    if (used_counts % 1).any():
        return  # only whole numbers can be Poisson counts

    # A Poisson count n has a variance of about n, and its logarithm of about 1 / n. Dividing by the
    # square of `design.unit` converts a variance to the standard units of `design.series`.
    variances = 1 / used_counts if design.log else used_counts
    error_variance = np.mean(variances) / design.unit**2
    change_variance = np.var(design.series[design.rows] - design.series[design.rows - 1])
    from_error = 2 * error_variance  # a yearly change holds the errors of two counts
    if from_error < _SLIGHT_SHARE * change_variance:
        return

    # The rest of the changes' variance is the walk's own. A p-value above `LEVEL`, which is 5%,
    # means that such a walk is not rejected.
    noise_variance = max(change_variance - from_error, 0)
    pvalue = _pvalue_of_noisy_walk(design, noise_variance, error_variance, seed)
    if from_error > _LARGE_SHARE * change_variance or pvalue > LEVEL:
        yield doubt(
            f"Sampling error could explain this finding. If whole counts that average "
            f"{used_counts.mean():.3g} have Poisson's error, it makes up "
            f"{min(from_error / change_variance, 1):.0%} of the variance of their yearly changes, "
            "and an unregulated population can look as steady as this one. Unless every animal was "
            'counted, use StateSpaceAR(observation="poisson").'
        )


def _pvalue_of_noisy_walk(
    design: ARDesign, noise_variance: float, error_variance: float, seed: int
) -> float:
    """Return the Monte Carlo p-value of a random walk that is counted with error.

    The statistic is von Neumann's ratio, the variance of the yearly changes over that of the
    series. Regulation makes it large.
    """
    noise, errors = stream(seed, "Poisson error").standard_normal((2, design.length, _WALKS))
    walks = np.sqrt(noise_variance) * noise.cumsum(axis=0)
    counted_walks = walks + np.sqrt(error_variance) * errors
    series = np.column_stack([design.series, counted_walks])  # the data are the first column
    changes = series[design.rows] - series[design.rows - 1]
    ratios = changes.var(axis=0) / series[design.used].var(axis=0)
    return upper_tail_pvalue(ratios[0], ratios[1:])
