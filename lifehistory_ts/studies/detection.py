"""How often a test rejects on simulated series: its power, or under its null its size."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import special

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.diagnostics.fluctuations import pool_generations
from lifehistory_ts.exceptions import SimulationWarning
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.details import lost_runs
from lifehistory_ts.generators.randomness import RandomSource, as_seed, stream
from lifehistory_ts.inference.progress import progress_bar

Test = Callable[..., Any]


@documented
def detection_rate(
    generator: ProcessGenerator,
    test: Test | Mapping[str, Test],
    *,
    length: ArrayLike,
    pool: ArrayLike = 1,
    reps: int = 1000,
    alpha: float = 0.05,
    observe: str | None = None,
    obs_cv: float | pd.Series | None = None,
    burn: int | None = None,
    initial: ArrayLike | None = None,
    rng: RandomSource = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """The share of simulated series in which a test rejects its null.

    With a regulated `generator` this is the test's power, and tells how long a monitoring scheme
    must run. With an unregulated one it is the rate of false alarms.

    Parameters
    ----------
    generator : ProcessGenerator
        The process that is taken as the truth.
    test : callable or dict
        A function of one run that returns a p-value, an object with `pvalue`, or a fit, whose
        ``test_density_dependence()`` is used. If it has an unset argument ``rng``, each run passes
        it a seed, so that the whole study repeats. A dictionary of named tests shares the runs.
    length : int or list of int
        The counts in a series, after pooling: one number or several.
    pool : int or list of int, default 1
        The generations added up into each count: one number or several.
    reps : int, default 1000
        Series to simulate for each length and pool.
    alpha : float, default 0.05
        A p-value of at most this rejects.
    observe : str, optional
        For a generator with classes, the one that is counted, or ``"total"``. By default the test
        gets them all as a DataFrame.
    obs_cv : float or Series, optional
        The coefficient of variation of a census error, which is added before pooling.
    burn : int, optional
        Generations to run and discard first. By default none when `initial` is given, and
        otherwise enough for the process to settle.
    initial : float, array_like or str, optional
        The state before the first simulated generation, in the form that `generator` takes.
    rng : int or numpy.random.Generator, optional
        A seed or a numpy Generator.
    n_jobs : int, optional
        Worker processes: by default one, and -1 for one a core. The result does not depend on it.
    progress : bool, optional
        Whether to show a progress bar; by default on a terminal or in a notebook.

    Returns
    -------
    DataFrame
        A row for each ``test``, ``length`` and ``pool``. ``rate`` is the share of the ``tested``
        runs that rejected, with its Monte Carlo ``std_err`` and exact 95% limits ``lower`` and
        ``upper``. The other runs were ``extinct`` (they end at 0), ``overflowed``, or ``failed`` in
        the test; a warning reports them. ``attrs`` holds ``alpha`` and ``seed``.

    See Also
    --------
    lifehistory_ts.graphics.plot_detection : Draw the table.

    References
    ----------
    $holyoak1994

    Examples
    --------
    >>> from functools import partial
    >>> import lifehistory_ts as lh
    >>> truth = lh.ARGenerator([0.5], mean=5, sigma2=0.04, log=True)
    >>> test = partial(lh.dennis_taper_test, reps=99)
    >>> power = lh.detection_rate(truth, test, length=[10, 40], reps=20, rng=0)
    >>> power.loc[power["rate"].idxmax(), "length"].item()
    40
    """
    if not isinstance(generator, ProcessGenerator):
        raise TypeError(
            f"generator must be one such as ARGenerator(...) or res.generator(), not {generator!r}."
        )
    tests = _named_tests(test)
    cells = list(product(_whole_numbers("length", length), _whole_numbers("pool", pool)))
    # Refuse the largest job before the smallest starts, by the rule that `simulate` keeps private.
    for cell_length, cell_pool in cells:
        generator._checked_size(cell_length * cell_pool, reps, burn, initial)  # noqa: SLF001
    reps = arguments.whole_number("reps", reps)
    alpha, seed = arguments.significance_level(alpha), as_seed(rng)
    n_jobs = arguments.workers(n_jobs)
    if observe is not None:
        if (classes := generator._class_names) is None:  # noqa: SLF001 (not public API)
            raise ValueError("observe picks a class, but this generator gives a single series.")
        arguments.one_of("observe", observe, (*classes, "total"))
    simulate = partial(generator.simulate, reps=reps, burn=burn, initial=initial, obs_cv=obs_cv)

    rows: dict[str, list[dict[str, Any]]] = {name: [] for name in tests}
    errors: list[Exception] = []
    with progress_bar("Testing runs", len(cells) * reps, progress) as advance:
        for cell_length, cell_pool in cells:
            source = stream(seed, f"length {cell_length}, pool {cell_pool}")
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", SimulationWarning)  # reported once, below
                simulated = simulate(cell_length * cell_pool, rng=source)
            runs, fates = _surviving_runs(generator, simulated, cell_pool, observe)
            seeds = source.integers(2**53, size=len(runs)).tolist()
            jobs = (delayed(_apply)(tests, alpha, *each) for each in zip(runs, seeds, strict=True))
            outcomes = []
            for outcome in Parallel(n_jobs, return_as="generator")(jobs):
                outcomes.append(outcome)
                advance(1)
            advance(reps - len(runs))
            for name in tests:
                of_test = [outcome[name] for outcome in outcomes]
                errors += [each for each in of_test if isinstance(each, Exception)][:1]
                pvalues = np.array([each for each in of_test if isinstance(each, float)])
                cell = {"test": name, "length": cell_length, "pool": cell_pool}
                counted = {"tested": len(pvalues), **fates, "failed": len(runs) - len(pvalues)}
                rows[name].append({**cell, **_share(pvalues <= alpha), **counted})
    table = pd.DataFrame([row for name in tests for row in rows[name]])
    table.attrs.update(alpha=alpha, seed=seed)
    _report_losses(table, errors)
    return table


def _whole_numbers(name: str, given: Any) -> list[int]:
    given = as_pandas(given)
    values = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not values:
        raise ValueError(f"{name} is empty. Give one whole number, or several.")
    return list(dict.fromkeys(arguments.whole_number(name, value) for value in values))


def _named_tests(test: Any) -> dict[str, tuple[Test, bool]]:
    """Each test by name, with whether it takes a seed."""
    if not isinstance(test, Mapping):
        name = getattr(getattr(test, "func", test), "__name__", "test")
        test = {name if name.isidentifier() else "test": test}
    if not test or not all(map(callable, test.values())):
        raise TypeError(
            "test must be a function of the counts, such as lh.turchin_test, or a dictionary of "
            "such functions."
        )
    return {name: (function, _takes_seed(function)) for name, function in test.items()}


def _takes_seed(function: Test) -> bool:
    try:
        parameter = inspect.signature(function).parameters.get("rng")
    except (TypeError, ValueError):  # built-in functions may have no signature
        return False
    return parameter is not None and (
        parameter.default is None or parameter.default is parameter.empty
    )


def _surviving_runs(
    generator: ProcessGenerator, simulated: pd.DataFrame, pool: int, observe: str | None
) -> tuple[list[Any], dict[str, int]]:
    classes = generator._class_names or "1"  # noqa: SLF001 (not public API)
    last = simulated.to_numpy()[-1].reshape(-1, len(classes))
    by_run = simulated.to_numpy().reshape(len(simulated), *last.shape)
    if len(last) > 1 and by_run.any() and (by_run == by_run[:, :1]).all():
        raise ValueError(
            "All the runs are the same, so a rate would count one series many times. Give the "
            "generator noise or a MarkovEnvironment, or add census error with obs_cv."
        )
    zero_is_extinction = generator._zero_is_extinction  # noqa: SLF001 (not public API)
    extinct, overflowed = lost_runs(last, zero_is_extinction)
    simulated.attrs.clear()  # they describe all the runs, and would follow each one
    if pool > 1:
        simulated = pool_generations(simulated, pool)
    runs = [simulated[run] for run in np.flatnonzero(~(extinct | overflowed))]
    if observe is not None:
        runs = [run[observe] if observe in run else run.sum(axis=1).rename(observe) for run in runs]
    elif simulated.columns.nlevels == 1:
        runs = [run.rename("count") for run in runs]
    return runs, {"extinct": int(extinct.sum()), "overflowed": int(overflowed.sum())}


def _apply(
    tests: dict[str, tuple[Test, bool]], alpha: float, run: Any, seed: int
) -> dict[str, Any]:
    """Each test's p-value, or the error with which it refused this run."""
    outcomes: dict[str, Any] = {}
    for name, (test, takes_seed) in tests.items():
        try:
            outcome = test(run.copy(), rng=seed) if takes_seed else test(run.copy())
            if hasattr(outcome, "test_density_dependence"):
                outcome = outcome.test_density_dependence()
        except (ValueError, ArithmeticError) as error:
            outcomes[name] = error
            continue
        if (reps := getattr(outcome, "reps", None)) and 1 / (reps + 1) > alpha:
            raise ValueError(
                f"With {reps:,} replicates, the test {name!r} can never reach alpha={alpha:g}. "
                f"Give it reps={int(np.ceil(10 / alpha)) - 1} or more."
            )
        pvalue = _as_pvalue(name, getattr(outcome, "pvalue", outcome))
        outcomes[name] = ValueError("The p-value is NaN.") if np.isnan(pvalue) else pvalue
    return outcomes


