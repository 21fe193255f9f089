"""Results and predictions that were saved in format 2, by the model without a class of walks.

That model had one lag, one beta distribution of strengths and profile-likelihood intervals. Its
results saved every default figure, and those are given as they were. Intervals at other levels are
scaled from the saved ones, and those of predictions come from the saved covariance.

A prediction was pickled with its whole fit, perhaps before the covariance had been computed. The
second half of this module computes it from the pickled likelihood, as that model did. Its constants
describe old files, and must never change.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import BSpline
from statsmodels.tools import numdiff

from lifehistory_ts.inference.hypothesis import HypothesisTest
from lifehistory_ts.inference.quantities import Row
from lifehistory_ts.models.comparative.database import Database
from lifehistory_ts.models.comparative.fit import ComparativeFit
from lifehistory_ts.models.comparative.strengths import beta_weights, spline_knots

REFIT = "These results were saved by an earlier model. Fit again with res.model.fit()."

_SAVED_ALPHA = 0.05


class Format2Fit(ComparativeFit):
    """A fit that answers from the figures that were saved in its record."""

    cautions = (
        "These results were saved by an earlier model, which had no class of unregulated "
        "populations. Series that bend, cycle or were smoothed could pull its estimates far too "
        "low, and pass for regulated. The figures are as saved, but intervals at other levels and "
        "of predictions are approximate. Fit again with res.model.fit() before you rely on them.",
    )
    test_name = "one-sided test"

    @property
    def parameter_count(self) -> int:
        return len(self._extra["best"])

    @property
    def regulation_pvalue(self) -> float | None:
        saved = self.record.known.get("regulation")
        return None if saved is None else float(saved[2])

    def test(self) -> HypothesisTest:
        statistic, df, pvalue = self.record.known["regulation"].tolist()
        return HypothesisTest(
            name="Test of density dependence",
            statistic=statistic,
            pvalue=pvalue,
            null=f"{self.design.strength} = 0 in every population",
            alternative="at least some populations are regulated",
            method=f"signed root of the adjusted likelihood ratio, against t with {df:.1f} df",
        )

    def contrast_df(self, contrast: np.ndarray) -> float:
        if self.design.groups is None:
            return len(self.design.used) - len(self.params)
        return self.database.grouping.df(contrast)

    def _scaled(
        self, estimates: np.ndarray, ends: np.ndarray, df: np.ndarray | float, alpha: float
    ) -> np.ndarray:
        """Return the saved `ends`, which are (rows, 2), moved to another level as Student's are."""
        factors = special.stdtrit(df, alpha / 2) / special.stdtrit(df, _SAVED_ALPHA / 2)
        return estimates[:, None] + (ends - estimates[:, None]) * np.reshape(factors, (-1, 1))

    def _at_level(self, name: str, alpha: float, scale: Callable[[np.ndarray], Any]) -> np.ndarray:
        """Return the table that was saved for `alpha`, or else `scale` of the default one."""
        known = self.record.known
        return self.remember(f"{name} {alpha!r}", lambda: scale(known[f"{name} {_SAVED_ALPHA!r}"]))

    def conf_int(self, alpha: float) -> np.ndarray:
        dfs = np.array([self.contrast_df(row) for row in np.eye(len(self.params))])
        return self._at_level(
            "conf_int", alpha, lambda ends: self._scaled(self.params, ends, dfs, alpha)
        )

    def derived(self, alpha: float) -> dict[str, Row]:
        def scale(saved: np.ndarray) -> np.ndarray:
            df = self.contrast_df(self.design.traits.mean(axis=0))
            ends = self._scaled(saved[:, 0], saved[:, 3:], df, alpha)
            highest = np.array([[self.database.limits.mean()], [np.inf], [1]])
            return np.hstack([saved[:, :3], np.clip(ends, 0, highest)])

        methods = {self.design.strength: "profile", "spread": "profile", "error_share": "wald"}
        values = self._at_level("derived", alpha, scale).tolist()
        return {
            name: Row._make([*row, methods[name]])
            for name, row in zip(methods, values, strict=True)
        }

    def populations(self, alpha: float) -> np.ndarray:
        def scale(saved: np.ndarray) -> np.ndarray:
            ends = self._scaled(saved[:, 0], saved[:, 1:], len(saved), alpha)
            return np.hstack([saved[:, :1], np.clip(ends, 0, self.database.limits[:, None])])

        return self._at_level("populations", alpha, scale)

    def _shifted_log_std_errs(self, rows: np.ndarray, std_errs: np.ndarray) -> np.ndarray:
        return std_errs / (self.predicted(rows) + self._shift)

    def regulated_share(self, alpha: float) -> Row | None:
        return None

    def details(self) -> tuple[np.ndarray, np.ndarray]:
        raise ValueError(REFIT)

    def _fractions(self, rng: np.random.Generator | None) -> np.ndarray:
        strengths, lower, upper = self.populations(_SAVED_ALPHA).T
        if rng is not None:
            # A gamma distribution with the saved mean, whose interval is about as wide.
            variances = ((upper - lower) / (2 * special.ndtri(0.975))) ** 2 + 1e-12
            strengths = rng.gamma(strengths**2 / variances, variances / strengths)
        return np.minimum(strengths / self.database.limits, 1)

    def _momenta_and_errors(self) -> tuple[np.ndarray, np.ndarray]:
        count = len(self.design.used)
        error_share = self.derived(_SAVED_ALPHA)["error_share"].estimate
        return np.zeros(count), np.full(count, error_share)


