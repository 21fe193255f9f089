"""What a family of models is given, and what it supplies to the shared results class.

A family is the mathematics of one kind of model. It works on arrays and on the records below, and
never sees a results object. `Fit`, at the end, lists all that is asked of one fit.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from lifehistory_ts.census.alignment import Rows
from lifehistory_ts.census.counts import Census
from lifehistory_ts.census.formula import Formula
from lifehistory_ts.census.harvest import Plan
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.inference.memory import ForecastMemory
from lifehistory_ts.inference.quantities import Quantity, Row
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.models.base.columns import ColumnRules
from lifehistory_ts.models.base.summary import Table

LEVEL = 0.05  # of the test behind the verdict


class Note(NamedTuple):
    """A remark for the reader of a summary."""

    text: str
    rank: int  # notes of a lower rank come first


def doubt(text: str) -> Note:
    """Return a note that may change whether the reader believes the verdict."""
    return Note(text, 1)


def caveat(text: str) -> Note:
    """Return a note that some figure must be read with care."""
    return Note(text, 2)


def background(text: str) -> Note:
    """Return a note that explains the output, or what was done with the data."""
    return Note(text, 3)


def ranked(notes: Iterable[Note]) -> tuple[str, ...]:
    """Return the texts, with the weightiest first. Notes of equal rank keep their order."""
    return tuple(note.text for note in sorted(notes, key=lambda note: note.rank))


class Past(NamedTuple):
    """A census whose last year has a count, with the options and formula of a model of it."""

    census: Census
    options: Mapping[str, Any]  # the keyword arguments of the model, as plain values
    formula: Formula | None

    @property
    def year_name(self) -> str | None:
        """The name of the year column in the fit's table, which later tables may use too."""
        if self.formula is not None and self.formula.year_name:
            return self.formula.year_name
        return self.options.get("time")

    def by_year(self, option: str) -> np.ndarray:
        """Return an option's value in each year, or 0 throughout if the model is without it."""
        given = self.options.get(option)
        years = self.census.years.tolist()
        if not given:
            return np.zeros(len(years))
        return np.array([given[year] for year in years])

    def before(self, year: int) -> Past:
        """Return the same, but only up to the last count before `year`."""
        census = self.census
        stop = np.flatnonzero(census.visited & (census.years < year))[-1] + 1
        if stop == len(census.years):
            return self
        shorter = dataclasses.replace(
            census,
            years=census.years[:stop],
            counts=census.counts[:stop],
            covariates=census.covariates[:stop],
        )
        return self._replace(census=shorter)


class Appended(NamedTuple):
    """A call of `append`, as an option by year needs to know it."""

    past: Past  # the census and options before the call
    census: Census  # the census with the new years
    rows: Rows  # the years of the new rows as given, which values without years follow
    refit: bool


class ForecastRequest(NamedTuple):
    """What a forecast is asked for."""

    past: Past  # the counts to start from, which need not be those of the fit
    covariates: np.ndarray  # a row for each year after the last of those counts
    seed: int
    reps: int  # the number of replicates of the fit
    rng: np.random.Generator  # for the parameters and the starting state, not the yearly noise
    census_error: bool  # whether the paths are counts, and not the true population
    param_draws: Callable[[], np.ndarray]  # a row for each path, by the bootstrap or the Hessian
    memory: ForecastMemory  # shared by the forecasts of one run of predictions
    initial: np.ndarray | None = None  # each series' true size, in place of the last count
    plan: Plan | None = None  # the animals to be taken, for a family that knows of that
    planned: Mapping[str, Any] = {}  # the coming years' values of options by year, if it uses any


