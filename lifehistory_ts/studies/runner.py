"""This module runs a study's tasks on joblib's workers, whichever backend the user has chosen."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any, TypeVar

from joblib import Parallel, delayed

Task = TypeVar("Task", bound=tuple[Any, ...])
Result = TypeVar("Result")

_TASKS_PER_BLOCK = 64  # for a backend that cannot return results one by one


def run_tasks(
    function: Callable[[Task], Result], tasks: Iterable[Task], n_jobs: int | None, *, in_order: bool
) -> Iterator[Result]:
    """Yield ``function(task)`` for each task, computed by `n_jobs` workers.

    The results come in the order of the tasks if `in_order`, and otherwise as they finish. A task
    is one tuple with all that a worker needs, because joblib would store separate arguments on a
    Dask worker, and they would be lost with that worker.
    """
    calls = (delayed(function)(task) for task in tasks)
    try:
        parallel = Parallel(n_jobs, return_as="generator" if in_order else "generator_unordered")
    except ValueError:  # the backend can only return whole lists, as "multiprocessing" does
        return _in_blocks(calls, n_jobs)
    return parallel(calls)


def _in_blocks(calls: Iterator[Any], n_jobs: int | None) -> Iterator[Any]:
    """Yield the results of joblib's delayed `calls` in order, a block of them at a time."""
    with Parallel(n_jobs) as parallel:
        while True:
            block = list(islice(calls, _TASKS_PER_BLOCK))
            if not block:
                return
            yield from parallel(block)