class RetiredClass:
    """What a pickled object of a class that no longer exists is loaded as.

    It takes the object's attributes. Those of a named tuple are its `fields`, in order.
    """

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> RetiredClass:
        loaded = super().__new__(cls)
        loaded.fields = fields
        return loaded


def fit_of_prediction(pickled_fit: Any) -> Format2Fit:
    """Return a working fit from the remains of the one that a prediction was pickled with."""
    pickled = vars(pickled_fit.database)
    database = Database(pickled["census"], pickled["design"], pickled["formula"])
    fit = Format2Fit(database, pickled_fit.record)
    best = fit.record.estimates.extra["best"]
    fit.remember("covariance", lambda: _covariance(vars(pickled["_hierarchy"]), best, database))
    return fit


def _series_log_likelihoods(hierarchy: dict[str, Any]) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that gives each series' log-likelihood, from a pickled hierarchy.

    Its tables are (series, 32 strengths, 10 error shares x 8 starts). The parameters are the mean's
    coefficients, the spread, the error's coefficients, and four more for the error and the starts.
    """
    tables = hierarchy["grid"].fields[0]
    basis = hierarchy["basis"]
    width = basis.shape[1]

    # The strengths were beta, in a table of splines by the log mean fraction and the spread.
    log_means = np.arange(-120, 6) / 10
    spreads = np.arange(-24, 25) / 4
    shapes = (3 * special.expit(spreads - 1)) ** -2.0
    weights = beta_weights(np.linspace(0, 1, 32) ** 2, log_means, shapes)
    weights_by_spread = BSpline(spline_knots(spreads), weights, 3)

    # The logits of the columns were quadratic in the error share and in the start's scale.
    error = np.linspace(-1, 1, 10).repeat(8)
    is_distant = np.tile(np.arange(8) > 0, 10)
    start = np.tile(np.append(0, np.linspace(-1, 1, 7)), 10)
    shared_features = np.column_stack([error**2, is_distant, start, start**2])
    shared_centre = np.array([-2, -1.5, -1, -1])

    def log_likelihoods(params: np.ndarray) -> np.ndarray:
        of_mean, spread, of_error, shared = np.split(params, [width, width + 1, 2 * width + 1])
        log_fractions = basis @ of_mean - np.log(hierarchy["limits"])
        at_spread = weights_by_spread(np.clip(spread[0], spreads[1], spreads[-2]))
        by_log_mean = BSpline(spline_knots(log_means), at_spread, 3)
        rows = by_log_mean(np.clip(log_fractions, log_means[1], log_means[-2]))
        logits = np.outer(basis @ of_error, error) + shared_features @ (shared + shared_centre)
        columns = special.softmax(logits, axis=1)
        return np.log(((rows[:, None] @ tables)[:, 0] * columns).sum(axis=1))

    return log_likelihoods


def _covariance(hierarchy: dict[str, Any], best: np.ndarray, database: Database) -> np.ndarray:
    """Return the covariance of the coefficients at the maximum `best` of a pickled hierarchy."""
    basis = hierarchy["basis"]
    series, width = basis.shape

    # 1. The model's covariance, and each series' influence on the coefficients.
    log_likelihoods = _series_log_likelihoods(hierarchy)
    scores = numdiff.approx_fprime(best, log_likelihoods, 1e-5, centered=True)
    hessian = numdiff.approx_hess3(best, lambda params: log_likelihoods(params).sum(), 2e-4)
    inverse = _power(np.diag(hierarchy["_precision"]) - hessian, -1, least=1e-4)
    model = inverse[:width, :width]
    influence = (scores - scores.mean(axis=0)) @ inverse[:, :width]

    # 2. The larger of that covariance and the sandwich, times a Bartlett factor.
    sandwich = influence.T @ influence * series / (series - width) + 1e-9 * model
    covariance = _larger(model, sandwich) * (1 + len(best) / series)

    # 3. The design effect of any groups, with Bell and McCaffrey's correction for leverage.
    if database.design.groups is not None:
        sums = database.grouping.sums
        leverages = sums(basis[:, :, None] * basis[:, None] / series)
        correction = _power(np.eye(width) - leverages, -0.5, least=0.01)
        grouped = np.einsum("gij,gj->gi", correction, sums(influence))
        stretch = _power(covariance, 0.5) @ _power(sandwich, -0.5)
        covariance = stretch @ _larger(sandwich, grouped.T @ grouped) @ stretch.T
    return hierarchy["to_coefs"] @ covariance @ hierarchy["to_coefs"].T


def _power(matrices: np.ndarray, exponent: float, least: float = 1e-200) -> np.ndarray:
    """Return a power of symmetric matrices, with their eigenvalues first raised to `least`."""
    values, vectors = np.linalg.eigh(matrices)
    powers = np.maximum(values, least)[..., None, :] ** exponent
    return (vectors * powers) @ vectors.swapaxes(-1, -2)


def _larger(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the covariance that is the larger of the two along each of their common axes."""
    root = _power(first, 0.5)
    inverse_root = _power(first, -0.5)
    return root @ _power(inverse_root @ second @ inverse_root, 1, least=1) @ root
