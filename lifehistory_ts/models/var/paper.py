"""The procedure of Lande et al. (2006), which `method="paper"` asks for.

The estimates are those of least squares, with no correction for bias. Each replicate of the
bootstrap starts from the first counts, and adds whole residual vectors drawn with replacement. An
interval holds the central replicates, and gamma is significant if its interval leaves out 0.

gamma is 1 minus the largest modulus of the roots of the stability matrix. The total stochasticity
is (2 gamma - gamma²) CV² (eq. 12), where the paper takes the observed CV of the total count.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from lifehistory_ts.inference.hypothesis import two_sided_pvalue, upper_tail_pvalue
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import POSITIVE, Quantity, Uncertainty
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.models.base.family import Evidence, Findings, Paper, Report, Wording
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.var import estimation
from lifehistory_ts.models.var.derived import total_stochasticity
from lifehistory_ts.models.var.fit import VARFit
from lifehistory_ts.models.var.replicates import VARSimulator, process_at


class PaperVARFit(VARFit):
    """A vector autoregression at its least-squares estimates, with the paper's bootstrap.

    `VARFit` holds the census in `design` and the replicates in `bootstrap`. Its `quantities` get
    their intervals and p-values from `_interval` and `_coefficient_pvalue`, which are replaced.
    """

    def quantities(self) -> dict[str, Quantity]:
        """Return the default rules, with the paper's estimate of the total stochasticity."""
        table = super().quantities()
        table["total_stochasticity"] = Quantity(
            point=self._observed_stochasticity,
            draws=lambda: self._simulated_stochasticity,
            bounds=POSITIVE,
            heavy_tailed=True,
            interval=self._interval,
        )
        return table

    def _observed_stochasticity(self) -> np.ndarray:
        """Return the census's total stochasticity twice, as the estimate and as the raw one."""
        totals = self.design.values[self.design.used].sum(axis=1, keepdims=True)
        return _stochasticity(self.bootstrap.points["gamma"], totals)

    @cached_property
    def _simulated_stochasticity(self) -> np.ndarray:
        """Return the total stochasticity of each replicate, from its own gamma and its own CV."""
        design = self.design
        simulator = VARSimulator(design, self._settings.reps, self._settings.seed)
        totals = simulator.totals(process_at(design, design.raw, unbiased_noise=False))
        return _stochasticity(self.bootstrap.draws("gamma"), totals)

    def _interval(self, uncertainty: Uncertainty, name: str, alpha: float, method: str) -> Interval:
        return uncertainty.percentile_interval(name, alpha)._replace(method="paper")

    def _coefficient_pvalue(self, uncertainty: Uncertainty, name: str) -> float:
        return two_sided_pvalue(0.0, uncertainty.draws(name))

    def test_regulation(self) -> Evidence:
        """Return the one-sided level at which the bootstrap's interval for gamma reaches 0."""
        gamma = float(self.bootstrap.points["gamma"][0])
        # Each row holds one replicate's roots, with the leading one first.
        leading_moduli = np.abs(self.bootstrap.paper_roots[:, 0])
        description = "Share of unstable matrices in the bootstrap of the raw fit"
        return Evidence(gamma, upper_tail_pvalue(1.0, leading_moduli), description)

    def report(self, findings: Findings) -> Report:
        wording = Wording(test="the paper's bootstrap, one-sided")
        return super().report(findings)._replace(wording=wording)


def _stochasticity(gamma: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Return eq. 12 with the CV of each column of (years, series) `totals`; NaN if unstable."""
    with np.errstate(all="ignore"):
        values = total_stochasticity(gamma, totals.std(axis=0, ddof=1), totals.mean(axis=0))
    return np.where(gamma > 0, values, np.nan)


def _estimate(default: VARFit, settings: FitSettings) -> Estimates:
    return estimation.estimate(default.design, settings)


def _interpret(default: VARFit, spec: Specification, record: Record) -> PaperVARFit:
    return PaperVARFit(spec, record, default.design, default.demography)


LANDE_2006 = Paper(
    citation="Lande et al. (2006)",
    procedure="uncorrected least squares, percentiles of the residual bootstrap, and the total "
    "stochasticity from the observed CV",
    bias_correct=False,
    has_test=True,
    estimate=_estimate,
    interpret=_interpret,
)
