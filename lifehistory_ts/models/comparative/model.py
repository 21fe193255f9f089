"""The public class `ComparativeAR`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools import numdiff

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.formula import callers_names
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.generators.randomness import RandomSource, as_seed
from lifehistory_ts.inference.hypothesis import check_enough_reps
from lifehistory_ts.inference.record import FitSettings, Record
from lifehistory_ts.models.base import saving
from lifehistory_ts.models.base.family import LEVEL, Past
from lifehistory_ts.models.base.migrations import COMPARISON_OF_FORMAT_2
from lifehistory_ts.models.base.statsmodels_compatibility import advising
from lifehistory_ts.models.comparative import screening, search, workload
from lifehistory_ts.models.comparative.database import Database
from lifehistory_ts.models.comparative.design import Comparison
from lifehistory_ts.models.comparative.fit import ComparativeFit
from lifehistory_ts.models.comparative.format_2 import Format2Fit
from lifehistory_ts.models.comparative.results import ComparativeARResults
from lifehistory_ts.models.comparative.traits import TraitFormula

DEFAULT_REPS = 200
DEFAULT_SEED = 0


@documented
class ComparativeAR(LikelihoodModel):
    """How strongly many populations are regulated, and how that depends on their traits.

    Each population has its own level, trend, noise and census error, on logarithms. It is either
    regulated, and may then cycle or be recovering, or it is a random walk, which may bend or have
    been smoothed. The mean strength, with the walks counted as 0, is ``exp(traits @ params)``.
    A series that cannot be used keeps its row in the results' ``populations()``, with the reason.

    Parameters
    ----------
    endog : array_like
        The counts, with a row for each year and a column for each population, as `read_census`
        returns them. NaN means "not counted".
    exog : DataFrame or Series, optional
        Numeric traits, with a **row** for each population, matched by label. A constant is added.
        For categories use `from_formula`.
    $time
    groups : Series or str, optional
        The group of each population, such as its study or region. Intervals and tests then allow
        for any dependence within a group. With `from_formula` it may name a column of the data.
    maturity : int or Series, default 1
        The age at first breeding: one value, or a Series by population. Above 1 it needs
        `adult_survival`.
    adult_survival : float or Series, optional
        The yearly survival of adults, likewise. With it the model compares Lande's D, and without
        it ``mu_D``. Only D compares species of different life histories.
    density_acts_on : str, mapping or Series, default "fecundity"
        ``"fecundity"``, ``"juvenile_survival"`` or ``"adult_survival"``: one for all, or a Series
        by population. A mapping gives each its share of D.
    obs_cv : float, Series or DataFrame, optional
        The known coefficient of variation of the counts' error: one number, a Series by
        population, or a table shaped like the counts. By default the error is estimated.
    trend : bool, default True
        Give each population a straight trend on logarithms. Without it the intervals are
        narrower, but a rise or fall is read as weak regulation.

    See Also
    --------
    fit_many : A separate fit of each series.
    MultiSiteAR : Sites of one species that share their dynamics.

    References
    ----------
    Lande, R., Engen, S., Sæther, B.-E., Filli, F., Matthysen, E. and Weimerskirch, H. (2002).
    Estimating density dependence from population time series using demographic theory and
    life-history data. *The American Naturalist* 159, 321-337.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> generator = lh.ARGenerator([0.6], mean=500, sigma2=900)
    >>> counts = generator.simulate(30, reps=25, obs_cv=0.03, rng=0)
    >>> res = lh.ComparativeAR(counts).fit(reps=39)
    >>> bool(res.test_density_dependence().pvalue < 0.05)
    True
    """

    _results_class = ComparativeARResults

    @advising
    def __init__(
        self,
        endog: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        time: TimeLike | None = None,
        groups: ArrayLike | str | None = None,
        maturity: int | ArrayLike = 1,
        adult_survival: float | ArrayLike | None = None,
        density_acts_on: str | Mapping[str, float] | pd.Series = "fecundity",
        obs_cv: float | ArrayLike | None = None,
        trend: bool = True,
    ) -> None:
        shape: tuple[int, ...] = getattr(endog, "shape", ())
        if len(shape) == 2:
            workload.check_table(shape[0], shape[1])
        counts = screening.read_counts(endog, time)
        options = screening.Options(
            exog=exog,
            groups=groups,
            maturity=maturity,
            adult_survival=adult_survival,
            density_acts_on=density_acts_on,
            obs_cv=obs_cv,
            trend=arguments.flag("trend", trend),
        )
        design, formula = screening.compare(counts, options)
        workload.check_fit(counts.census, design, reps=0)
        self._declare(Database(counts.census, design, formula))

    def _declare(self, database: Database) -> None:
        """Keep the checked input, and tell statsmodels of it, with a row for each population."""
        self._database = database
        design = database.design
        counts = arguments.read_only(database.census.counts.T[design.used])
        super().__init__(counts, arguments.read_only(design.traits), missing="none", hasconst=True)
        self.data.ynames = design.strength
        self.data.xnames = list(design.trait_names)
        self.data.param_names = list(design.trait_names)
        self.nobs = len(design.used)

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: ArrayLike,
        *,
        endog: ArrayLike,
        eval_env: int | patsy.EvalEnvironment = 0,
        **options: Any,
    ) -> ComparativeAR:
        """Build the model from a formula of traits, such as ``"~ habitat + np.log(mass)"``.

        A formula is Python code: never build one from text that you do not trust, such as a file's
        column names.

        Parameters
        ----------
        formula : str
            The traits, with nothing on the left.
        data : DataFrame
            A row for each population, indexed by the labels of the columns of `endog`.
        endog : array_like
            The counts, with a column for each population.
        eval_env : int or patsy.EvalEnvironment, default 0
            Where other names in the formula are looked up; by default in the caller.
        **options
            The other arguments of `ComparativeAR`.

        Returns
        -------
        ComparativeAR
            The model, not yet fitted.
        """
        names = callers_names(eval_env)
        traits: Any = TraitFormula(formula, data, names)
        return cls(endog, traits, **options)

    @property
    def formula(self) -> str | None:
        """The formula's text, if the model was built from one."""
        return self._database.formula_text

    @advising
    def fit(
        self,
        *,
        reps: int | None = None,
        bias_correct: bool = True,
        rng: RandomSource = None,
        progress: bool | None = None,
    ) -> ComparativeARResults:
        """Estimate the model, and return its results.

        Parameters
        ----------
        reps : int, optional
            The number of bootstrap replicates behind the bias correction, standard errors,
            intervals and test; by default 200. 0 gives the plain maximum with sandwich standard
            errors, and no test of regulation.
        bias_correct : bool, default True
            Subtract the median bias of the replicates from the estimates.
        rng : int or numpy.random.Generator, optional
            The seed or source of the random numbers. By default the seed is 0, so that the same
            data always give the same results.
        $progress

        Returns
        -------
        ComparativeARResults
            The estimates; see its ``summary()``.
        """
        if reps is None:
            reps = DEFAULT_REPS
        reps = arguments.whole_number("reps", reps, minimum=0, maximum=arguments.MAX_REPS)
        if reps:
            check_enough_reps(reps, LEVEL)
        workload.check_fit(self._database.census, self._database.design, reps)
        settings = FitSettings(
            reps=reps,
            bias_correct=arguments.flag("bias_correct", bias_correct) and reps > 0,
            seed=DEFAULT_SEED if rng is None else as_seed(rng),
            progress=None if progress is None else arguments.flag("progress", progress),
        )
        return self._results(self._database.estimate(settings))

    def _results(self, record: Record) -> ComparativeARResults:
        if record.known.get(COMPARISON_OF_FORMAT_2):
            return self._results_class(self, Format2Fit(self._database, record))
        return self._results_class(self, ComparativeFit(self._database, record))

    def _checked(self, params: ArrayLike) -> np.ndarray:
        """Return the user's `params` as an array in the model's order."""
        given = as_pandas(params)
        names = self._database.design.trait_names
        if isinstance(given, pd.Series) and set(given.index) == set(names):
            given = given[names]
        values = np.asarray(given, dtype=float)
        if values.shape != (len(names),) or not np.isfinite(values).all():
            raise ValueError(f"params must hold {', '.join(names)}, in that order.")
        return values

    def loglike(self, params: ArrayLike) -> float:
        """Return the restricted log-likelihood, with all but `params` at their best.

        Parameters
        ----------
        $params

        Returns
        -------
        float
            The profile log-likelihood of the log counts.
        """
        mixture = self._database.mixture
        tables = self._database.tables()
        # Numerical derivatives need double precision, and a search that goes on to the end.
        objective = search.Objective(mixture, tables.relative.astype(float))
        of_mean = mixture.mean_params(self._checked(params))
        maxima = []
        for start in search.starting_points(mixture):
            start[mixture.mean] = of_mean
            maxima.append(objective.maximise(start, tolerance=1e-12, held=mixture.mean))
        best = max(maxima, key=lambda point: point.objective)
        return float(best.log_likelihoods.sum() + tables.log_peak.sum())

    def score(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of `loglike`.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A value for each parameter.
        """
        values = self._checked(params)
        return numdiff.approx_fprime(values, self.loglike, 2 * self._steps, centered=True).ravel()

    def hessian(self, params: ArrayLike) -> np.ndarray:
        """Return the second derivatives of `loglike`.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A row and a column for each parameter.
        """
        return numdiff.approx_hess3(self._checked(params), self.loglike, self._steps)

    def information(self, params: ArrayLike) -> np.ndarray:
        """Return the observed information, which is minus the Hessian.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A row and a column for each parameter.
        """
        return -self.hessian(params)

    @property
    def _steps(self) -> np.ndarray:
        """The steps of the numerical derivatives: so long that the search's tolerance is lost."""
        return 0.01 / np.abs(self._database.design.traits).max(axis=0)

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Not offered on a model, because predictions need the uncertainty of a fit."""
        raise NotImplementedError("Predict from the results: model.fit().predict(traits).")

    @classmethod
    def _rebuild(cls, past: Past, record: Record | None, appended: Past | None) -> Any:
        """Return the saved model, or with a `record` its results. No input is checked again."""
        model: ComparativeAR = object.__new__(cls)
        cls._declare(model, Database(past.census, Comparison(**past.options), past.formula))
        return model if record is None else cls._results(model, record)

    def __deepcopy__(self, memo: Any = None) -> ComparativeAR:
        return self._rebuild(self._database.past, None, None)

    __copy__ = __deepcopy__

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduce_past("ComparativeAR", self._database.past)


saving.BUILDERS["ComparativeAR"] = ComparativeAR._rebuild  # noqa: SLF001 (its own module)
