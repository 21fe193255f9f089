"""This module finds which parameters of a generator matter most, by Monte Carlo simulation.

The method is that of the appendix of Wilmers et al. (2007). Parameters are drawn at random, and a
variant is the generator with one such draw. Each variant is simulated once, and statistics of that
run are regressed on the parameters.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.regressors import is_constant
from lifehistory_ts.census.years import year_index
from lifehistory_ts.diagnostics.fluctuations import describe_fluctuations
from lifehistory_ts.exceptions import SimulationWarning
from lifehistory_ts.generators.base import ProcessGenerator, plan_runs
from lifehistory_ts.generators.cohort import totals_of_variants
from lifehistory_ts.generators.details import lost_runs
from lifehistory_ts.generators.randomness import RandomSource, as_seed, stream
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.warning_control import silenced, warn

_LEAST_RUNS = 10  # for a regression
# These are the ranges in table A1 of Wilmers et al. (2007).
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
    alpha: float | None = None,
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
    alpha : float, optional
        Add each coefficient's two-sided ``pvalue_<statistic>``, and ``significant_<statistic>`` at
        this level. The paper's table A1 marks those that are significant at 0.01.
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
    # 1. Check the arguments.
    limits = _checked_ranges(generator, ranges)
    reps = arguments.whole_number("reps", reps, minimum=_LEAST_RUNS, maximum=arguments.MAX_REPS)
    length = arguments.whole_number("length", length, minimum=2)
    arguments.check_workload(length, reps)  # refuses too many simulated values in all
    log = arguments.flag("log", log)
    arguments.check_truth_values(progress=progress)
    if alpha is not None:
        alpha = arguments.significance_level(alpha)
    seed = as_seed(rng)

    # 2. Draw the parameters, a row for each run. Each has its own random numbers, so adding one
    # changes no other: `stream` derives a numpy Generator from the seed and the text.
    draws = pd.DataFrame(
        {
            name: stream(seed, f"draw {name}").uniform(low, high, reps)
            for name, (low, high) in limits.items()
        }
    )

    # 3. Build a variant for each row of draws, and simulate it once.
    build: Callable[..., ProcessGenerator]
    if isinstance(generator, ProcessGenerator):
        build = partial(_with_parameters, generator)
    else:
        build = generator
    variants = [_build_variant(build, values) for values in draws.to_dict("records")]
    totals = _simulate_totals(variants, length, burn, stream(seed, "process"), progress)

    # 4. Leave out the runs that died out or overflowed, which is to end at 0 or not to be finite.
    # The plan simulates nothing, and only says whether a 0 is extinction for this kind of
    # generator. The first variant speaks for all.
    plan = plan_runs(variants[0], length, burn=burn)
    # `totals` is (years, runs). `lost_runs` takes (runs, classes), so the total is made one class.
    last_year = totals[-1, :, None]
    extinct, overflowed = lost_runs(last_year, plan.zero_is_extinction)
    survivors = np.flatnonzero(~(extinct | overflowed))

    # 5. Compute the statistics of the others, and leave out a run if any of them is not finite.
    outcomes = _run_statistics(totals[:, survivors], survivors, statistics)
    if log:
        # A statistic of 0 or less becomes -inf or NaN, and its run is counted as undefined.
        with np.errstate(divide="ignore", invalid="ignore"):
            outcomes = np.log(outcomes)
    outcomes = outcomes[np.isfinite(outcomes).all(axis=1)]
    run_counts = {
        "used": len(outcomes),
        "extinct": int(extinct.sum()),
        "overflowed": int(overflowed.sum()),
        "undefined": len(survivors) - len(outcomes),
    }
    _report_losses(reps, run_counts, log=log)

    # 6. Regress each statistic on each parameter. `outcomes` is indexed by the runs' rows in
    # `draws`.
    table = _regress(draws.loc[outcomes.index], outcomes)
    if alpha is not None:
        table = _with_significance(table, outcomes, alpha)
    table.attrs.update(run_counts, seed=seed)
    return table


def _checked_ranges(generator: Any, ranges: Any) -> dict[str, tuple[float, float]]:
    """Check the first two arguments of the analysis, and return (low, high) for each parameter."""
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


def _parameter_names(generator: object) -> list[str]:
    """Return the arguments of a generator's constructor. Anything but a dataclass has none."""
    if not dataclasses.is_dataclass(generator):
        return []
    return [field.name for field in dataclasses.fields(generator) if field.init]


def _with_parameters(generator: Any, /, **values: float) -> ProcessGenerator:
    """Return a copy of `generator` in which the named parameters have these `values`.

    A name may also be a parameter of the generator's `environment`, if that is a generator itself.
    Generators are dataclasses, whose fields are their parameters. `generator` is positional only,
    so that it cannot clash with a name in `values`.
    """
    environment = getattr(generator, "environment", None)
    own_names = _parameter_names(generator)
    environment_names = _parameter_names(environment)
    known_names = own_names + environment_names
    unknown = [name for name in values if name not in known_names]
    if unknown:
        raise TypeError(
            f"{type(generator).__name__} has no parameter {unknown[0]!r}; it has "
            f"{', '.join(known_names)}. To vary anything else, pass a function that builds it."
        )
    for name in values:
        # A parameter such as a list of coefficients cannot take one number. The environment's
        # parameters get this check in the call below.
        if name in own_names and not _is_one_number(getattr(generator, name)):
            raise TypeError(
                f"{name} is not one number in this generator, so a drawn number would change the "
                "model. Pass a function that builds the generator from the drawn parameters."
            )

    # Share the values out. A name that both have goes to the environment.
    changes: dict[str, Any] = {}
    environment_changes = {}
    for name, value in values.items():
        if name in environment_names:
            environment_changes[name] = value
        else:
            changes[name] = value
    if environment_changes:
        changes["environment"] = _with_parameters(environment, **environment_changes)
    return dataclasses.replace(generator, **changes)


