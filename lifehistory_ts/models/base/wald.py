"""Wald's normal-theory tests, which every results class shares.

statsmodels does the arithmetic. This module prepares its input, because our fits may have
parameters that are fixed or undefined, and names that patsy would misread. A hypothesis is
``R @ params = q``, where the matrix R has a row for each contrast.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from patsy import DesignInfo
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class WaldInput(NamedTuple):
    """What the tests need to know of a fit."""

    names: tuple[str, ...]
    params: np.ndarray  # NaN where undefined
    covariance: np.ndarray  # with a variance of 0 for a fixed parameter
    df_resid: float
    # Gives the degrees of freedom of a matrix R, if each has its own. Tests are then t and F.
    df_of: Callable[[np.ndarray], float] | None = None


class WaldResults(Protocol):
    """What a results class supplies, to take the public functions below as its methods."""

    @property
    def _wald_input(self) -> WaldInput:
        """The estimates and their covariance."""

    @property
    def _term_of_param(self) -> Mapping[str, str]:
        """The formula's term for each parameter that shares one with others."""


@documented
def cov_params(
    self: WaldResults,
    r_matrix: Any = None,
    column: Any = None,
    scale: float | None = None,
    cov_p: ArrayLike | None = None,
    other: ArrayLike | None = None,
) -> Any:
    """Return the covariance of the estimates.

    Parameters
    ----------
    r_matrix : array_like, optional
        Linear combinations of the parameters, one a row, whose covariance is wanted instead.
    column : str, int or list, optional
        The parameters to select, by name or position.
    scale : float, optional
        A factor that multiplies the covariance.
    $cov_p
    other : array_like, optional
        Further combinations, to get their covariance with those of `r_matrix`.

    Returns
    -------
    DataFrame, ndarray or float
        By default a table with a row and a column for each parameter.
    """
    fit = self._wald_input
    if r_matrix is not None or cov_p is not None or other is not None:
        return _as_statsmodels(fit).cov_params(r_matrix, column, scale, cov_p, other)
    factor = 1.0 if scale is None else scale
    names = list(fit.names)
    table = pd.DataFrame(fit.covariance * factor, index=names, columns=names)
    if column is None:
        return table
    if np.asarray(column).dtype.kind in "iu":
        return table.iloc[column, column]
    return table.loc[column, column]


@documented
def t_test(
    self: WaldResults, r_matrix: Any, cov_p: ArrayLike | None = None, use_t: bool | None = None
) -> Any:
    """Run statsmodels' normal-theory test of, for example, ``"b1 = 0.7"``.

    Do not test regulation with it: near no regulation it rejects far too often.
    A covariate whose name is a number, such as 1, is written ``Q("1")``.

    Parameters
    ----------
    r_matrix : str, array_like or tuple
        The hypotheses: as text, as a matrix R for ``R @ params = 0``, or as a pair (R, q) for
        ``R @ params = q``.
    $cov_p
    use_t : bool, optional
        Take p-values from Student's t distribution. The default is the results' `use_t`.

    Returns
    -------
    statsmodels.stats.contrast.ContrastResults
        The estimate, standard error and p-value of each hypothesis.

    See Also
    --------
    test_density_dependence : The test of regulation.
    """
    arguments.check_truth_values(use_t=use_t)
    fit = self._wald_input
    matrix, values = _parse_hypothesis(fit, r_matrix)
    is_estimated = _has_variance(fit, cov_p)
    is_testable = matrix[:, is_estimated].any(axis=1)
    if not is_testable.any():
        raise _fixed_parameter_error(fit, matrix, is_estimated)
    # Among other rows, one about fixed parameters alone gives NaN.
    values = np.where(np.reshape(is_testable, (-1, 1)), values, np.nan)
    return _as_statsmodels(fit, matrix).t_test((matrix, values), cov_p=cov_p, use_t=use_t)


