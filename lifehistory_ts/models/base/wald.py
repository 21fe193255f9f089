"""Normal-theory tests of estimates and their covariance, through statsmodels."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import DesignInfo
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.stats.contrast import WaldTestResults

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Estimated(NamedTuple):
    """What the tests need to know of a fit."""

    names: tuple[str, ...]
    params: np.ndarray
    covariance: np.ndarray
    df_resid: float
    # The degrees of freedom of some contrasts, if they have their own. Tests are then t and F.
    df_of: Callable[[np.ndarray], float] | None = None


def as_statsmodels(fit: Estimated, matrix: np.ndarray | None = None) -> LikelihoodModelResults:
    """The same estimates as statsmodels' own class, whose tests expect arrays."""
    # One undefined parameter would turn every test into NaN, so it enters as a fixed 0.
    params = np.nan_to_num(fit.params, posinf=0, neginf=0)
    names = list(fit.names)
    data = SimpleNamespace(param_names=names, cov_names=names)
    model = SimpleNamespace(data=data)
    plain = LikelihoodModelResults(model, params, np.nan_to_num(fit.covariance))
    plain.df_resid, plain.use_t = fit.df_resid, False
    if fit.df_of and matrix is not None:
        plain.df_resid, plain.use_t = fit.df_of(matrix), True
    return plain


def t_test(fit: Estimated, hypothesis: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
    """Test each row on its own. Among other rows, one about fixed parameters alone gives NaN."""
    matrix, values = _contrasts(fit, hypothesis)
    varies = _varies(fit, cov_p)
    testable = matrix[:, varies].any(axis=1)
    if not testable.any():
        raise _fixed_error(fit, matrix, varies)
    values = np.where(np.reshape(testable, (-1, 1)), values, np.nan)
    return as_statsmodels(fit, matrix).t_test((matrix, values), cov_p=cov_p, use_t=use_t)


def wald_test(
    fit: Estimated,
    hypothesis: Any,
    cov_p: Any = None,
    invcov: Any = None,
    use_f: bool | None = None,
    df_constraints: int | None = None,
    scalar: bool = True,
) -> Any:
    """Test all rows together."""
    matrix, values = _contrasts(fit, hypothesis)
    plain, varies = as_statsmodels(fit, matrix), _varies(fit, cov_p)
    if invcov is None and _rank(matrix * varies) < _rank(matrix):
        raise _fixed_error(fit, matrix, varies)
    if cov_p is None and invcov is None:
        # statsmodels takes a rank, which is wrong when the rows have very different units.
        size = np.sqrt(np.diag(plain.cov_params(matrix)))[:, None]
        size[size == 0] = 1.0
        matrix, values = matrix / size, values / size
    return plain.wald_test((matrix, values), cov_p, invcov, use_f, df_constraints, scalar)


def wald_test_terms(
    fit: Estimated,
    terms: Mapping[str, str],
    skip_single: bool = False,
    extra_constraints: Sequence[tuple[str, Any]] | None = None,
    combine_terms: Sequence[str] | None = None,
    scalar: bool = True,
) -> WaldTestResults:
    """A joint test for each term. `terms` names the term of each parameter that shares one."""
    rows = np.eye(len(fit.names))
    tested = {fit.names[at]: rows[at] for at in np.flatnonzero(np.diag(fit.covariance) > 0)}
    tests: list[tuple[str, Any]] = []
    for word in combine_terms or ():
        if not (members := [row for name, row in tested.items() if word in name]):
            raise ValueError(f"combine_terms has {word!r}, which is in none of {list(tested)}.")
        tests.append((word, np.array(members)))
    grouped: dict[str, list[np.ndarray]] = {}
    for name, row in tested.items():
        grouped.setdefault(terms.get(name, name), []).append(row)
    tests += [
        (term, np.array(of_term)) for term, of_term in grouped.items() if len(of_term) > skip_single
    ]
    tests += extra_constraints or ()
    outcomes = [wald_test(fit, hypothesis, scalar=scalar) for _, hypothesis in tests]
    table = pd.DataFrame(
        [
            (test.statistic, test.pvalue, int(test.df_num if fit.df_of else test.df_denom))
            for test in outcomes
        ],
        index=[name for name, _ in tests],
        columns=["statistic", "pvalue", "df_constraint"],
    )
    if fit.df_of:
        table["df_denom"] = [test.df_denom for test in outcomes]
    return WaldTestResults(None, "F" if fit.df_of else "chi2", None, table=table)


def _rank(matrix: np.ndarray) -> int:
    size = np.abs(matrix).max(axis=1, keepdims=True)
    return int(np.linalg.matrix_rank(matrix / np.where(size > 0, size, 1.0)))


def _varies(fit: Estimated, cov_p: Any) -> np.ndarray:
    return np.diag(fit.covariance if cov_p is None else cov_p) > 0


def _fixed_error(fit: Estimated, matrix: np.ndarray, varies: np.ndarray) -> ValueError:
    fixed = np.array(fit.names)[~varies & matrix.any(axis=0)]
    if not len(fixed):
        return ValueError(f"The hypothesis involves none of {', '.join(fit.names)}.")
    return ValueError(
        f"{', '.join(fixed)} is fixed in this fit, so it has no standard error and cannot be "
        "tested. Leave it out of the hypothesis, or fit a model that estimates it."
    )


def _contrasts(fit: Estimated, hypothesis: Any) -> tuple[np.ndarray, np.ndarray]:
    """The hypothesis as a matrix and values. One about an undefined parameter raises."""
    names = list(fit.names)
    texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(texts, list) and texts and all(isinstance(text, str) for text in texts):
        hypothesis = [_quote_subjects(text, names) for text in texts]
        names = [_quoted(name) for name in names]
    constraint = DesignInfo(names).linear_constraint(hypothesis)
    undefined = ~np.isfinite(np.diag(fit.covariance) + fit.params)
    involved = undefined & constraint.coefs.any(axis=0)
    if involved.any():
        raise ValueError(
            f"{', '.join(np.array(fit.names)[involved])} has no estimate or no standard error "
            "in this fit, so it cannot be tested. The notes say why."
        )
    return constraint.coefs, constraint.constants


def _quoted(name: str) -> str:
    """patsy would read the 1 of "b1 = 1" as a parameter named 1, so that one becomes Q("1")."""
    return f'Q("{name}")' if _NUMBER.fullmatch(name) else name


def _quote_subjects(text: str, names: list[str]) -> str:
    """A number is a parameter only as the whole left side of an equation that names no other."""
    words = sorted(map(_quoted, names), key=len, reverse=True)
    name = "|".join(map(re.escape, words))
    equations = re.findall(f"(?:{name}|[^,])+", text)  # a name may hold commas
    for at, equation in enumerate(equations):
        left, equals, right = equation.partition("=")
        if left.strip() in names and (not equals or _NUMBER.fullmatch(right.strip())):
            equations[at] = _quoted(left.strip()) + equals + right
    return ",".join(equations)
