"""The summary's tables of classes, roots and demographic noise."""

from __future__ import annotations

import numpy as np
import pandas as pd

from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.models.base.family import Findings
from lifehistory_ts.models.base.summary import Table, number
from lifehistory_ts.models.var.demography import Demography


def classes(names: tuple[str, ...], equilibrium: np.ndarray, values: np.ndarray) -> Table:
    columns = {
        "equilibrium": equilibrium,
        "share": equilibrium / equilibrium.sum(),
        "scaled reproductive value (real part)": values.real,
    }
    return Table.from_frame("Classes", pd.DataFrame(columns, list(names)))


def roots(process: VARGenerator) -> Table:
    roots = process.eigenvalues
    columns = {
        "real": np.real(roots),
        "imaginary": np.imag(roots),
        "modulus": np.abs(roots),
        "variance of N explained": process.variance_explained if process.is_stationary else np.nan,
    }
    return Table.from_frame("Roots, at the reported gamma", pd.DataFrame(columns, roots.index))


def _kind_of_root(process: VARGenerator) -> str:
    if np.isinf(process.period):
        return "real and positive: no cycle"
    if process.eigenvalues.iloc[0].imag == 0:
        return "real and negative: overcompensation, with a period of 2 years"
    return f"complex: a cycle of {number(process.period, 3)} years"


def dynamics(
    process: VARGenerator,
    raw: np.ndarray | None,
    real_roots: float | None,
    demography: Demography | None,
    found: Findings,
) -> Table:
    """`raw` is the raw matrix, if it differs, and `real_roots` the share of real leading roots."""
    pairs = [("Leading root", _kind_of_root(process))]
    if raw is not None:
        pairs.append(("In the raw fit", _kind_of_root(VARGenerator(raw))))
    if real_roots is not None:
        pairs.append(
            ("Real leading roots", f"{real_roots:.1%} of the raw fit's bootstrap replicates")
        )
    if demography:
        share = demography.share(found["K"].estimate, found["total_stochasticity"].estimate)
        pairs.append(("Demographic variance", number(demography.variance)))
        pairs.append(("Demographic share", f"{number(share, 3)} of the total stochasticity"))
    return Table.from_pairs("Return and noise", pairs)
