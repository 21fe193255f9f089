"""Reading the CSV files that ship with the package."""

from __future__ import annotations

from importlib import resources

import pandas as pd


def read_bundled(name: str, index: str | list[str]) -> pd.DataFrame:
    file = resources.files("lifehistory_ts.datasets") / "data" / f"{name}.csv"
    with file.open(encoding="utf-8") as text:
        return pd.read_csv(text, index_col=index)
