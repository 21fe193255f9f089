"""How the evidence for regulation depends on the census error that is assumed."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.inference.progress import progress_bar

if TYPE_CHECKING:
    from lifehistory_ts.models.ar.shared_results import AutoregressionResults

_GRID = 8
_BISECTIONS = 6


def tabulate(results: AutoregressionResults, cvs: Any, alpha: float) -> pd.DataFrame:
    design, settings, name = results._design, results._settings, results._strength
    # Beyond this error, nothing is left for the process to explain.
    largest = (
        np.sqrt(np.expm1(min(design.unit**2, 3))) if design.log else design.unit / design.center
    )
    grid = [float(f"{cv:.2g}") for cv in np.linspace(0, min(largest, 4.0), _GRID, endpoint=False)]
    wanted = grid if cvs is None else arguments.real_array("cvs", cvs, ndim=1).tolist()

    def refit(cv: float, bias_correct: bool) -> Any:
        model = results.model._with_options(obs_cv=cv)
        return model.fit(
            reps=settings.reps, bias_correct=bias_correct, rng=settings.seed, progress=False
        )

    rows, found = [], {}
    with progress_bar("census error", len(wanted), settings.progress) as advance:
        for cv in wanted:
            fit = refit(cv, settings.bias_correct)
            ((lower, upper, _),) = fit._intervals((name,), alpha, "inversion")
            rows.append((fit._point(name)[0], lower, upper, fit.test_density_dependence().pvalue))
            found[cv] = fit._is_regulated
            advance(1)

    table = pd.DataFrame(
        rows, pd.Index(wanted, name="obs_cv"), ["estimate", "lower", "upper", "pvalue"]
    )
    # Always on the default grid, so that it does not depend on the rows that were asked for.
    table["critical_cv"] = _first_loss(
        lambda cv: found[cv] if cv in found else refit(cv, False)._is_regulated,
        [*grid, min(1.5 * largest, 4.9)],
    )
    table.attrs["quantity"] = name
    return table


def _first_loss(is_regulated: Callable[[float], bool], grid: list[float]) -> float:
    kept, lost = 0.0, np.inf
    for cv in grid:
        if not is_regulated(cv):
            lost = cv
            break
        kept = cv
    for _ in range(_BISECTIONS if 0 < lost < np.inf else 0):
        middle = (kept + lost) / 2
        kept, lost = (middle, lost) if is_regulated(middle) else (kept, middle)
    return float(lost)
