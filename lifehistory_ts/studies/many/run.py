"""Run one model or test on every series of a table, in parallel and with a checkpoint.

`fit_many` works with four kinds of object from the modules beside this one:

- a `SeriesSet`, which cuts each series out of the table. A series' *key* is its label as text;
- a `Study`, with the settings that all series share;
- `OwnOptions`, with the settings that differ between series;
- an `Outcome` for each series, which becomes its row of the result.
"""

from __future__ import annotations

import dataclasses
import os
from collections import Counter
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from typing import Any, NamedTuple

import pandas as pd

from lifehistory_ts._version import __version__
from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.reading.cells import as_list
from lifehistory_ts.census.tables import as_pandas, is_labelled
from lifehistory_ts.generators.randomness import RandomSource, as_seed
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.models.base.family import options_split_by_series
from lifehistory_ts.models.base.model import CensusModel
from lifehistory_ts.studies.many.checkpoint import Checkpoint
from lifehistory_ts.studies.many.checks import (
    check_model,
    check_shared_options,
    checked_method,
    checked_reps,
    default_reps_of,
    is_model_class,
    required_options,
)
from lifehistory_ts.studies.many.fingerprints import fingerprint, joint_fingerprint
from lifehistory_ts.studies.many.fit import Outcome, Study, fit_series
from lifehistory_ts.studies.many.function_code import outline
from lifehistory_ts.studies.many.own_options import OptionSplitter, OwnOptions
from lifehistory_ts.studies.many.series import SeriesSet, split_table
from lifehistory_ts.studies.many.table import tabulate
from lifehistory_ts.studies.runner import run_tasks
from lifehistory_ts.warning_control import warn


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
    method: str = "inversion",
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
    $interval_method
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
    # 1. Check the arguments that do not depend on the data. A partial with only keywords is
    # unwrapped, and those become options, which the ones given here override.
    if isinstance(model, partial) and not model.args:
        model_options = {**model.keywords, **model_options}
        model = model.func
    check_model(model, params, bias_correct)
    if statistics is not None and not callable(statistics):
        raise TypeError(
            "statistics must be a function of one result, such as lambda res: {'aic': res.aic}, "
            f"not {statistics!r}."
        )
    alpha = arguments.significance_level(alpha)
    # This is the replicates for every series, or None to leave them to each series' model.
    study_reps = checked_reps(model, reps, alpha)
    n_jobs = arguments.workers(n_jobs)
    if progress is not None:
        progress = arguments.flag("progress", progress)
    # Covariates must have an index. A bare array could only be matched by position.
    if model_options.get("exog") is not None and not is_labelled(model_options["exog"]):
        raise ValueError("exog must be indexed by year, since each series has its own years.")

    # 2. Cut the table into series. `as_pandas` converts an object of polars, Arrow or xarray, even
    # a list of names, and leaves all else as it is.
    data = as_pandas(data)
    by = as_pandas(by)
    value = as_pandas(value)
    # A model's `traits` are facts about its class. Here they say whether it takes a column for each
    # site, as MultiSiteAR does, so that several sites make one series.
    by_site = is_model_class(model) and model.traits.columns.are_sites
    series = split_table(data, by, time, value, by_site=by_site)

    # 3. Sort the options into each series' own and those that all share. `required_options` refuses
    # an unknown or a missing name, and returns the names that have no default.
    own_options = OwnOptions(options, series)
    required = required_options(model, list(model_options), own_options.columns)
    # An option that goes by year, such as obs_cv, is each series' own if it is laid out like the
    # data: with the same rows, or as a second table of series. `parts` is then a function from a
    # series' key to its part, and otherwise None. A table of exog has covariates as its columns,
    # and not series.
    splitter = OptionSplitter(data, series, by=by, time=time, value=value, by_site=by_site)
    splits = {"exog": splitter.by_rows}
    for option in options_split_by_series():
        splits[option.name] = splitter.covariates if option.holds_covariates else splitter.values
    for name, split in splits.items():
        if name not in model_options:
            continue
        parts = split(name, model_options[name])
        if parts is not None:
            own_options.add_by_year(name, parts)
            del model_options[name]
    study = Study(
        model=model,
        options={name: as_pandas(option) for name, option in model_options.items()},
        required=required,
        params=tuple(dict.fromkeys(as_list(as_pandas(params)))),  # each once, in order
        reps=study_reps,
        bias_correct=arguments.flag("bias_correct", bias_correct),
        alpha=alpha,
        seed=as_seed(rng),
        statistics=statistics,
        method=checked_method(model, method, study_reps),
    )
    # Build the model for a few series, so that a wrong shared option raises now, and only once.
    check_shared_options(study, series, own_options)

    # 4. Fit the series that the checkpoint does not have yet.
    saved = None
    if checkpoint is not None:
        saved = Checkpoint(checkpoint)
        study = _with_saved_settings(study, saved, has_own_seed=rng is not None)
    outcomes = _all_outcomes(study, series, own_options, saved, n_jobs=n_jobs, progress=progress)

    # 5. Note what else it takes to repeat a row, and build the table.
    # Rows from a checkpoint may have been made by another version of the library.
    if len({outcome.version for outcome in outcomes}) > 1:
        outcomes = [_with_note_of_version(outcome) for outcome in outcomes]
    # A model may lower its default reps for slow settings, and so may a user's subclass with a
    # `fit` of its own. The user may have left `reps` open while a small alpha or the checkpoint
    # fixed one number for all series. A series fitted alone could then use another number, so its
    # seed is not enough to repeat its row.
    default_varies = is_model_class(model) and (
        model.traits.lowers_default_reps or model.fit is not CensusModel.fit
    )
    if default_varies and reps is None and study.reps is not None:
        outcomes = [_with_note_of_reps(outcome, study.reps) for outcome in outcomes]
    return tabulate(study, series.labels, outcomes)