class YearlyOption:
    """An option of a model that has a value for each year. `yearly_options` has the usual kinds."""

    name: str  # the keyword of the model's constructor and of `append`
    is_split_by_series = True  # whether `fit_many` gives each series its own part of a table
    holds_covariates = False  # whether it has named columns, as `exog` does, and not one value

    def continued(self, given: Any, appended: Appended) -> Any:
        """Return the option for the longer census, or None if the model goes on without it.

        `given` is what the user passed to `append`, and None if nothing.
        """
        raise NotImplementedError

    def restricted(self, value: Any, census: Census, part: Census) -> Any:
        """Return the option's `value` for a `part` of the years and columns of `census`.

        By default it is unchanged, which suits a dictionary by year.
        """
        return value

    def planned(
        self, request: ForecastRequest, years: np.ndarray, given: Mapping[str, Any]
    ) -> tuple[ForecastRequest, tuple[str, ...]]:
        """Return the request with the option's values for the coming `years`, and any notes.

        `given` has the options by year that the user passed to the forecast. By default the request
        is unchanged.
        """
        return request, ()

    def rewound(
        self, request: ForecastRequest, past: Past, rows: np.ndarray
    ) -> tuple[ForecastRequest, tuple[str, ...]]:
        """Return the request for a forecast that begins with these `rows` of `past`, and any notes.

        By default it is unchanged, which suits an option that the forecast reads from the past.
        """
        return request, ()


# The options by year of all models, by name. Each `Traits` enters its own.
ALL_YEARLY_OPTIONS: dict[str, YearlyOption] = {}


def options_split_by_series() -> list[YearlyOption]:
    """Return all models' options by year that may differ between series, in order of name."""
    options = [ALL_YEARLY_OPTIONS[name] for name in sorted(ALL_YEARLY_OPTIONS)]
    return [option for option in options if option.is_split_by_series]


class Paper(NamedTuple):
    """The published procedure of a model, which `method="paper"` asks for."""

    citation: str
    procedure: str  # what it does, for the summary
    bias_correct: bool  # whether it corrects any estimate for bias
    has_test: bool  # whether it has a test of regulation
    # Given the default `Fit` and the settings, this gives the paper's estimates and bootstrap.
    estimate: Callable[[Any, FitSettings], Estimates]
    # Given the default `Fit`, the `Specification` and a record of those, this gives their `Fit`.
    interpret: Callable[[Any, Any, Record], Fit]


@dataclass(frozen=True, kw_only=True)
class Traits:
    """What holds for every fit of a model class."""

    title: str  # the summary's heading, with the source
    counted: str  # what the counts must be
    strength: str  # the derived quantity that measures regulation
    default_reps: int = 1000
    lowers_default_reps: bool = False  # whether a model with slow settings takes fewer than those
    paper: Paper | None = None  # None if none of the papers fits the model
    scale: str | None = None  # the parameter that least squares leaves over, as in AutoReg
    columns: ColumnRules = dataclasses.field(default_factory=ColumnRules)
    yearly_options: tuple[YearlyOption, ...] = ()

    # The rest are the family's words for the shared errors and notes.
    smaller_job: str = "fewer years or covariates"  # the remedy for a job past the limits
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

    def __post_init__(self) -> None:
        ALL_YEARLY_OPTIONS.update({option.name: option for option in self.yearly_options})

    @property
    def interval_methods(self) -> tuple[str, ...]:
        """Return the values that `method` may take for estimates and their intervals."""
        if self.paper is None:
            return ("inversion", "percentile", "wald")
        return ("inversion", "paper", "percentile", "wald")

    @property
    def test_methods(self) -> tuple[str, ...]:
        """Return the values that `method` may take for the test of regulation."""
        if self.paper is not None and self.paper.has_test:
            return ("inversion", "paper")
        return ("inversion",)


class Evidence(NamedTuple):
    """The outcome of a Monte Carlo test."""

    statistic: float
    pvalue: float
    method: str
    # The name of the strength of regulation takes the place of the braces.
    null: str = "{} = 0: no regulation, whether or not the counts drift"
    alternative: str = "{} > 0 (one-sided)"
    notes: tuple[str, ...] = ()


class Maximum(NamedTuple):
    """The fit at the maximum of the likelihood, with a row for each year that it explains."""

    fitted: np.ndarray  # one-year predictions of the model's endog
    innovations: np.ndarray  # what should be white noise
    fitted_lags: int = 1  # the number of lags that were fitted to make it so
    log_jacobian: float = 0.0  # what turns the log-likelihood into that of the counts themselves
    llf: float | None = None  # by default the model's loglike at the raw estimates
    nuisance_params: int = 0  # how many were estimated but are not among the parameters
    aicc_factor: float | None = None  # of the AIC's penalty, if not that of a plain regression


