"""Evaluate a formula such as ``"count ~ snow + lag(rain)"`` on a table with one row a year.

patsy does the coding of terms, with three changes. `lag(x, k)` shifts by year and not by row. A row
with a missing value is kept, as NaN. And the constant is dropped, because each model adds its own.

patsy works in two passes. It first *learns* from the data, for example the levels of a category or
the mean for `center(x)`, and keeps that in a `DesignInfo`. It then *evaluates* the terms, on the
same data or on further years, to give the *design*: a table with a column for each covariate.

In patsy's words, a *term* such as ``snow:lag(rain)`` is a product of *factors*, each of which has a
Python expression as its `code`. ``Q("a name")`` quotes a column's name. `syntax(code)` parses such
code, and `quoted_name` of the result is "a name", or None for any other expression.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from lifehistory_ts.census.alignment import Rows
from lifehistory_ts.census.arguments import whole_number
from lifehistory_ts.census.counts import read_rows
from lifehistory_ts.census.formula_terms import (
    columns_read,
    factors_of,
    lacks_input,
    names_used,
    parse,
    quoted_name,
    syntax,
)
from lifehistory_ts.census.tables import as_frame, from_columns
from lifehistory_ts.census.years import year_index
from lifehistory_ts.exceptions import CensusError

_ROUNDING = 1e-9  # two evaluations of a design agree within this relative difference


class _Center:
    """A stateful transform like patsy's `center`, except that it skips missing values."""

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        self.seen = np.asarray(x, dtype=float)

    def memorize_finish(self) -> None:
        """Do nothing: all data arrive in one chunk, so nothing is left to combine."""

    def transform(self, x: Any) -> Any:
        return x - np.nanmean(self.seen, axis=0)


