"""Fit or test one series of `fit_many`. This is the part that runs in a worker process.

A worker is sent the `Study`, and one series' key, counts and own options. It sends back an
`Outcome`. The *key* is the series' label as text. Its *own options* are its row of the user's table
of options, with None for an empty cell; they are None altogether if that table has no row for it.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts._version import __version__
from lifehistory_ts.diagnostics.lag_tests import LagTest, dennis_taper_test, turchin_test
from lifehistory_ts.models.base import procedures
from lifehistory_ts.models.base.family import LEVEL
from lifehistory_ts.models.base.results import CensusResults

TESTS = (turchin_test, dennis_taper_test)
_STATISTICS_FAILED = "statistics= failed for this series, so its columns are NaN"
_TEST_FIGURES = ("statistic", "slope", "std_err", "pvalue_classical")
_OPTIONS_THAT_ADD_QUANTITIES = ("adult_survival", "net_maternity")
_SEED_BYTES = 6  # 15 digits at most, which survive a spreadsheet


@dataclass(frozen=True)
class Study:
    """A study holds the settings that all series share."""

    model: Callable[..., Any]  # a model class, or one of TESTS
    options: dict[str, Any]  # the model's shared options
    required: tuple[str, ...]  # the options without which the model cannot be built
    params: tuple[str, ...]  # the parameters to report beside the derived quantities
    reps: int | None  # None leaves it to each series' model, whose default follows its settings
    bias_correct: bool
    alpha: float
    seed: int
    statistics: Callable[[Any], Any] | None = None  # the user's function of a series' result
    method: str = "inversion"  # the procedure behind each estimate, interval and test

    def seed_of(self, key: str) -> int:
        """Return a series' own seed. One seed would give all series the same simulation error."""
        digest = hashlib.sha256(f"{self.seed} {key}".encode(errors="replace")).digest()
        return int.from_bytes(digest[:_SEED_BYTES], "big")


class Outcome(NamedTuple):
    """An outcome is one series' row of the table, in plain values."""

    key: str
    message: str = ""  # why the fit failed; empty if it did not
    nobs: int = 0
    quantities: tuple[tuple[str, float, float, float], ...] = ()  # name, estimate, lower, upper
    pvalue: float = math.nan
    notes: str = ""
    version: str = __version__  # of the library that made the row
    of_test: tuple[tuple[str, float], ...] = ()  # the named figures of one of TESTS
    statistics: tuple[tuple[str, float], ...] = ()  # the named numbers from the user's function
    reps: int | None = None  # None after a failure, and in the rows of older checkpoints
    is_final: bool = True  # False after an unforeseen error, which a second try may not meet

    @property
    def statistics_error(self) -> str | None:
        """Return the error that the user's function of statistics raised, or None.

        It is read from the note that `_with_statistics` wrote, as a checkpoint saves only that.
        """
        opening = f"{_STATISTICS_FAILED} ("
        if not self.notes.startswith(opening):
            return None
        return self.notes.removeprefix(opening).partition(").")[0]


def checked_names(
    study: Study, counts: pd.DataFrame, own_options: dict[str, Any] | None
) -> list[str]:
    """Return the names of a series' parameters. This raises what a fit would, but is quick."""
    options = _all_options(study, own_options)
    if study.model in TESTS:
        study.model(counts, **options, reps=0)
        return []
    return study.model(counts, **options).data.param_names


def fit_series(
    study: Study, key: str, counts: pd.DataFrame, own_options: dict[str, Any] | None
) -> Outcome:
    """Fit or test one series. An error becomes its outcome, so that it never stops the rest."""
    try:
        # This raises if `own_options` is None, so the `or {}` below is only for the type.
        options = _all_options(study, own_options)
        option_notes = _notes_on_empty_options(own_options or {})
        seed = study.seed_of(key)
        # A test is a function that returns its result. A model is a class, to build and then fit.
        if study.model in TESTS:
            result = study.model(counts, **options, reps=study.reps, rng=seed)
            outcome = _outcome_of_test(key, result, option_notes)
        else:
            model = study.model(counts, **options)
            result = model.fit(
                reps=study.reps, bias_correct=study.bias_correct, rng=seed, progress=False
            )
            outcome = _outcome_of_fit(study, key, result, option_notes)
        return _with_statistics(outcome, study.statistics, result)
    except Exception as error:
        return _outcome_of_error(key, error)


def _all_options(study: Study, own_options: dict[str, Any] | None) -> dict[str, Any]:
    """Return the shared options together with those of a series' own that are not empty."""
    if own_options is None:
        raise ValueError("options has no row for this series. Add one, or leave the series out.")
    given = {name: value for name, value in own_options.items() if value is not None}
    lacking = [name for name in study.required if name in own_options and name not in given]
    if lacking:
        raise ValueError(f"options gives no {', '.join(lacking)} for this series. Fill it in.")
    return {**study.options, **given}


