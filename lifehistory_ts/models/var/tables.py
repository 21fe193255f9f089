"""The summary's tables of classes, roots and demographic noise."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.models.base.summary import Table, number

if TYPE_CHECKING:
    from lifehistory_ts.models.var.results import AgeStructuredVARResults


def build(results: AgeStructuredVARResults) -> list[Table]:
    classes = {
        "equilibrium": results.equilibrium,
        "share": results.stable_distribution,
        "scaled reproductive value (real part)": results._class_values(True).real,
    }
    return [
        Table.from_frame("Classes", pd.DataFrame(classes)),
        Table.from_frame("Roots, at the reported gamma", _roots(results.generator())),
        Table.from_pairs("Return and noise", _dynamics(results)),
    ]


def _roots(process: VARGenerator) -> pd.DataFrame:
    roots = process.eigenvalues
    columns = {
        "real": np.real(roots),
        "imaginary": np.imag(roots),
        "modulus": np.abs(roots),
        "variance of N explained": process.variance_explained if process.is_stationary else np.nan,
    }
    return pd.DataFrame(columns, index=roots.index)


def _kind_of_root(process: VARGenerator) -> str:
    if np.isinf(process.period):
        return "real and positive: no cycle"
    if process.eigenvalues.iloc[0].imag == 0:
        return "real and negative: overcompensation, with a period of 2 years"
    return f"complex: a cycle of {number(process.period, 3)} years"


def _dynamics(results: AgeStructuredVARResults) -> list[tuple[str, str]]:
    pairs = [("Leading root", _kind_of_root(results.generator()))]
    if results._settings.bias_correct:
        pairs.append(("In the raw fit", _kind_of_root(VARGenerator(results.stability_matrix_raw))))
    if results.reps:
        share = f"{results.real_root_share:.1%} of the raw fit's bootstrap replicates"
        pairs.append(("Real leading roots", share))
    if results.model.projection is not None:
        share = f"{number(results.demographic_share, 3)} of the total stochasticity"
        pairs.append(("Demographic variance", number(results.demographic_variance)))
        pairs.append(("Demographic share", share))
    return pairs
