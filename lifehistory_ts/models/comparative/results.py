"""The results of `ComparativeAR`, and its predictions for new traits."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.formula_terms import terms_of
from lifehistory_ts.generators.comparative import ComparativeGenerator
from lifehistory_ts.generators.randomness import RandomSource, as_seed, stream
from lifehistory_ts.graphics.comparative import plot_against_trait, plot_shrunken
from lifehistory_ts.inference.hypothesis import HypothesisTest
from lifehistory_ts.models.base import report, saving, statsmodels_compatibility, wald
from lifehistory_ts.models.base.family import LEVEL, ranked
from lifehistory_ts.models.base.summary import Summary, Table, pvalue_text
from lifehistory_ts.models.comparative import notes
from lifehistory_ts.models.comparative.fit import ComparativeFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_CURVE_POINTS = 15
_OF_ONE_SERIES = (
    "forecast",
    "get_forecast",
    "plot_forecast",
    "extinction_risk",
    "resid",
    "fittedvalues",
)


@documented
class StrengthPrediction:
    """The mean strength of regulation of populations with given traits, from `get_prediction`."""

    def __init__(self, fit: ComparativeFit, design: pd.DataFrame) -> None:
        self._fit, self._rows, self._index = fit, design.to_numpy(), design.index

    @property
    def predicted_mean(self) -> pd.Series:
        """The mean strength for each row of traits."""
        means = np.exp(self._rows @ self._fit.params)
        return pd.Series(means, self._index, name=self._fit.design.strength)

    @property
    def se_mean(self) -> pd.Series:
        """Its standard error, by the delta method."""
        variance = ((self._rows @ self._fit.covariance) * self._rows).sum(axis=1)
        return self.predicted_mean * np.sqrt(variance)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Profile-likelihood intervals for the means. Single populations vary more widely.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``.
        """
        ends = self._fit.intervals(self._rows, arguments.significance_level(alpha))
        with np.errstate(over="ignore"):
            ends = np.exp(ends)
        # No mean can pass the strongest stable regulation, unless the traits lead far outside.
        limit = self._fit.profile.hierarchy.limits.max()
        ends[:, 1] = np.minimum(ends[:, 1], np.where(self.predicted_mean < limit, limit, np.inf))
        return pd.DataFrame(ends, self._index, ["lower", "upper"])

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The means with their standard errors and intervals.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            The columns ``mean``, ``mean_se``, ``mean_ci_lower`` and ``mean_ci_upper``.
        """
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        return pd.DataFrame(
            values, self._index, ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        )


@documented
class ComparativeARResults(LikelihoodModelResults):
    """The results of `ComparativeAR`. They do not change once made."""

    use_t = True
    k_constant = 1
    scale = 1.0

    model: LikelihoodModel
    _fit: ComparativeFit

    def __init__(self, model: LikelihoodModel, fit: ComparativeFit) -> None:
        # statsmodels' constructor only assigns attributes, which are read-only properties here.
        self.__dict__.update(model=model, _fit=fit)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"Results do not change once made, so {name!r} cannot be set.")

    def __getattr__(self, name: str) -> Any:
        if name in _OF_ONE_SERIES:
            raise AttributeError(
                f"ComparativeAR has no {name}, because it compares strengths and predicts no "
                "counts. Fit the population with StateSpaceAR, or all of them with fit_many."
            )
        return statsmodels_compatibility.attribute(self, name, of_census=False)

    def __repr__(self) -> str:
        return f"<ComparativeARResults of {self.nobs:,} populations; see summary()>"

    def _by_param(self, values: np.ndarray) -> pd.Series:
        return pd.Series(np.array(values), self._fit.design.trait_names)

    @property
    def params(self) -> pd.Series:
        """The constant and the traits' effects, on the logarithm of the mean strength."""
        return self._by_param(self._fit.params)

    @property
    def bse(self) -> pd.Series:
        """Standard errors: the model's or, if larger, the sandwich's, which allows for groups."""
        return self._by_param(np.sqrt(np.diag(self._fit.covariance)))

    @property
    def tvalues(self) -> pd.Series:
        """`params` divided by `bse`. The p-values do not come from these."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a parameter of 0, in agreement with `conf_int`."""
        return self._by_param(self._fit.pvalues)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance of `params`, as `cov_params` gives it."""
        names = self._fit.design.trait_names
        return pd.DataFrame(self._fit.covariance, names, names)

    @property
    def converged(self) -> bool:
        """Whether the search for the maximum settled."""
        return self._fit.record.estimates.converged

    @property
    def nobs(self) -> int:
        """The number of populations that were used."""
        return len(self._fit.design.used)

    @property
    def df_model(self) -> int:
        """The number of parameters, with those of the spread, the errors and the starts."""
        return len(self._fit.record.estimates.extra["best"])

    @property
    def df_resid(self) -> int:
        """The number of populations less that of `params`."""
        return self.nobs - len(self._fit.params)

    @property
    def llf(self) -> float:
        """The restricted log-likelihood of the log counts, at the estimates."""
        return self._fit.record.estimates.extra["llf"]

    @property
    def aic(self) -> float:
        """Akaike's criterion, for fits of the same series with the same `trend` and `obs_cv`.

        It takes the series as independent, so with groups it favours too many traits.
        """
        return 2 * (self.df_model - self.llf)

    @property
    def bic(self) -> float:
        """The Bayesian information criterion, with populations as the cases; see `aic`."""
        return float(np.log(self.nobs) * self.df_model - 2 * self.llf)

    @property
    def notes(self) -> tuple[str, ...]:
        """What the summary warns of, weightiest first."""
        return self._fit.record.remember("notes", lambda: ranked(notes.notes(self._fit)))

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Profile-likelihood intervals for `params`. An infinite end marks an open interval.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            The ends in the columns 0 and 1, as in statsmodels.
        """
        ends = self._fit.conf_int(arguments.significance_level(alpha))
        return pd.DataFrame(ends, self._fit.design.trait_names)

    def derived(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean strength over the populations, its spread, and the share of census error.

        The first row is ``mu_D``, or ``D`` with adult survival. ``spread`` is the strength's
        coefficient of variation among populations with the same traits. ``error_share`` is the
        mean of the error's variance over that of the error and the yearly noise together.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``raw`` (here the same), ``std_err``, ``lower``, ``upper``
            and the ``method`` of that interval.
        """
        rows = self._fit.derived(arguments.significance_level(alpha))
        return report.as_frame(rows, list(rows))

    def populations(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each population's strength, shrunken towards that of populations with its traits.

        The intervals cover on average over populations, and less often for extreme ones. Never
        regress these estimates on a trait: put the trait in the model.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            A row for each column of the counts, with its ``estimate``, ``lower`` and ``upper``.
            Its ``status`` is ``"ok"`` or why it was left out, and ``message`` has the details.
        """
        design = self._fit.design
        values = np.full((len(design.labels), 3), np.nan)
        values[design.used] = self._fit.populations(arguments.significance_level(alpha))
        table = pd.DataFrame(values, design.index, ["estimate", "lower", "upper"])
        return table.assign(status=design.status, message=design.messages)

    def test_density_dependence(self) -> HypothesisTest:
        """The one-sided test that no population is regulated, which decides the verdict.

        $returns_test
        """
        statistic, df, pvalue = self._fit.regulation.tolist()
        return HypothesisTest(
            name="Test of density dependence",
            statistic=statistic,
            pvalue=pvalue,
            null=f"{self._fit.design.strength} = 0 in every population",
            alternative="at least some populations are regulated",
            method=f"signed root of the adjusted likelihood ratio, against t with {df:.1f} df",
        )

    def predict(self, exog: ArrayLike | None = None) -> pd.Series:
        """The mean strength of populations with these traits.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            A row of traits for each prediction. By default those of the populations used.

        Returns
        -------
        Series
            ``mu_D`` or ``D`` for each row.
        """
        return self.get_prediction(exog).predicted_mean

    def get_prediction(self, exog: ArrayLike | None = None) -> StrengthPrediction:
        """As `predict`, with standard errors and intervals.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            A row of traits for each prediction. By default those of the populations used.

        Returns
        -------
        StrengthPrediction
            See its ``summary_frame()``.
        """
        return StrengthPrediction(self._fit, self._fit.database.new_design(exog))

    def generator(self, rng: RandomSource = None) -> ComparativeGenerator:
        """A generator of the populations that were used, at their shrunken strengths.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            With a seed, each strength is drawn from its posterior instead. Shrunken estimates
            differ less than the populations do, so use this to plan a study.

        Returns
        -------
        ComparativeGenerator
            Its populations are independent, and none starts far from equilibrium.
        """
        return self._fit.generator(None if rng is None else stream(as_seed(rng), "strengths"))

    # All results share these methods, which read the two properties after them.
    t_test = wald.t_test
    wald_test = wald.wald_test
    wald_test_terms = wald.wald_test_terms
    t_test_pairwise = wald.t_test_pairwise

    @property
    def _wald_input(self) -> wald.WaldInput:
        fit = self._fit
        names = tuple(fit.design.trait_names)
        return wald.WaldInput(names, fit.params, fit.covariance, self.df_resid, fit.df)

    @property
    def _term_of_param(self) -> dict[str, str]:
        formula = self._fit.database.formula
        return terms_of(self._fit.design.trait_names, formula.text if formula else None)

    def cov_params(
        self,
        r_matrix: Any = None,
        column: Any = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> Any:
        """Return the covariance of the estimates, which allows for groups.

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
        DataFrame or float
            A row and a column for each parameter or combination.
        """
        if r_matrix is None:
            return wald.cov_params(self, None, column, scale, cov_p, other)
        rows = np.atleast_2d(np.asarray(r_matrix))
        return pd.DataFrame(wald.cov_params(self, rows, column, scale, cov_p, other))

    def summary(self, alpha: float = 0.05) -> Summary:
        """The verdict, the estimates and what to be careful of.

        Parameters
        ----------
        $alpha

        Returns
        -------
        Summary
            It prints as text, and converts to HTML, LaTeX and CSV.
        """
        fit, alpha = self._fit, arguments.significance_level(alpha)
        low, high = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
        derived = self.derived(alpha).drop(columns="raw")
        derived.columns = pd.Index(["estimate", "std err", low, high, "method"])
        ends, pvalues = self.conf_int(alpha), self.pvalues.map(pvalue_text)
        params = {
            "estimate": self.params,
            "std err": self.bse,
            low: ends[0],
            high: ends[1],
            "p": pvalues,
        }
        title = f"Effects on the logarithm of mean {fit.design.strength} (p is two-sided)"
        facts = [
            *notes.facts(fit),
            ("Log-likelihood", f"{self.llf:.2f}"),
            ("AIC", f"{self.aic:.2f}"),
        ]
        tables = [
            Table.from_frame("Over all populations", derived),
            Table.from_frame(title, pd.DataFrame(params)),
            Table.from_pairs("Data and fit", facts),
        ]
        return Summary(
            "Comparison of populations (ComparativeAR)",
            notes.verdict(fit, alpha),
            tables,
            self.notes,
        )

    def plot_populations(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw each population's shrunken strength and interval, and their mean.

        Parameters
        ----------
        $alpha
        $ax

        $returns_figure
        """
        table, name = self.populations(alpha), self._fit.design.strength
        mean = self._fit.derived(alpha)[name]
        return plot_shrunken(table, name, (mean.estimate, mean.lower, mean.upper), alpha, ax)

    def plot_trait(
        self, trait: str | None = None, alpha: float = 0.05, *, ax: Axes | None = None
    ) -> Figure:
        """Draw the mean strength against a trait, with the others at their medians or modes.

        The points are shrunken towards the model, so only the band shows how sure the effect is.

        Parameters
        ----------
        trait : str, optional
            A column of the traits that the model uses; by default the first.
        $alpha
        $ax

        $returns_figure
        """
        fit, text = self._fit, self.model.formula or ""
        if not len((table := fit.database.trait_table).columns):
            raise ValueError("This model has no traits. See plot_populations().")
        name = table.columns[0] if trait is None else arguments.one_of("trait", trait, list(table))

        def is_inside(call: str, column: str) -> bool:
            return bool(re.search(rf"\b{call}\(\s*{re.escape(column)}\s*[,)]", text))

        def is_category(column: str) -> bool:
            return table[column].dtype.kind not in "iuf" or is_inside("C", column)

        values, log = table[name], is_inside(r"log\d*", name)
        if is_category(name) or values.nunique() == 2:
            points = pd.CategoricalIndex(values.drop_duplicates().sort_values())
        else:
            spacing = np.geomspace if log else np.linspace
            points = pd.Index(
                np.clip(
                    spacing(values.min(), values.max(), _CURVE_POINTS), values.min(), values.max()
                )
            )
        usual = {c: table[c].mode()[0] if is_category(c) else table[c].median() for c in table}
        frame = self.get_prediction(pd.DataFrame({**usual, name: list(points)})).summary_frame(
            alpha
        )
        estimates = pd.Series(fit.populations(LEVEL)[:, 0], name=fit.design.strength)
        curve = frame.drop(columns="mean_se").set_axis(points)
        return plot_against_trait(values, estimates, curve, log=log, alpha=alpha, ax=ax)

    def remove_data(self) -> None:
        """Not offered: the intervals need the counts."""
        raise ValueError("These results need their data. Save them whole, with save(path).")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results, for ``load`` to open. A failure leaves the old file as it was.

        Parameters
        ----------
        fname : str, Path or file
            A path, or a file that is open for writing bytes.
        remove_data : bool, default False
            Must be False, because the intervals need the counts.
        """
        arguments.check_truth_values(remove_data=remove_data)
        if remove_data:
            self.remove_data()
        saving.save(self, fname)

    def __deepcopy__(self, memo: Any = None) -> ComparativeARResults:
        return type(self)(self.model, self._fit)

    __copy__ = __deepcopy__

    def __reduce__(self) -> tuple[Any, ...]:
        self.summary()  # so that every default figure is saved, and no upgrade can change it
        self.populations()
        return saving.reduce_past("ComparativeAR", self._fit.database.past, self._fit.record)
