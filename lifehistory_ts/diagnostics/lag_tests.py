"""These regression tests look for direct and delayed density dependence.

Each regresses the growth rate on earlier densities, and takes the t ratio of the last slope as its
statistic. That ratio has no t distribution in a time series, so the p-value comes from series
simulated under the null. `GrowthRegression` does the regression and the simulation.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.counts import make_census
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.diagnostics.growth_regression import GrowthRegression, LagTestNull
from lifehistory_ts.generators.randomness import RandomSource, as_seed, stream
from lifehistory_ts.inference.hypothesis import HypothesisTest, upper_tail_pvalue

# The smallest possible p-value is 1 / (reps + 1), so it takes this many replicates to reach 0.05.
_FEWEST_REPS_TO_REJECT = 19

_RANDOM_WALK_NULL = "density independence: a random walk of log counts, with drift"
_DIRECT_ALTERNATIVE = "{model} growth, which falls with last year's count (one-sided)"
_SHAPE_NOTE = (
    "A direct effect of another shape can look like a delay when fluctuations are large. Check "
    "that model={other_model!r} agrees."
)
_EXACT_COUNTS_NOTE = "The test assumes exact counts. Census error alone looks like a direct effect."
_LIFE_HISTORY_NOTE = (
    "A delayed effect is not evidence of delayed density dependence when the age at maturity is "
    "above 1: the life history alone causes such lags (Lande et al. 2002). Use StageStructuredAR."
)


@dataclass(frozen=True, repr=False, kw_only=True)
class LagTest(HypothesisTest):
    """A `LagTest` holds the result of regressing growth on density at one lag.

    Attributes
    ----------
    statistic : float
        The slope's t statistic; it is negative under density dependence.
    pvalue : float
        One-sided, from series simulated under the null. This is the one to report.
    pvalue_classical : float
        Two-sided, from the t distribution, as a regression program prints it. Its assumptions do
        not hold for a time series.
    slope, std_err : float
        The least-squares effect of density on the growth rate, and its classical standard error.
    nobs : int
        The growth rates used.
    """

    pvalue_classical: float
    slope: float
    std_err: float
    nobs: int

    def _rows(self) -> list[tuple[str, str]]:
        return [
            *super()._rows(),
            ("Classical p", f"{self.pvalue_classical:.3g} (two-sided t test; for comparison only)"),
            ("Slope", f"{self.slope:.4g}, from {self.nobs} growth rates"),
        ]


@documented
def turchin_test(
    counts: ArrayLike,
    *,
    lag: int = 1,
    model: str = "ricker",
    time: TimeLike | None = None,
    reps: int = 10_000,
    rng: RandomSource = None,
) -> LagTest:
    """Run Turchin's test for direct or delayed density dependence, as Holyoak (1994) uses it.

    It regresses the growth rate ln(N(t) / N(t-1)) on N(t-1), and for ``lag=2`` also on N(t-2),
    and tests whether the last slope is below 0. The statistic is that slope's t ratio. No growth
    rate or lag spans a gap.

    Parameters
    ----------
    counts : array_like
        Positive counts: a Series indexed by year, or an array with its years in `time`.
    lag : {1, 2}, default 1
        1 tests the direct effect against a random walk with drift. 2 tests the delayed effect
        against the fitted model with a direct effect alone.
    model : {"ricker", "gompertz"}, default "ricker"
        ``"ricker"`` regresses on the counts, as Turchin does, and ``"gompertz"`` on their
        logarithms.
    reps : int, default 10,000
        Series to simulate under the null. With 0, only `pvalue_classical` is computed.
    rng : int or numpy.random.Generator, optional
        A seed or a numpy Generator.
    $time

    Returns
    -------
    LagTest
        With `statistic`, `pvalue` (simulated), `pvalue_classical`, `slope`, `std_err` and `nobs`.

    See Also
    --------
    dennis_taper_test : Another test of the direct effect.

    References
    ----------
    Turchin (1990). Rarity of density dependence or population regulation with lags? *Nature*
    344:660-663.

    $holyoak1994

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> test = lh.turchin_test(lh.datasets.load_lynx(), lag=2, model="gompertz", reps=199, rng=0)
    >>> print(round(test.slope, 2), test.pvalue)
    -0.75 0.005
    """
    lag = arguments.whole_number("lag", lag, maximum=2)
    regression = _growth_regression(counts, time, caller="turchin_test", lags=lag, model=model)
    if lag == 1:
        return _run_test(
            regression,
            LagTestNull.MATCHED_WALK,  # each simulated walk has the counts' own drift and variance
            reps,
            rng,
            name="Turchin's test for direct density dependence",
            null=_RANDOM_WALK_NULL,
            alternative=_DIRECT_ALTERNATIVE.format(model=model.title()),
            method="Monte Carlo, given the observed drift and variance",
            notes=[_EXACT_COUNTS_NOTE],
        )
    other_model = "gompertz" if model == "ricker" else "ricker"
    return _run_test(
        regression,
        LagTestNull.DIRECT_EFFECT,
        reps,
        rng,
        name="Turchin's test for delayed density dependence",
        null=f"{model.title()} growth with a direct effect alone",
        alternative="growth also falls with the count two years earlier (one-sided)",
        method="parametric bootstrap",
        notes=[_LIFE_HISTORY_NOTE, _SHAPE_NOTE.format(other_model=other_model)],
    )


@documented
def dennis_taper_test(
    counts: ArrayLike,
    *,
    model: str = "ricker",
    time: TimeLike | None = None,
    reps: int = 10_000,
    rng: RandomSource = None,
) -> LagTest:
    """Run Dennis and Taper's parametric bootstrap likelihood-ratio test of density dependence.

    The null is a random walk of log counts with drift. Under the alternative the growth rate
    falls linearly with last year's count or with its logarithm. The statistic is the slope's t,
    which orders series as the signed likelihood ratio does.

    Parameters
    ----------
    counts : array_like
        Positive counts: a Series indexed by year, or an array with its years in `time`.
    model : {"ricker", "gompertz"}, default "ricker"
        ``"ricker"`` regresses the growth rate on the counts, and ``"gompertz"`` on their
        logarithms.
    $time
    reps : int, default 10,000
        Series to simulate under the null. With 0, only `pvalue_classical` is computed.
    $rng

    Returns
    -------
    LagTest
        With `statistic`, `pvalue` (simulated), `pvalue_classical`, `slope`, `std_err` and `nobs`.

    See Also
    --------
    turchin_test : Also tests for a delayed effect.

    References
    ----------
    Dennis and Taper (1994). Density dependence in time series observations of natural populations:
    estimation and testing. *Ecological Monographs* 64:205-224.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> test = lh.dennis_taper_test(lh.datasets.load_simulated_colony(), reps=999, rng=0)
    >>> print(round(test.statistic, 2), test.pvalue < 0.05)
    -6.48 True
    """
    regression = _growth_regression(counts, time, caller="dennis_taper_test", lags=1, model=model)
    return _run_test(
        regression,
        # The walks are drawn at the fitted drift and variance, and not forced to reproduce them.
        LagTestNull.RANDOM_WALK,
        reps,
        rng,
        name="Dennis-Taper test of density dependence",
        null=_RANDOM_WALK_NULL,
        alternative=_DIRECT_ALTERNATIVE.format(model=model.title()),
        method="parametric bootstrap",
        notes=[_EXACT_COUNTS_NOTE],
    )


def _growth_regression(
    counts: ArrayLike, time: TimeLike | None, *, caller: str, lags: int, model: str
) -> GrowthRegression:
    """Check the counts and `model`, and return their regression. Messages name `caller`."""
    on_logs = arguments.one_of("model", model, ("ricker", "gompertz")) == "gompertz"
    return GrowthRegression(make_census(counts, time=time), caller, lags=lags, on_logs=on_logs)


def _run_test(
    regression: GrowthRegression,
    null_process: LagTestNull,
    reps: int,
    rng: RandomSource,
    *,
    name: str,
    null: str,
    alternative: str,
    method: str,
    notes: list[str],
) -> LagTest:
    """Compare the census's t ratio with those of `reps` series simulated from `null_process`.

    The keyword arguments are the texts that describe the test when it is printed. Further notes are
    appended to `notes`.
    """
    reps = arguments.whole_number("reps", reps, minimum=0, maximum=arguments.MAX_REPS)
    # This refuses too large a job, by the number of years times the number of replicates.
    arguments.check_workload(len(regression.logs), reps)
    seed = as_seed(rng)
    # The statistic is slope / std_err, so their product below gives the slope back. A simulated
    # ratio is NaN where it could not be computed.
    statistic, std_err = regression.observed()
    simulated = regression.under_null(null_process, reps, stream(seed, "lag test"))
    # Density dependence makes the ratio negative, so both signs are turned to get the lower tail: p
    # = (1 + simulated ratios at or below the census's) / (1 + simulated ratios). NaN ones are left
    # out, and p is NaN if none remains.
    pvalue = upper_tail_pvalue(-statistic, -simulated)
    # stdtr is the distribution function of Student's t.
    pvalue_classical = float(2 * special.stdtr(regression.df, -abs(statistic)))

    if reps == 0:
        method = "none simulated (reps=0)"
    elif reps < _FEWEST_REPS_TO_REJECT:
        notes.append(f"With {reps} replicates the p-value cannot reach 0.05. Use 999 or more.")
    failed = np.count_nonzero(np.isnan(simulated))
    if failed:
        notes.append(f"{failed:,} simulated series collapsed or overflowed and are left out.")
    if not regression.dated:
        notes.append("No years were given, so the rows were taken as consecutive years.")
    return LagTest(
        name=name,
        statistic=statistic,
        pvalue=pvalue,
        pvalue_classical=pvalue_classical,
        slope=statistic * std_err,
        std_err=std_err,
        nobs=len(regression.rows),
        null=null,
        alternative=alternative,
        method=method,
        reps=reps,
        seed=seed,
        notes=tuple(notes),
    )
