"""Fits with several ages at maturity, on the same years (Lande et al. 2002, table 2)."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import FitSettings
from lifehistory_ts.models.base import saving
from lifehistory_ts.models.base.specification import Specification


def compare(
    spec: Specification, settings: FitSettings, maturities: Any, alpha: float, method: str
) -> pd.DataFrame:
    alpha = arguments.significance_level(alpha)
    arguments.one_of("method", method, spec.traits.test_methods)
    listed = arguments.real_array("maturities", maturities, ndim=1).tolist()
    ages = sorted({arguments.whole_number("Each maturity", age) for age in listed})
    hold_back = max(ages[-1], spec.options["hold_back"] or 0)
    models = [saving.duplicate(spec, maturity=age, hold_back=hold_back) for age in ages]
    lags, rows = [f"b{lag + 1}" for lag in range(ages[-1])], []
    with progress_bar("maturities", len(ages), settings.progress) as advance:
        for age, model in zip(ages, models, strict=True):
            fit = model.fit(
                reps=settings.reps,
                bias_correct=settings.bias_correct,
                rng=settings.seed,
                progress=False,
            )
            row: dict[str, Any] = {"nobs": fit.nobs}
            estimates, errors = (each[lags[:age]].reindex(lags) for each in (fit.params, fit.bse))
            for lag in lags:
                row |= {lag: estimates[lag], f"{lag}_se": errors[lag]}
            for name, found in fit.derived(alpha, method=method).iterrows():
                row[name] = found["estimate"]
                row |= {f"{name}_{end}": found[end] for end in ("lower", "upper")}
            test = fit.test_density_dependence(method=method) if settings.reps else None
            row["pvalue"] = test.pvalue if test else np.nan
            row |= {"rsquared": fit.rsquared, "aicc": fit.aicc, "notes": " ".join(fit.notes)}
            rows.append(row)
            advance(1)
    table = pd.DataFrame(rows, pd.Index(ages, name="maturity"))
    table.attrs["alpha"] = alpha
    return table
