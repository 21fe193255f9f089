"""This module measures how often a test rejects its null on simulated series.

That share is the test's power, or its size if the null is true. A generator simulates the series,
which are called runs. A design is one combination of a series' length and its pool, which is the
number of generations that are added up into each count. Each design has runs of its own, and all
the tests share them.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from itertools import product
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.diagnostics.fluctuations import pool_generations
from lifehistory_ts.exceptions import SimulationWarning
from lifehistory_ts.generators.base import ProcessGenerator, RunPlan, plan_runs
from lifehistory_ts.generators.details import lost_runs
from lifehistory_ts.generators.randomness import SEED_LIMIT, RandomSource, as_seed, stream
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.studies.runner import run_tasks
from lifehistory_ts.warning_control import silenced, warn

Test = Callable[..., Any]
# For one run, each test's name leads to its p-value, or to the error with which it refused the run.
_Outcomes = dict[str, float | Exception]


class _TestCall(NamedTuple):
    """This record holds one of the user's tests, and how to call it."""

    function: Test
    takes_seed: bool  # whether each run passes it a seed as `rng`


class _RunTask(NamedTuple):
    """This record holds all that a worker needs to test one run."""

    tests: dict[str, _TestCall]
    alpha: float
    run: pd.Series | pd.DataFrame
    seed: int  # for the tests that take one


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
    """Return the share of simulated series in which a test rejects its null.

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
    # 1. Check the arguments. A design that is too large is refused before any starts. A
    # plan simulates nothing. It holds the checked `length` in generations, the number of `runs`,
    # and the generator's `class_names`, which are None for a single series.
    if not isinstance(generator, ProcessGenerator):
        raise TypeError(
            f"generator must be one such as ARGenerator(...) or res.generator(), not {generator!r}."
        )
    tests = _named_tests(test)
    designs = list(product(_whole_numbers("length", length), _whole_numbers("pool", pool)))
    plans = [
        plan_runs(generator, design_length * design_pool, reps=reps, burn=burn, initial=initial)
        for design_length, design_pool in designs
    ]
    reps = arguments.whole_number("reps", reps)
    alpha = arguments.significance_level(alpha)
    seed = as_seed(rng)
    n_jobs = arguments.workers(n_jobs)
    arguments.check_truth_values(progress=progress)
    _check_observe(observe, plans[0].class_names)  # all designs have the same classes

    rows_by_test: dict[str, list[dict[str, Any]]] = {name: [] for name in tests}
    errors: list[Exception] = []  # the first error of each test in each design
    with progress_bar("Testing runs", len(designs) * reps, progress) as advance:
        for (design_length, design_pool), plan in zip(designs, plans, strict=True):
            # 2. Simulate. A design has its own random numbers, so adding one changes no other:
            # `stream` derives a numpy Generator from the seed and the text.
            design_rng = stream(seed, f"length {design_length}, pool {design_pool}")
            with silenced(SimulationWarning):  # `_report_losses` warns once of all lost runs
                simulated = generator.simulate(
                    plan.length,
                    reps=reps,
                    burn=burn,
                    initial=initial,
                    obs_cv=obs_cv,
                    rng=design_rng,
                )
            runs, losses = _surviving_runs(simulated, plan, design_pool, observe)

            # 3. Apply the tests to each run that neither died out nor overflowed. Their seeds are
            # drawn from `design_rng` too, after the simulation.
            outcomes = _test_runs(tests, runs, alpha, design_rng, n_jobs, advance)
            advance(reps - len(runs))  # The progress bar counts the lost runs too.

            # 4. Count each test's rejections.
            for name in tests:
                pvalues, test_errors = _pvalues_and_errors(outcomes, name)
                if test_errors:
                    errors.append(test_errors[0])
                row = {
                    "test": name,
                    "length": design_length,
                    "pool": design_pool,
                    **_rejection_rate(pvalues <= alpha),  # rate, std_err, lower and upper
                    "tested": len(pvalues),
                    **losses,  # extinct and overflowed
                    "failed": len(test_errors),
                }
                rows_by_test[name].append(row)

    # 5. Make the table, with all the rows of one test together.
    table = pd.DataFrame([row for rows in rows_by_test.values() for row in rows])
    table.attrs.update(alpha=alpha, seed=seed)
    _report_losses(table, errors)
    return table


def _whole_numbers(name: str, given: Any) -> list[int]:
    """Return the argument `name`, which is one whole number or several, without its repeats."""
    given = as_pandas(given)
    is_several = np.iterable(given) and not isinstance(given, str)
    values = list(given) if is_several else [given]
    if not values:
        raise ValueError(f"{name} is empty. Give one whole number, or several.")
    checked = [arguments.whole_number(name, value) for value in values]
    return list(dict.fromkeys(checked))  # Unlike a set, this keeps the order.


def _check_observe(observe: str | None, class_names: tuple[str, ...] | None) -> None:
    """Raise an error unless `observe` is None, or picks from a generator's classes."""
    if observe is None:
        return
    if class_names is None:
        raise ValueError("observe picks a class, but this generator gives a single series.")
    arguments.one_of("observe", observe, (*class_names, "total"))