def _as_pvalue(name: str, value: Any) -> float:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or value < 0 or value > 1:
        raise TypeError(
            f"The test {name!r} returned {value if is_number else type(value).__name__}. It must "
            "return a p-value from 0 to 1, an object with a pvalue, or the result of fit()."
        )
    return float(value)


def _share(rejected: np.ndarray) -> dict[str, float]:
    """The rate, its standard error, and the Clopper-Pearson interval."""
    count, hits = len(rejected), int(rejected.sum())
    if not count:
        return dict.fromkeys(("rate", "std_err", "lower", "upper"), np.nan)
    rate = hits / count
    return {
        "rate": rate,
        "std_err": np.sqrt(rate * (1 - rate) / count),
        "lower": special.betaincinv(hits, count - hits + 1, 0.025) if hits else 0.0,
        "upper": special.betaincinv(hits + 1, count - hits, 0.975) if hits < count else 1.0,
    }


def _report_losses(table: pd.DataFrame, errors: list[Exception]) -> None:
    first_error = f" The first failure: {errors[0]}" if errors else ""
    if errors and not table["tested"].any():
        raise ValueError(f"The test failed on every run.{first_error}") from errors[0]
    lost = table[["extinct", "overflowed", "failed"]]
    if lost.any(axis=None):
        worst = lost.sum(axis=1).idxmax()
        extinct, overflowed, failed = lost.loc[worst]
        warnings.warn(
            f"Not every run was tested, and each rate holds only for those that were. At worst "
            f"(length {table['length'][worst]}, pool {table['pool'][worst]}), {extinct:,} died "
            f"out, {overflowed:,} overflowed and {failed:,} failed in the test.{first_error}",
            SimulationWarning,
            stacklevel=3,
        )
