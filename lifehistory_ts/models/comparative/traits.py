"""Turn tables of traits into columns of numbers, for a fit and for its predictions."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from lifehistory_ts.census.alignment import is_single
from lifehistory_ts.census.formula import Formula, evaluate_formula
from lifehistory_ts.census.tables import as_frame, as_pandas, from_columns
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.models.comparative.design import Comparison


class TraitFormula(NamedTuple):
    """A formula that waits until it is known which populations can be used."""

    text: str
    data: Any
    names: patsy.EvalEnvironment  # the caller's variables


def trait_design(
    exog: Any, rows: pd.DataFrame, labels: Sequence[str]
) -> tuple[pd.DataFrame, Formula | None]:
    """Return the design without its constant, and the formula's state if `exog` is a formula.

    `rows` has the traits of the populations with these `labels`, and the design keeps its index.
    """
    if not isinstance(exog, TraitFormula):
        return _as_numbers(rows, labels), None
    left, _, right = exog.text.rpartition("~")
    if left.strip() or re.search(r"\blag\(", right):
        raise CensusError(
            f"{exog.text!r} must name traits alone, as in '~ habitat + np.log(mass)'. The "
            "counts go in endog=, and a trait has no lags."
        )
    # The censuses' formulas do the work, with positions for years and a stand-in for the counts.
    frame = rows.assign(mean_strength=1.0)
    for name in frame.select_dtypes("category"):
        frame[name] = frame[name].cat.remove_unused_categories()
    text = f"mean_strength ~ {right.strip()}"
    positions = np.arange(len(frame))
    _, design, state, _ = evaluate_formula(text, frame, positions, exog.names, populations=labels)
    formula = replace(state, history=state.history.set_axis(rows.index), year_name=None)
    if design is None:
        return pd.DataFrame(index=rows.index), formula
    return design.set_axis(rows.index), formula


def _as_numbers(table: pd.DataFrame, labels: Sequence[Any] | pd.Index) -> pd.DataFrame:
    """Return the traits as floats, and refuse any cell of text. `labels` names the rows."""
    numbers = table.apply(pd.to_numeric, errors="coerce").astype(float)
    is_text = (numbers.isna() & table.notna()).to_numpy()
    if is_text.any():
        row, column = np.argwhere(is_text)[0]
        raise CensusError(
            f"The trait {table.columns[column]!r} is {table.iloc[row, column]!r} for "
            f"{labels[row]!r}, which is not a number. Use NaN where it is unknown. A category "
            "needs from_formula."
        )
    return numbers


def fitted_traits(design: Comparison, formula: Formula | None) -> pd.DataFrame:
    """Return the traits of the used populations, as the user named them."""
    if formula:
        return formula.history
    return pd.DataFrame(design.traits[:, 1:], columns=design.trait_names[1:])


def new_design(exog: Any, design: Comparison, formula: Formula | None) -> pd.DataFrame:
    """Return rows like `design.traits` for the traits in `exog`; for None, those themselves."""
    if exog is None:
        return pd.DataFrame(design.traits, design.index[design.used])
    if isinstance(exog, Mapping) and all(is_single(value) for value in exog.values()):
        exog = {name: [as_pandas(value)] for name, value in exog.items()}
    table = as_frame(from_columns(exog), what="exog", stem="x")

    # A loaded formula is learnt again. That fails if it called a function that was not saved.
    if formula and formula.design_info is None:
        formula = formula.rebuilt(pd.DataFrame(design.traits[:, 1:], formula.history.index))
    needed = list(fitted_traits(design, formula))
    absent = [name for name in needed if name not in table]
    if absent:
        raise CensusError(f"exog lacks {absent}. Give a row for each prediction, with those.")
    if formula is None:
        columns = _as_numbers(table[needed], table.index)
    else:
        after_the_fitted = pd.RangeIndex(len(table)) + len(design.labels)
        columns = formula.covariates_for(table.set_axis(after_the_fitted))

    values = np.column_stack([np.ones(len(table)), columns.to_numpy(float)])
    incomplete = table.index[~np.isfinite(values).all(axis=1)]
    if len(incomplete):
        raise CensusError(
            f"Row {incomplete[0]!r} of exog has a missing or infinite trait. Give each."
        )
    return pd.DataFrame(values, table.index)
