"""This module simulates any density-dependent projection matrix with noise.

The model is eq. 8 of Lande et al. (2002) and eq. 1 of Lande et al. (2006). The generator turns each
entry of the user's matrix into a `VitalRate`. A `LifeCycle` of those rates then does the simulation
and the linearisation.
"""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.checks import initial_numbers
from lifehistory_ts.generators.equilibrium import find_equilibrium
from lifehistory_ts.generators.life_cycle import LifeCycle
from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.generators.var.labels import by_class, class_names
from lifehistory_ts.generators.vital_rates import VitalRate


@documented
@dataclass(frozen=True, eq=False)
class AgeStructuredGenerator(ProcessGenerator):
    """Simulate age or stage classes by n(t+1) = L(n(t)) n(t), with noise in any entry of L.

    `simulate` gives the classes, from equilibrium, and `initial` is a number for each. Noise
    leaves an entry's mean unchanged and keeps it in range: it is lognormal for reproduction and
    probit-normal for survival.

    Parameters
    ----------
    projection : list of lists or DataFrame
        A square nested list or DataFrame. Row i, column j is what one individual of class j adds
        to class i next year: a number, or a function of the numbers in all classes, such as
        ``lambda n: 2 * np.exp(-n.sum(axis=0) / 500)``. ``n[0]`` is the first class.
    sd : array_like, optional
        A matrix of each entry's standard deviation between years, at equilibrium.
    correlation : float or array_like, default 0
        The correlation of the noise in different entries within a year: one number, or a matrix
        over the entries that have noise, taken row by row.
    demographic : bool, default False
        Count whole individuals, with Poisson births and multinomial survival.
    births : array_like of bool, optional
        A matrix that is True where an entry is reproduction; by default the first row. The other
        entries are probabilities, and those of one column cannot add up to more than 1.
    names : list of str, optional
        The names of the classes; by default the columns of `projection`, or ``class1``, ...

    References
    ----------
    $lande2002

    $lande2006

    Examples
    --------
    >>> import numpy as np
    >>> import lifehistory_ts as lh
    >>> def fecundity(n):
    ...     return 2 * np.exp(-n.sum(axis=0) / 500)
    >>> herd = lh.AgeStructuredGenerator(
    ...     [[0, fecundity], [0.5, 0.7]], sd=[[0, 0.1], [0, 0]], names=["young", "adults"]
    ... )
    >>> print(round(herd.K))
    602
    >>> list(herd.simulate(30, rng=0).columns)
    ['young', 'adults']
    """

    projection: Any
    _: KW_ONLY
    sd: Any = None
    correlation: Any = 0.0
    demographic: bool = False
    births: Any = None
    names: Any = None
    _cycle: LifeCycle = field(init=False, repr=False)

    def __post_init__(self) -> None:
        """Check and store the arguments, find the equilibrium, and build the life cycle."""
        entries, names = self._entries_and_names()
        size = len(names)

        sd = self.sd
        if sd is None:
            sd = np.zeros((size, size))
        # `births` marks the entries that are reproduction and not survival: by default the first
        # row.
        births = self.births
        if births is None:
            births = np.zeros((size, size), dtype=bool)
            births[0] = True
        # by_class checks a matrix, and puts its rows and columns in the order of the names.
        # The class is frozen, so `_store` is the only way to replace a field by its checked value.
        self._store(
            projection=tuple(tuple(row) for row in entries),
            names=names,
            sd=by_class("sd", sd, names, ndim=2),
            births=arguments.read_only(by_class("births", births, names, ndim=2) != 0),
            demographic=arguments.flag("demographic", self.demographic),
        )
        # A matrix is stored as a read-only array. `LifeCycle` checks its values, or a single
        # number.
        if np.iterable(self.correlation):
            self._store(correlation=arguments.real_array("correlation", self.correlation, ndim=2))

        # The life cycle holds the rates at their equilibrium. By default a run first discards the
        # years that it takes to forget that start.
        rates = self._vital_rates(entries)
        # This is the positive n with L(n) n = n. A life history without one raises an error.
        equilibrium = find_equilibrium(rates, size)
        cycle = LifeCycle(rates, equilibrium, self.correlation, demographic=self.demographic)
        self._store(_cycle=cycle, _default_burn=cycle.settling_years())

    def _entries_and_names(self) -> tuple[np.ndarray, tuple[str, ...]]:
        """Return `projection` as a square array of numbers and functions, and the classes' names.

        The rows and the columns of the array are both in the order of the names.
        """
        given = as_pandas(self.projection)
        entries = np.array(given, dtype=object)
        if entries.ndim != 2:
            raise ValueError(
                "projection must be a square matrix, in rows of equal length, whose entries are "
                "numbers or functions of the classes' numbers."
            )
        # class_names and by_class read and match labels, but only on a matrix of numbers. So they
        # get the position of each entry in place of the entry, which may be a function.
        positions: Any = np.arange(entries.size).reshape(entries.shape)
        if isinstance(given, pd.DataFrame):
            positions = pd.DataFrame(positions, given.index, given.columns)
        names = class_names("projection", positions, self.names)
        # With `rename`, a table whose labels are none of the user's `names` is taken in its order.
        ordered_positions = by_class("projection", positions, names, ndim=2, rename=True)
        return entries.ravel()[ordered_positions.astype(int)], names

    def _vital_rates(self, entries: np.ndarray) -> list[VitalRate]:
        """Return a rate for each entry of the matrix that is not always 0, row by row."""
        rates = []
        for (row, column), entry in np.ndenumerate(entries):
            rate = VitalRate(
                name=f"projection[{row}][{column}]",
                mean=entry,
                sd=self.sd[row, column],
                source=column,
                target=row,
                is_survival=not self.births[row, column],
                density=slice(None),  # A function is given the numbers in all the classes.
            )
            if rate.mean != 0 or rate.sd != 0:
                rates.append(rate)
        return rates

    @property
    def _class_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def equilibrium(self) -> pd.Series:
        """Return the number in each class that stays constant without noise."""
        classes = pd.Index(self.names, name="class")
        return pd.Series(self._cycle.equilibrium.copy(), classes, name="equilibrium")

    @property
    def K(self) -> float:
        """Return the total of all classes at equilibrium."""
        return float(self._cycle.equilibrium.sum())

    def linearize(self) -> VARGenerator:
        """Return the linear process of small fluctuations, which gives gamma.

        It is eq. 2 of Lande et al. (2006).

        Returns
        -------
        VARGenerator
            The process with this one's stability matrix, equilibrium and noise covariance.
        """
        return VARGenerator(
            self._cycle.stability_matrix(),
            equilibrium=self.equilibrium,
            cov=self._cycle.noise_covariance(),
        )

    @property
    def _working_floats(self) -> int:
        return self._cycle.working_floats

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        start = self._cycle.equilibrium
        if initial is not None:
            start = initial_numbers(initial, self.names)
        return self._cycle.run(steps, reps, start, rng)
