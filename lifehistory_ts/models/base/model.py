"""The base of every model: the checked census, formulas and the `fit` interface."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools import numdiff

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike, TimeLike
from lifehistory_ts.census.alignment import Rows
from lifehistory_ts.census.counts import Census, make_census, read_rows
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.formula import callers_names, evaluate_formula
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.years import year_index
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.generators.randomness import RandomSource, as_seed
from lifehistory_ts.inference.hypothesis import check_enough_reps
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.models.base import saving
from lifehistory_ts.models.base.family import Fit, Past, Traits
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.specification import FittedYears, Specification
from lifehistory_ts.models.base.statsmodels_compatibility import advising
from lifehistory_ts.warning_control import warn

if TYPE_CHECKING:  # typing's own TypeVar takes a default only from Python 3.13
    import typing_extensions

    ResultsT = typing_extensions.TypeVar("ResultsT", default=Any)
else:
    ResultsT = TypeVar("ResultsT")
ModelT = TypeVar("ModelT", bound="CensusModel")
_FEWEST_REPS = 39  # the least number of replicates that can give a 95% interval
# The step of the numerical Hessian is this share of a parameter, or of the floor if that is larger.
_HESSIAN_STEP = 1e-4
_STEP_FLOOR = 1e-3


@documented
class CensusModel(LikelihoodModel, Generic[ResultsT]):
    """The base class of every model of one census.

    A subclass's constructor begins with `_read` and ends with `_declare`. It supplies `traits`,
    `loglike`, `_estimate` and `_interpret`. One that subclasses ``CensusModel[ItsResults]`` tells
    editors what `fit` returns.
    """

    traits: ClassVar[Traits]
    _results_class: ClassVar[type[CensusResults[Any]]] = CensusResults
    _census: Census
    _rows: Rows  # as the caller gave the counts, which any column without years follows
    _spec: Specification
    _is_rebuilt = False  # whether it comes from saved values, and not from a user's data
    _can_correct = True  # whether the estimates can be corrected for bias
    _workload: Callable[[int], arguments.Cost] | None = None  # the cost of so many replicates

    def __init_subclass__(cls) -> None:
        """Register the class for loading, and let it answer statsmodels' arguments with advice."""
        super().__init_subclass__()
        saving.BUILDERS.setdefault(cls.__name__, cls._rebuild)
        for name in {"__init__", "fit"} & vars(cls).keys():
            setattr(cls, name, advising(vars(cls)[name]))

    def _estimate(self, settings: FitSettings) -> Estimates:
        """Fit the model, and run its bootstrap."""
        raise NotImplementedError

    def _interpret(self, record: Record) -> Fit:
        """Return the family's view of those estimates, whether they are fresh or loaded."""
        raise NotImplementedError

    def _fitted_spec(self, record: Record) -> Specification:
        """Return the specification, with whatever in it depends on the estimates."""
        return self._spec

    def _default_reps(self) -> int:
        """Return the number of replicates when the user gives none."""
        return self.traits.default_reps

    @classmethod
    def from_formula(
        cls: type[ModelT],
        formula: str,
        data: ArrayLike,
        *,
        time: TimeLike | None = None,
        eval_env: int | patsy.EvalEnvironment = 0,
        **options: Any,
    ) -> ModelT:
        """Build the model from a formula such as ``"count ~ nao + lag(snow)"``.

        The row of year t explains the count of year t, and ``lag(x, k=1)`` shifts by year, not
        by row. A formula is Python code: never build one from text that you do not trust, such
        as a file's column names.

        Parameters
        ----------
        formula : str
            The counts on the left, joined by ``+`` for several classes; covariates on the right.
        data : DataFrame
            A table with one row a year, in any order.
        time : str, optional
            The name of the year column. By default the index holds the years.
        eval_env : int or patsy.EvalEnvironment, default 0
            Where other names in the formula are looked up; by default in the caller.
        **options
            The model's own options, such as ``maturity=2``.

        Returns
        -------
        CensusModel
            A model of this class, ready to `fit`.
        """
        names = callers_names(eval_env)
        counts, covariates, state, rows = evaluate_formula(formula, data, time, names)
        if covariates is not None:
            covariates = cls.traits.columns.formula_covariates(covariates)
        model = cls(counts, covariates, time=rows, **options)
        return model._amended(formula=state)

    @classmethod
    def _rebuild(cls, fitted: Past, record: Record | None, appended: Past | None) -> Any:
        """Build the model from plain values or, given a `record` of a fit, its results.

        `fitted` holds the census, the options and the formula. If years were appended to results
        without a refit, `appended` holds the same for all years, old and new.
        """
        census, options, formula = fitted
        # The option "time" is the user's name for the years. The constructor finds them under that
        # name in the index of the counts, and matches the covariates to them by year.
        endog = census.to_frame().rename_axis(options.get("time", "year"))
        exog = None
        if census.covariate_names:
            names = list(census.covariate_names)
            exog = pd.DataFrame(census.covariates, index=year_index(census.years), columns=names)

        # The flag must be set before the constructor runs, which then skips the checks that saved
        # data need not pass: what was saved must open, whatever its size. It also takes the
        # covariates as they are, since they were laid out when the model was first built.
        model: CensusModel = cls.__new__(cls)
        model._is_rebuilt = True
        constructor: Callable[..., None] = cls.__init__  # mypy refuses the direct call
        constructor(model, endog, exog, **options)
        # The constructor saw only tables. They do not tell it of the formula, nor of what the saved
        # census knows beyond its values, such as that the user gave no years. This changes the
        # model's specification in place.
        model._amended(census=census, formula=formula)
        if record is None:
            return model
        return model._results(record, appended)

    def _amended(self: ModelT, **changes: Any) -> ModelT:
        """Change these fields of the model's specification, and return the model."""
        self._spec = dataclasses.replace(self._spec, **changes)
        return self

    def _results(self, record: Record, appended: Past | None = None) -> Any:
        """Return the results object for a `record` of estimates."""
        spec = dataclasses.replace(self._fitted_spec(record), appended=appended)
        return self._results_class(self, spec, record, self._interpret(record))

    @advising
    def fit(
        self,
        *,
        reps: int | None = None,
        bias_correct: bool = True,
        rng: RandomSource = None,
        progress: bool | None = None,
    ) -> ResultsT:
        """Estimate the model, and return its results.

        Parameters
        ----------
        reps : int, optional
            The number of simulated series behind the bias correction, standard errors, intervals
            and tests. The default is 10,000 for `StageStructuredAR`, `AgeStructuredAR` and
            `AgeStructuredVAR`, and 1,000 for `StageStructuredARMA` and `ThetaLogistic`. That of
            `StateSpaceAR` and `MultiSiteAR` falls with the size of the job, as their notes say. 0
            gives the maximum-likelihood fit with standard errors from the Hessian.
        $bias_correct
        rng : int or numpy.random.Generator, optional
            The seed or source of the random numbers. ``fit(rng=res.seed)`` repeats a fit exactly.
        $progress

        Returns
        -------
        CensusResults
            The results class of this model. Begin with its `summary`.
        """
        if reps is None:
            reps = self._default_reps()
        reps = arguments.whole_number("reps", reps, minimum=0, maximum=arguments.MAX_REPS)
        if reps:
            # This refuses too few replicates for the summary's 95% intervals.
            check_enough_reps(reps, 0.05)
        self._check_size(reps)
        bias_correct = arguments.flag("bias_correct", bias_correct)
        # Any form of `rng` becomes one integer, which is kept so that the fit can be repeated.
        seed = as_seed(rng)
        if progress is not None:
            progress = arguments.flag("progress", progress)
        settings = FitSettings(
            reps=reps,
            bias_correct=bias_correct and reps > 0 and self._can_correct,
            seed=seed,
            progress=progress,
        )
        # A `Record` keeps the estimates and settings, and later each figure that is computed.
        return self._results(Record(self._estimate(settings), settings))

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Raise an error, because predictions need the uncertainty of a fit."""
        raise NotImplementedError("Predict from the results: model.fit().predict(start, end).")

    def score(self, params: ArrayLike) -> np.ndarray:
        """Return the gradient of `loglike`.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            The derivative by each parameter.
        """
        return numdiff.approx_fprime(self._checked_params(params), self.loglike, centered=True)

    def hessian(self, params: ArrayLike) -> np.ndarray:
        """Return the second derivatives of `loglike`.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A square matrix, with a row and a column for each parameter.
        """
        values = self._checked_params(params)
        steps = _HESSIAN_STEP * np.maximum(np.abs(values), _STEP_FLOOR)
        return numdiff.approx_hess3(values, self.loglike, steps)

    def information(self, params: ArrayLike) -> np.ndarray:
        """Return the observed information, which is minus the Hessian.

        Parameters
        ----------
        $params

        Returns
        -------
        ndarray
            A square matrix, with a row and a column for each parameter.
        """
        return -self.hessian(params)

    @property
    def formula(self) -> str | None:
        """The formula's text, if the model was built from one."""
        if self._spec.formula is None:
            return None
        return self._spec.formula.text

    def _read(self, endog: Any, exog: Any, time: Any, hold_back: int | None) -> Census:
        """Begin construction: check the user's counts and covariates, and align them by year."""
        counts, self._rows = read_rows(endog, time)
        if exog is not None and not self._is_rebuilt:
            exog = self.traits.columns.given_covariates(exog, self._rows, list(counts.columns))
        self._census = make_census(counts, exog, self._rows)
        doubt = self._census.doubt_about_logarithms
        if doubt and not self._is_rebuilt:
            warn(doubt)
        if hold_back is not None:
            hold_back = arguments.whole_number("hold_back", hold_back, minimum=0)
        self.hold_back = hold_back
        return self._census

    def _limit(self, cost: Callable[..., arguments.Cost], **shape: Any) -> None:
        """Refuse a model that is too large even for ``reps=0``, and let `fit` check its `reps`.

        ``cost(census, reps, **shape)`` covers the fit, its summary, saving, plots and forecasts.
        """
        self._workload = partial(cost, self._census, **shape)
        if not self._is_rebuilt:
            self._check_size(0)

    def _check_size(self, reps: int) -> None:
        """Refuse a fit with `reps` replicates if it would need too much memory or time."""
        arguments.check_workload(
            self._census.counts.size,
            reps,
            self._workload or (lambda reps: arguments.Cost()),
            smaller=self.traits.smaller_job,
            fewest=_FEWEST_REPS,
        )

    def _declare(
        self,
        endog: np.ndarray,
        exog: np.ndarray | None,
        fitted: FittedYears,
        *,
        param_names: Sequence[str],
        derived_names: Sequence[str],
        options: dict[str, Any],
        fixed: tuple[str, ...] = (),
        lags: int = 1,
    ) -> None:
        """Finish construction. `endog` has a row for each fitted year, on the scale of the fit.

        `fitted` says which years those are. `derived_names` are the rows of `derived`, and `fixed`
        names the parameters that are given and not estimated. `options` are the keyword arguments
        that rebuild the model, as plain values or arrays. `lags` is the order of the process.
        """
        taken = [*param_names, *derived_names]
        for name in taken:
            if taken.count(name) > 1:
                raise CensusError(f"The model itself uses the name {name!r}. Rename that column.")

        # Set what statsmodels expects of a model.
        # The rank test that hasconst=None triggers fails for counts in very large units.
        super().__init__(endog, exog, missing="none", hasconst=exog is not None)
        for array in (self.endog, self.exog):
            if array is not None:
                arguments.read_only(array)
        names = self._census.names
        # statsmodels reads the labels of the counts and of the parameters from here.
        self.data.ynames = names[0] if len(names) == 1 else list(names)
        self.data.xnames = list(param_names)
        self.data.param_names = list(param_names)
        self.nobs = len(fitted.rows)
        # statsmodels set this from `hasconst` above, and so to 0 for a model without `exog`. But
        # each model here has a constant, as its results say too.
        self.k_constant = 1

        # Describe the model as plain data, for its results and for saving.
        # The name of the user's year column is kept, since later tables may use it too. "year" is
        # the default, and a name that a series also has could not tell the two columns apart.
        if self._rows.year_name not in (None, "year", *names):
            options = {**options, "time": self._rows.year_name}
        self._spec = Specification(
            class_name=type(self).__name__,
            traits=self.traits,
            census=self._census,
            fitted=fitted,
            free={name: name not in fixed for name in param_names},
            derived_names=tuple(derived_names),
            options={"hold_back": self.hold_back, **options},
            lags=lags,
        )

    def _checked_params(self, params: Any) -> np.ndarray:
        """Return a user's parameters as an array. A Series is matched by its labels."""
        params = as_pandas(params)
        names = self._spec.param_names
        if isinstance(params, pd.Series) and set(params.index) == set(names):
            params = params[names]
        values = np.asarray(params, dtype=float)
        if values.shape != (len(names),):
            raise ValueError(f"params must hold {', '.join(names)}, in that order.")
        return values

    def __deepcopy__(self, memo: Any = None) -> Any:
        return saving.duplicate(self._spec)

    __copy__ = __deepcopy__

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduce(self._spec)
