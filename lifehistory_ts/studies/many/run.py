"""`fit_many`: one model or test for every series of a table."""

from __future__ import annotations

import dataclasses
import inspect
import os
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import partial
from itertools import islice
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

from lifehistory_ts._version import __version__
from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.reading.cells import as_list
from lifehistory_ts.census.tables import as_pandas, is_labelled
from lifehistory_ts.exceptions import LifeHistoryWarning, options_at_fault
from lifehistory_ts.generators.randomness import RandomSource, as_seed
from lifehistory_ts.inference.hypothesis import check_enough_reps
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.models.base.model import CensusModel, options_split_by_series
from lifehistory_ts.studies.many.checkpoint import Checkpoint, fingerprint, joint_fingerprint
from lifehistory_ts.studies.many.fit import (
    STATISTICS_FAILED,
    TESTS,
    Outcome,
    Study,
    checked_names,
    fit_series,
)
from lifehistory_ts.studies.many.function_code import outline
from lifehistory_ts.studies.many.series import (
    SeriesSet,
    series_options,
    split_alike,
    split_rows,
    split_table,
)
from lifehistory_ts.studies.many.table import tabulate

_PROBED_SERIES = 20
_BLOCK = 64
_TEST_REPS = 10_000
_SMALLEST_DEFAULT_ALPHA = 0.01  # that 200 replicates serve, the fewest that any model defaults to
OwnOptions = Callable[[str], "dict[str, Any] | None"]


