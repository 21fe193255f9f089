"""What the terms of a formula read, found from their text."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from lifehistory_ts.census.sites import unescaped
from lifehistory_ts.exceptions import CensusError

_BY_ROW = {"shift", "diff", "rolling", "ewm", "pct_change", "cumsum", "roll"}
_HANDLES_MISSING = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}
_SUMMARIES = {"mean", "std", "median", "min", "max", "nanmean", "nanstd"}
# How patsy marks a level, or a column of a call such as bs(x, 3); unlike a unit, as in snow[cm].
_PATSY_SUFFIX = re.compile(r"\[[TSHD]\.[^]]*]+|(?<=\))\[\d+](?=:|$)")


def parse(text: str) -> patsy.ModelDesc:
    try:
        description = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise CensusError(f"The formula cannot be read: {error}") from error
    if not description.lhs_termlist:
        raise CensusError(f"{text!r} names no counts. Write it as 'count ~ 1' or 'count ~ snow'.")
    if patsy.INTERCEPT not in description.rhs_termlist:
        raise CensusError(f"{text!r} removes the constant, which every model needs. Leave it in.")
    for factor in (factor for term in description.rhs_termlist for factor in term.factors):
        if any(_called(node) in _BY_ROW for node in ast.walk(syntax(factor.code))):
            raise CensusError(
                f"{factor.code!r} works by row, and would join across a missing year. Write it "
                "with lag(x, k), which shifts by year."
            )
    for term in description.lhs_termlist:
        if len(term.factors) != 1 or not _is_linear(syntax(term.name())):
            raise CensusError(
                f"The left side must be counts, not {term.name()!r}. Join classes with +. For "
                "logarithms use log=True; models without that option choose their own scale."
            )
    return description


def names_used(terms: list[Any]) -> set[str]:
    words = set()
    for factor in (factor for term in terms for factor in term.factors):
        for node in ast.walk(syntax(factor.code)):
            if isinstance(node, ast.Name):
                words.add(node.id)
            words.add(quoted_name(node) or "")
    return words


def columns_read(terms: list[Any], frame: pd.DataFrame) -> list[str]:
    words = names_used(terms)
    return [name for name in frame if name in words]


def terms_of(columns: Iterable[str], formula: str | None) -> dict[str, str]:
    """The term that made each design column. Without a formula, only patsy's marks can tell."""
    columns = map(unescaped, columns)
    if formula is None:
        return {column: _PATSY_SUFFIX.sub("", column) for column in columns}
    patterns = {
        term.name(): ":".join(re.escape(factor.name()) + r"(\[.*])?" for factor in term.factors)
        for term in patsy.ModelDesc.from_formula(formula).rhs_termlist
    }
    longest_first = sorted(patterns, key=len, reverse=True)  # a[T.x]:b[T.y] also fits the term a
    return {
        column: next((t for t in longest_first if re.fullmatch(patterns[t], column)), column)
        for column in columns
    }


def syntax(code: str) -> ast.expr:
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise CensusError(
            f'The formula term {code!r} cannot be read. Write a name with spaces as Q("the name").'
        ) from None


def quoted_name(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _called(node: ast.AST) -> str | None:
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None


def _is_linear(node: ast.AST) -> bool:
    return not any(
        isinstance(part, ast.Pow) or _called(part) not in (None, "I", "Q")
        for part in ast.walk(node)
    )


def lacks_input(node: ast.AST, data: pd.DataFrame, names: Mapping[str, Any]) -> np.ndarray:
    """The years in which a term reads a missing value. A comparison would call that False."""
    name = node.id if isinstance(node, ast.Name) else quoted_name(node)
    if name in data:
        return data[name].isna().to_numpy()
    lacking = np.zeros(len(data), dtype=bool)
    if _called(node) in _HANDLES_MISSING | _SUMMARIES:
        return lacking
    for child in ast.iter_child_nodes(node):
        lacking = lacking | lacks_input(child, data, names)
    if isinstance(node, ast.Call) and _called(node) == "lag":
        given = [*node.args[1:], *(word.value for word in node.keywords if word.arg == "k")]
        scope = patsy.EvalEnvironment([data, names, {"np": np}])
        shift = int(scope.eval(ast.unparse(given[0]))) if given else 1
        earlier = pd.Series(lacking, data.index).reindex(data.index - shift, fill_value=True)
        return earlier.to_numpy()
    return lacking
