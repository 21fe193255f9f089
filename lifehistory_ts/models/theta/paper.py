"""The procedure of Sæther et al. (2008), which `method="paper"` asks for.

The estimates are those of maximum likelihood, and only r1, the growth rate at N = 1, is corrected
for bias. gamma and sd_N follow from the corrected r1. Standard errors and intervals come from a
parametric bootstrap at these estimates. The paper has no test of regulation.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lifehistory_ts.inference.quantities import Quantity, Uncertainty
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.models.base.family import Findings, Note, Paper, doubt
from lifehistory_ts.models.base.specification import Specification
from lifehistory_ts.models.theta import estimation
from lifehistory_ts.models.theta.batch import FittedCurves
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.fit import ThetaFit

_LARGE_CORRECTION = 1.5  # a note doubts a correction of r1 by more than this factor, either way


class PaperThetaFit(ThetaFit):
    """A theta-logistic model at the paper's estimates, with the percentiles of its bootstrap."""

    def quantities(self) -> dict[str, Quantity]:
        """Return the default rules, with p-values that agree with the percentile intervals."""
        table = super().quantities()
        for name in self._spec.param_names:
            table[name] = replace(table[name], pvalue=Uncertainty.percentile_pvalue)
        return table

    def notes(self, findings: Findings) -> Iterator[Note]:
        """Yield the default notes, after a doubt if the correction of r1 is large."""
        gamma = findings["gamma"]  # it is proportional to r1, at the same theta and K
        factor = gamma.estimate / gamma.raw if gamma.raw > 0 else 1.0
        if not 1 / _LARGE_CORRECTION < factor < _LARGE_CORRECTION:
            yield doubt(
                f"The correction multiplies r1, and so gamma, by {factor:.2g} at the same theta, "
                "which takes the curve away from the counts. The paper's method needs a rise from "
                "very low numbers to fix r1. Compare the raw column."
            )
        yield from super().notes(findings)


def _with_r1_corrected(design: ThetaDesign, refits: FittedCurves, seed: int) -> FittedCurves:
    """Return the raw fit with r1 corrected, given the `refits` of series simulated from it.

    This is the bootstrap correction of Efron and Tibshirani (1993), whose details the paper does
    not give. With m the geometric mean of the replicates' positive estimates, it is

        r1 * r1 / m   if m is above r1,        r1 + (r1 - m)   otherwise.

    The two forms join smoothly, and keep the result between 0 and twice the raw r1. The plain
    2 r1 - mean will not do: a few replicates with a negative theta often decide that mean and turn
    the result negative, as none of the paper's 28 is. A given r1, or that of a curve without a K,
    is left as it is.
    """
    raw = design.raw
    replicates = refits.curve.r1
    positive = replicates[np.isfinite(replicates) & (replicates > 0)]
    if design.constraints.knows_r1 or np.isnan(raw.curve.log_K) or len(positive) == 0:
        return raw
    geometric_mean = np.exp(np.log(positive).mean())
    ratio = float(geometric_mean / raw.curve.r1)  # m / r1
    if ratio > 1:
        return raw.with_growth_times(1 / ratio)
    return raw.with_growth_times(2 - ratio)


def _estimate(default: ThetaFit, settings: FitSettings) -> Estimates:
    return estimation.estimate(default.design, settings, correct=_with_r1_corrected)


def _interpret(default: ThetaFit, spec: Specification, record: Record) -> PaperThetaFit:
    return PaperThetaFit(spec, record, default.design)


SAETHER_2008 = Paper(
    citation="Saether et al. (2008)",
    procedure="maximum likelihood with only an estimated r1 corrected for bias, and percentiles "
    "of the parametric bootstrap",
    bias_correct=True,
    has_test=False,
    estimate=_estimate,
    interpret=_interpret,
)
