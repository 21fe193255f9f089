"""The results of the two autoregressions."""

from __future__ import annotations

import numpy as np

from lifehistory_ts.inference.hypothesis import HypothesisTest
from lifehistory_ts.models.ar import life_history
from lifehistory_ts.models.ar.shared_results import AutoregressionResults
from lifehistory_ts.models.base.uncertainty import Monotone


class StageStructuredARResults(AutoregressionResults):
    """The fit of `StageStructuredAR`.

    The rows of `derived` are ``mu_D`` (adult mortality times D) and ``K`` (the equilibrium count).
    With `adult_survival` they include ``D``, ``generation_time`` (T, the mean age of mothers),
    ``gamma`` (D / T, the yearly rate of return to equilibrium) and ``return_time`` (1 / gamma).
    """

    _strength = "mu_D"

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
        self._require_reps("The test of adult survival")

        def compute() -> HypothesisTest:
            test = self._inversion("b1")
            return HypothesisTest(
                name="Test of density-independent adult survival",
                statistic=test.statistics(survival)[0] if test else np.nan,
                pvalue=test.pvalue(survival) if test else np.nan,
                null=f"b1 equals the adult survival, {survival:g}",
                alternative="b1 differs from it (two-sided)",
                method="Monte Carlo test of the studentised b1",
                reps=self.reps,
                seed=self.seed,
            )

        return self._remember_test("adult survival", compute)

    def _monotone_functions(self) -> dict[str, tuple[str, Monotone]]:
        quantities = life_history.stage_quantities(self.model.maturity, self.model.adult_survival)
        follows = {name: ("mu_D", function) for name, function in quantities.items()}
        return {**super()._monotone_functions(), **follows}

    def _compute_defaults(self) -> None:
        super()._compute_defaults()
        if self.reps and self.model.adult_survival is not None and self.model.maturity > 1:
            self.test_adult_survival()

    def _facts(self) -> list[tuple[str, str]]:
        own = life_history.stage_facts(self.model.maturity, self.model.adult_survival)
        return [*own, *super()._facts()]


class AgeStructuredARResults(AutoregressionResults):
    """The fit of `AgeStructuredAR`.

    The rows of `derived` are ``D`` and ``K`` (the equilibrium number of yearlings). With
    `net_maternity` they include ``D1``, ``D2``, ... (the density dependence exerted by each age),
    ``generation_time`` (T) and ``gamma`` (D / T).
    """

    _strength = "D"

    def _monotone_functions(self) -> dict[str, tuple[str, Monotone]]:
        follows = super()._monotone_functions()
        maternity = self.model.net_maternity
        if maternity is None:
            return follows
        generation_time = float(maternity @ np.arange(1, len(maternity) + 1))
        for age, value in enumerate(maternity, start=1):
            follows[f"D{age}"] = (f"b{age}", value.__sub__)
        follows["generation_time"] = ("D", lambda D: np.full(np.shape(D), generation_time))
        follows["gamma"] = ("D", lambda D: D / generation_time)
        return follows

    def _facts(self) -> list[tuple[str, str]]:
        return [("Lifespan", str(self.model.lifespan)), *super()._facts()]
