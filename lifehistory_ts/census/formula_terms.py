"""Read a formula's text, to check it and to find the columns that its terms use.

In patsy's words, the formula ``count ~ snow + snow:lag(rain)`` has on its right the *terms*
``snow`` and ``snow:lag(rain)``. A term is a product of *factors*, and a factor's `code` is a Python
expression, which this module inspects as a syntax tree. ``Q("a name")`` quotes a column's name.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from lifehistory_ts.census.sites import unescaped
from lifehistory_ts.exceptions import CensusError

# Functions that take the previous row for the previous year.
_BY_ROW = {"shift", "diff", "rolling", "ewm", "pct_change", "cumsum", "roll"}
# Functions whose value in a year is known even if their argument is missing in that year.
_HANDLES_MISSING = {"fillna", "isna", "notna", "isnull", "notnull", "isnan", "nan_to_num"}
_SUMMARIES = {"mean", "std", "median", "min", "max", "nanmean", "nanstd"}
# patsy's mark of a level, as in soil[T.wet], or of a call's column, as in bs(x, 3)[0]. A unit, as
# in snow[cm], does not match.
_PATSY_SUFFIX = re.compile(r"\[[TSHD]\.[^]]*]+|(?<=\))\[\d+](?=:|$)")


def parse(text: str) -> patsy.ModelDesc:
    """Return patsy's terms for each side of a formula, once it proves fit for a census model."""
    try:
        description = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise CensusError(f"The formula cannot be read: {error}") from error
    if not description.lhs_termlist:
        raise CensusError(f"{text!r} names no counts. Write it as 'count ~ 1' or 'count ~ snow'.")
    if patsy.INTERCEPT not in description.rhs_termlist:
        raise CensusError(f"{text!r} removes the constant, which every model needs. Leave it in.")
    # On the right, refuse a call such as snow.shift(1) at any depth of a factor.
    for factor in factors_of(description.rhs_termlist):
        nodes = ast.walk(syntax(factor.code))
        if any(_function_called(node) in _BY_ROW for node in nodes):
            raise CensusError(
                f"{factor.code!r} works by row, and would join across a missing year. Write it "
                "with lag(x, k), which shifts by year."
            )
    # On the left, refuse a product such as a:b, and a transform such as np.log(count) or
    # I(count**2). Other arithmetic, as in I(males + females), is allowed. The name of a term of one
    # factor is that factor's code.
    for term in description.lhs_termlist:
        if len(term.factors) != 1 or _has_power_or_function(syntax(term.name())):
            raise CensusError(
                f"The left side must be counts, not {term.name()!r}. Join classes with +. For "
                "logarithms use log=True; models without that option choose their own scale."
            )
    return description


def factors_of(terms: Iterable[patsy.Term]) -> Iterator[patsy.EvalFactor]:
    """Yield each factor of each term."""
    for term in terms:
        yield from term.factors


def names_used(terms: list[patsy.Term]) -> set[str]:
    """Return every name in the terms, bare or quoted, be it a column, a variable or a function."""
    names = set()
    for factor in factors_of(terms):
        for node in ast.walk(syntax(factor.code)):
            name = _name_of(node)
            if name is not None:
                names.add(name)
    return names


def columns_read(terms: list[patsy.Term], frame: pd.DataFrame) -> list[str]:
    """Return the columns of `frame` that the terms name, in the frame's order."""
    names = names_used(terms)
    return [name for name in frame if name in names]


def terms_of(columns: Iterable[str], formula: str | None) -> dict[str, str]:
    """Return the term that made each design column, such as ``soil`` for ``soil[T.wet]``.

    Without the formula's text, only patsy's marks in the columns' names can tell. A column that
    fits no term stands for itself.
    """
    # A census of sites stores some brackets with a backslash before them, which is taken out here.
    names = [unescaped(column) for column in columns]
    if formula is None:
        return {name: _PATSY_SUFFIX.sub("", name) for name in names}

    # A term's columns are named after its factors, each perhaps with a suffix in brackets: the term
    # soil:snow has the column soil[T.wet]:snow. `patterns` has such a pattern for each term.
    patterns = {}
    for term in patsy.ModelDesc.from_formula(formula).rhs_termlist:
        factors = [re.escape(factor.name()) + r"(\[.*])?" for factor in term.factors]
        patterns[term.name()] = ":".join(factors)
    # The column a[T.x]:b[T.y] fits the term a too, with "T.x]:b[T.y" as its suffix. So the terms
    # with the longest names, here a:b, are tried first.
    longest_first = sorted(patterns, key=len, reverse=True)

    term_of_column = {}
    for name in names:
        fitting = [term for term in longest_first if re.fullmatch(patterns[term], name)]
        term_of_column[name] = fitting[0] if fitting else name
    return term_of_column


def syntax(code: str) -> ast.expr:
    """Return the syntax tree of a factor's code."""
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise CensusError(
            f'The formula term {code!r} cannot be read. Write a name with spaces as Q("the name").'
        ) from None


def quoted_name(node: ast.AST) -> str | None:
    """Return the name if `node` is ``Q("name")``, and otherwise None."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
            return name
    return None


def _name_of(node: ast.AST) -> str | None:
    """Return the name if `node` is a bare or a quoted one, and otherwise None."""
    if isinstance(node, ast.Name):
        return node.id
    return quoted_name(node)


def _function_called(node: ast.AST) -> str | None:
    """Return "f" if `node` is the call ``f(...)`` or ``x.f(...)``, and otherwise None."""
    match node:
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)):
            return name
    return None


def _has_power_or_function(tree: ast.AST) -> bool:
    """Return whether an expression has a power, or calls anything but patsy's `I` and `Q`."""
    return any(
        isinstance(node, ast.Pow) or _function_called(node) not in (None, "I", "Q")
        for node in ast.walk(tree)
    )


def lacks_input(node: ast.AST, data: pd.DataFrame, variables: Mapping[str, Any]) -> np.ndarray:
    """Return, for each year of `data`, whether the expression `node` reads a missing value.

    The value of the expression cannot tell, because a comparison with NaN is simply False. So this
    walks down the syntax tree to the columns. `variables` holds the user's other names.
    """
    # A column lacks its own missing values. The name is None for a node that is no name.
    name = _name_of(node)
    if name in data:
        return data[name].isna().to_numpy()

    is_lacking = np.zeros(len(data), dtype=bool)
    function = _function_called(node)
    # snow.fillna(0) and snow.mean() have a value in every year, whatever snow lacks.
    if function in _HANDLES_MISSING or function in _SUMMARIES:
        return is_lacking
    # Any other expression lacks what any of its parts lacks. A constant lacks nothing.
    for child in ast.iter_child_nodes(node):
        is_lacking = is_lacking | lacks_input(child, data, variables)

    if isinstance(node, ast.Call) and function == "lag":
        # The value of year t comes from year t - k, which lacks it too if it has no row.
        earlier_years = data.index - _years_of_lag(node, data, variables)
        by_year = pd.Series(is_lacking, data.index)
        return by_year.reindex(earlier_years, fill_value=True).to_numpy()
    return is_lacking


def _years_of_lag(call: ast.Call, data: pd.DataFrame, variables: Mapping[str, Any]) -> int:
    """Return the k of the call ``lag(x, k)``, which may be any expression, and is 1 by default."""
    by_keyword = [keyword.value for keyword in call.keywords if keyword.arg == "k"]
    given = call.args[1:] + by_keyword
    if not given:
        return 1
    scope = patsy.EvalEnvironment([data, variables, {"np": np}])
    return int(scope.eval(ast.unparse(given[0])))