def _notes_on_empty_options(own_options: dict[str, Any]) -> list[str]:
    notes = []
    for name, value in own_options.items():
        if value is None:
            note = f"options gives no {name} for this series, so the model's default applies."
            if name in _OPTIONS_THAT_ADD_QUANTITIES:
                note += " Quantities that need it are NaN."
            notes.append(note)
    return notes


def _outcome_of_error(key: str, error: Exception) -> Outcome:
    """Return the row of a series that the model refused, or on which it broke down."""
    # The library refuses with a ValueError. numpy's LinAlgError is one too, but is no refusal.
    if isinstance(error, ValueError) and not isinstance(error, np.linalg.LinAlgError):
        return Outcome(key, message=str(error) or "The model refused this series.")
    message = (
        f"The fit broke down unexpectedly ({type(error).__name__}: {error}). Fit this series "
        "alone to see where, and please report it."
    )
    return Outcome(key, message=message, is_final=False)


def _outcome_of_test(key: str, test: LagTest, option_notes: list[str]) -> Outcome:
    return Outcome(
        key,
        nobs=test.nobs,
        pvalue=test.pvalue,
        notes=" ".join([*test.notes, *option_notes]),
        of_test=tuple((name, float(getattr(test, name))) for name in _TEST_FIGURES),
    )


def _outcome_of_fit(
    study: Study, key: str, results: CensusResults[Any], option_notes: list[str]
) -> Outcome:
    """Return the row of a fitted model: its derived quantities, `study.params` and its test.

    `option_notes` are sentences on the series' empty options, which join the notes of the fit.
    """
    # Series with options of their own may have different parameters, so a wanted one can be absent.
    param_names = results.model.data.param_names
    present = [name for name in study.params if name in param_names]
    absent_notes = [
        f"The model of this series has no {name}, which is therefore NaN."
        for name in study.params
        if name not in param_names
    ]

    # `rows` maps each name to a record with an `estimate`, and the `lower` and `upper` end of its
    # interval. First come the derived quantities, such as the strength of regulation.
    rows = dict(results.derived(study.alpha, method=study.method).iterrows())
    # Then come the wanted parameters. The default method finds an interval by inverting a test,
    # which is slow. The public `conf_int` would do that for every parameter, wanted or not, so the
    # private `_rows` is asked for these alone.
    rows |= results._rows(present, study.alpha, study.method)  # noqa: SLF001
    quantities = tuple((name, row.estimate, row.lower, row.upper) for name, row in rows.items())

    pvalue = math.nan
    # This is the test that goes with the method of the intervals. It is None if that method is
    # "paper" and the model's paper has no test.
    test_method = procedures.test_method(results.model.traits, study.method)
    if results.reps and test_method is not None:  # the test needs simulated series
        pvalue = float(results.test_density_dependence(method=test_method).pvalue)
    # The public `notes` are those of the default method, so the private form is asked instead.
    notes = results._notes(study.method)  # noqa: SLF001
    if pvalue <= LEVEL and study.method != "paper":
        # The table has no verdict, so the notes must say if a finding rests on how covariates act.
        qualifier = results._form_qualifier()  # noqa: SLF001
        if qualifier:
            notes = ("The test finds regulation.", qualifier, *notes)
    return Outcome(
        key,
        nobs=results.nobs,
        quantities=quantities,
        pvalue=pvalue,
        notes=" ".join([*notes, *option_notes, *absent_notes]),
        reps=results.reps,
    )


def _with_statistics(
    outcome: Outcome, statistics: Callable[[Any], Any] | None, result: Any
) -> Outcome:
    """Return the outcome with the user's `statistics` of the `result`, or a note if they fail."""
    if statistics is None:
        return outcome
    try:
        return outcome._replace(statistics=_named_numbers(statistics(result)))
    except Exception as error:  # the fit itself is good, and is kept
        note = f"{_STATISTICS_FAILED} ({type(error).__name__}: {error})."
        return outcome._replace(notes=f"{note} {outcome.notes}".strip())


def _named_numbers(returned: Any) -> tuple[tuple[str, float], ...]:
    """Check what the user's function returned, and return it as pairs of a name and a float."""
    if not isinstance(returned, Mapping | pd.Series):
        raise TypeError(f"it must return a dictionary of numbers, not a {type(returned).__name__}")
    pairs = []
    for name, value in returned.items():
        if not (value is None or isinstance(value, Real | np.bool_)):
            raise TypeError(f"{name!r} must be one real number, not a {type(value).__name__}")
        name_parts = name if isinstance(name, tuple) else (name,)  # a MultiIndex gives tuples
        column = "_".join(str(part) for part in name_parts)
        number = math.nan if value is None else float(value)
        pairs.append((column, number))
    if len(dict(pairs)) < len(pairs):
        raise ValueError("it must give each number a different name")
    return tuple(pairs)
