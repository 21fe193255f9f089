"""Which parameters matter most: Monte Carlo sensitivity (Wilmers et al. 2007, appendix)."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.regressors import is_constant
from lifehistory_ts.census.years import year_index
from lifehistory_ts.diagnostics.fluctuations import describe_fluctuations
from lifehistory_ts.exceptions import SimulationWarning
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.cohort import totals_of_variants
from lifehistory_ts.generators.details import lost_runs
from lifehistory_ts.generators.randomness import RandomSource, as_seed, stream
from lifehistory_ts.inference.progress import progress_bar

_LEAST_RUNS = 10
# Table A1 of Wilmers et al. 2007.
_COHORT_RANGES = {
    "cohort_effect": (0, 0.3),
    "delta_JS": (1, 10),
    "delta_F": (1, 10),
    "delta_AS": (1, 10),
    "gamma_JS": (200, 400),
    "beta1": (0, 1000),
    "beta2": (0, 1000),
}


@documented
def sensitivity_analysis(
    generator: ProcessGenerator | Callable[..., ProcessGenerator],
    ranges: Mapping[str, tuple[float, float]] | None = None,
    *,
    length: int = 80,
    reps: int = 1000,
    burn: int | None = None,
    statistics: Callable[[pd.Series], Any] | None = None,
    log: bool = True,
    rng: RandomSource = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Draw parameters uniformly, simulate one run for each draw, and regress its statistics.

    Parameters
    ----------
    generator : ProcessGenerator or callable
        The process, whose other parameters stay as they are. Or a function that takes the drawn
        parameters by name and returns a generator.
    ranges : dict, optional
        ``{name: (low, high)}``. A name may also belong to the generator's `MarkovEnvironment`.
        For a `CohortLeslieGenerator` the default is the paper's table A1.
    length : int, default 80
        The years to keep of each run.
    reps : int, default 1000
        The number of draws.
    burn : int, optional
        The years to discard before those that are kept; by default enough to settle.
    statistics : callable, optional
        A function of a run's total numbers that returns one number or a dictionary of them. The
        default is `fluctuation_stats`.
    log : bool, default True
        Regress the logarithms of the statistics, as the paper does.
    rng : int or numpy.random.Generator, optional
        A seed or a numpy Generator.
    progress : bool, optional
        Whether to show a progress bar; by default on a terminal or in a notebook.

    Returns
    -------
    DataFrame
        A row for each parameter. ``src_<statistic>`` is the standardised regression coefficient
        on that parameter alone: the change in the statistic for a change in the parameter, both in
        standard deviations. ``r2_<statistic>``, its square, is the share of variance explained.
        ``attrs`` holds the ``seed`` and counts the runs ``used``, and those left out with a
        warning: ``extinct``, ``overflowed`` and ``undefined``.

    References
    ----------
    $wilmers2007

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> ranges = {"gamma_JS": (100, 500), "cohort_effect": (0, 0.5)}
    >>> table = lh.sensitivity_analysis(lh.CohortLeslieGenerator(), ranges, reps=100, rng=0)
    >>> table["r2_mean"].idxmax()
    'gamma_JS'
    """
    limits = _checked_ranges(generator, ranges)
    reps = arguments.whole_number("reps", reps, minimum=_LEAST_RUNS, maximum=arguments.MAX_REPS)
    length = arguments.whole_number("length", length, minimum=2)
    arguments.check_workload(length, reps)
    log, seed = arguments.flag("log", log), as_seed(rng)
    draws = pd.DataFrame(
        {name: stream(seed, f"draw {name}").uniform(*ends, reps) for name, ends in limits.items()}
    )
    build = partial(_vary, generator) if isinstance(generator, ProcessGenerator) else generator
    variants = [_built(build, values) for values in draws.to_dict("records")]
    totals = _totals(variants, length, burn, stream(seed, "process"), progress)

    zero_is_extinction = variants[0]._zero_is_extinction  # noqa: SLF001 (not public API)
    extinct, overflowed = lost_runs(totals[-1, :, None], zero_is_extinction)
    alive = np.flatnonzero(~(extinct | overflowed))
    outcomes = _statistics(totals[:, alive], alive, statistics)
    if log:
        with np.errstate(divide="ignore", invalid="ignore"):
            outcomes = np.log(outcomes)
    outcomes = outcomes[np.isfinite(outcomes).all(axis=1)]
    fates = {
        "used": len(outcomes),
        "extinct": int(extinct.sum()),
        "overflowed": int(overflowed.sum()),
        "undefined": len(alive) - len(outcomes),
    }
    _report_losses(reps, fates, log)
    table = _regress(draws.loc[outcomes.index], outcomes)
    table.attrs.update(fates, seed=seed)
    return table