def _with_saved_settings(study: Study, saved: Checkpoint, *, has_own_seed: bool) -> Study:
    """Return the study with the checkpoint's seed and replicates, where the user left them open."""
    if not has_own_seed:
        saved_seed = saved.setting("rng")
        if saved_seed is not None:
            study = dataclasses.replace(study, seed=saved_seed)
    # Earlier versions saved the model's default where this one saves None.
    default_reps = default_reps_of(study.model)
    if study.reps is None and saved.setting("reps") == default_reps:
        study = dataclasses.replace(study, reps=default_reps)
    return study


def _describe_run(
    study: Study, series: SeriesSet, own_options: OwnOptions, saved: Checkpoint
) -> dict[str, Any]:
    """Return all that the results depend on, for `saved` to tell whether it is of this run.

    The checkpoint stores this dictionary, and refuses to resume if any entry differs. Each entry
    has the name that the user knows, because a message lists those that differ. The entries and
    their order are part of the checkpoint's format.

    Large values are stored as a *digest*, a short hash of their content. `fingerprint` gives that
    of one value, and `joint_fingerprint` that of many in any order. `saved` is consulted only so
    that two digests can take the form that an earlier version of the library wrote.
    """
    # The pairs are made one by one as they are hashed, so that only one series is held at a time.
    all_counts = ((key, series.counts(position)) for position, key in enumerate(series.keys))
    run: dict[str, Any] = {
        "model": study.model.__name__,
        "data": joint_fingerprint(all_counts),
        "options": _digest_of_own_options(series, own_options, saved),  # those that differ
    }
    # Each option that all series share gets an entry of its own. A test has one named
    # "model", which is stored as "model=" so that it does not overwrite the entry above.
    for name, value in study.options.items():
        entry = "model=" if name == "model" else name
        run[entry] = fingerprint(value)
    if study.statistics:  # the user's function, if any, which is known by a digest of its code
        run["statistics"] = _digest_of_statistics(study.statistics, saved)
    if study.method != "inversion":  # so that checkpoints from before there was a choice resume
        run["method"] = study.method
    # The rest are stored as they are. A tuple would come back from JSON as a list, and differ.
    run["params"] = list(study.params)
    run["alpha"] = study.alpha
    run["reps"] = study.reps
    run["bias_correct"] = study.bias_correct
    run["rng"] = study.seed
    return run


def _digest_of_own_options(series: SeriesSet, own_options: OwnOptions, saved: Checkpoint) -> str:
    """Return one digest of the options of all series that have any of their own.

    Version 0.3 and earlier gave a series no options if its row was spelt otherwise, as "Vole" for
    "vole". If the checkpoint `saved` has the digest without those series, that one is returned, so
    that the same call resumes.
    """

    def digest(keys: Iterable[str]) -> str:
        with_options = ((key, own_options.of(key)) for key in keys)
        return joint_fingerprint((key, options) for key, options in with_options if options)

    if own_options.respelt:
        earlier_digest = digest(key for key in series.keys if key not in own_options.respelt)
        if saved.setting("options") == earlier_digest:
            return earlier_digest
    return digest(series.keys)


