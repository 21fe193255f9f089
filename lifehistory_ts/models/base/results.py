"""The results that every model returns: the verdict, the notes, the summary and saving."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.graphics.inference import plot_confidence_curve
from lifehistory_ts.models.base import saving
from lifehistory_ts.models.base.forecasting import ForecastResults
from lifehistory_ts.models.base.notes import Note, Weight, ranked
from lifehistory_ts.models.base.summary import Summary, Table, number, pvalue_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LEVEL = 0.05
_STEADY_REPS = 500
_CURVE_POINTS = 25


class CensusResults(ForecastResults):
    """The results of a fit. They do not change once made."""

    _census_error_advice: ClassVar[str] = (
        "If the counts are estimates, check the result with StateSpaceAR."
    )
    _why_interval_reaches_zero: ClassVar[str] = (
        "The test is one-sided at 5%, while the interval leaves 2.5% on each side: the evidence "
        "is marginal."
    )

    def generator(self) -> ProcessGenerator:
        """The generator at the fitted parameters, with covariates at their means."""
        raise NotImplementedError

    def _model_notes(self) -> list[Note]:
        return []

    def _facts(self) -> list[tuple[str, str]]:
        """The model's own settings, for the summary."""
        return []

    def _further_tables(self, alpha: float) -> list[Table]:
        return []

    def _compute_defaults(self) -> None:
        """Fill `_known` with every default figure, so that an upgrade cannot change a saved one."""
        self.summary()

    @property
    def _is_regulated(self) -> bool:
        return bool(self.reps) and self.test_density_dependence().pvalue <= _LEVEL

    @property
    def notes(self) -> tuple[str, ...]:
        """Whatever should make the reader careful, in plain words; the weightiest first."""

        def compute() -> tuple[str, ...]:
            is_empty = np.isnan(self._point(self._strength)[0])
            weight = Weight.CONCLUSION if is_empty else Weight.NUMBERS
            of_fit = [Note(text, weight) for text in self._estimates.notes]
            return ranked(
                [*of_fit, *self._model_notes(), *self._inference_notes(), *self.model._data_notes()]
            )

        return self._remember("notes", compute)

    def _inference_notes(self) -> list[Note]:
        notes = []
        if not self.reps:
            text = (
                "With reps=0 nothing was simulated: the estimates are biased, the Wald intervals "
                "and p-values can be far too confident, and regulation is not tested."
            )
            notes.append(Note(text, Weight.CONCLUSION))
        elif self.reps < _STEADY_REPS:
            text = (
                f"With only {self.reps} replicates, interval ends and p-values vary with the seed. "
                "Use more for figures that you publish."
            )
            notes.append(Note(text, Weight.BACKGROUND))
        estimate, (lower, upper, _) = self._point(self._strength)[0], self._interval(self._strength)
        if self._is_regulated and lower <= 0:
            text = (
                f"The test finds regulation although the 95% interval for {self._strength} "
                f"reaches 0. {self._why_interval_reaches_zero}"
            )
            notes.append(Note(text, Weight.CONCLUSION))
        if estimate < lower or estimate > upper:
            text = (
                f"The estimate of {self._strength} lies outside its own 95% interval, a sign that "
                "the series is unlike those that the fitted model produces. Do not report the "
                "estimate, and look at plot_diagnostics()."
            )
            notes.append(Note(text, Weight.CONCLUSION))
        if self._is_regulated and self._assumes_exact_counts():
            text = "This fit assumes exact counts, and census error alone looks like regulation. "
            notes.append(Note(text + self._census_error_advice, Weight.CONCLUSION))
        whiteness = self.test_whiteness()
        if whiteness.pvalue < _LEVEL:
            text = (
                f"The residuals are autocorrelated (Ljung-Box p = {pvalue_text(whiteness.pvalue)})"
                ", which the intervals and the test assume away. A longer lag, a cycle or a "
                "missing covariate may be the cause."
            )
            notes.append(Note(text, Weight.CONCLUSION))
        return notes

    def _verdict(self, alpha: float) -> str:
        strength = ""
        for name in self.model._derived_names:
            estimate = self._point(name)[0]
            if name in (self._strength, "D") and not np.isnan(estimate):
                lower, upper, _ = self._interval(name, alpha)
                strength += (
                    f" {name} = {number(estimate, 3)} ({100 * (1 - alpha):g}% interval "
                    f"{number(lower, 3)} to {number(upper, 3)})."
                )
        if not self.reps:
            return f"Regulation was not tested, because reps=0.{strength}"
        pvalue = self.test_density_dependence().pvalue
        if np.isnan(pvalue):
            return "The data cannot tell whether the population is regulated. See the notes."
        test = f"one-sided Monte Carlo test at 5%, p = {pvalue_text(pvalue)}"
        if self._is_regulated:
            return f"Evidence of regulation ({test}).{strength}"
        return f"No clear evidence of regulation ({test}), which does not rule it out.{strength}"

    def summary(self, alpha: float = 0.05) -> Summary:
        """The verdict, the ecological quantities, the parameters, the fit and the notes.

        It prints as text and shows as HTML in a notebook; see also `Summary`.
        """
        alpha = arguments.significance_level(alpha)
        ends = {"lower": f"[{alpha / 2:g}", "upper": f"{1 - alpha / 2:g}]", "std_err": "std err"}
        derived = self.derived(alpha).rename(columns=ends)
        names = self.model._param_names
        found = pd.DataFrame(self._intervals(names, alpha, "inversion"), index=list(names))
        params = pd.DataFrame(
            {"estimate": self.params, "raw": self.params_raw, "std_err": self.bse}
        ).join(found)
        params.insert(5, "p", self.pvalues.map(pvalue_text))
        tables = [
            Table.from_frame("Ecological quantities", derived),
            Table.from_frame("Parameters (p is two-sided)", params.rename(columns=ends)),
            *self._further_tables(alpha),
            Table.from_pairs("Data and fit", self._all_facts()),
        ]
        return Summary(self.model._title, self._verdict(alpha), tables, self.notes)

    def _all_facts(self) -> list[tuple[str, str]]:
        census = self.model._census
        years = f"{census.years[0]} to {census.years[-1]}"
        simulations = (
            f"{self.reps:,} replicates, seed {self.seed}, "
            + ("bias-corrected" if self._settings.bias_correct else "no bias correction")
            if self.reps
            else "none; standard errors from the Hessian"
        )
        criteria = (self.aic, self.aicc, self.bic)
        return [
            ("Series", ", ".join(census.names)),
            *([("Formula", self.model.formula)] if self.model.formula else []),
            ("Counts must be", self.model._counted),
            ("Years", f"{years}: {census.counted.sum()} counted, {self.nobs} fitted"),
            *self._facts(),
            ("Simulation", simulations),
            ("Log-likelihood", f"{self.llf:.3f}"),
            ("AIC, AICc, BIC", ", ".join(f"{value:.2f}" for value in criteria)),
            ("R-squared", f"{self.rsquared:.3f}"),
            ("Residual whiteness", f"Ljung-Box p = {pvalue_text(self.test_whiteness().pvalue)}"),
        ]

    def plot_confidence_curve(
        self, name: str | None = None, *, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """The p-value of each value of a quantity. The interval is where it exceeds `alpha`.

        `name` is a parameter or a row of `derived`; by default the strength of regulation.
        """
        self._require_reps("The confidence curve")
        known = (*self.model._derived_names, *self.model._param_names)
        name = arguments.one_of("name", self._strength if name is None else name, known)
        source, function = self._monotone_functions().get(name, (name, np.asarray))
        if self._is_fixed(source) or (test := self._inversion(source)) is None:
            raise ValueError(f"The interval for {name!r} does not come from an inverted test.")
        (ends,) = self._intervals((source,), alpha, "inversion")
        reach = np.clip(ends[:2], test.estimate - 20 * test.scale, test.estimate + 20 * test.scale)
        margin = max(0.2 * np.ptp(reach), test.scale / 2)
        span = np.clip([reach[0] - margin, reach[1] + margin], *test.bounds)
        values = np.linspace(span[0], span[1], _CURVE_POINTS)
        pvalues = [test.pvalue(value) for value in values]
        curve = pd.Series(pvalues, index=pd.Index(function(values), name=name))
        shown = self._interval(name, alpha)[:2]
        return plot_confidence_curve(curve, shown, self._point(name)[0], alpha, ax=ax)

    def remove_data(self) -> None:
        """Not offered: the intervals are simulated from the data, which take little room."""
        raise ValueError("These results need their data. Save them whole, with save(path).")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results to a path or an open file. A failure leaves the old file as it was."""
        if remove_data:
            self.remove_data()
        saving.save(self, fname)

    def __deepcopy__(self, memo: Any = None) -> Any:
        return saving.duplicate(self, self.model._formula)

    __copy__ = __deepcopy__

    def __reduce__(self) -> tuple[Any, ...]:
        self._compute_defaults()
        return saving.reduce(self.model, self)

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {', '.join(self.model._census.names)}; see summary()>"