# Given (repeats, sets), it yields the sizes of each coming year in that shape. A column keeps one
# set of parameters and one start, so that only the yearly noise differs within it.
PathGenerator = Callable[[tuple[int, int], np.random.Generator], Iterator[np.ndarray]]


class ForecastDistribution(NamedTuple):
    """The counts after the last census. With several series, each has a last axis for them."""

    runs: PathGenerator
    mean: Callable[[], np.ndarray] | None = None  # by year; by default the mean of the runs


class Variant(NamedTuple):
    """One account of the counts, which `averaging` weighs against the others."""

    # This gives the forecast for a request, with the stated number of sets of parameters.
    simulate: Callable[[ForecastRequest, int], ForecastDistribution]
    regulated: bool = True  # if not, it has a unit root and a drift
    log: bool = True  # whether it is on logarithms
    # This gives the deviance of the counts. Only a family with both scales needs it.
    deviance: Callable[[], float] = lambda: 0.0


class Variants(NamedTuple):
    """All the accounts that a forecast averages over, and the test that weighs them."""

    variants: Sequence[Variant]  # the fit itself comes first
    pvalue: Callable[[], float] = lambda: np.nan  # this gives the p-value of the test of regulation
    reps: int = 0  # the replicates of that test; 0 if there is none


@dataclass(frozen=True)
class Findings:
    """Plain values for notes and tables. Indexing it by a quantity's name gives that row."""

    rows: Mapping[str, Row]  # the derived quantities, and in a report the parameters too
    alpha: float
    pvalue: float  # of the test of regulation; NaN if there is none
    whiteness: float  # the p-value of the test of the residuals
    std_errs: np.ndarray  # of the parameters
    around_trend: Callable[[], tuple[float, float]]  # the strength and p if K moves; may be NaN
    method: str = "inversion"  # the user's choice of procedure

    def __getitem__(self, name: str) -> Row:
        return self.rows[name]

    @property
    def regulated(self) -> bool:
        """Whether the test finds regulation."""
        return self.pvalue <= LEVEL


class Wording(NamedTuple):
    """A family's words for the verdict that `verdict.py` builds, and the limits of its fit."""

    test: str = "one-sided Monte Carlo test"
    # The test and its p-value follow either of the next two, in brackets.
    found: str = "Evidence of regulation"
    not_found: str = "No clear evidence of regulation"
    untested: str = "Regulation was not tested, because reps=0."
    not_ruled_out: str = ", which does not rule it out"
    # This is added when the test finds regulation although the estimate of its strength is 0.
    best_fit_has_none: str = "But the best fit has none, so the data cannot tell. See the notes."
    subject: str = "population"  # what is regulated
    before_estimate: str = ""  # such as "At the sites, "
    closing: str = ""  # the family's own sentences, which come last
    has_signal: bool = True  # False if the fit puts all the variation down to census error
    strongest: float | None = None  # the largest possible strength, if an interval may span all


class Report(NamedTuple):
    """A family's own parts of the summary."""

    facts: Sequence[tuple[str, str]] = ()  # pairs of a label and a text, for "Data and fit"
    tables: Sequence[Table] = ()
    wording: Wording = Wording()


class Fit(Protocol):
    """One fit of a family. With several series, arrays of counts have a last axis for them."""

    @property
    def allows_for_census_error(self) -> bool:
        """Whether forecasts are of a true population behind the counts."""

    def quantities(self) -> Mapping[str, Quantity]:
        """Return each derived quantity, and each parameter that needs more than the bootstrap."""

    def test_regulation(self) -> Evidence:
        """Return the statistic and the p-value behind the verdict."""

    def at_maximum(self) -> Maximum:
        """Return the fitted values, the innovations and what the information criteria need."""

    def one_year_ahead(self) -> np.ndarray:
        """Return the expected count in each year that the fit explains, at the estimates."""

    def variants(self) -> Variants:
        """Return the fit, and any versions of it with a unit root or on logarithms."""

    def generator(self) -> ProcessGenerator:
        """Return the process at the estimates."""

    def notes(self, findings: Findings) -> Iterable[Note]:
        """Return what the reader of this fit should be careful of."""

    def report(self, findings: Findings) -> Report:
        """Return the family's facts, tables and words for the summary."""