def _digest_of_statistics(statistics: Callable[[Any], Any], saved: Checkpoint) -> str:
    """Return the digest of the user's function, in the form that the checkpoint `saved` has it.

    A checkpoint of an earlier version may have a coarser one. It resumes, with a warning.
    """
    digest = fingerprint(outline(statistics))
    coarse_digest = fingerprint(outline(statistics, coarse=True))
    if coarse_digest == digest or saved.setting("statistics") != coarse_digest:
        return digest
    warn(
        "The checkpoint is from an earlier version, which did not record the slices, ranges, dates "
        "and similar values in statistics=, such as the year in .loc[1990:]. If you have changed "
        "one since, the saved rows still have the old numbers: use a new checkpoint."
    )
    return coarse_digest


class _Task(NamedTuple):
    """A task is all that a worker needs for one series."""

    study: Study
    key: str
    counts: pd.DataFrame
    own_options: dict[str, Any] | None


def _all_outcomes(
    study: Study,
    series: SeriesSet,
    own_options: OwnOptions,
    saved: Checkpoint | None,
    *,
    n_jobs: int | None,
    progress: bool | None,
) -> list[Outcome]:
    """Return the outcome of each series, in the order of the table.

    Those in the checkpoint `saved`, if there is one, are read from it. The others are fitted by
    `n_jobs` workers, and each is added to the checkpoint as soon as it finishes.
    """
    done: dict[str, Outcome] = {}
    if saved is not None:
        run = _describe_run(study, series, own_options, saved)
        done = saved.finished(run)  # by key; this refuses the checkpoint of another run
    waiting = [(position, key) for position, key in enumerate(series.keys) if key not in done]
    _warn_if_versions_mix(list(done.values()), adds_rows=bool(waiting))

    # Warn of the user's function of statistics only once, but at its first failure, so that a long
    # run can be stopped. A failure in a saved row counts too. `statistics_error` is the text of the
    # error, or None.
    failures = [outcome for outcome in done.values() if outcome.statistics_error is not None]
    has_warned = bool(failures)
    if failures:
        _warn_of_statistics(failures[0])

    if waiting:
        tasks = (
            _Task(study, key, series.counts(position), own_options.of(key))
            for position, key in waiting
        )
        # The stack closes the progress bar and, if there is one, the checkpoint. `record` writes
        # one outcome to that file, which is locked against other runs meanwhile.
        with ExitStack() as stack:
            record = None
            if saved is not None:
                record = stack.enter_context(saved.recording(run))
            advance = stack.enter_context(progress_bar("series", len(waiting), progress))
            # Outcomes arrive as they finish. The last line puts them back in the table's order.
            for outcome in run_tasks(_fit_task, tasks, n_jobs, in_order=False):
                if record is not None:
                    record(outcome)
                done[outcome.key] = outcome
                if outcome.statistics_error is not None and not has_warned:
                    _warn_of_statistics(outcome)
                    has_warned = True
                advance(1)
    return [done[key] for key in series.keys]


def _fit_task(task: _Task) -> Outcome:
    return fit_series(task.study, task.key, task.counts, task.own_options)


def _warn_of_statistics(outcome: Outcome) -> None:
    warn(
        f"statistics= failed for the series {outcome.key!r} ({outcome.statistics_error}), so its "
        "columns are NaN. The notes say so for each such series."
    )


def _warn_if_versions_mix(saved_outcomes: list[Outcome], *, adds_rows: bool) -> None:
    """Warn if the table will have rows from several versions of the library.

    `adds_rows` says whether this version has still to fit some series, beside those saved.
    """
    rows_by_version = Counter(outcome.version for outcome in saved_outcomes)
    versions = set(rows_by_version)
    if adds_rows:
        versions.add(__version__)
    if len(versions) < 2:
        return
    # `__version__` is the running version. The others are listed as in "12 made by 0.3.0".
    listed = " and ".join(
        f"{count:,} made by {version}"
        for version, count in rows_by_version.items()
        if version != __version__
    )
    warn(
        f"The table mixes versions of lifehistory_ts. This is {__version__}, and of the "
        f"checkpoint's rows {listed} are kept, as their notes say. Versions can differ in their "
        "numbers: for a table from one version, use a new checkpoint."
    )


def _with_note_of_version(outcome: Outcome) -> Outcome:
    if outcome.version == __version__:
        return outcome
    notes = f"This row was made by lifehistory_ts {outcome.version}. {outcome.notes}"
    return outcome._replace(notes=notes.strip())


def _with_note_of_reps(outcome: Outcome, reps: int) -> Outcome:
    if outcome.message:  # the fit failed, so there is nothing to repeat
        return outcome
    notes = f"{outcome.notes} To repeat this row, pass reps={reps} with its seed."
    return outcome._replace(notes=notes.strip())
