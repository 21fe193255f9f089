"""The base of every model: the checked census, formulas and the `fit` interface."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
import patsy
from statsmodels.base.model import LikelihoodModel

from lifehistory_ts.census import arguments
from lifehistory_ts.census.counts import Census, make_census
from lifehistory_ts.census.formula import Formula, evaluate_formula
from lifehistory_ts.census.regressors import check_covariates, check_fluctuates
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.years import list_years
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.generators.randomness import RandomSource, as_seed
from lifehistory_ts.inference.hypothesis import check_enough_reps
from lifehistory_ts.models.base import saving
from lifehistory_ts.models.base.estimates import Estimates, FitSettings
from lifehistory_ts.models.base.notes import Note, Weight

if TYPE_CHECKING:
    from lifehistory_ts.models.base.results import CensusResults

ModelT = TypeVar("ModelT", bound="CensusModel")


class CensusModel(LikelihoodModel):
    """A model of a census.

    A subclass's constructor calls `_read`, `_select_transitions` and `_declare`, in that order.
    It supplies `loglike`, `score`, `hessian` and `_estimate`.
    """

    _results_class: ClassVar[type[CensusResults]]
    _title: ClassVar[str]  # the summary's heading, with the source
    _counted: ClassVar[str]  # what the counts must be
    _default_reps: ClassVar[int] = 1000
    _gap_handling: ClassVar[str] = "No lag joins across a gap"

    _census: Census
    _rows: np.ndarray  # the rows of the census that the likelihood explains
    _formula: Formula | None = None

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        saving.MODEL_CLASSES.setdefault(cls.__name__, cls)

    @classmethod
    def from_formula(
        cls: type[ModelT],
        formula: str,
        data: Any,
        *,
        time: Any = None,
        eval_env: int | patsy.EvalEnvironment = 0,
        **options: Any,
    ) -> ModelT:
        """Build the model from a formula such as ``"count ~ nao + lag(snow)"``.

        The row of year t explains the count of year t, and ``lag(x, k=1)`` shifts by year, not
        by row. A formula is Python code: never build one from text that you do not trust, such
        as a file's column names.

        Parameters
        ----------
        formula
            The counts on the left, joined by ``+`` for several classes; covariates on the right.
        data
            A DataFrame with one row a year, in any order.
        time
            The name of the year column. By default the index holds the years.
        eval_env
            Where other names in the formula are looked up; by default in the caller.
        **options
            The model's own options.
        """
        names = patsy.EvalEnvironment.capture(eval_env, reference=1)
        counts, covariates, state = evaluate_formula(formula, data, time, names)
        model = cls(counts, covariates, **options)
        model._formula = state
        return model

    def fit(
        self,
        *,
        reps: int | None = None,
        bias_correct: bool = True,
        rng: RandomSource = None,
        progress: bool | None = None,
    ) -> Any:
        """Estimate the model, and return its results.

        Parameters
        ----------
        reps
            Simulated series behind the bias correction, standard errors, intervals and tests.
            0 gives the plain maximum-likelihood fit with standard errors from the Hessian.
        bias_correct
            Remove the bias that short series give the estimates.
        rng
            A seed or a numpy Generator. ``fit(rng=res.seed)`` repeats a fit exactly.
        progress
            Show a progress bar. By default one appears for long work on a terminal or in a
            notebook.
        """
        reps = self._default_reps if reps is None else reps
        reps = arguments.whole_number("reps", reps, minimum=0, maximum=arguments.MAX_REPS)
        if reps:
            check_enough_reps(reps, 0.05)
            arguments.check_workload(self._census.counts.size, reps)
        settings = FitSettings(
            reps,
            arguments.flag("bias_correct", bias_correct) and reps > 0,
            as_seed(rng),
            None if progress is None else arguments.flag("progress", progress),
        )
        return self._results_class(self, self._estimate(settings), settings)

    def predict(self, params: Any, exog: Any = None, *args: Any, **kwargs: Any) -> Any:
        """Not offered on a model, because predictions need the uncertainty of a fit."""
        raise NotImplementedError("Predict from the results: model.fit().predict(start, end).")

    def information(self, params: Any) -> np.ndarray:
        """The observed information: minus the Hessian."""
        return -self.hessian(params)

    @property
    def formula(self) -> str | None:
        """The formula's text, if the model was built from one."""
        return None if self._formula is None else self._formula.text

    def _estimate(self, settings: FitSettings) -> Estimates:
        raise NotImplementedError

    def _read(self, endog: Any, exog: Any, time: Any, hold_back: int | None) -> Census:
        self._census = make_census(endog, exog, time)
        if hold_back is not None:
            hold_back = arguments.whole_number("hold_back", hold_back, minimum=0)
        self.hold_back = hold_back
        return self._census

    def _select_transitions(self, *, lags: int, needed: int, remedy: str) -> np.ndarray:
        """Choose the counted years that follow `lags` counted years and have their covariates."""
        census = self._census
        check_fluctuates(census)
        if self.hold_back is not None and self.hold_back < lags:
            raise ValueError(f"hold_back={self.hold_back} must be at least the {lags} lags.")
        before = max(lags, self.hold_back or 0)
        windows = census.window_ends(before)
        unknown = np.isnan(census.covariates[windows])
        rows = windows[~unknown.any(axis=1)]
        self._left_out = [
            f"{name!r} is missing in {list_years(census.years[windows[absent]])}"
            for name, absent in zip(census.covariate_names, unknown.T, strict=True)
            if absent.any()
        ]
        if len(rows) < needed:
            raise CensusError(
                f"Too few years: the model needs {needed} complete windows of {before + 1} "
                f"consecutive counted years ({needed + before} years without a gap), and these "
                f"{census.counted.sum()} counted years give {len(rows)}. "
                + "".join(f"{cause}. " for cause in self._left_out)
                + self._remedy_for_gaps(before, needed, remedy)
            )
        check_covariates(census, rows)
        self._rows = arguments.read_only(rows)
        self._covariate_means = census.covariates[rows].mean(axis=0)
        known = census.counted[:, None] & ~np.isnan(census.covariates)
        # For simulations: the means stand in wherever a year has no count or no value.
        self._covariates = np.where(known, census.covariates, self._covariate_means)
        return rows

    def _remedy_for_gaps(self, before: int, needed: int, otherwise: str) -> str:
        census = self._census
        if census.counted.sum() < needed + before or len(census.window_ends(before)) >= needed:
            return otherwise
        every_count = "StateSpaceAR uses every count of a series, whatever the gaps."
        if census.regular_step > 1:
            lead = f"The counts come at a regular step of {census.regular_step} years."
            return f"{lead} {census.step_advice} {every_count}"
        return f"The gaps are the cause. {every_count} {otherwise}"

    def _declare(
        self,
        endog: np.ndarray,
        exog: np.ndarray | None,
        *,
        param_names: list[str],
        derived_names: list[str],
        options: dict[str, Any],
        fixed: tuple[str, ...] = (),
    ) -> None:
        """Finish construction. `endog` has a row for each transition, on the scale of the fit.

        `options` are the keyword arguments that rebuild the model, as plain values or arrays.
        """
        taken = param_names + derived_names
        for name in taken:
            if taken.count(name) > 1:
                raise CensusError(f"The model itself uses the name {name!r}. Rename that column.")
        # The rank test that hasconst=None triggers fails for counts in very large units.
        super().__init__(endog, exog, missing="none", hasconst=exog is not None)
        for array in (self.endog, self.exog):
            if array is not None:
                arguments.read_only(array)
        names = self._census.names
        self.data.ynames = names[0] if len(names) == 1 else list(names)
        self.data.xnames = list(param_names)
        self.data.param_names = list(param_names)
        self._param_names, self._derived_names = tuple(param_names), tuple(derived_names)
        self._free = np.array([name not in fixed for name in param_names])
        self._options = {"hold_back": self.hold_back, **options}
        self.nobs = len(self._rows)

    def _checked_params(self, params: Any) -> np.ndarray:
        params = as_pandas(params)
        if isinstance(params, pd.Series) and set(params.index) == set(self._param_names):
            params = params[list(self._param_names)]
        values = np.asarray(params, dtype=float)
        if values.shape != self._free.shape:
            raise ValueError(f"params must hold {', '.join(self._param_names)}, in that order.")
        return values

    def _with_options(self: ModelT, **changes: Any) -> ModelT:
        """The same data under other options."""
        state = saving.model_state(self)
        return saving.restore_model({**state, "options": {**self._options, **changes}})

    def _data_notes(self) -> list[Note]:
        census, notes = self._census, []
        if not census.dated:
            text = (
                f"No years were given, so the rows' numbers ({census.years[0]} to "
                f"{census.years[-1]}) were taken as consecutive years. If the rows skip any year, "
                "the results are wrong: index the counts by year or pass time=."
            )
            notes.append(Note(text, Weight.CONCLUSION))
        if not census.counted.all():
            text = (
                f"No complete count in {list_years(census.years[~census.counted])}. "
                f"{self._gap_handling}, and the simulations have the same gaps."
            )
            notes.append(Note(text, Weight.BACKGROUND))
        for cause in self._left_out:
            notes.append(Note(f"{cause}, so the fit does not explain those years.", Weight.NUMBERS))
        if census.covariate_names:
            text = (
                "Derived quantities hold at the covariates' means, and so do forecasts made "
                "without exog."
            )
            notes.append(Note(text, Weight.BACKGROUND))
        return notes

    def __deepcopy__(self, memo: Any = None) -> Any:
        return saving.duplicate(self, self._formula)

    __copy__ = __deepcopy__

    def __reduce__(self) -> tuple[Any, ...]:
        return saving.reduce(self)
