"""The fit of one series among many: what a worker is sent, and what it sends back."""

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
from lifehistory_ts.models.base.results import CensusResults

TESTS = (turchin_test, dennis_taper_test)
STATISTICS_FAILED = "statistics= failed for this series, so its columns are NaN"
_OF_A_TEST = ("statistic", "slope", "std_err", "pvalue_classical")
_ADDS_QUANTITIES = ("adult_survival", "net_maternity")


@dataclass(frozen=True)
class Study:
    """What all series share."""

    model: Callable[..., Any]  # a model class, or one of TESTS
    options: dict[str, Any]
    required: tuple[str, ...]  # the options without which the model cannot be built
    params: tuple[str, ...]
    reps: int | None  # None leaves it to each series' model, whose default follows its settings
    bias_correct: bool
    alpha: float
    seed: int
    statistics: Callable[[Any], Any] | None = None

    def seed_of(self, key: str) -> int:
        """A series' own seed. Sharing one would give all series the same simulation error."""
        digest = hashlib.sha256(f"{self.seed} {key}".encode(errors="replace")).digest()
        return int.from_bytes(digest[:6], "big")  # few enough digits to survive a spreadsheet


class Outcome(NamedTuple):
    """A series' row of the table, in plain values. `message` is empty unless the fit failed."""

    key: str
    message: str = ""
    nobs: int = 0
    quantities: tuple[tuple[str, float, float, float], ...] = ()  # name, estimate, lower, upper
    pvalue: float = math.nan
    notes: str = ""
    version: str = __version__  # of the library that made the row
    of_test: tuple[tuple[str, float], ...] = ()
    statistics: tuple[tuple[str, float], ...] = ()
    reps: int | None = None  # None after a failure, and in the rows of older checkpoints
    is_final: bool = True  # False after an unforeseen error, which a second try may not meet


def _settings(study: Study, series_options: dict[str, Any] | None) -> dict[str, Any]:
    """`series_options` is None if the table of options has no row for this series."""
    if series_options is None:
        raise ValueError("options has no row for this series. Add one, or leave the series out.")
    given = {name: value for name, value in series_options.items() if value is not None}
    if empty := [name for name in study.required if name in series_options and name not in given]:
        raise ValueError(f"options gives no {', '.join(empty)} for this series. Fill it in.")
    return {**study.options, **given}


def checked_names(
    study: Study, counts: pd.DataFrame, series_options: dict[str, Any] | None
) -> list[str]:
    """The parameters of this series' model. It raises what a fit would refuse, but is quick."""
    if study.model in TESTS:
        study.model(counts, **_settings(study, series_options), reps=0)
        return []
    return study.model(counts, **_settings(study, series_options)).data.param_names


def fit_series(
    study: Study, key: str, counts: pd.DataFrame, series_options: dict[str, Any] | None
) -> Outcome:
    try:
        settings, seed = _settings(study, series_options), study.seed_of(key)
        if study.model in TESTS:
            result = study.model(counts, **settings, reps=study.reps, rng=seed)
            outcome = _test_row(key, result, series_options or {})
        else:
            result = study.model(counts, **settings).fit(
                reps=study.reps, bias_correct=study.bias_correct, rng=seed, progress=False
            )
            outcome = _model_row(study, key, result, series_options or {})
        return _with_statistics(outcome, study.statistics, result)
    except Exception as error:  # one series must never stop the rest
        if isinstance(error, ValueError) and not isinstance(error, np.linalg.LinAlgError):
            return Outcome(key, str(error) or "The model refused this series.")
        message = (
            f"The fit broke down unexpectedly ({type(error).__name__}: {error}). Fit this series "
            "alone to see where, and please report it."
        )
        return Outcome(key, message, is_final=False)


def _defaults_used(series_options: dict[str, Any]) -> list[str]:
    return [
        f"options gives no {name} for this series, so the model's default applies."
        + (" Quantities that need it are NaN." if name in _ADDS_QUANTITIES else "")
        for name, value in series_options.items()
        if value is None
    ]


def _test_row(key: str, test: LagTest, series_options: dict[str, Any]) -> Outcome:
    return Outcome(
        key,
        nobs=test.nobs,
        pvalue=test.pvalue,
        notes=" ".join([*test.notes, *_defaults_used(series_options)]),
        of_test=tuple((name, float(getattr(test, name))) for name in _OF_A_TEST),
    )


def _model_row(
    study: Study, key: str, results: CensusResults[Any], series_options: dict[str, Any]
) -> Outcome:
    notes = _defaults_used(series_options)
    absent = [name for name in study.params if name not in results.model.data.param_names]
    notes += [f"The model of this series has no {name}, which is therefore NaN." for name in absent]
    rows = dict(results.derived(study.alpha).iterrows())
    wanted = [name for name in study.params if name not in absent]
    # Not conf_int, which would invert a test for every parameter, wanted or not.
    rows |= results._rows(wanted, study.alpha, "inversion")  # noqa: SLF001
    quantities = tuple((name, row.estimate, row.lower, row.upper) for name, row in rows.items())
    pvalue = float(results.test_density_dependence().pvalue) if results.reps else math.nan
    text = " ".join([*results.notes, *notes])
    return Outcome(key, "", results.nobs, quantities, pvalue, text, reps=results.reps)


def _with_statistics(row: Outcome, statistics: Callable[[Any], Any] | None, result: Any) -> Outcome:
    if statistics is None:
        return row
    try:
        return row._replace(statistics=tuple(_named_numbers(statistics(result))))
    except Exception as error:  # the fit itself is good, and is kept
        note = f"{STATISTICS_FAILED} ({type(error).__name__}: {error})."
        return row._replace(notes=f"{note} {row.notes}".strip())


def _named_numbers(returned: Any) -> list[tuple[str, float]]:
    if not isinstance(returned, Mapping | pd.Series):
        raise TypeError(f"it must return a dictionary of numbers, not a {type(returned).__name__}")
    pairs = []
    for name, value in returned.items():
        if not (value is None or isinstance(value, Real | np.bool_)):
            raise TypeError(f"{name!r} must be one real number, not a {type(value).__name__}")
        label = "_".join(map(str, name)) if isinstance(name, tuple) else str(name)
        pairs.append((label, math.nan if value is None else float(value)))
    if len(dict(pairs)) < len(pairs):
        raise ValueError("it must give each number a different name")
    return pairs