class _Standardize(_Center):
    """A stateful transform like patsy's `standardize`, except that it skips missing values."""

    def transform(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        if center:
            x = super().transform(x)
        if rescale:
            x = x / np.nanstd(self.seen, axis=0, ddof=ddof)
        return x


_TRANSFORMS = {
    "center": patsy.stateful_transform(_Center),
    "standardize": patsy.stateful_transform(_Standardize),
    "scale": patsy.stateful_transform(_Standardize),
}


@dataclass(frozen=True, eq=False)
class Formula:
    """A fitted formula, with all that is needed to build its covariates for further years."""

    text: str
    history: pd.DataFrame  # only the columns that the right side reads, by year
    year_name: str | None  # the column that holds the year itself
    variables: dict[str, Any]  # what the right side's other names meant at the fit
    design_info: patsy.DesignInfo | None  # None in a loaded result, because it cannot be pickled

    def extended(self, future: pd.DataFrame) -> Formula:
        """Return this formula with the rows of `future`, indexed by year, added to its history."""
        future = _with_numpy_dtypes(future)
        if self.year_name in self.history:
            future[self.year_name] = future.index
        absent = [name for name in self.history if name not in future]
        if absent:
            raise CensusError(f"exog lacks {absent}, which {self.text!r} reads. Add those columns.")
        for name, column in self.history.items():
            if column.dtype.kind == "O":  # text or categories
                future[name] = _as_levels_of(future[name], column)
        past = self.history.drop(index=future.index, errors="ignore")
        return replace(self, history=pd.concat([past, future[list(past.columns)]]))

    def covariates(self) -> pd.DataFrame:
        """Return the design for every year of the history."""
        return _evaluate(self.design_info, self.history, self.variables)

    def covariates_for(self, future: pd.DataFrame) -> pd.DataFrame:
        """Return the design for the years that index `future`. Lags reach into the history."""
        design = self.extended(future).covariates()
        as_fitted = self.covariates().drop(index=future.index, errors="ignore")
        # `future` may supply a past year that was missing, and so fill in a later year's lag.
        if not _agree(design.loc[as_fitted.index].where(as_fitted.notna()), as_fitted):
            raise CensusError(
                f"A term of {self.text!r} changes for past years when the future ones are added, "
                "as x - x.mean() does. Fit it with center(x) or standardize(x) instead."
            )
        return design.loc[future.index]

    def can_read(self, table: pd.DataFrame) -> bool:
        """Return whether a table has the columns that the formula reads, apart from the year."""
        return all(name in table or name == self.year_name for name in self.history)

    def missing_input(
        self, future: pd.DataFrame, year: int, position: int
    ) -> tuple[str, int] | None:
        """Return the column and year of an earlier missing value that a lag needs for `year`.

        `position` is that of a column of the design, and `future` holds the rows of further years.
        The result is None if that column would be missing in `year` even with a complete past.

        For example, lag(rain) in 2021 needs the rain of 2020. If that is missing, the result is
        ("rain", 2020).
        """
        history = self.extended(future).history
        earlier_years = np.arange(history.index.min(), year)
        # The past has a row for every year before `year`, with NaN for a year that had no row.
        past = history.reindex(year_index(earlier_years))
        present = history.loc[[year]]

        def is_known(earlier: pd.DataFrame) -> bool:
            """Return whether the design's column has a value in `year`, given this past."""
            design = _evaluate(self.design_info, pd.concat([earlier, present]), self.variables)
            return not np.isnan(design.iloc[-1, position])

        # Fill every gap with some value, and then open the gaps again one by one, latest first.
        filled = past.apply(_with_gaps_filled)
        if not is_known(filled):
            return None
        for row, column in np.argwhere(past.isna().to_numpy())[::-1]:
            with_gap = filled.copy()
            with_gap.iloc[row, column] = np.nan
            if not is_known(with_gap):
                return past.columns[column], int(earlier_years[row])
        return None  # no single gap is to blame

    def relearnt(self) -> Formula | None:
        """Return this formula learnt again from its history, or None if it uses lost names."""
        try:
            terms = patsy.ModelDesc.from_formula(self.text).rhs_termlist
            return replace(self, design_info=_learn(terms, self.history, self.variables))
        except CensusError:
            return None

    def rebuilt(self, expected: pd.DataFrame) -> Formula | None:
        """Return this formula learnt again, or None unless it then gives the `expected` design."""
        learnt = self.relearnt()
        if learnt is None:
            return None
        try:
            design = learnt.covariates().reindex(expected.index)
        except CensusError:
            return None
        # Compare by position: a level that was saved as text, such as an interval, has a new name.
        if design.shape == expected.shape and _agree(design, expected):
            return learnt
        return None


class EvaluatedFormula(NamedTuple):
    """Both sides of a formula as tables by year, with NaN kept."""

    counts: pd.DataFrame
    covariates: pd.DataFrame | None  # None if the right side is only the constant
    formula: Formula
    rows: Rows  # the year and label of each row of the caller's table


def callers_names(eval_env: int | patsy.EvalEnvironment) -> patsy.EvalEnvironment:
    """Return the variables of the user's code. Call this directly from the public method."""
    try:
        return patsy.EvalEnvironment.capture(eval_env, reference=2)
    except (AttributeError, ValueError):  # called from R, with no Python frame above
        return patsy.EvalEnvironment([{}])


def evaluate_formula(
    text: str,
    data: Any,
    time: Any,
    names: patsy.EvalEnvironment,
    *,
    populations: Sequence[str] | None = None,
) -> EvaluatedFormula:
    """Evaluate both sides of the formula `text` on the user's table `data`.

    `time` holds the years or names their column, and `names` has the user's variables, from
    `callers_names`. If the rows are populations and not years, pass their labels as `populations`
    and 0, 1, 2, ... as `time`. The messages then speak of populations.
    """
    # 1. Index the table by year. The years are also a column, so that a term can be a trend.
    # `frame` is a new table, made from a dictionary of columns or any other container.
    frame = as_frame(from_columns(data), what="data", stem="x")
    _, rows = read_rows(frame, time)  # `rows.years` has the integer year of each row
    if isinstance(time, str):
        year_name = time
        frame[year_name] = rows.years  # any dates in that column give way to their years
    else:
        year_name = frame.index.name
        if year_name is not None and year_name not in frame:
            frame[year_name] = rows.years
    # The index is named "year", unless the rows are undated, so that the years are row numbers.
    frame.index = year_index(rows.years) if rows.dated else pd.Index(rows.years)
    frame = _with_numpy_dtypes(frame)

    # 2. Evaluate the left side. `parse` gives patsy's terms of each side, and refuses a formula
    # without counts or without the constant. `columns_read` lists the columns that terms name.
    description = parse(text)
    left_columns = columns_read(description.lhs_termlist, frame)
    right_columns = columns_read(description.rhs_termlist, frame)
    if set(left_columns) & set(right_columns):
        raise CensusError(
            f"{text!r} uses the counts as a covariate. The model adds their lags itself, and its "
            "simulations would wrongly hold such a covariate fixed. Leave that term out."
        )
    counts = _left_side(description.lhs_termlist, frame, names)

    # 3. Learn and evaluate the right side. Its names that are not columns may be the user's
    # variables or functions, whose values are kept for forecasts.
    history = frame[right_columns].copy()
    other_names = names_used(description.rhs_termlist) - set(right_columns)
    variables = _users_variables(other_names, names)
    design_info = _learn(description.rhs_termlist, history, variables, populations)
    covariates = _evaluate(design_info, history, variables)
    empty_columns = covariates.columns[covariates.isna().all()]
    if len(empty_columns):
        anywhere = "in any year" if populations is None else "for any population"
        raise CensusError(
            f"{empty_columns[0]!r} has no value {anywhere}. Splines and some other transforms fail "
            "when one value is missing: leave those rows out, or compute the column beforehand."
        )

    formula = Formula(text, history, year_name, variables, design_info)
    if covariates.shape[1] == 0:  # the right side is only the constant
        return EvaluatedFormula(counts, None, formula, rows)
    return EvaluatedFormula(counts, covariates, formula, rows)


def _with_gaps_filled(column: pd.Series) -> pd.Series:
    """Return a column with its last known value in each gap."""
    known = column.dropna()
    if known.empty:
        return column
    return column.where(column.notna(), known.iloc[-1])


def _agree(design: pd.DataFrame, other: pd.DataFrame) -> bool:
    return np.allclose(design, other, rtol=_ROUNDING, atol=0, equal_nan=True)


def _users_variables(wanted: set[str], names: patsy.EvalEnvironment) -> dict[str, Any]:
    """Return the user's value of each `wanted` name that the user has defined."""
    variables = {}
    for name in sorted(wanted):
        if name not in names.namespace:
            continue
        value = names.namespace[name]
        if isinstance(value, list | dict | np.ndarray):
            value = copy.copy(value)  # the user may change a container after the fit
        variables[name] = value
    return variables


def _as_levels_of(future: pd.Series, history: pd.Series) -> pd.Series:
    """Return `future` with each cell replaced by the level of `history` that prints like it.

    A saved result holds an interval or a period as text, whereas the user passes the object. If
    some cell is no known level, `future` is returned as it is, for patsy to name that cell.

    A *level* is one of the categories that the column had at the fit. `history` is that column, and
    `future` is the same covariate in the years to come.
    """
    if history.dtype == "category":
        levels = list(history.cat.categories)
    else:
        levels = list(history.dropna().unique())
    level_of_text = {str(level): level for level in levels}
    cells = []
    for cell in future:
        if pd.isna(cell) is True:  # a cell that is itself a list would give an array
            cells.append(cell)
        else:
            cells.append(level_of_text.get(str(cell), cell))
    matched = pd.Series(cells, future.index, dtype=object)
    if matched.dropna().isin(levels).all():
        # With the history's own type, the two can be joined without losing the levels' order.
        return matched.astype(history.dtype)
    return future


def _with_numpy_dtypes(frame: pd.DataFrame) -> pd.DataFrame:
    """Return a copy with NaN in place of pandas' NA, and with all numbers in 64 bits.

    patsy cannot handle NA. A term of float32 would change its past values once a future of float64
    had joined them.
    """
    converted = frame.copy()
    for name, column in frame.items():
        is_numeric = column.dtype.kind in "iuf"
        if getattr(column.dtype, "na_value", None) is pd.NA:
            dtype = float if is_numeric else object
            converted[name] = pd.Series(column.to_numpy(dtype, na_value=np.nan), frame.index, dtype)
        elif is_numeric and column.dtype.itemsize < 8:
            converted[name] = column.astype(float if column.dtype.kind == "f" else np.int64)
    return converted


def _left_side(
    terms: list[patsy.Term], frame: pd.DataFrame, names: patsy.EvalEnvironment
) -> pd.DataFrame:
    """Return a column of counts for each term of the left side.

    The terms are evaluated as Python, because patsy's coding would turn stray text into categories.
    A name is looked up first among the columns of `frame`, then among the user's variables in
    `names`, and lastly among `I`, `Q` and `np`.
    """
    # patsy's own I(x) is x itself, and its Q("a name") is the column of that name.
    scope = names.with_outer_namespace({"I": lambda x: x, "Q": lambda name: frame[name], "np": np})
    columns = {}
    for term in terms:
        code = term.name()  # `parse` allows one factor in such a term, so its name is its code
        name = quoted_name(syntax(code)) or code  # Q("red deer") gives the column "red deer"
        try:
            columns[name] = scope.eval(code, inner_namespace=dict(frame.items()))
        except (NameError, KeyError, TypeError) as error:
            raise CensusError(
                f"{code!r} cannot be evaluated ({error}). The columns are {list(frame.columns)}."
            ) from error
    return pd.DataFrame(columns, index=frame.index)


def _namespace(data: pd.DataFrame) -> dict[str, Any]:
    """Return what the terms can name: the columns of `data`, and a `lag` that knows its years."""

    def lag(x: Any, k: int = 1) -> pd.Series:
        earlier_years = data.index - whole_number("k in lag(x, k)", k, minimum=0)
        return pd.Series(x, index=data.index).reindex(earlier_years).set_axis(data.index)

    return {"lag": lag, **dict(data.items())}


def _learn(
    terms: list[patsy.Term],
    data: pd.DataFrame,
    variables: dict[str, Any],
    populations: Sequence[str] | None = None,
) -> patsy.DesignInfo:
    """Return what patsy learns of the `terms` from `data`, given the user's `variables`.

    `populations` labels the rows for a message, if they are populations and not years.
    """
    _refuse_stray_text(terms, data, populations)
    # A name that is no column is looked up in this order, so the `center` and `standardize` of this
    # module win over the user's. patsy's own functions come last.
    scope = patsy.EvalEnvironment([_TRANSFORMS, variables, {"np": np}])

    def chunks() -> Iterator[dict[str, Any]]:
        """Yield the data as patsy reads them, in chunks. Here there is only one."""
        yield _namespace(data)

    try:
        # A term such as np.log(x) may give NaN, which counts as a missing value and needs no
        # warning. patsy takes a list of designs and returns a list, here of one.
        with np.errstate(all="ignore"):
            return patsy.design_matrix_builders([terms], chunks, scope)[0]
    except patsy.PatsyError as error:
        raise CensusError(f"The formula cannot be evaluated: {error}") from error


def _refuse_stray_text(
    terms: list[patsy.Term], data: pd.DataFrame, populations: Sequence[str] | None
) -> None:
    """Refuse a column that is stored as text, although most of its cells are numbers.

    patsy would make a category of every number in it. The message names the year of the first text,
    or its population if the rows of `data` are the `populations`.
    """
    for factor in factors_of(terms):
        name = quoted_name(syntax(factor.code)) or factor.code
        if name not in data:
            continue  # the factor is an expression such as C(soil), and not a bare column
        if data[name].dtype.kind != "O" or data[name].dtype == "category":
            continue  # only text and other Python objects ("O") are in doubt, unless categories
        cells = data[name].dropna()
        if all(isinstance(cell, bool) for cell in cells):
            continue  # True and False are stored as objects if some are missing
        is_text = pd.to_numeric(cells, errors="coerce").isna()
        if is_text.mean() < 0.5:
            # This is the label of the first text, or of the first cell if all are numbers stored as
            # text. It is a year, or for populations a position from 0.
            row = is_text.idxmax()
            where = f"in {row}" if populations is None else f"for {populations[row]!r}"
            raise CensusError(
                f"{name!r} is stored as text ({cells[row]!r} {where}). Make it numbers, "
                f"with NaN where unknown, or write C({factor.code}) for categories."
            )


def _evaluate(design_info: Any, data: pd.DataFrame, variables: dict[str, Any]) -> pd.DataFrame:
    """Return the design for each year of `data`, without the constant and with NaN where unknown.

    `design_info` is the patsy `DesignInfo` from `_learn`. It keeps the user's `variables` itself,
    so here they only serve to find the years in which a term lacks an input.
    """
    if not design_info.factor_infos:  # the right side is only the constant
        return pd.DataFrame(index=data.index)
    # patsy drops a row with a missing value from all the designs that it builds together. So a
    # second design, which only holds each row's position, tells which rows are left.
    row_positions = patsy.EvalEnvironment([{"_row_position": np.arange(len(data))}])
    counter = patsy.dmatrix("0 + _row_position", eval_env=row_positions).design_info
    try:
        # A term such as np.log(x) may give NaN, which counts as missing and needs no warning.
        with np.errstate(all="ignore"):
            design, kept = patsy.build_design_matrices(
                [design_info, counter], _namespace(data), return_type="dataframe"
            )
    except patsy.PatsyError as error:
        raise CensusError(f"The formula cannot be evaluated: {error}") from error
    # If every term gave a bare array, as np.where does, patsy has labelled the rows by position.
    kept_positions = kept["_row_position"].to_numpy(dtype=int)
    if np.array_equal(design.index, kept_positions):
        design.index = data.index[kept_positions]
    # patsy leaves out rows with a missing value. They return as NaN.
    design = design.reindex(data.index)
    # A term such as I(snow > 5) hides a missing value as False, so it is blanked in those years.
    # `columns` is the slice of the design that a term fills, and `lacks_input` flags each year in
    # which a factor reads a missing value.
    for term, columns in design_info.term_slices.items():
        for factor in term.factors:
            is_unknown = lacks_input(syntax(factor.code), data, variables)
            design.iloc[is_unknown, columns] = np.nan
    return design.drop(columns="Intercept")