@documented
def fit_many(
    model: Callable[..., Any],
    data: pd.DataFrame,
    *,
    by: Any = None,
    time: Any = None,
    value: Any = None,
    options: pd.DataFrame | None = None,
    params: str | Iterable[str] | None = None,
    statistics: Callable[[Any], Any] | None = None,
    alpha: float = 0.05,
    reps: int | None = None,
    bias_correct: bool = True,
    rng: RandomSource = None,
    n_jobs: int | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    **model_options: Any,
) -> pd.DataFrame:
    """Fit a model to every series of a table, or test each, and return a row for each.

    A series that cannot be fitted gets a row that says why. Apart from ``pvalue_fdr``, a row
    depends only on `rng` and that series' label, counts and settings.

    Parameters
    ----------
    model : class or callable
        A model class, such as `StageStructuredAR`; or `turchin_test` or `dennis_taper_test`. For
        a test's own ``model=``, pass ``functools.partial(turchin_test, model="gompertz")``.
    data : DataFrame
        A wide table, indexed by year with a column for each series, as `read_census` returns; a
        column level named ``class`` holds age classes. Or, with `by`, a long table. For
        `MultiSiteAR` the sites are the level or `by` column named ``site``, or else the last.
    by : str or list of str, optional
        The column, or columns, that identify the series of a long table.
    time : str, optional
        The year column. By default the one named ``year``, or else a wide table's index.
    value : str or list of str, optional
        A long table's column of counts, or one column for each age class. For a wide table, the
        columns to fit.
    options : DataFrame, optional
        Settings that differ between series: a row for each series, labelled by the index or by
        the `by` columns, and a column for each option. An empty cell leaves the model's default.
    params : str or list of str, optional
        Parameters to report beside the derived quantities, such as ``["theta", "K"]``.
    statistics : callable, optional
        A function from a series' result to a mapping of numbers, which become columns. A name
        that the table already has gets ``_statistic`` added. Where it raises, they are NaN, with
        a note and a warning.
    alpha : float, default 0.05
        The significance level: 0.05 gives 95% intervals.
    reps : int, optional
        The number of simulated series behind each fit or test. By default each series has the
        replicates that it would have alone, so its ``seed`` is enough to repeat it.
    $bias_correct
    rng : int or numpy.random.Generator, optional
        A seed or a numpy Generator. The seed that was used is in the table's ``attrs["seed"]``.
    n_jobs : int, optional
        The number of worker processes; -1 for one a core. By default one, unless
        ``joblib.parallel_config`` says otherwise.
    checkpoint : str or path, optional
        A file that records each series as it finishes. The same call then resumes a run that was
        stopped. A file made with other data or settings, or in use by another run, is refused.
    progress : bool, optional
        Show a progress bar. By default one appears for long work on a terminal or in a notebook.
    **model_options
        Settings that all series share, such as ``maturity=1``. ``obs_cv``, ``obs_variance`` and
        ``harvest`` may also be a table shaped like `data`, or a column with its rows.

    Returns
    -------
    DataFrame
        By series, in the order of `data`: ``status`` (``"ok"`` or ``"failed"``), ``message`` (why
        it failed), ``nobs``, each quantity with its ``_lower`` and ``_upper``, the one-sided
        ``pvalue`` of the test of regulation (for `MultiSiteAR`, that of the sites and not their
        total), ``pvalue_fdr`` (adjusted for the false discovery rate
        over all tested series, after Benjamini and Hochberg 1995), ``notes``, and the ``seed`` that
        repeats the row in the model's own ``fit``. In place of the quantities, a test has its
        ``statistic``, ``slope``, ``std_err`` and ``pvalue_classical``.

    See Also
    --------
    lifehistory_ts.graphics.plot_forest : Draw the table.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> pelts = lh.datasets.load_hare_lynx()
    >>> table = lh.fit_many(lh.StageStructuredAR, pelts, maturity=2, log=True, reps=199, rng=0)
    >>> table["status"].to_dict()
    {'hare': 'ok', 'lynx': 'ok'}
    """
    if isinstance(model, partial) and not model.args:
        model_options, model = {**model.keywords, **model_options}, model.func
    default_reps = _default_reps(model, params, bias_correct)
    if not (statistics is None or callable(statistics)):
        raise TypeError(
            "statistics must be a function of one result, such as lambda res: {'aic': res.aic}, "
            f"not {statistics!r}."
        )
    alpha = arguments.significance_level(alpha)
    # A model with a fit of its own may lower its default for slow settings.
    default_varies = reps is None and getattr(model, "fit", CensusModel.fit) is not CensusModel.fit
    if reps is None and (model in TESTS or alpha < _SMALLEST_DEFAULT_ALPHA):
        reps = default_reps
    if reps is not None and (
        reps := arguments.whole_number("reps", reps, minimum=0, maximum=arguments.MAX_REPS)
    ):
        check_enough_reps(reps, min(alpha, 0.05))
    n_jobs = arguments.workers(n_jobs)
    progress = None if progress is None else arguments.flag("progress", progress)
    if model_options.get("exog") is not None and not is_labelled(model_options["exog"]):
        raise ValueError("exog must be indexed by year, since each series has its own years.")

    data, by, value, params = map(as_pandas, (data, by, value, params))
    by_site = (
        isinstance(model, type)
        and issubclass(model, CensusModel)
        and model.traits.columns.are_sites
    )
    series = split_table(data, by, time, value, by_site)
    by_series = {} if options is None else series_options(options, series)
    own_options: OwnOptions = (lambda key: {}) if options is None else by_series.get
    own_names = list(next(iter(by_series.values()), ()))
    required = _required_options(model, list(model_options), own_names)
    for name in filter(model_options.__contains__, ("exog", *options_split_by_series())):
        given = model_options[name]
        values = split_rows(name, given, data, series)
        if values is None and name != "exog" and isinstance(as_pandas(given), pd.DataFrame):
            values = split_alike(name, as_pandas(given), series, by, time, value, by_site)
        if values is not None:
            own_options = _with_option(own_options, name, values)
            del model_options[name]
    study = Study(
        model,
        {name: as_pandas(option) for name, option in model_options.items()},
        required,
        tuple(dict.fromkeys(as_list(params))),
        reps,
        arguments.flag("bias_correct", bias_correct),
        alpha,
        as_seed(rng),
        statistics,
    )
    _probe(study, series, own_options, own_names)

    done: dict[str, Outcome] = {}
    saved = None if checkpoint is None else Checkpoint(checkpoint)
    if saved is not None:
        if rng is None and (seed := saved.setting("rng")) is not None:
            study = dataclasses.replace(study, seed=seed)
        if reps is None and saved.setting("reps") == default_reps:  # as earlier versions wrote it
            study = dataclasses.replace(study, reps=default_reps)
        run = _describe(study, series, own_options)
        done = saved.finished(run)
    waiting = [(at, key) for at, key in enumerate(series.keys) if key not in done]
    if is_mixed := len({row.version for row in done.values()} | {__version__ for _ in waiting}) > 1:
        _warn_of_versions(done.values())
    has_warned = any(map(_warn_if_statistics_failed, done.values()))
    if waiting:
        tasks = ((study, key, series.counts(at), own_options(key)) for at, key in waiting)
        with (
            saved.recording(run) if saved else nullcontext(None) as record,
            progress_bar("series", len(waiting), progress) as advance,
        ):
            for outcome in _as_they_finish(tasks, n_jobs):
                if record:
                    record(outcome)
                done[outcome.key] = outcome
                has_warned = has_warned or _warn_if_statistics_failed(outcome)
                advance(1)
    outcomes = [_naming_version(done[key]) if is_mixed else done[key] for key in series.keys]
    if default_varies and study.reps is not None:
        outcomes = [_naming_reps(row, study.reps) for row in outcomes]
    return tabulate(study, series.labels, outcomes)


def _default_reps(model: Any, params: Any, bias_correct: Any) -> int:
    """The most that `model` defaults to, once it proves to take these arguments."""
    if isinstance(model, type) and issubclass(model, CensusModel):
        return model.traits.default_reps
    if not any(model is test for test in TESTS):
        raise TypeError(
            "model must be a model class, such as StageStructuredAR, or turchin_test or "
            f"dennis_taper_test, not {model!r}."
        )
    if params is not None or not bias_correct:
        raise TypeError(f"{model.__name__} has no params and no bias_correct. Leave them out.")
    return _TEST_REPS


