"""The results of `ComparativeAR`: its fit, labelled and saved."""

from __future__ import annotations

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
from lifehistory_ts.models.base import report, robustness, saving, statsmodels_compatibility, wald
from lifehistory_ts.models.base.family import LEVEL, ranked
from lifehistory_ts.models.base.summary import Summary, Table, pvalue_text
from lifehistory_ts.models.comparative import alternatives, notes, traits
from lifehistory_ts.models.comparative.fit import ComparativeFit
from lifehistory_ts.models.comparative.format_2 import REFIT, Format2Fit
from lifehistory_ts.models.comparative.plots import trait_axis
from lifehistory_ts.models.comparative.prediction import StrengthPrediction

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_OF_ONE_SERIES = (
    "forecast",
    "get_forecast",
    "plot_forecast",
    "extinction_risk",
    "resid",
    "fittedvalues",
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
    def params_raw(self) -> pd.Series:
        """The estimates at the maximum, before the correction for bias."""
        return self._by_param(self._fit.record.estimates.params_raw)

    @property
    def bootstrap_params(self) -> pd.DataFrame:
        """The uncorrected estimates from each replicate of the bootstrap, one a row."""
        draws = self._fit.record.estimates.bootstrap.copy()
        return pd.DataFrame(draws, columns=self._fit.design.trait_names).rename_axis("replicate")

    @property
    def reps(self) -> int:
        """The number of bootstrap replicates."""
        return self._fit.record.settings.reps

    @property
    def seed(self) -> int:
        """``fit(rng=seed)``, with the same `reps`, repeats this fit exactly."""
        return self._fit.record.settings.seed

    @property
    def bse(self) -> pd.Series:
        """The standard errors, from the bootstrap of whole groups."""
        return self._by_param(np.sqrt(np.diag(self._fit.covariance)))

    @property
    def tvalues(self) -> pd.Series:
        """`params` divided by `bse`. The p-values also allow for means of 0."""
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
        """The number of parameters, with those of the spread, the errors and the other weights."""
        return self._fit.parameter_count

    @property
    def df_resid(self) -> int:
        """The number of populations less that of `params`."""
        return self.nobs - len(self._fit.params)

    @property
    def llf(self) -> float:
        """The restricted log-likelihood of the log counts, at `params_raw`."""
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

    @statsmodels_compatibility.advising
    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals for `params`. An infinite end marks an open interval.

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

    @statsmodels_compatibility.advising
    def derived(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the mean strength over the populations, its spread, and the share of census error.

        The first row is ``mu_D``, or ``D`` with adult survival. It counts unregulated populations
        as 0, and so does ``spread``, the strength's coefficient of variation among populations
        with the same traits. ``error_share`` is the mean of the error's variance over that of the
        error and the yearly noise together.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            The columns ``estimate``, ``raw`` (before the correction for bias), ``std_err``,
            ``lower``, ``upper`` and the ``method`` of that interval.
        """
        rows = self._fit.derived(arguments.significance_level(alpha))
        return report.as_frame(rows, list(rows))

    def populations(self, alpha: float = 0.05, *, details: bool = False) -> pd.DataFrame:
        """Return each population's strength, shrunken towards that of populations with its traits.

        The intervals cover on average over populations, and less often for extreme ones. Never
        regress these estimates on a trait: put the trait in the model.

        Parameters
        ----------
        $alpha
        details : bool, default False
            Add the columns ``regulated``, the chance that the population is regulated, and
            ``cycles``, whether it is probably regulated and overshoots its equilibrium.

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
        table = table.assign(status=design.status, message=design.messages)
        if not arguments.flag("details", details):
            return table
        regulated = np.full(len(table), np.nan)
        cycles = pd.array([pd.NA] * len(table), dtype="boolean")
        regulated[design.used], cycles[design.used] = self._fit.details()
        return table.assign(regulated=regulated, cycles=cycles)

    @statsmodels_compatibility.advising
    def test_density_dependence(self) -> HypothesisTest:
        """Return the one-sided test that no population is regulated, which decides the verdict.

        $returns_test
        """
        return self._fit.test()

    def check_assumptions(self, alpha: float = 0.05) -> pd.DataFrame:
        """Refit with one assumption changed at a time, to see what the finding rests on.

        As far as each applies, the rows are: no trend (or with ``trend=False`` a trend in each); a
        wandering equilibrium; only the longer series; series with zeros included; and the largest
        group left out. Each refit has this fit's seed, and takes about as long as its summary.

        Parameters
        ----------
        alpha : float, default 0.05
            The significance level of the intervals. The test is always at 5%.

        Returns
        -------
        DataFrame
            The ``estimate``, ``lower`` and ``upper`` of the mean strength, the one-sided
            ``pvalue`` and whether that finds any population ``regulated``. The first row is this
            fit. Printed, it ends with the sentences in ``attrs["notes"]``, which name any trait
            whose effect is lost. Never pick the best row.
        """
        fit = self._fit
        alpha = arguments.significance_level(alpha)
        if isinstance(fit, Format2Fit):
            raise ValueError(REFIT)
        fit.record.settings.require_reps("check_assumptions()")
        rows, remarks = fit.record.remember(
            f"assumptions {alpha!r}", lambda: alternatives.refitted(fit, alpha)
        )
        return robustness.table(rows, remarks, alpha)

    def _design_for(self, exog: ArrayLike | None) -> pd.DataFrame:
        return traits.new_design(exog, self._fit.design, self._fit.database.formula)

    def predict(self, exog: ArrayLike | None = None) -> pd.Series:
        """Return the mean strength of populations with these traits, counting walks as 0.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            A row of traits for each prediction. By default those of the populations used.

        Returns
        -------
        Series
            ``mu_D`` or ``D`` for each row.
        """
        rows = self._design_for(exog)
        means = self._fit.predicted(rows.to_numpy())
        return pd.Series(means, rows.index, name=self._fit.design.strength)

    def get_prediction(self, exog: ArrayLike | None = None) -> StrengthPrediction:
        """Return the means of `predict`, with standard errors and intervals.

        Parameters
        ----------
        exog : DataFrame or dict, optional
            A row of traits for each prediction. By default those of the populations used.

        Returns
        -------
        StrengthPrediction
            See its ``summary_frame()``.
        """
        rows = self._design_for(exog)
        means = self._fit.means_at(rows.to_numpy())
        return StrengthPrediction(means, rows.index, self._fit.design.strength)

    def generator(self, rng: RandomSource = None) -> ComparativeGenerator:
        """Return a generator of the populations that were used, at their shrunken strengths.

        Parameters
        ----------
        rng : int or numpy.random.Generator, optional
            With a seed, each strength is drawn from its posterior instead. Shrunken estimates
            differ less than the populations do, so use this to plan a study.

        Returns
        -------
        ComparativeGenerator
            Its populations are independent. None starts far away, bends or is smoothed.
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

    @statsmodels_compatibility.advising
    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the verdict, the estimates and what to be careful of.

        Parameters
        ----------
        $alpha

        Returns
        -------
        Summary
            It prints as text, and converts to HTML, LaTeX and CSV.
        """
        fit = self._fit
        alpha = arguments.significance_level(alpha)
        low = f"[{alpha / 2:g}"
        high = f"{1 - alpha / 2:g}]"
        derived = self.derived(alpha).drop(columns="raw")
        derived.columns = pd.Index(["estimate", "std err", low, high, "method"])
        ends = self.conf_int(alpha)
        pvalues = self.pvalues.map(pvalue_text)
        pvalues["const"] = ""  # it tests a mean strength of 1, which nobody asks
        params = {
            "estimate": self.params,
            "std err": self.bse,
            low: ends[0],
            high: ends[1],
            "p": pvalues,
        }
        params_title = f"Effects on the logarithm of mean {fit.design.strength} (p is two-sided)"
        facts = [
            *notes.facts(fit),
            ("Log-likelihood", f"{self.llf:.2f}"),
            ("AIC", f"{self.aic:.2f}"),
        ]
        tables = [
            Table.from_frame("Over all populations", derived),
            Table.from_frame(params_title, pd.DataFrame(params)),
            Table.from_pairs("Data and fit", facts),
        ]
        title = "Comparison of populations (ComparativeAR)"
        return Summary(title, notes.verdict(fit, alpha), tables, (*fit.cautions, *self.notes))

    def plot_populations(self, alpha: float = 0.05, *, ax: Axes | None = None) -> Figure:
        """Draw each population's shrunken strength and interval, and their mean.

        Parameters
        ----------
        $alpha
        $ax

        $returns_figure
        """
        table = self.populations(alpha)
        name = self._fit.design.strength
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
        fit = self._fit
        table = traits.fitted_traits(fit.design, fit.database.formula)
        if table.columns.empty:
            raise ValueError("This model has no traits. See plot_populations().")
        name = table.columns[0] if trait is None else arguments.one_of("trait", trait, list(table))
        axis = trait_axis(table, name, self.model.formula or "")
        means = self.get_prediction(axis.traits).summary_frame(alpha)
        curve = means.drop(columns="mean_se").set_axis(axis.points)
        estimates = pd.Series(fit.populations(LEVEL)[:, 0], name=fit.design.strength)
        return plot_against_trait(table[name], estimates, curve, log=axis.log, alpha=alpha, ax=ax)

    def remove_data(self) -> None:
        """Not offered, because the results need the counts."""
        raise ValueError("These results need their data. Save them whole, with save(path).")

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Pickle the results, for ``load`` to open. A failure leaves the old file as it was.

        Parameters
        ----------
        fname : str, Path or file
            A path, or a file that is open for writing bytes.
        remove_data : bool, default False
            Must be False, because the results need the counts.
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
