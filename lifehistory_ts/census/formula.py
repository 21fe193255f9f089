"""Formulas through patsy, with lags by year and without dropping rows."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import patsy

from lifehistory_ts.census.alignment import Rows
from lifehistory_ts.census.arguments import whole_number
from lifehistory_ts.census.counts import read_rows
from lifehistory_ts.census.formula_terms import (
    columns_read,
    lacks_input,
    names_used,
    parse,
    quoted_name,
    syntax,
)
from lifehistory_ts.census.tables import as_frame, from_columns
from lifehistory_ts.census.years import year_index
from lifehistory_ts.exceptions import CensusError


class _Center:
    """patsy's center, but one missing value does not spoil the others."""

    def memorize_chunk(self, x: Any, *args: Any, **kwargs: Any) -> None:
        self.seen = np.asarray(x, dtype=float)

    def memorize_finish(self) -> None:
        """All data arrive in one chunk, so nothing is left to combine."""

    def transform(self, x: Any) -> Any:
        return x - np.nanmean(self.seen, axis=0)


class _Standardize(_Center):
    def transform(self, x: Any, center: bool = True, rescale: bool = True, ddof: int = 0) -> Any:
        x = super().transform(x) if center else x
        return x / np.nanstd(self.seen, axis=0, ddof=ddof) if rescale else x


_TRANSFORMS = {
    "center": patsy.stateful_transform(_Center),
    "standardize": patsy.stateful_transform(_Standardize),
    "scale": patsy.stateful_transform(_Standardize),
}


@dataclass(frozen=True, eq=False)
class Formula:
    """What is needed to build a formula's covariates for further years."""

    text: str
    history: pd.DataFrame  # only the columns that the right side reads, by year
    year_name: str | None  # the column that holds the year itself
    variables: dict[str, Any]  # what the right side's other names meant at the fit
    design_info: Any  # None in a loaded result, because patsy's cannot be pickled

    def extended(self, future: pd.DataFrame) -> Formula:
        """With the years that index `future` in its history."""
        future = _plain_columns(future)
        if self.year_name in self.history:
            future[self.year_name] = future.index
        absent = [name for name in self.history if name not in future]
        if absent:
            raise CensusError(f"exog lacks {absent}, which {self.text!r} reads. Add those columns.")
        for name, column in self.history.items():
            if column.dtype.kind == "O":
                future[name] = _as_in_history(future[name], column)
        past = self.history.drop(index=future.index, errors="ignore")
        return replace(self, history=pd.concat([past, future[list(past.columns)]]))

    def covariates(self) -> pd.DataFrame:
        return _evaluate(self.design_info, self.history, self.variables)

    def covariates_for(self, future: pd.DataFrame) -> pd.DataFrame:
        """The design columns for the years that index `future`. Lags reach into the history."""
        design = self.extended(future).covariates()
        fitted = self.covariates().drop(index=future.index, errors="ignore")
        if not np.allclose(design.loc[fitted.index], fitted, rtol=1e-9, atol=0, equal_nan=True):
            raise CensusError(
                f"A term of {self.text!r} changes for past years when the future ones are added, "
                "as x - x.mean() does. Fit it with center(x) or standardize(x) instead."
            )
        return design.loc[future.index]

    def relearnt(self) -> Formula | None:
        """This formula with its transforms learnt again, unless it uses names that were lost."""
        try:
            terms = patsy.ModelDesc.from_formula(self.text).rhs_termlist
            return replace(self, design_info=_learn(terms, self.history, self.variables))
        except CensusError:
            return None

    def rebuilt(self, expected: pd.DataFrame) -> Formula | None:
        """`relearnt`, if it gives the `expected` columns."""
        if (learnt := self.relearnt()) is None:
            return None
        try:
            covariates = learnt.covariates().reindex(expected.index)
        except CensusError:
            return None
        # Not by name: a level that was saved as text, such as an interval, is named otherwise.
        same = covariates.shape == expected.shape and np.allclose(
            covariates, expected, rtol=1e-9, atol=0, equal_nan=True
        )
        return learnt if same else None


def callers_names(eval_env: int | patsy.EvalEnvironment) -> patsy.EvalEnvironment:
    """The names around the call of the public method that calls this."""
    try:
        return patsy.EvalEnvironment.capture(eval_env, reference=2)
    except (AttributeError, ValueError):  # called from R, with no Python frame above
        return patsy.EvalEnvironment([{}])


def evaluate_formula(
    text: str, data: Any, time: Any, names: patsy.EvalEnvironment
) -> tuple[pd.DataFrame, pd.DataFrame | None, Formula, Rows]:
    """The counts and covariates, by year with NaN kept, the formula's state, and the rows."""
    frame = as_frame(from_columns(data), what="data", stem="x")
    rows = read_rows(frame, time)[1]
    years = rows.years
    year_name = time if isinstance(time, str) else frame.index.name
    if year_name is not None and (isinstance(time, str) or year_name not in frame):
        frame[year_name] = years
    frame.index = year_index(years) if rows.dated else pd.Index(years)
    frame = _plain_columns(frame)

    description = parse(text)
    counted = columns_read(description.lhs_termlist, frame)
    read = columns_read(description.rhs_termlist, frame)
    if set(counted) & set(read):
        raise CensusError(
            f"{text!r} uses the counts as a covariate. The model adds their lags itself, and its "
            "simulations would wrongly hold such a covariate fixed. Leave that term out."
        )
    counts = _left_side(description.lhs_termlist, frame, names)
    history = frame[read].copy()
    variables = _variables(names_used(description.rhs_termlist) - set(read), names)
    design_info = _learn(description.rhs_termlist, history, variables)
    covariates = _evaluate(design_info, history, variables)
    for name in covariates.columns[covariates.isna().all()]:
        raise CensusError(
            f"{name!r} has no value in any year. Splines and some other transforms fail when one "
            "value is missing: leave those rows out, or compute the column beforehand."
        )
    formula = Formula(text, history, year_name, variables, design_info)
    return counts, covariates if covariates.shape[1] else None, formula, rows