@documented
def wald_test(
    self: WaldResults,
    r_matrix: Any,
    cov_p: ArrayLike | None = None,
    invcov: ArrayLike | None = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> Any:
    """Run statsmodels' joint normal-theory test of, for example, ``"b2 = 0, b3 = 0"``.

    Parameters
    ----------
    r_matrix : str, array_like or tuple
        The hypotheses: as text, as a matrix R for ``R @ params = 0``, or as a pair (R, q) for
        ``R @ params = q``.
    $cov_p
    invcov : array_like, optional
        The inverse of the covariance of ``R @ params``, if you already have it.
    use_f : bool, optional
        Take the p-value from the F distribution and not the chi-square. The default is the
        results' `use_t`.
    df_constraints : int, optional
        The number of independent hypotheses. By default it is worked out from `r_matrix`.
    scalar : bool, default True
        Give the statistic as a number and not as an array.

    Returns
    -------
    statsmodels.stats.contrast.ContrastResults
        The statistic and p-value of all the hypotheses together.
    """
    arguments.check_truth_values(use_f=use_f, scalar=scalar)
    fit = self._wald_input
    matrix, values = _parse_hypothesis(fit, r_matrix)
    results = _as_statsmodels(fit, matrix)
    is_estimated = _has_variance(fit, cov_p)
    # If the rank falls without the fixed parameters' columns, some combination of the hypotheses
    # concerns those alone, and has no variance. A user's own inverse is taken on trust.
    if invcov is None and _rank(matrix * is_estimated) < _rank(matrix):
        raise _fixed_parameter_error(fit, matrix, is_estimated)
    if cov_p is None and invcov is None:
        # statsmodels takes a rank, which is wrong when the rows have very different units.
        # Dividing each row of R and q by its standard error leaves the hypothesis the same.
        std_errs = np.sqrt(np.diag(results.cov_params(matrix)))[:, None]
        std_errs[std_errs == 0] = 1.0
        matrix = matrix / std_errs
        values = values / std_errs
    return results.wald_test((matrix, values), cov_p, invcov, use_f, df_constraints, scalar)


@documented
def wald_test_terms(
    self: WaldResults,
    skip_single: bool = False,
    extra_constraints: Any = None,
    combine_terms: Any = None,
    scalar: bool = True,
) -> Any:
    """Run `wald_test` on each term. The levels of a category, or a spline, count as one.

    Parameters
    ----------
    skip_single : bool, default False
        Leave out the terms that have only one parameter.
    extra_constraints : list of tuple, optional
        Further hypotheses to test, each a pair of a name and a matrix of restrictions.
    combine_terms : list of str, optional
        For each of these strings, also test together all the terms whose names contain it.
    scalar : bool, default True
        Give each statistic as a number and not as an array.

    Returns
    -------
    statsmodels.stats.contrast.WaldTestResults
        Its ``table`` has a row for each term.
    """
    arguments.check_truth_values(skip_single=skip_single, scalar=scalar)
    fit = self._wald_input
    # Row i is the R of "parameter i is 0". Fixed and undefined parameters get no row.
    unit_rows = np.eye(len(fit.names))
    estimated = np.flatnonzero(np.diag(fit.covariance) > 0)
    row_of_param = {fit.names[at]: unit_rows[at] for at in estimated}

    # 1. List the hypotheses: the combined terms, the single terms, and then the user's own.
    hypotheses: list[tuple[str, Any]] = []
    for word in combine_terms or ():
        rows = [row for name, row in row_of_param.items() if word in name]
        if not rows:
            raise ValueError(
                f"combine_terms has {word!r}, which is in none of {list(row_of_param)}."
            )
        hypotheses.append((word, np.array(rows)))
    term_of_param = self._term_of_param
    rows_of_term: dict[str, list[np.ndarray]] = {}
    for name, row in row_of_param.items():
        rows_of_term.setdefault(term_of_param.get(name, name), []).append(row)
    for term, rows in rows_of_term.items():
        if len(rows) > 1 or not skip_single:
            hypotheses.append((term, np.array(rows)))
    hypotheses.extend(extra_constraints or ())

    # 2. Test each. statsmodels keeps a chi-square's degrees of freedom in df_denom.
    tests = [wald_test(self, hypothesis, scalar=scalar) for _, hypothesis in hypotheses]
    labels = [label for label, _ in hypotheses]
    outcomes = [(test.statistic, test.pvalue) for test in tests]
    table = pd.DataFrame(outcomes, index=labels, columns=["statistic", "pvalue"])
    #    With `df_of` the tests are F tests, whose df_num is the number of constraints. The Nones
    #    stand for a single statistic and its degrees of freedom, which the table replaces.
    if fit.df_of is None:
        table["df_constraint"] = [int(test.df_denom) for test in tests]
        return WaldTestResults(None, "chi2", None, table=table)
    table["df_constraint"] = [int(test.df_num) for test in tests]
    table["df_denom"] = [test.df_denom for test in tests]
    return WaldTestResults(None, "F", None, table=table)


@documented
def t_test_pairwise(self: WaldResults, *args: Any, **kwargs: Any) -> Any:
    """Not offered, because the results do not know the levels of a category."""
    raise NotImplementedError("Compare two levels with t_test, by their names in params.")


def _as_statsmodels(fit: WaldInput, matrix: np.ndarray | None = None) -> LikelihoodModelResults:
    """Return the estimates in statsmodels' own class, ready to test the contrasts in `matrix`."""
    # One undefined parameter would turn every test into NaN, so it enters as a fixed 0.
    params = np.nan_to_num(fit.params, posinf=0, neginf=0)
    names = list(fit.names)
    model = SimpleNamespace(data=SimpleNamespace(param_names=names, cov_names=names))
    results = LikelihoodModelResults(model, params, np.nan_to_num(fit.covariance))
    if fit.df_of is None or matrix is None:
        results.df_resid = fit.df_resid
        results.use_t = False
    else:
        results.df_resid = fit.df_of(matrix)
        results.use_t = True
    return results


def _rank(matrix: np.ndarray) -> int:
    """Return the rank of a matrix, whatever the units of its rows."""
    row_sizes = np.abs(matrix).max(axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(matrix / np.where(row_sizes > 0, row_sizes, 1.0)))


def _has_variance(fit: WaldInput, cov_p: Any) -> np.ndarray:
    """Return whether each parameter varies, by the user's covariance `cov_p` or the fit's."""
    covariance = fit.covariance if cov_p is None else cov_p
    return np.diag(covariance) > 0


def _fixed_parameter_error(
    fit: WaldInput, matrix: np.ndarray, is_estimated: np.ndarray
) -> ValueError:
    """Return the error for contrasts that have no variance."""
    fixed = np.array(fit.names)[~is_estimated & matrix.any(axis=0)]
    if not len(fixed):
        return ValueError(f"The hypothesis involves none of {', '.join(fit.names)}.")
    return ValueError(
        f"{', '.join(fixed)} is fixed in this fit, so it has no standard error and cannot be "
        "tested. Leave it out of the hypothesis, or fit a model that estimates it."
    )


def _parse_hypothesis(fit: WaldInput, hypothesis: Any) -> tuple[np.ndarray, np.ndarray]:
    """Return R and q for any form of hypothesis. One about an undefined parameter is refused."""
    names = list(fit.names)
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list) and texts and all(isinstance(text, str) for text in texts):
        hypothesis = [_quote_numeric_names(text, names) for text in texts]
        names = [_quoted(name) for name in names]
    # patsy reads text, a matrix or a pair alike, and gives R as `coefs` and q as a column of
    # `constants`.
    constraint = DesignInfo(names).linear_constraint(hypothesis)

    # The sum is finite only if both the estimate and its variance are.
    is_undefined = ~np.isfinite(np.diag(fit.covariance) + fit.params)
    involved = is_undefined & constraint.coefs.any(axis=0)
    if involved.any():
        raise ValueError(
            f"{', '.join(np.array(fit.names)[involved])} has no estimate or no standard error "
            "in this fit, so it cannot be tested. The notes say why."
        )
    return constraint.coefs, constraint.constants


def _quoted(name: str) -> str:
    """Return a name such as 1 as Q("1"), or patsy would read the 1 of "b1 = 1" as a parameter."""
    return f'Q("{name}")' if _NUMBER.fullmatch(name) else name


def _quote_numeric_names(text: str, names: list[str]) -> str:
    """Return the equations in `text` with the numbers that stand for parameters quoted.

    A number is a parameter only as the whole left side of an equation that names no other.
    """
    longest_first = sorted(map(_quoted, names), key=len, reverse=True)
    any_name = "|".join(map(re.escape, longest_first))
    equations = re.findall(f"(?:{any_name}|[^,])+", text)  # a name may hold commas
    for at, equation in enumerate(equations):
        left, equals, right = equation.partition("=")
        names_no_other = not equals or _NUMBER.fullmatch(right.strip())
        if left.strip() in names and names_no_other:
            equations[at] = _quoted(left.strip()) + equals + right
    return ",".join(equations)
