"""Match a table that has a row for each population with the columns of the counts, by label.

Labels that are numbers can match the wrong rows without any sign of it. Wherever that could have
happened, the table is refused.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census.alignment import list_sites
from lifehistory_ts.census.labels import label_positions
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.exceptions import CensusError


class Matcher:
    """Finds each population in the user's tables.

    `labels` are those of the counts' columns, and `names` are the same as text.
    """

    def __init__(self, labels: pd.Index, names: list[str]) -> None:
        self._level_names = list(labels.names)
        self._names = names
        # Whether a table has shown, in a column of labels, that its row numbers are not the labels.
        self._row_numbers_mislead = False

    def rows(self, what: str, given: Any) -> Any:
        """Return a Series or DataFrame with each population's row in turn, or NaN if it has none.

        `what` names the argument in messages.
        """
        table = pd.Series(given) if isinstance(given, Mapping) else as_pandas(given)
        if not isinstance(table, pd.Series | pd.DataFrame):
            raise CensusError(
                f"{what} is matched by label. Pass a pandas object whose index holds the "
                f"populations, which are {list_sites(self._names)}."
            )
        if isinstance(table, pd.DataFrame):
            table = self._indexed_by_label_columns(table)
        if table.index.names == [None] and table.index.dtype.kind in "iu":
            self._refuse_row_numbers(what, table)
        repeated = table.index[table.index.duplicated()].unique()
        if len(repeated):
            raise CensusError(f"{what} has several rows for {list_sites(repeated)}. Keep one each.")

        positions = self.positions(what, table.index)
        if not positions:
            raise CensusError(
                f"{what} is labelled {list_sites(table.index)}, but the populations are "
                f"{list_sites(self._names)}. Give it a row for each, under the same label."
            )
        rows = [positions.get(name, -1) for name in self._names]
        return table.reset_index(drop=True).reindex(rows).reset_index(drop=True)

    def positions(self, what: str, index: pd.Index) -> dict[str, int]:
        """Return where each population stands in `index`, without those that are absent."""
        if isinstance(index, pd.MultiIndex) and index.nlevels == len(self._level_names):
            index = self._in_order_of_levels(what, index)
        return label_positions(index, self._names)

    def _indexed_by_label_columns(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table, indexed by any columns that are named like the labels' levels."""
        keys = [str(name or "population") for name in self._level_names]
        found = label_positions(table.columns, keys)
        if len(found) < len(keys):
            return table
        indexed = table.set_index([table.columns[at] for at in found.values()])
        if label_positions(indexed.index, self._names) != label_positions(table.index, self._names):
            self._row_numbers_mislead = True
        return indexed

    def _refuse_row_numbers(self, what: str, table: pd.Series | pd.DataFrame) -> None:
        """Refuse an index of numbers without a name, unless it can only be the labels."""
        if self._row_numbers_mislead or set(map(str, table.index)) != set(self._names):
            raise CensusError(
                f"The index of {what} may be row numbers. Index it by population with set_index, "
                "or give the index a name if those numbers are the labels."
            )
        if isinstance(table, pd.Series):
            return
        by_index = label_positions(table.index, self._names)
        for name, column in table.items():
            by_column = label_positions(column, self._names)
            if len(by_column) == len(self._names) and by_column != by_index:
                raise CensusError(
                    f"Both the row numbers of {what} and its column {name!r} could be the "
                    f"populations' labels, and they differ. Use set_index({name!r}), or give the "
                    "index a name if the row numbers are the labels."
                )

    def _in_order_of_levels(self, what: str, index: pd.MultiIndex) -> pd.MultiIndex:
        """Return `index` with its levels in the order of the counts' labels."""
        if list(index.names) == self._level_names:
            return index
        # 1. A level with the name of one of the counts' levels must take that one's place.
        own_names = [str(name) for name in index.names]
        places = {}
        for place, name in enumerate(self._level_names):
            if name is not None:
                for level in label_positions(own_names, [str(name)]).values():
                    places[place] = level
        orders = [
            list(order)
            for order in permutations(range(index.nlevels))
            if all(order[place] == level for place, level in places.items())
        ]
        # 2. Where the names leave a choice, only one order may find populations.
        if len(orders) > 1:
            found = [len(label_positions(index.reorder_levels(o), self._names)) for o in orders]
            if np.count_nonzero(found) > 1:
                raise CensusError(
                    f"The levels of {what} are named {list(index.names)}, and those of the counts "
                    f"{self._level_names}. Their labels fit in more than one order, so give the "
                    "levels the same names in both, with rename_axis."
                )
            orders = [orders[int(np.argmax(found))]]
        return index.reorder_levels(orders[0])