def _checked_ranges(generator: Any, ranges: Any) -> dict[str, tuple[float, float]]:
    if not (isinstance(generator, ProcessGenerator) or callable(generator)):
        raise TypeError(f"generator must be one, or a function that makes one, not {generator!r}.")
    if ranges is None and hasattr(generator, "cohort_effect"):
        ranges = _COHORT_RANGES
    if not isinstance(ranges, Mapping) or not ranges:
        raise ValueError("ranges must be a dictionary of the parameters: {name: (low, high)}.")
    limits = {}
    for name, given in ranges.items():
        ends = arguments.real_array(f"The range of {name}", given, ndim=1)
        if len(ends) != 2 or ends[0] >= ends[1]:
            raise ValueError(f"The range of {name} must be (low, high), not {given!r}.")
        limits[name] = (ends[0], ends[1])
    return limits


def _parameters(generator: Any) -> list[str]:
    fields = dataclasses.fields(generator) if dataclasses.is_dataclass(generator) else ()
    return [field.name for field in fields if field.init]


def _vary(generator: Any, /, **values: Any) -> ProcessGenerator:
    environment = getattr(generator, "environment", None)
    inner, outer = _parameters(generator), _parameters(environment)
    if unknown := [name for name in values if name not in inner + outer]:
        raise TypeError(
            f"{type(generator).__name__} has no parameter {unknown[0]!r}; it has "
            f"{', '.join(inner + outer)}. To vary anything else, pass a function that builds it."
        )
    for name in values.keys() & inner:
        current = getattr(generator, name)
        if np.asarray(current).dtype.kind not in "fi" or np.size(current) != 1:
            raise TypeError(
                f"{name} is not one number in this generator, so a drawn number would change the "
                "model. Pass a function that builds the generator from the drawn parameters."
            )
    if changes := {name: values.pop(name) for name in outer if name in values}:
        values["environment"] = _vary(environment, **changes)
    return dataclasses.replace(generator, **values)


def _built(build: Callable[..., Any], values: dict[str, float]) -> ProcessGenerator:
    try:
        variant = build(**values)
    except ValueError as error:
        drawn = ", ".join(f"{name}={value:.4g}" for name, value in values.items())
        raise ValueError(f"The ranges hold an impossible case ({drawn}). {error}") from error
    if not isinstance(variant, ProcessGenerator):
        raise TypeError(f"The function must return a generator, not {variant!r}.")
    return variant


def _totals(
    variants: list[ProcessGenerator],
    length: int,
    burn: int | None,
    rng: np.random.Generator,
    progress: bool | None,
) -> np.ndarray:
    """The whole population in one run of each variant, as (years, variants)."""
    if (totals := totals_of_variants(variants, length, burn, rng)) is not None:
        return totals
    totals = np.empty((length, len(variants)))
    with progress_bar("Simulating", len(variants), progress) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", SimulationWarning)  # reported once, for all the runs
        for column, variant in zip(totals.T, variants, strict=True):
            run = variant.simulate(length, burn=burn, rng=rng)
            column[:] = run.to_numpy().reshape(length, -1).sum(axis=1)
            advance(1)
    return totals


def _statistics(totals: np.ndarray, runs: np.ndarray, statistics: Any) -> pd.DataFrame:
    if statistics is None:
        if (totals < 0).any():
            raise ValueError(
                "Some runs are negative, so they have no CV. Give the generator a mean well above "
                "0, or pass your own statistics."
            )
        return describe_fluctuations(totals, pd.Index(runs))
    years = year_index(range(len(totals)))
    outcomes = [statistics(pd.Series(column, years, name="total")) for column in totals.T]
    rows = [dict(each) if hasattr(each, "keys") else {"statistic": each} for each in outcomes]
    return pd.DataFrame(rows, index=runs, dtype=float)


def _report_losses(reps: int, fates: dict[str, int], log: bool) -> None:
    if fates["used"] == reps:
        return
    message = (
        f"Of {reps:,} runs, {fates['extinct']:,} died out, {fates['overflowed']:,} overflowed and "
        f"{fates['undefined']:,} gave a statistic that is not "
        + ("above 0, as log=True needs." if log else "finite.")
    )
    if fates["used"] < _LEAST_RUNS:
        raise ValueError(f"{message} Too few are left for a regression; narrow the ranges.")
    warnings.warn(
        f"{message} The table holds only for the other {fates['used']:,}.",
        SimulationWarning,
        stacklevel=3,
    )


def _regress(draws: pd.DataFrame, outcomes: pd.DataFrame) -> pd.DataFrame:
    """With one predictor, the standardised slope is the correlation."""
    for name, column in outcomes.items():
        if is_constant(column.to_numpy()):
            raise ValueError(
                f"The statistic {name!r} is the same in every run, so nothing explains it. Add "
                "noise to the generator, or leave the statistic out."
            )
    slopes = pd.DataFrame({name: draws.corrwith(column) for name, column in outcomes.items()})
    table = slopes.add_prefix("src_").join((slopes**2).add_prefix("r2_"))
    return table.rename_axis("parameter")
