"""What every generator shares: immutability and the `simulate` interface."""

from __future__ import annotations

import dataclasses
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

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

_IN_RUN, _AFTER_RUN = 3, 4.5  # the most copies of the simulated values that are held at once


@documented
class ProcessGenerator(ABC):
    """A process with fixed parameters.

    Subclasses are frozen dataclasses that check their fields in ``__post_init__``, store the
    checked values with `_store`, and supply `_run`.
    """

    _default_burn: ClassVar[int] = 0
    _zero_is_extinction: ClassVar[bool] = True
    _series_name: ClassVar[str] = "count"

    @abstractmethod
    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        """The `steps` years after `initial`, as (steps, reps) or (steps, reps, classes)."""

    @property
    def _class_names(self) -> tuple[str, ...] | None:
        """The labels of the last axis of `_run`, or None for a single series."""
        return None

    @property
    def _working_floats(self) -> int:
        """What `_run` holds for each replicate, however few the years."""
        return 2 * len(self._class_names or "1")

    def _first_year(self, burn: int) -> int:
        """The label of the first year that is returned."""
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
        length, runs, burn = self._checked_size(length, reps, burn, initial)
        years = self._first_year(burn) + np.arange(length)
        cv = cv_by_year(obs_cv, years, np.ones(length, dtype=bool), Rows(years))
        seed = as_seed(rng)
        with np.errstate(over="ignore", invalid="ignore"):
            values = run(burn + length, runs, initial, stream(seed, "process"))[burn:]
        values, fates = self._settle_fates(values)
        if cv.any():
            values = self._add_census_error(values, cv, stream(seed, "census error"))
        labelled = self._label(values, one_run=reps is None)
        labelled.index = year_index(years)
        labelled.attrs.update(fates)
        return labelled

    def _checked_size(
        self, length: int, reps: int | None, burn: int | None, initial: Any
    ) -> tuple[int, int, int]:
        length = whole_number("length", length, maximum=MAX_LENGTH)
        runs = 1 if reps is None else whole_number("reps", reps, maximum=MAX_REPS)
        if burn is None:
            burn = self._default_burn if initial is None else 0
        burn = whole_number("burn", burn, minimum=0, maximum=MAX_LENGTH)
        values = (burn + length) * len(self._class_names or "1")
        a_run = max(_IN_RUN * values + self._working_floats, _AFTER_RUN * values)
        check_workload(values, runs, lambda runs: Cost(runs * a_run))
        return length, runs, burn

    def _settle_fates(self, values: np.ndarray) -> tuple[np.ndarray, dict[str, int]]:
        by_class = values.reshape(*values.shape[:2], -1)
        overflowed = 0
        if not np.isfinite(values).all():
            lost = np.logical_or.accumulate(~np.isfinite(by_class).all(axis=2), axis=0)
            by_class, overflowed = np.where(lost[..., None], np.nan, by_class), int(lost[-1].sum())
        extinct = (by_class[-1] == 0).all(axis=1) & self._zero_is_extinction
        fates = {"extinct": int(extinct.sum()), "overflowed": overflowed}
        if any(fates.values()):
            warnings.warn(
                f"Of {values.shape[1]:,} runs, {fates['extinct']:,} died out (they stay at 0) and "
                f"{fates['overflowed']:,} overflowed (they are NaN from then on).",
                SimulationWarning,
                stacklevel=4,
            )
        return by_class.reshape(values.shape), fates

    def _add_census_error(
        self, values: np.ndarray, cv: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        if (values < 0).any():
            raise ValueError(
                "obs_cv multiplies counts, but this process took negative values. Give it a "
                "mean well above 0, or use log=True where the generator has it."
            )
        by_year = cv.reshape(-1, *[1] * (values.ndim - 1))
        counts = rng.standard_normal(values.shape)
        for first in range(0, len(values), step := len(values) // 10 + 1):  # to hold less
            years = slice(first, first + step)
            counts[years] = values[years] * np.exp(log_error(by_year[years], counts[years]))
        return counts

    def _label(self, values: np.ndarray, *, one_run: bool) -> pd.Series | pd.DataFrame:
        years = year_index(np.arange(len(values)))
        runs = pd.RangeIndex(values.shape[1], name="run")
        if self._class_names is None:
            if one_run:
                return pd.Series(values[:, 0], index=years, name=self._series_name)
            return pd.DataFrame(values, index=years, columns=runs)
        classes = pd.Index(self._class_names, name="class")
        columns = classes if one_run else pd.MultiIndex.from_product([runs, classes])
        return pd.DataFrame(values.reshape(len(values), -1), index=years, columns=columns)

    def _store(self, **checked: Any) -> None:
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, so that a copy's arrays are read-only as well.
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return partial(type(self), **{f.name: getattr(self, f.name) for f in fields if f.init}), ()
