"""What a family of models is given and supplies. It works on arrays, never on a results object."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.formula import Formula
from lifehistory_ts.census.harvest import Plan
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.inference.quantities import Quantity, Row
from lifehistory_ts.models.base.summary import Table

LEVEL = 0.05  # of the test behind the verdict


class Note(NamedTuple):
    text: str
    rank: int


def doubt(text: str) -> Note:
    """It may change whether the reader believes the verdict."""
    return Note(text, 1)


def caveat(text: str) -> Note:
    """Some figure must be read with care."""
    return Note(text, 2)


def background(text: str) -> Note:
    """It explains the output, or what was done with the data."""
    return Note(text, 3)


def ranked(notes: Iterable[Note]) -> tuple[str, ...]:
    """The texts, weightiest first. Equals keep their order."""
    return tuple(note.text for note in sorted(notes, key=lambda note: note.rank))


class Past(NamedTuple):
    """With the options and formula of a model of those counts. The last year has a count."""

    census: Census
    options: Mapping[str, Any]
    formula: Formula | None

    @property
    def year_name(self) -> str | None:
        """What the fit's table called the years, as later tables may."""
        return (self.formula and self.formula.year_name) or self.options.get("time")

    def by_year(self, option: str) -> np.ndarray:
        """An option such as obs_cv in each year; 0 throughout if the model is without it."""
        given, years = self.options.get(option), self.census.years.tolist()
        return np.array([given[year] for year in years]) if given else np.zeros(len(years))

    def before(self, year: int) -> Past:
        census = self.census
        rows = slice(np.flatnonzero(census.visited & (census.years < year))[-1] + 1)
        if rows.stop == len(census.years):
            return self
        cut = {name: getattr(census, name)[rows] for name in ("years", "counts", "covariates")}
        return self._replace(census=dataclasses.replace(census, **cut))


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What holds for every fit of a model class."""

    title: str  # the summary's heading, with the source
    counted: str  # what the counts must be
    strength: str  # the derived quantity that measures regulation
    default_reps: int = 1000
    interval_methods: tuple[str, ...] = ("inversion", "paper", "percentile", "wald")
    test_methods: tuple[str, ...] = ("inversion",)
    scale: str | None = None  # the parameter that least squares leaves over, as in AutoReg
    by_site: bool = False  # each column has gaps of its own, and may have covariates of its own
    smaller_job: str = "fewer years or covariates"  # the remedy for one past the limits
    gap_handling: str = "No lag joins across a gap"
    census_error_advice: str = "If the counts are estimates, check the result with StateSpaceAR."
    why_interval_reaches_zero: str = (
        "The test is one-sided at 5%, while the interval leaves 2.5% on each side: the evidence "
        "is marginal."
    )
    below_the_counts: str = (
        "A linear model describes fluctuations near the counts, and knows nothing of chance "
        "births and deaths in a small population. Choose a threshold nearer the counts."
    )


class Evidence(NamedTuple):
    """The outcome of a Monte Carlo test."""

    statistic: float
    pvalue: float
    method: str
    null: str = "{} = 0: no regulation, whether or not the counts drift"
    alternative: str = "{} > 0 (one-sided)"
    notes: tuple[str, ...] = ()


class Maximum(NamedTuple):
    """The fit at the maximum of the likelihood, with a row for each year that it explains."""

    fitted: np.ndarray  # one-year predictions of the model's endog
    innovations: np.ndarray  # what should be white noise
    fitted_lags: int = 1  # the lags that were fitted to make it so
    log_jacobian: float = 0.0  # what turns the log-likelihood into that of the counts themselves
    llf: float | None = None  # by default the model's loglike at the raw estimates
    nuisance_params: int = 0  # estimated, but not among the parameters
    aicc_factor: float | None = None  # of the AIC's penalty, if not that of a plain regression


class ForecastRequest(NamedTuple):
    """What a forecast is asked for."""

    past: Past  # the counts to start from, which need not be those of the fit
    covariates: np.ndarray  # a row for each year after the last of them
    seed: int
    reps: int  # of the fit
    rng: np.random.Generator  # for the parameters and the starting state, not the yearly noise
    census_error: bool  # whether the paths are counts, and not the true population
    param_draws: Callable[[], np.ndarray]  # a row for each path, by the bootstrap or the Hessian
    # Shared by the forecasts of one prediction, whose pasts are ever longer starts of one census.
    memory: ForecastMemory
    initial: np.ndarray | None = None  # each series' true size, in place of the last count
    plan: Plan | None = None  # from the last census on, for a family that knows of harvest


# Given (repeats, sets), it yields the sizes of each coming year in that shape. A column keeps one
# set of parameters and one start, so that only the yearly noise differs within it.
PathGenerator = Callable[[tuple[int, int], np.random.Generator], Iterator[np.ndarray]]


class ForecastDistribution(NamedTuple):
    """Counts after the last census. With several series, each has a last axis for them."""

    runs: PathGenerator
    mean: Callable[[], np.ndarray] | None = None  # by year; by default that of the runs


class Variant(NamedTuple):
    """One account of the counts, which `averaging` weighs against the others."""

    simulate: Callable[
        [ForecastRequest, int], ForecastDistribution
    ]  # with that many sets of parameters
    regulated: bool = True  # if not, it has a unit root and a drift
    log: bool = True  # its scale
    deviance: Callable[[], float] = float  # of the counts, compared only between scales


class Variants(NamedTuple):
    variants: Sequence[Variant]  # the fit itself comes first
    pvalue: Callable[[], float] = float  # of the test of regulation,
    reps: int = 0  # and its replicates; 0 if there is none


@dataclass(frozen=True)
class Findings:
    """Plain values for notes and tables. Indexing it by a quantity's name gives that row."""

    rows: Mapping[str, Row]  # the derived quantities, and in a report the parameters too
    alpha: float
    pvalue: float  # of the test of regulation; NaN if there is none
    whiteness: float  # the p-value of the test of the residuals
    std_errs: np.ndarray  # of the parameters
    around_trend: Callable[[], tuple[float, float]]  # the strength and p if K moves; may be NaN

    def __getitem__(self, name: str) -> Row:
        return self.rows[name]

    @property
    def regulated(self) -> bool:
        return self.pvalue <= LEVEL


class Report(NamedTuple):
    """A family's own parts of the summary."""

    facts: Sequence[tuple[str, str]] = ()
    tables: Sequence[Table] = ()
    verdict: str = "{}"  # the usual verdict takes the place of the braces


class Fit(Protocol):
    """One fit of a family. With several series, arrays of counts have a last axis for them."""

    @property
    def allows_for_census_error(self) -> bool: ...

    def quantities(self) -> Mapping[str, Quantity]:
        """Each derived quantity, and each parameter that needs more than the bootstrap."""

    def test_regulation(self, method: str) -> Evidence: ...

    def at_maximum(self) -> Maximum: ...

    def one_year_ahead(self) -> np.ndarray:
        """The expected count in each year that the fit explains, at the estimates."""

    def variants(self) -> Variants: ...

    def generator(self) -> ProcessGenerator: ...

    def notes(self, findings: Findings) -> Iterable[Note]: ...

    def report(self, findings: Findings) -> Report: ...
