"""This module holds the base class of every generator, with its `simulate` method.

A generator is an immutable population process with known parameters. A run, or replicate, is one
simulated series. Some generators give one number a year. Others give a number for each of several
classes, which may be ages, stages or sites. Arrays of runs have the shape (years, runs), or
(years, runs, classes).
"""

from __future__ import annotations

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.alignment import Rows
from lifehistory_ts.census.arguments import MAX_LENGTH, MAX_REPS, Cost, check_workload, whole_number
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.error import cv_by_year, log_error
from lifehistory_ts.census.years import year_index
from lifehistory_ts.exceptions import SimulationWarning
from lifehistory_ts.generators.randomness import RandomSource, as_seed, stream
from lifehistory_ts.warning_control import warn

# These are the most copies of the simulated values that are in memory at once: while a generator
# runs, and afterwards, while census error is added and the table is built.
_COPIES_DURING_RUN = 3
_COPIES_AFTER_RUN = 4.5
# Census error is added to this many blocks of years in turn, which keeps temporary arrays small.
_ERROR_BLOCKS = 10


class RunPlan(NamedTuple):
    """This record holds the checked size of a simulation, and what is needed to read its runs."""

    length: int  # the years that are returned
    runs: int  # the number of independent runs
    burn: int  # the years that are simulated first and discarded
    class_names: tuple[str, ...] | None  # None if a run is a single series
    zero_is_extinction: bool  # whether a run that ends at 0 has died out