def _named_tests(test: Test | Mapping[str, Test]) -> dict[str, _TestCall]:
    """Return the user's tests by name. A single function goes by its own name, if it has one."""
    if isinstance(test, Mapping):
        functions = test
    else:
        unwrapped = getattr(test, "func", test)  # A functools.partial keeps its function there.
        own_name = getattr(unwrapped, "__name__", "test")
        if not own_name.isidentifier():  # such as "<lambda>"
            own_name = "test"
        functions = {own_name: test}
    if not functions or not all(callable(function) for function in functions.values()):
        raise TypeError(
            "test must be a function of the counts, such as lh.turchin_test, or a dictionary of "
            "such functions."
        )
    return {name: _TestCall(each, _takes_seed(each)) for name, each in functions.items()}


def _takes_seed(function: Test) -> bool:
    """Return whether `function` has an argument ``rng`` that the user has not set."""
    try:
        parameter = inspect.signature(function).parameters.get("rng")
    except (TypeError, ValueError):  # Built-in functions may have no signature.
        return False
    if parameter is None:
        return False
    return parameter.default is None or parameter.default is parameter.empty


def _surviving_runs(
    simulated: pd.DataFrame, plan: RunPlan, pool: int, observe: str | None
) -> tuple[list[pd.Series | pd.DataFrame], dict[str, int]]:
    """Split a simulation into the runs to test, and count those that died out or overflowed.

    `simulated` has a row for each generation. It has a column for each run, or (run, class) columns
    if the `plan` of the simulation names classes. The runs that are returned have been pooled, and
    hold only what `observe` picks.
    """
    classes = len(plan.class_names) if plan.class_names else 1
    # The columns of one run are next to each other, so this is (generations, runs, classes).
    values = simulated.to_numpy().reshape(len(simulated), plan.runs, classes)
    first_run = values[:, :1]
    # Runs that are 0 throughout are all the same too, but that is not for lack of noise.
    if plan.runs > 1 and values.any() and (values == first_run).all():
        raise ValueError(
            "All the runs are the same, so a rate would count one series many times. Give the "
            "generator noise or a MarkovEnvironment, or add census error with obs_cv."
        )
    # Each run gets two flags from its last generation. It is extinct if all classes are 0, provided
    # that 0 means extinction for this generator, and has overflowed if any is not finite.
    extinct, overflowed = lost_runs(values[-1], plan.zero_is_extinction)
    losses = {"extinct": int(extinct.sum()), "overflowed": int(overflowed.sum())}

    # The attrs describe the whole simulation, and pandas would copy them to each run cut from it.
    simulated.attrs.clear()
    if pool > 1:
        # Add up each `pool` successive rows into one. The columns stay as they are.
        simulated = pool_generations(simulated, pool)
    survivors = np.flatnonzero(~(extinct | overflowed))
    # Runs are labelled 0, 1, 2, ..., so a position picks that run's column, or its table of
    # classes.
    return [_observed(simulated[run], observe) for run in survivors], losses


def _observed(run: pd.Series | pd.DataFrame, observe: str | None) -> pd.Series | pd.DataFrame:
    """Return what a test sees of one run: its only series, all its classes, one, or their total."""
    if isinstance(run, pd.Series):
        return run.rename("count")
    if observe is None:
        return run
    if observe in run.columns:
        return run[observe]
    return run.sum(axis=1).rename("total")


def _test_runs(
    tests: dict[str, _TestCall],
    runs: list[pd.Series | pd.DataFrame],
    alpha: float,
    rng: np.random.Generator,
    n_jobs: int | None,
    advance: Callable[[int], object],
) -> list[_Outcomes]:
    """Apply the tests to every run, in `n_jobs` processes. `advance` moves the progress bar."""
    # The seeds are drawn here, so that the results do not depend on the number of processes.
    # `tolist` makes them Python integers, which is what a user's test is given.
    seeds = rng.integers(SEED_LIMIT, size=len(runs)).tolist()
    tasks = (_RunTask(tests, alpha, run, seed) for run, seed in zip(runs, seeds, strict=True))
    outcomes = []
    for outcome in run_tasks(_test_one_run, tasks, n_jobs, in_order=True):
        outcomes.append(outcome)
        advance(1)
    return outcomes


