"""Any density-dependent projection matrix with noise (Lande et al. 2002, eq. 8; 2006, eq. 1)."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.details import initial_numbers
from lifehistory_ts.generators.life_cycle import LifeCycle, find_equilibrium
from lifehistory_ts.generators.var import VARGenerator
from lifehistory_ts.generators.var.labels import by_class, class_names
from lifehistory_ts.generators.vital_rates import VitalRate


@documented
@dataclass(frozen=True, eq=False)
class AgeStructuredGenerator(ProcessGenerator):
    """Age or stage classes that follow n(t+1) = L(n(t)) n(t), with noise in any entry of L.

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
        entries, names = self._entries()
        size = len(names)
        sd = np.zeros((size, size)) if self.sd is None else self.sd
        births = np.indices((size, size))[0] == 0 if self.births is None else self.births
        self._store(
            projection=tuple(map(tuple, entries)),
            names=names,
            sd=by_class("sd", sd, names, ndim=2),
            births=arguments.read_only(by_class("births", births, names, ndim=2) != 0),
            demographic=arguments.flag("demographic", self.demographic),
        )
        if np.iterable(self.correlation):
            self._store(correlation=arguments.real_array("correlation", self.correlation, ndim=2))
        rates = [
            VitalRate(
                f"projection[{i}][{j}]", entry, self.sd[i, j], j, i, not self.births[i, j], np.s_[:]
            )
            for (i, j), entry in np.ndenumerate(entries)
        ]
        rates = [rate for rate in rates if rate.mean != 0 or rate.sd]
        cycle = LifeCycle(rates, find_equilibrium(rates, size), self.correlation, self.demographic)
        self._store(_cycle=cycle, _default_burn=cycle.settling_years())

    def _entries(self) -> tuple[np.ndarray, tuple[str, ...]]:
        given = as_pandas(self.projection)
        entries = np.array(given, dtype=object)
        if entries.ndim != 2:
            raise ValueError(
                "projection must be a square matrix, in rows of equal length, whose entries are "
                "numbers or functions of the classes' numbers."
            )
        # Only numbers can be matched by label, so the entries' positions stand in for them.
        positions: Any = np.arange(entries.size).reshape(entries.shape)
        if isinstance(given, pd.DataFrame):
            positions = pd.DataFrame(positions, given.index, given.columns)
        names = class_names("projection", positions, self.names)
        order = by_class("projection", positions, names, ndim=2, rename=True)
        return entries.ravel()[order.astype(int)], names

    @property
    def _class_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def equilibrium(self) -> pd.Series:
        """The number in each class that stays constant without noise."""
        classes = pd.Index(self.names, name="class")
        return pd.Series(self._cycle.equilibrium.copy(), classes, name="equilibrium")

    @property
    def K(self) -> float:
        """The total of all classes at equilibrium."""
        return float(self._cycle.equilibrium.sum())

    def linearize(self) -> VARGenerator:
        """The linear process of small fluctuations (Lande et al. 2006, eq. 2), with its gamma.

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
        start = self._cycle.equilibrium if initial is None else initial_numbers(initial, self.names)
        return self._cycle.run(steps, reps, start, rng)
