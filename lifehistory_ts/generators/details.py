"""Generators with more to show of a run than its counts."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.census.years import year_index
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.randomness import RandomSource, as_seed, stream
from lifehistory_ts.generators.var.labels import by_class


@documented
class DetailedGenerator(ProcessGenerator):
    """A process whose runs have hidden parts: vital rates, an environment or a second species."""

    @abstractmethod
    def _run_in_detail(
        self, steps: int, initial: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """What `_run` gives for one replicate, and the table's columns."""

    def simulate_details(
        self,
        length: int,
        *,
        burn: int | None = None,
        initial: ArrayLike | None = None,
        rng: RandomSource = None,
    ) -> pd.DataFrame:
        """One run with all that drove it. The same seed gives the same counts as in `simulate`.

        Parameters
        ----------
        length : int
            The number of years to return.
        burn : int, optional
            Years to run and discard first. By default none when `initial` is given, and otherwise
            enough for this process to settle.
        initial : float, array_like or str, optional
            The state in the year before the first simulated one. Each generator says what form it
            takes.
        $rng

        Returns
        -------
        DataFrame
            A row for each year, with the counts and their hidden causes. `lh.graphics.plot_run`
            draws it.
        """
        length, _, burn = self._checked_size(length, None, burn, initial)
        with np.errstate(over="ignore", invalid="ignore"):
            counts, columns = self._run_in_detail(
                burn + length, initial, stream(as_seed(rng), "process")
            )
        table = pd.DataFrame(
            {name: values[burn:] for name, values in columns.items()},
            year_index(self._first_year(burn) + np.arange(length)),
        )
        table.attrs.update(self._settle_fates(counts[burn:])[1])
        return table


def initial_numbers(initial: Any, names: tuple[str, ...]) -> np.ndarray:
    """A starting number for each of `names`: by label from a Series, otherwise in order."""
    values = by_class("initial", initial, names, ndim=1)
    if (values < 0).any():
        raise ValueError(f"initial holds counts, which cannot be negative: {values.tolist()}.")
    return values


def one_or_each(name: str, value: Any, count: int, of_what: str) -> tuple[Any, ...]:
    """`count` values, from one for all or a list of that many."""
    value = as_pandas(value)
    values = tuple(value) if np.iterable(value) and not isinstance(value, str) else (value,) * count
    if len(values) != count:
        raise ValueError(
            f"{name} has {len(values)} values; give one, or one for each of the {count} {of_what}."
        )
    return values


def lost_runs(last_year: np.ndarray, zero_is_extinction: bool) -> tuple[np.ndarray, np.ndarray]:
    """Which runs died out and which overflowed, from their last year as (runs, classes)."""
    return (last_year == 0).all(axis=1) & zero_is_extinction, ~np.isfinite(last_year).all(axis=1)