@documented
class ProcessGenerator(ABC):
    """This is the base class of the processes with fixed parameters.

    Subclasses are frozen dataclasses that check their fields in ``__post_init__``, store the
    checked values with `_store`, and supply `_run`.
    """

    # The years that the process needs to forget its default start.
    _default_burn: ClassVar[int] = 0
    # This is False for a process that can leave 0 again, such as a linear one.
    _zero_is_extinction: ClassVar[bool] = True
    # The name of the Series that holds a single run.
    _series_name: ClassVar[str] = "count"

    @abstractmethod
    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        """Simulate the `steps` years after `initial`, as (steps, reps) or (steps, reps, classes).

        `initial` is the user's unchecked argument, and None asks for the default start.
        """

    @property
    def _class_names(self) -> tuple[str, ...] | None:
        """Return the labels of the last axis of `_run`, or None for a single series."""
        return None

    @property
    def _values_per_year(self) -> int:
        """Return the number of classes, which is 1 for a single series."""
        names = self._class_names
        return len(names) if names else 1

    @property
    def _working_floats(self) -> int:
        """Return the floats that `_run` holds for each replicate, however few the years."""
        return 2 * self._values_per_year

    def _first_year(self, burn: int) -> int:
        """Return the label of the first year that is kept after `burn` discarded years."""
        return 0

    def simulate(
        self,
        length: int,
        *,
        reps: int | None = None,
        burn: int | None = None,
        initial: ArrayLike | None = None,
        obs_cv: float | pd.Series | None = None,
        rng: RandomSource = None,
    ) -> pd.Series | pd.DataFrame:
        """Simulate `length` years, numbered from 0.

        Parameters
        ----------
        length : int
            The number of years to return.
        reps : int, optional
            Independent runs. None gives one run: a Series, or a DataFrame with a column for each
            class. A number gives a DataFrame with a column for each run, or (run, class) columns.
        burn : int, optional
            Years to run and discard first. By default none when `initial` is given, and otherwise
            enough for this process to settle.
        initial : float, array_like or str, optional
            The state in the year before the first simulated one. Each generator says what form it
            takes.
        obs_cv : float or Series, optional
            Census error to add: the coefficient of variation of a lognormal factor with mean 1,
            as one number or a Series by year. It leaves the underlying run unchanged.
        $rng

        Returns
        -------
        Series or DataFrame
            A run that dies out stays at 0, and one that overflows is NaN from then on. Both give
            a `SimulationWarning`, and are counted in ``attrs["extinct"]`` and
            ``attrs["overflowed"]``.
        """
        return self._simulated(self._run, length, reps, burn, initial, obs_cv, rng)

    def _simulated(
        self,
        run: Callable[[int, int, Any, np.random.Generator], np.ndarray],
        length: int,
        reps: int | None,
        burn: int | None,
        initial: Any,
        obs_cv: float | pd.Series | None,
        rng: RandomSource,
    ) -> pd.Series | pd.DataFrame:
        """Do the work of `simulate`, whose arguments follow `run`.

        `run` simulates the true population. It is `_run`, or a function with the same arguments
        from a subclass whose `simulate` has further options.
        """
        # The plan has the checked length, the number of runs, and the `burn` of years to discard.
        plan = self._plan_runs(length, reps, burn, initial)
        years = self._first_year(plan.burn) + np.arange(plan.length)
        # Turn obs_cv into a CV for each year, which is 0 throughout if it is None. `cv_by_year`
        # also serves real censuses, so it must be told that every year is counted and has one row.
        is_counted = np.ones(plan.length, dtype=bool)
        cv = cv_by_year(obs_cv, years, is_counted, Rows(years))

        # The process and the census error have separate streams of random numbers, so that a
        # seed gives the same true population with and without the error.
        seed = as_seed(rng)
        steps = plan.burn + plan.length
        with np.errstate(over="ignore", invalid="ignore"):
            values = run(steps, plan.runs, initial, stream(seed, "process"))[plan.burn :]
        # `losses` has the numbers of runs that are "extinct" and "overflowed".
        values, losses = self._mark_lost_runs(values)
        if cv.any():
            values = _add_census_error(values, cv, stream(seed, "census error"))

        table = self._label(values, year_index(years), one_run=reps is None)
        table.attrs.update(losses)
        return table

    def _plan_runs(self, length: int, reps: int | None, burn: int | None, initial: Any) -> RunPlan:
        """Check the arguments of `simulate`, fill in their defaults, and refuse too large a job."""
        length = whole_number("length", length, maximum=MAX_LENGTH)
        runs = 1
        if reps is not None:
            runs = whole_number("reps", reps, maximum=MAX_REPS)
        if burn is None:
            # A run from the user's own starting state keeps its first years.
            burn = self._default_burn if initial is None else 0
        burn = whole_number("burn", burn, minimum=0, maximum=MAX_LENGTH)

        values_per_run = (burn + length) * self._values_per_year
        # The peak of memory comes either while the runs are simulated, or while they are checked
        # and labelled afterwards.
        floats_per_run = max(
            _COPIES_DURING_RUN * values_per_run + self._working_floats,
            _COPIES_AFTER_RUN * values_per_run,
        )
        # The cost is a function of the number of runs, so that a refusal can say how many fit.
        check_workload(values_per_run, runs, lambda number: Cost(floats=number * floats_per_run))
        return RunPlan(length, runs, burn, self._class_names, self._zero_is_extinction)

    def _mark_lost_runs(self, values: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
        """Find the runs that died out or overflowed, and warn if there are any.

        Return `values` with NaN in each run from its first overflow on, and the numbers of runs
        that are ``extinct`` and ``overflowed``.
        """
        years, runs = values.shape[:2]
        by_class = values.reshape(years, runs, -1)  # a single series is one class

        overflowed = 0
        if not np.isfinite(values).all():
            # A run has overflowed in every year from the first in which any class is not finite.
            has_overflowed = np.logical_or.accumulate(~np.isfinite(by_class).all(axis=2), axis=0)
            by_class = np.where(has_overflowed[..., None], np.nan, by_class)
            overflowed = int(has_overflowed[-1].sum())

        extinct = 0
        if self._zero_is_extinction:
            ends_empty = (by_class[-1] == 0).all(axis=1)
            extinct = int(ends_empty.sum())

        if extinct or overflowed:
            warn(
                f"Of {runs:,} runs, {extinct:,} died out (they stay at 0) and "
                f"{overflowed:,} overflowed (they are NaN from then on).",
                SimulationWarning,
            )
        return by_class.reshape(values.shape), {"extinct": extinct, "overflowed": overflowed}

    def _label(
        self, values: np.ndarray, years: pd.Index, *, one_run: bool
    ) -> pd.Series | pd.DataFrame:
        """Return the runs as a table by year. With `one_run`, the runs are not numbered."""
        runs = pd.RangeIndex(values.shape[1], name="run")
        if self._class_names is None:
            if one_run:
                return pd.Series(values[:, 0], index=years, name=self._series_name)
            return pd.DataFrame(values, index=years, columns=runs)

        classes = pd.Index(self._class_names, name="class")
        columns = classes if one_run else pd.MultiIndex.from_product([runs, classes])
        return pd.DataFrame(values.reshape(len(values), -1), index=years, columns=columns)

    def _store(self, **checked: Any) -> None:
        """Set attributes during construction, although the dataclass is frozen."""
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle and copy through the constructor, so that a copy's arrays are read-only too."""
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        parameters = {field.name: getattr(self, field.name) for field in fields if field.init}
        return partial(type(self), **parameters), ()


def plan_runs(
    generator: ProcessGenerator,
    length: int,
    *,
    reps: int | None = None,
    burn: int | None = None,
    initial: Any = None,
) -> RunPlan:
    """Return what ``generator.simulate`` would do with these arguments, without simulating.

    Arguments that `simulate` would refuse for their size raise the same errors here. This is how
    the rest of the package learns about a generator's runs. It is a function because a method
    would be part of every generator's public interface.
    """
    return generator._plan_runs(length, reps, burn, initial)  # noqa: SLF001 (see the docstring)


def _add_census_error(values: np.ndarray, cv: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the true `values` times independent lognormal factors with mean 1.

    `cv` is the coefficient of variation of the factors in each year, the first axis of `values`.
    """
    if (values < 0).any():
        raise ValueError(
            "obs_cv multiplies counts, but this process took negative values. Give it a "
            "mean well above 0, or use log=True where the generator has it."
        )
    other_axes = tuple(range(1, values.ndim))
    yearly_cv = np.expand_dims(cv, other_axes)

    # The array starts as standard normal draws, and is overwritten block by block with counts.
    counts = rng.standard_normal(values.shape)
    # Blocks of years keep the temporary arrays small, and the + 1 keeps a block from being empty.
    # For a standard normal draw z, `log_error` gives s z - s^2 / 2 with s^2 = ln(1 + cv^2), which
    # is the logarithm of a factor with mean 1 and that CV.
    block_length = len(values) // _ERROR_BLOCKS + 1
    for first in range(0, len(values), block_length):
        block = slice(first, first + block_length)
        counts[block] = values[block] * np.exp(log_error(yearly_cv[block], counts[block]))
    return counts