def _warn_if_statistics_failed(row: Outcome) -> bool:
    """At once, so that a long run with a faulty function can be stopped."""
    if has_failed := row.notes.startswith(STATISTICS_FAILED):
        cause = row.notes.removeprefix(STATISTICS_FAILED).split(").")[0]
        warnings.warn(
            f"statistics= failed for the series {row.key!r}{cause}), so its columns are NaN. The "
            "notes say so for each such series.",
            LifeHistoryWarning,
            stacklevel=3,
        )
    return has_failed


def _with_option(own_options: OwnOptions, name: str, values: Callable[[str], Any]) -> OwnOptions:
    return lambda key: (
        None if (of_series := own_options(key)) is None else {**of_series, name: values(key)}
    )


def _warn_of_versions(rows: Iterable[Outcome]) -> None:
    others = Counter(row.version for row in rows if row.version != __version__)
    listed = " and ".join(f"{count:,} made by {version}" for version, count in others.items())
    warnings.warn(
        f"The table mixes versions of lifehistory_ts. This is {__version__}, and of the "
        f"checkpoint's rows {listed} are kept, as their notes say. Versions can differ in their "
        "numbers: for a table from one version, use a new checkpoint.",
        LifeHistoryWarning,
        stacklevel=3,
    )


def _naming_version(row: Outcome) -> Outcome:
    if row.version == __version__:
        return row
    notes = f"This row was made by lifehistory_ts {row.version}. {row.notes}"
    return row._replace(notes=notes.strip())


def _naming_reps(row: Outcome, reps: int) -> Outcome:
    notes = f"{row.notes} To repeat this row, pass reps={reps} with its seed."
    return row if row.message else row._replace(notes=notes.strip())


def _required_options(
    model: Callable[..., Any], shared: list[str], by_series: list[str]
) -> tuple[str, ...]:
    """The options that the model needs, once the names that were given prove right."""
    parameters = list(inspect.signature(model).parameters.values())[1:]
    known = {item.name: item for item in parameters if item.name not in ("time", "reps", "rng")}
    named = {name: item for name, item in known.items() if item.kind is not item.VAR_KEYWORD}
    for name in (*shared, *by_series) if len(named) == len(known) else ():
        if name not in named:
            place = "a column of options" if name in by_series else "an argument"
            raise TypeError(
                f"{name!r} is {place}, but no option of {model.__name__}. Its options are "
                f"{', '.join(named)}."
            )
    if twice := [name for name in by_series if name in shared]:
        raise TypeError(f"{twice[0]} is given both by name and in options. Give it once.")
    required = tuple(name for name, item in named.items() if item.default is item.empty)
    if absent := [name for name in required if name not in (*shared, *by_series)]:
        raise TypeError(
            f"{model.__name__} needs {absent[0]}. Pass {absent[0]}= for all series, or give "
            "options a column of that name."
        )
    return required


def _probe(study: Study, series: SeriesSet, own_options: OwnOptions, own_names: list[str]) -> None:
    """Raise a fault of the shared settings once, rather than fail every series with it."""
    faults = []
    for at, key in enumerate(series.keys[:_PROBED_SERIES]):
        try:
            names = checked_names(study, series.counts(at), own_options(key))
        except Exception as error:  # the series' own row will report it
            blamed = options_at_fault(error)
            if blamed & set(study.options) and not blamed & set(own_names):
                faults.append(error)
            continue
        if not own_names and (unknown := [name for name in study.params if name not in names]):
            raise ValueError(f"params names {unknown[0]!r}, but the model has {', '.join(names)}.")
        return
    if faults:
        raise faults[0]


def _describe(study: Study, series: SeriesSet, own_options: OwnOptions) -> dict[str, Any]:
    """All that the results depend on, under the names that the caller knows."""
    keys = series.keys
    return {
        "model": study.model.__name__,
        "data": joint_fingerprint((key, series.counts(at)) for at, key in enumerate(keys)),
        "options": joint_fingerprint(
            (key, of_series) for key in keys if (of_series := own_options(key))
        ),
        **{
            "model=" if name == "model" else name: fingerprint(value)
            for name, value in study.options.items()
        },
        **({"statistics": fingerprint(outline(study.statistics))} if study.statistics else {}),
        "params": list(study.params),
        "alpha": study.alpha,
        "reps": study.reps,
        "bias_correct": study.bias_correct,
        "rng": study.seed,
    }


def _fit_task(task: tuple[Any, ...]) -> Outcome:
    return fit_series(*task)


def _as_they_finish(work: Iterator[tuple[Any, ...]], n_jobs: int | None) -> Iterator[Outcome]:
    # One tuple for each task, because joblib would store separate arguments on a Dask worker,
    # and they would be lost with it.
    tasks = map(delayed(_fit_task), work)
    try:
        parallel = Parallel(n_jobs, return_as="generator_unordered")
    except ValueError:  # a backend that can only return whole lists
        with Parallel(n_jobs) as parallel:
            while block := list(islice(tasks, _BLOCK)):
                yield from parallel(block)
    else:
        yield from parallel(tasks)
