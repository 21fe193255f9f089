"""These aliases name the kinds of data that a user may pass, for annotations."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy.typing as npt
import pandas as pd

# A number, a column or a table: from pandas, numpy, polars, pyarrow or xarray, or a list or dict.
ArrayLike: TypeAlias = npt.ArrayLike | pd.Series | pd.DataFrame | Mapping[Any, Any]
# The year of each row, or the name of the column that holds the years.
TimeLike: TypeAlias = ArrayLike | str
