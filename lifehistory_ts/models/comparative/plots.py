"""Work out what the plot of the mean strength against a trait shows. `graphics` draws it."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

_CURVE_POINTS = 60


class TraitAxis(NamedTuple):
    """The values of one trait at which the mean is drawn."""

    points: pd.Index  # a CategoricalIndex for a category
    traits: pd.DataFrame  # a row for each point, with the other traits at their medians or modes
    log: bool  # whether the formula takes its logarithm


def trait_axis(traits: pd.DataFrame, name: str, formula: str) -> TraitAxis:
    """Return the axis for the column `name` of the populations' `traits`."""

    def is_argument_of(function: str, column: str) -> bool:
        return bool(re.search(rf"\b{function}\(\s*{re.escape(column)}\s*[,)]", formula))

    def is_category(column: str) -> bool:
        return traits[column].dtype.kind not in "iuf" or is_argument_of("C", column)

    values = traits[name]
    log = is_argument_of(r"log\d*", name)
    points: pd.Index
    if is_category(name) or values.nunique() == 2:
        points = pd.CategoricalIndex(values.drop_duplicates().sort_values())
    else:
        spacing = np.geomspace if log else np.linspace
        spaced = spacing(values.min(), values.max(), _CURVE_POINTS)
        points = pd.Index(np.clip(spaced, values.min(), values.max()))  # a spline refuses more

    columns = {}
    for column in traits:
        if column == name:
            columns[column] = list(points)
        elif is_category(column):
            columns[column] = traits[column].mode()[0]
        else:
            columns[column] = traits[column].median()
    return TraitAxis(points, pd.DataFrame(columns), log)