def _variables(words: set[str], names: patsy.EvalEnvironment) -> dict[str, Any]:
    """The caller's values of `words`. Containers are copied, since the caller may change them."""
    variables = {word: names.namespace[word] for word in sorted(words) if word in names.namespace}
    return {
        word: copy.copy(value) if isinstance(value, list | dict | np.ndarray) else value
        for word, value in variables.items()
    }


def _as_in_history(future: pd.Series, history: pd.Series) -> pd.Series:
    """Each cell as the level that prints like it, because a saved interval or period is text."""
    is_category = history.dtype == "category"
    levels = list(history.cat.categories if is_category else history.dropna().unique())
    by_text = {str(level): level for level in levels}
    cells = [cell if pd.isna(cell) is True else by_text.get(str(cell), cell) for cell in future]
    matched = pd.Series(cells, future.index, dtype=object)
    return matched.astype(history.dtype) if matched.dropna().isin(levels).all() else future


def _plain_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A copy with NaN in place of pandas' NA, which patsy cannot handle, and numbers of full width.

    A term of float32 would change its past values once a future of float64 had joined them.
    """
    plain = frame.copy()
    for name, column in frame.items():
        if getattr(column.dtype, "na_value", None) is pd.NA:
            kind = float if column.dtype.kind in "iuf" else object
            plain[name] = pd.Series(column.to_numpy(kind, na_value=np.nan), frame.index, kind)
        elif column.dtype.kind in "iuf" and column.dtype.itemsize < 8:
            plain[name] = column.astype(float if column.dtype.kind == "f" else np.int64)
    return plain


def _left_side(terms: list[Any], frame: pd.DataFrame, names: patsy.EvalEnvironment) -> pd.DataFrame:
    """Evaluated without patsy's coding, which would turn stray text into categories."""
    columns = {}
    scope = names.with_outer_namespace({"I": lambda x: x, "Q": frame.__getitem__, "np": np})
    for term in terms:
        code = term.name()
        name = quoted_name(syntax(code)) or code
        try:
            columns[name] = scope.eval(code, inner_namespace=dict(frame.items()))
        except (NameError, KeyError, TypeError) as error:
            raise CensusError(
                f"{code!r} cannot be evaluated ({error}). The columns are {list(frame.columns)}."
            ) from error
    return pd.DataFrame(columns, index=frame.index)


def _namespace(data: pd.DataFrame) -> dict[str, Any]:
    def lag(x: Any, k: int = 1) -> pd.Series:
        earlier = data.index - whole_number("k in lag(x, k)", k, minimum=0)
        return pd.Series(x, index=data.index).reindex(earlier).set_axis(data.index)

    return {"lag": lag, **dict(data.items())}


def _learn(terms: list[Any], data: pd.DataFrame, variables: dict[str, Any]) -> Any:
    _check_stray_text(terms, data)
    scope = patsy.EvalEnvironment([_TRANSFORMS, variables, {"np": np}])
    try:
        with np.errstate(all="ignore"):
            return patsy.design_matrix_builders([terms], lambda: iter([_namespace(data)]), scope)[0]
    except patsy.PatsyError as error:
        raise CensusError(f"The formula cannot be evaluated: {error}") from error


def _check_stray_text(terms: list[Any], data: pd.DataFrame) -> None:
    """patsy would make a category of every number in a column that has one cell of text."""
    for factor in (factor for term in terms for factor in term.factors):
        name = quoted_name(syntax(factor.code)) or factor.code
        if name in data and data[name].dtype.kind == "O" and data[name].dtype != "category":
            cells = data[name].dropna()
            if all(isinstance(cell, bool) for cell in cells):
                continue
            is_text = pd.to_numeric(cells, errors="coerce").isna()
            if is_text.mean() < 0.5:
                year = is_text.idxmax()
                raise CensusError(
                    f"{name!r} is stored as text ({cells[year]!r} in {year}). Make it numbers, "
                    f"with NaN where unknown, or write C({factor.code}) for categories."
                )


def _evaluate(design_info: Any, data: pd.DataFrame, variables: dict[str, Any]) -> pd.DataFrame:
    if not design_info.factor_infos:
        return pd.DataFrame(index=data.index)
    try:
        with np.errstate(all="ignore"):
            (design,) = patsy.build_design_matrices(
                [design_info], _namespace(data), return_type="dataframe"
            )
    except patsy.PatsyError as error:
        raise CensusError(f"The formula cannot be evaluated: {error}") from error
    if not design.index.isin(data.index).all():  # no term carried the years along
        design.index = data.index[design.index]
    # patsy leaves out rows with a missing value; they return as NaN.
    design = design.reindex(data.index)
    for term, columns in design_info.term_slices.items():
        for factor in term.factors:
            design.iloc[lacks_input(syntax(factor.code), data, variables), columns] = np.nan
    return design.drop(columns="Intercept")
