"""The results of the two autoregressions."""

from __future__ import annotations

from typing import Any

from lifehistory_ts.inference.hypothesis import HypothesisTest
from lifehistory_ts.models.ar.fit import ARFit
from lifehistory_ts.models.base import sensitivity
from lifehistory_ts.models.base.family import Evidence
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.lags import figure


class StageStructuredARResults(CensusResults[ARFit]):
    """The fit of `StageStructuredAR`.

    The rows of `derived` are ``mu_D`` (adult mortality times D) and ``K`` (the equilibrium count).
    With `adult_survival` they include ``D``, ``generation_time`` (T, the mean age of mothers),
    ``gamma`` (D / T, the yearly rate of return to equilibrium) and ``return_time`` (1 / gamma).

    Its `generator` runs the true population, without census error. When the fit has no
    equilibrium, it starts from the mean count and drifts as the counts did.
    """

    obs_error_sensitivity = sensitivity.obs_error_sensitivity
    plot_obs_error_sensitivity = sensitivity.plot_obs_error_sensitivity
    plot_diagnostics = figure.plot_diagnostics

    def test_adult_survival(self) -> HypothesisTest:
        """Test b1 against `adult_survival`, to ask whether survival is density dependent.

        They are equal when density affects neither adult survival nor that of the last juvenile
        year. A difference may also mean that survival was measured in other years.
        """
        survival = self.model.adult_survival
        if survival is None or self.model.maturity == 1:
            raise ValueError(
                "This test needs adult_survival, and a maturity above 1: at maturity 1, b1 also "
                "holds recruitment."
            )

        def compute() -> Evidence:
            test = self._uncertainty.test("b1")
            return Evidence(
                test.statistics(survival)[0] if test else float("nan"),
                test.pvalue(survival) if test else float("nan"),
                "Monte Carlo test of the studentised b1",
                null=f"b1 equals the adult survival, {survival:g}",
                alternative="b1 differs from it (two-sided)",
            )

        return self._simulated_test("adult survival", "density-independent adult survival", compute)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.reps and self.model.adult_survival is not None and self.model.maturity > 1:
            self.test_adult_survival()  # so that it is saved
        return super().__reduce__()


class AgeStructuredARResults(CensusResults[ARFit]):
    """The fit of `AgeStructuredAR`.

    The rows of `derived` are ``D`` and ``K`` (the equilibrium number of yearlings). With
    `net_maternity` they include ``D1``, ``D2``, ... (the density dependence exerted by each age),
    ``generation_time`` (T) and ``gamma`` (D / T).
    """

    obs_error_sensitivity = sensitivity.obs_error_sensitivity
    plot_obs_error_sensitivity = sensitivity.plot_obs_error_sensitivity
    plot_diagnostics = figure.plot_diagnostics
