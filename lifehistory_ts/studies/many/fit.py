"""The fit of one series among many: what a worker is sent, and what it sends back."""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import pandas as pd

from lifehistory_ts._version import __version__
from lifehistory_ts.models.base.model import CensusModel

_ADDS_QUANTITIES = ("adult_survival", "net_maternity")


@dataclass(frozen=True)
class Study:
    """What all series share."""

    model: type[CensusModel]
    options: dict[str, Any]
    required: tuple[str, ...]  # the options without which the model cannot be built
    params: tuple[str, ...]
    reps: int
    bias_correct: bool
    alpha: float
    seed: int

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
    is_final: bool = True  # False after an unforeseen error, which a second try may not meet


def build_model(study: Study, counts: pd.DataFrame, own: dict[str, Any] | None) -> CensusModel:
    """`own` is the series' row of options; None if the table of options has none for it."""
    if own is None:
        raise ValueError("options has no row for this series. Add one, or leave the series out.")
    given = {name: value for name, value in own.items() if value is not None}
    if empty := [name for name in study.required if name in own and name not in given]:
        raise ValueError(f"options gives no {', '.join(empty)} for this series. Fill it in.")
    return study.model(counts, **study.options, **given)


def fit_series(study: Study, key: str, counts: pd.DataFrame, own: dict[str, Any] | None) -> Outcome:
    try:
        return _fit(study, key, build_model(study, counts, own), own or {})
    except Exception as error:  # one series must never stop the rest
        if isinstance(error, ValueError) and type(error).__name__ != "LinAlgError":
            return Outcome(key, str(error) or "The model refused this series.")
        message = (
            f"The fit broke down unexpectedly ({type(error).__name__}: {error}). Fit this series "
            "alone to see where, and please report it."
        )
        return Outcome(key, message, is_final=False)


def _fit(study: Study, key: str, model: CensusModel, own: dict[str, Any]) -> Outcome:
    results = model.fit(
        reps=study.reps, bias_correct=study.bias_correct, rng=study.seed_of(key), progress=False
    )
    notes = [
        f"options gives no {name} for this series, so the model's default applies."
        + (" Quantities that need it are NaN." if name in _ADDS_QUANTITIES else "")
        for name, value in own.items()
        if value is None
    ]
    absent = [name for name in study.params if name not in model.data.param_names]
    notes += [f"The model of this series has no {name}, which is therefore NaN." for name in absent]
    rows = dict(results.derived(study.alpha).iterrows())
    wanted = [name for name in study.params if name not in absent]
    # Not conf_int, which would invert a test for every parameter, wanted or not.
    rows |= results._rows(wanted, study.alpha, "inversion")  # noqa: SLF001
    quantities = tuple((name, row.estimate, row.lower, row.upper) for name, row in rows.items())
    pvalue = float(results.test_density_dependence().pvalue) if study.reps else math.nan
    return Outcome(key, "", results.nobs, quantities, pvalue, " ".join([*results.notes, *notes]))
