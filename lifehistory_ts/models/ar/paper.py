"""The procedure of Lande et al. (2002, appendix A), which `method="paper"` asks for.

The coefficients b are corrected until their simulated mean matches the raw estimate, and standard
errors come from a parametric bootstrap there. The test and the Bølviken-Skovlund interval of the
strength of regulation, 1 - sum(b), use the raw estimate itself as their statistic.

Unlike the default, it assumes a stationary population wherever the counts begin, and never
replaces the corrected estimate by a median-unbiased one.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.quantities import Quantity, Uncertainty
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.models.ar import estimation, inference
from lifehistory_ts.models.ar.fit import ARFit
from lifehistory_ts.models.ar.replicates import ARSimulator
from lifehistory_ts.models.base.family import Evidence, Findings, Paper, Report, Wording
from lifehistory_ts.models.base.specification import Specification

_NO_MATCH = (
    "The paper's bias correction has no solution here: no stationary population was found that "
    "gives these raw coefficients on average. The estimates are the closest that the search came."
)


class PaperARFit(ARFit):
    """An autoregression at the paper's estimates, with the paper's test and intervals.

    `ARFit` gets the parameters' intervals and p-values from `_param_interval` and `_param_pvalue`,
    which are replaced here. An `Uncertainty` calls them, and passes itself to look up other rows.
    """

    @cached_property
    def _strength_test(self) -> InvertibleTest:
        return inference.paper_test(self._simulator, self._theta)

    def test_regulation(self) -> Evidence:
        description = f"Monte Carlo test of the raw {self._strength_name}"
        if self.design.error_explains_all:
            return Evidence(np.nan, np.nan, description, notes=self._estimates.notes)
        test = self._strength_test
        return Evidence(float(test.estimate), test.pvalue_above(0.0), description)

    def quantities(self) -> dict[str, Quantity]:
        """Return the default rules, with the paper's for the strength of regulation."""
        table = super().quantities()
        if self.design.error_explains_all:
            return table
        name = self._strength_name
        table[name] = replace(table[name], interval=self._strength_interval)
        if self.design.order == 1:
            # b1 is then 1 minus the strength and shares its interval, so it shares its test too.
            table["b1"] = replace(table["b1"], pvalue=self._single_lag_pvalue)
        return table

    def _strength_interval(
        self, uncertainty: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval:
        lower, upper = self._strength_test.interval(alpha)
        return Interval(lower, upper, "paper")

    def _single_lag_pvalue(self, uncertainty: Uncertainty, name: str) -> float:
        return self._strength_test.pvalue(1.0)

    def _param_interval(
        self, uncertainty: Uncertainty, name: str, alpha: float, method: str
    ) -> Interval:
        """Return Wald's interval, since the paper gives a coefficient only its standard error."""
        return uncertainty.interval(name, alpha, "wald")

    def _param_pvalue(self, uncertainty: Uncertainty, name: str) -> float:
        return uncertainty.wald_pvalue(name)

    def report(self, findings: Findings) -> Report:
        wording = Wording(test="the paper's one-sided Monte Carlo test")
        return super().report(findings)._replace(wording=wording)


def _mean_matched(simulator: ARSimulator, settings: FitSettings) -> estimation.PointEstimate:
    """Return the theta whose simulated series give the data's raw estimate on average."""
    match = estimation.match_raw_estimate(simulator, settings)
    theta = estimation.point_to_theta(simulator.design, match.params)
    if match.at_boundary or not match.converged:
        return estimation.PointEstimate(theta, match.converged, (_NO_MATCH,))
    return estimation.PointEstimate(theta)


def _estimate(default: ARFit, settings: FitSettings) -> Estimates:
    return estimation.estimate(default.design.as_stationary(), settings, correct=_mean_matched)


def _interpret(default: ARFit, spec: Specification, record: Record) -> PaperARFit:
    return PaperARFit(spec, record, default.design.as_stationary(), default.history)


LANDE_2002 = Paper(
    citation="Lande et al. (2002)",
    procedure="bias-corrected coefficients with bootstrap standard errors, and a test and "
    'Bolviken-Skovlund interval ("paper") from the raw 1 - sum(b). The paper has no interval for K',
    bias_correct=True,
    has_test=True,
    estimate=_estimate,
    interpret=_interpret,
)