def _is_one_number(value: Any) -> bool:
    """Return whether `value` is one float or integer, alone or in an array."""
    array = np.asarray(value)
    return array.dtype.kind in ("f", "i") and array.size == 1


def _build_variant(build: Callable[..., Any], values: dict[str, float]) -> ProcessGenerator:
    """Return the generator that `build` makes from one draw. An error names the drawn values."""
    try:
        variant = build(**values)
    except ValueError as error:
        drawn = ", ".join(f"{name}={value:.4g}" for name, value in values.items())
        raise ValueError(f"The ranges hold an impossible case ({drawn}). {error}") from error
    if not isinstance(variant, ProcessGenerator):
        raise TypeError(f"The function must return a generator, not {variant!r}.")
    return variant


def _simulate_totals(
    variants: list[ProcessGenerator],
    length: int,
    burn: int | None,
    rng: np.random.Generator,
    progress: bool | None,
) -> np.ndarray:
    """Simulate each variant once, and return the total of its classes as (years, variants)."""
    # Variants of the cohort model can run in one batch, which is much faster. For any other
    # variants the result is None, and no random numbers have been drawn.
    batch_totals = totals_of_variants(variants, length, burn, rng)
    if batch_totals is not None:
        return batch_totals

    totals = np.empty((length, len(variants)))
    with progress_bar("Simulating", len(variants), progress) as advance:
        for column, variant in enumerate(variants):
            with silenced(SimulationWarning):  # reported once, for all the runs
                # The variants draw from the one `rng` in turn, so each gets other noise.
                run = variant.simulate(length, burn=burn, rng=rng)
            by_class = run.to_numpy().reshape(length, -1)  # A single series is one class.
            totals[:, column] = by_class.sum(axis=1)
            advance(1)
    return totals


def _run_statistics(
    totals: np.ndarray, run_numbers: np.ndarray, statistics: Callable[[pd.Series], Any] | None
) -> pd.DataFrame:
    """Return a row of statistics for each column of `totals`, which is (years, runs).

    `run_numbers` labels the rows. `statistics` is the user's function of one run. Without it, the
    statistics are those of `fluctuation_stats`: the mean, the coefficient of variation (CV), and
    phi, which is mean((N(t) - N(t-1))^2) / mean(N^2) for the totals N.
    """
    if statistics is None:
        if (totals < 0).any():
            raise ValueError(
                "Some runs are negative, so they have no CV. Give the generator a mean well above "
                "0, or pass your own statistics."
            )
        return describe_fluctuations(totals, pd.Index(run_numbers))

    # The user's function gets each run as a Series, whose index "year" is 0, 1, 2, ...
    years = year_index(range(len(totals)))
    rows = []
    for run in totals.T:
        outcome = statistics(pd.Series(run, index=years, name="total"))
        if hasattr(outcome, "keys"):  # a dictionary or a Series of named statistics
            rows.append(dict(outcome))
        else:
            rows.append({"statistic": outcome})
    return pd.DataFrame(rows, index=run_numbers, dtype=float)


def _report_losses(reps: int, run_counts: dict[str, int], *, log: bool) -> None:
    """Warn if some of the `reps` runs were left out, and raise an error if too few are left.

    `run_counts` holds the numbers of runs that were used, extinct, overflowed and undefined.
    """
    used = run_counts["used"]
    if used == reps:
        return
    requirement = "above 0, as log=True needs" if log else "finite"
    message = (
        f"Of {reps:,} runs, {run_counts['extinct']:,} died out, {run_counts['overflowed']:,} "
        f"overflowed and {run_counts['undefined']:,} gave a statistic that is not {requirement}."
    )
    if used < _LEAST_RUNS:
        raise ValueError(f"{message} Too few are left for a regression; narrow the ranges.")
    warn(f"{message} The table holds only for the other {used:,}.", SimulationWarning)


def _regress(draws: pd.DataFrame, outcomes: pd.DataFrame) -> pd.DataFrame:
    """Regress each statistic in `outcomes` on each parameter in `draws` alone.

    Both have a row for each run. The result has a row for each parameter, with the standardised
    regression coefficient (src) and its square (r2) for each statistic. With one predictor, that
    coefficient is the correlation.
    """
    for name, column in outcomes.items():
        if is_constant(column.to_numpy()):
            raise ValueError(
                f"The statistic {name!r} is the same in every run, so nothing explains it. Add "
                "noise to the generator, or leave the statistic out."
            )
    slopes = pd.DataFrame({name: draws.corrwith(column) for name, column in outcomes.items()})
    table = slopes.add_prefix("src_").join((slopes**2).add_prefix("r2_"))
    return table.rename_axis("parameter")


def _with_significance(table: pd.DataFrame, outcomes: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Return the `table` of regressions on `outcomes`, with the t test of each slope.

    For n runs and a share r² explained, the two-sided p-value is the regularised incomplete beta
    function I(1 - r²; (n - 2) / 2, 1 / 2).
    """
    half_df = (len(outcomes) - 2) / 2
    pvalues = pd.DataFrame(index=table.index)
    for name in outcomes:
        unexplained = np.maximum(1 - table[f"r2_{name}"], 0)
        pvalues[name] = special.betainc(half_df, 0.5, unexplained)
    is_significant = pvalues <= alpha
    return table.join([pvalues.add_prefix("pvalue_"), is_significant.add_prefix("significant_")])