def _test_one_run(task: _RunTask) -> _Outcomes:
    """Return each test's p-value for this run, or the error with which the test refused it.

    A test refuses a run by raising a ValueError or an ArithmeticError, or by giving NaN. Any other
    error stops the study, and so does a test with too few replicates ever to reject at `alpha`.
    """
    tests, alpha, run, seed = task
    outcomes: _Outcomes = {}
    for name, test in tests.items():
        try:
            # Each test gets a copy, in case it changes its argument.
            if test.takes_seed:
                returned = test.function(run.copy(), rng=seed)
            else:
                returned = test.function(run.copy())
            if hasattr(returned, "test_density_dependence"):  # The function returned a fit.
                returned = returned.test_density_dependence()
        except (ValueError, ArithmeticError) as error:
            outcomes[name] = error
            continue

        # These checks stand outside the `try`, so that their errors stop the study. `returned` is
        # an object with a `pvalue`, and with `reps` if the test simulates, or else the bare
        # p-value.
        _check_replicates(name, getattr(returned, "reps", None), alpha)
        pvalue = _as_pvalue(name, getattr(returned, "pvalue", returned))
        if np.isnan(pvalue):
            outcomes[name] = ValueError("The p-value is NaN.")
        else:
            outcomes[name] = pvalue
    return outcomes


def _check_replicates(name: str, reps: int | None, alpha: float) -> None:
    """Raise an error if the smallest p-value of a Monte Carlo test, 1 / (reps + 1), is too high."""
    if reps and 1 / (reps + 1) > alpha:
        advised = int(np.ceil(10 / alpha)) - 1  # The smallest p-value is then a tenth of alpha.
        raise ValueError(
            f"With {reps:,} replicates, the test {name!r} can never reach alpha={alpha:g}. "
            f"Give it reps={advised} or more."
        )


def _as_pvalue(name: str, value: Any) -> float:
    """Return what the test `name` gave as a float, which must be from 0 to 1, or NaN."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if not is_number or value < 0 or value > 1:
        shown = value if is_number else type(value).__name__
        raise TypeError(
            f"The test {name!r} returned {shown}. It must "
            "return a p-value from 0 to 1, an object with a pvalue, or the result of fit()."
        )
    return float(value)


def _pvalues_and_errors(outcomes: list[_Outcomes], name: str) -> tuple[np.ndarray, list[Exception]]:
    """Return the p-values that the test `name` gave over the runs, and its errors on the others."""
    pvalues = []
    errors = []
    for of_one_run in outcomes:
        outcome = of_one_run[name]
        if isinstance(outcome, Exception):
            errors.append(outcome)
        else:
            pvalues.append(outcome)
    return np.array(pvalues), errors


def _rejection_rate(rejected: np.ndarray) -> dict[str, float]:
    """Return the share of True in `rejected`, its standard error and its exact 95% interval.

    The interval is Clopper and Pearson's, whose ends are quantiles of beta distributions.
    """
    tested = len(rejected)
    if tested == 0:
        return dict.fromkeys(("rate", "std_err", "lower", "upper"), np.nan)
    rejections = int(rejected.sum())
    rate = rejections / tested
    std_err = np.sqrt(rate * (1 - rate) / tested)
    lower = 0.0
    if rejections > 0:
        lower = special.betaincinv(rejections, tested - rejections + 1, 0.025)
    upper = 1.0
    if rejections < tested:
        upper = special.betaincinv(rejections + 1, tested - rejections, 0.975)
    return {"rate": rate, "std_err": std_err, "lower": lower, "upper": upper}


def _report_losses(table: pd.DataFrame, errors: list[Exception]) -> None:
    """Warn if the finished `table` has runs that were not tested, and raise if every test failed.

    `errors` holds errors with which tests refused runs. The first is quoted.
    """
    first_error = ""
    if errors:
        first_error = f" The first failure: {errors[0]}"
        # No test gave a p-value in any design.
        if not table["tested"].any():
            raise ValueError(f"The test failed on every run.{first_error}") from errors[0]

    lost = table[["extinct", "overflowed", "failed"]]
    if lost.any(axis=None):  # axis=None asks whether any cell of the whole table is above 0
        worst_row = lost.sum(axis=1).idxmax()
        length = table.loc[worst_row, "length"]
        pool = table.loc[worst_row, "pool"]
        extinct, overflowed, failed = lost.loc[worst_row]
        warn(
            "Not every run was tested, and each rate holds only for those that were. At worst "
            f"(length {length}, pool {pool}), {extinct:,} died out, {overflowed:,} overflowed and "
            f"{failed:,} failed in the test.{first_error}",
            SimulationWarning,
        )
