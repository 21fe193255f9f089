"""The parameters and likelihood of a fit, and their link to statsmodels' tools."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModelResults

from lifehistory_ts.census.formula_terms import terms_of
from lifehistory_ts.census.years import year_index
from lifehistory_ts.models.base import wald
from lifehistory_ts.models.base.estimates import Estimates, FitSettings

if TYPE_CHECKING:
    from lifehistory_ts.models.base.model import CensusModel

T = TypeVar("T")


class ParameterResults(LikelihoodModelResults):
    """The first layer of every result. Each access returns a new labelled object."""

    use_t = False
    scale = 1.0

    model: Any
    _estimates: Estimates
    _settings: FitSettings
    _known: dict[str, Any]

    def __init__(self, model: CensusModel, estimates: Estimates, settings: FitSettings) -> None:
        # statsmodels' constructor only assigns attributes, which are read-only properties here.
        self.__dict__.update(model=model, _estimates=estimates, _settings=settings, _known={})

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results do not change once made, so {name!r} cannot be set.")

    def _remember(self, key: str, compute: Callable[[], T]) -> T:
        """Compute a plain value or array once. It is saved with the result, under `key`."""
        if key not in self._known:
            self._known[key] = compute()
        return self._known[key]

    def _fitted(self, params: np.ndarray) -> np.ndarray:
        """One-year predictions of ``model.endog``."""
        raise NotImplementedError

    def _log_jacobian(self) -> float:
        """What turns `llf` into a log-likelihood of the counts themselves."""
        return 0.0

    def _by_param(self, values: np.ndarray) -> pd.Series:
        return pd.Series(np.array(values), index=list(self.model._param_names))

    def _by_year(self, values: np.ndarray) -> pd.Series | pd.DataFrame:
        census = self.model._census
        years = year_index(census.years[self.model._rows])
        if values.ndim == 1:
            return pd.Series(np.array(values), index=years, name=census.names[0])
        return pd.DataFrame(np.array(values), index=years, columns=list(census.names))

    @property
    def params(self) -> pd.Series:
        """The estimates, corrected for bias unless that was switched off."""
        return self._by_param(self._estimates.params)

    @property
    def params_raw(self) -> pd.Series:
        """The maximum-likelihood estimates."""
        return self._by_param(self._estimates.params_raw)

    @property
    def bias(self) -> pd.Series:
        """`params_raw` minus `params`."""
        return self.params_raw - self.params

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """The uncorrected estimates from each series simulated from the fit, one a row."""
        frame = pd.DataFrame(self._estimates.bootstrap.copy(), columns=self.params.index)
        return frame.rename_axis("replicate")

    @property
    def bse(self) -> pd.Series:
        """Standard errors: from the bootstrap, or from the Hessian when ``reps=0``."""
        return self._by_param(np.sqrt(np.diag(self._covariance)))

    @property
    def tvalues(self) -> pd.Series:
        """`params` divided by `bse`. The p-values do not come from these."""
        return self.params / self.bse.where(self.bse > 0)

    @property
    def seed(self) -> int:
        """``fit(rng=seed)``, with the same `reps`, repeats this fit exactly."""
        return self._settings.seed

    @property
    def reps(self) -> int:
        """The number of simulated series."""
        return self._settings.reps

    @property
    def converged(self) -> bool:
        """Whether the fit and its bias correction both settled."""
        return self._estimates.converged

    @property
    def cov_type(self) -> str:
        return "bootstrap" if self.reps else "hessian"

    @property
    def nobs(self) -> int:
        """The number of years that the fit explains."""
        return len(self.model._rows)

    @property
    def df_model(self) -> int:
        """The number of estimated parameters that the information criteria charge for."""
        return int(self.model._free.sum())

    @property
    def df_resid(self) -> int:
        return int(self.model.endog.size - self.model._free.sum())

    @property
    def llf(self) -> float:
        """The log-likelihood at its maximum, on the scale of the fit."""
        return self._remember("llf", self._maximum_loglike)

    def _maximum_loglike(self) -> float:
        return float(self.model.loglike(self._estimates.params_raw))

    def _criterion(self, name: str, penalty: float) -> float:
        return self._remember(name, lambda: float(penalty - 2 * (self.llf + self._log_jacobian())))

    @property
    def aic(self) -> float:
        """Akaike's criterion for the counts: comparable between fits of the same transitions."""
        return self._criterion("aic", 2 * self.df_model)

    @property
    def aicc(self) -> float:
        """`aic` with the correction for small samples."""
        k, n = self.df_model, self.model.endog.size
        return self._criterion("aicc", 2 * k * n / (n - k - 1) if n > k + 1 else np.inf)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion for the counts."""
        return self._criterion("bic", self.df_model * np.log(self.nobs))

    @property
    def _fitted_at_maximum(self) -> np.ndarray:
        return self._remember("fitted", lambda: self._fitted(self._estimates.params_raw))

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """One-year predictions at `params_raw`, on the scale of the fit."""
        return self._by_year(self._fitted_at_maximum)

    @property
    def resid(self) -> pd.Series | pd.DataFrame:
        """The data minus `fittedvalues`."""
        return self._by_year(self.model.endog - self._fitted_at_maximum)

    @property
    def rsquared(self) -> float:
        """The share of the variance that `fittedvalues` explain, over all columns together."""
        endog = self.model.endog
        unexplained = np.sum((endog - self._fitted_at_maximum) ** 2)
        return float(1 - unexplained / np.sum((endog - endog.mean(axis=0)) ** 2))

    @property
    def _covariance(self) -> np.ndarray:
        compute = self._bootstrap_covariance if self.reps else self._hessian_covariance
        return self._remember("covariance", compute)

    def _bootstrap_covariance(self) -> np.ndarray:
        draws = self._estimates.bootstrap
        defined = np.isfinite(self._estimates.params) & (np.isfinite(draws).sum(axis=0) > 1)
        draws = draws[np.isfinite(draws[:, defined]).all(axis=1)][:, defined]
        covariance = np.full((len(defined),) * 2, np.nan)
        if len(draws) > 1 and defined.any():
            # Shifted, so that a fixed parameter gets exactly 0.
            covariance[np.ix_(defined, defined)] = np.cov(draws - draws[0], rowvar=False)
        return covariance

    def _hessian_covariance(self) -> np.ndarray:
        free, raw = self.model._free, self._estimates.params_raw
        covariance = np.zeros((len(free),) * 2)
        block = np.ix_(free, free)
        covariance[block] = np.nan
        if np.isfinite(raw).all():
            information = -self.model.hessian(raw)[block]
            if np.isfinite(information).all() and (np.diag(information) > 0).all():
                size = np.sqrt(np.diag(information))  # parameters differ by many powers of ten
                scaled = information / size / size[:, None]
                if np.linalg.eigvalsh(scaled)[0] > 1e-14:
                    covariance[block] = np.linalg.inv(scaled) / size / size[:, None]
        return covariance

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        names = list(self.model._param_names)
        return pd.DataFrame(self._covariance.copy(), index=names, columns=names)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: Any = None,
        other: Any = None,
    ) -> Any:
        """The covariance of the estimates. `column` selects by name or position."""
        if r_matrix is not None or cov_p is not None or other is not None:
            plain = wald.as_statsmodels(self._estimated)
            return plain.cov_params(r_matrix, column, scale, cov_p, other)
        frame = self.normalized_cov_params * (1.0 if scale is None else scale)
        if column is None:
            return frame
        by_position = np.asarray(column).dtype.kind in "iu"
        return (frame.iloc if by_position else frame.loc)[column, column]

    @property
    def _estimated(self) -> wald.Estimated:
        names, params = self.model._param_names, self._estimates.params
        return wald.Estimated(names, params, self._covariance, self.df_resid)

    def t_test(self, r_matrix: Any, cov_p: Any = None, use_t: bool | None = None) -> Any:
        """statsmodels' normal-theory test of, for example, ``"b1 = 0.7"``.

        Do not test regulation with it: near no regulation it rejects far too often.
        A covariate whose name is a number, such as 1, is written ``Q("1")``.
        """
        return wald.t_test(self._estimated, r_matrix, cov_p, use_t)

    def wald_test_terms(
        self,
        skip_single: bool = False,
        extra_constraints: Any = None,
        combine_terms: Any = None,
        scalar: bool = True,
    ) -> Any:
        """A `wald_test` for each term. The levels of a category, or a spline, count as one."""
        census = self.model._census
        terms = {
            column + equation: term + equation
            for column, term in terms_of(census.covariate_names, self.model.formula).items()
            for equation in ("", *(f".{name}" for name in census.names))
        }
        return wald.wald_test_terms(
            self._estimated, terms, skip_single, extra_constraints, combine_terms, scalar
        )

    def t_test_pairwise(self, *args: Any, **kwargs: Any) -> Any:
        """Not offered."""
        raise NotImplementedError("Compare two levels with t_test, by their names in params.")

    def wald_test(
        self,
        r_matrix: Any,
        cov_p: Any = None,
        invcov: Any = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> Any:
        """statsmodels' joint normal-theory test of, for example, ``"b2 = 0, b3 = 0"``."""
        return wald.wald_test(
            self._estimated, r_matrix, cov_p, invcov, use_f, df_constraints, scalar
        )
