"""This module shows more of a simulated run than its counts: its causes, and how it ended."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.years import year_index
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.randomness import RandomSource, as_seed, stream


@documented
class DetailedGenerator(ProcessGenerator):
    """This is the base class of processes with hidden parts, such as rates or a second species."""

    @abstractmethod
    def _run_in_detail(
        self, steps: int, initial: Any, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Simulate one run, with the same random draws as `_run`.

        Return the array that `_run` gives for one replicate, and the columns of the table of
        `simulate_details` by name. Each column has `steps` values.
        """

    def simulate_details(
        self,
        length: int,
        *,
        burn: int | None = None,
        initial: ArrayLike | None = None,
        rng: RandomSource = None,
    ) -> pd.DataFrame:
        """Simulate one run, and return its counts together with all that drove them.

        The same seed gives the same counts as in `simulate`.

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
        # The first `plan.burn` steps only let the run forget its start, and are discarded below.
        plan = self._plan_runs(length, reps=None, burn=burn, initial=initial)
        # `simulate` uses the stream of the same name, which is why a seed gives the same counts.
        process_rng = stream(as_seed(rng), "process")
        with np.errstate(over="ignore", invalid="ignore"):
            # `counts` is (steps, 1) or (steps, 1, classes), and each column has a value for every
            # step.
            counts, columns = self._run_in_detail(plan.burn + plan.length, initial, process_rng)

        kept_columns = {name: values[plan.burn :] for name, values in columns.items()}
        years = self._first_year(plan.burn) + np.arange(plan.length)
        table = pd.DataFrame(kept_columns, index=year_index(years))
        # As `simulate` does, record and warn if the run died out or overflowed.
        _, losses = self._mark_lost_runs(counts[plan.burn :])
        table.attrs.update(losses)
        return table


def lost_runs(last_year: np.ndarray, zero_is_extinction: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return two flags for each run: whether it died out, and whether it overflowed.

    `last_year` has the shape (runs, classes). A run has died out if all its classes end at 0, but
    only for a process in which `zero_is_extinction`.
    """
    ends_empty = (last_year == 0).all(axis=1)
    extinct = ends_empty & zero_is_extinction
    overflowed = ~np.isfinite(last_year).all(axis=1)
    return extinct, overflowed
