import io

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import lifehistory_ts as lh

TABLE = pd.DataFrame(
    {
        "D": [0.2, 0.9, np.nan, 0.5],
        "D_lower": [0.0, 0.6, np.nan, 0.1],
        "D_upper": [np.inf, 1.2, np.nan, 0.8],
        "pvalue_fdr": [0.4, 0.01, np.nan, 0.04],
    },
    index=["$a^{$", "b", "failed", "d"],
)


def test_each_row_shows_its_own_numbers():
    fig = lh.graphics.plot_forest(TABLE)
    (ax,) = fig.axes
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "d", r"\$a^{\$"]
    marks = {line.get_label(): line.get_xydata().tolist() for line in ax.lines}
    assert marks["Regulated (FDR 5%)"] == [[0.9, 0], [0.5, 1]]
    assert marks["No clear evidence"] == [[0.2, 2]]
    edge = ax.get_xlim()[1]
    spans = [part[:, 0].tolist() for lines in ax.collections for part in lines.get_segments()]
    assert spans == [[0.6, 1.2], [0.1, 0.8], [0, edge]]
    assert [line.get_xydata().tolist() for line in ax.lines if line.get_marker() == ">"] == [
        [[edge, 2]]
    ]
    assert "1 of 4 series" in ax.get_xlabel()
    fig.savefig(io.BytesIO())  # fails if the label is taken for mathematics


def test_callers_axes_order_and_rate():
    fig, ax = pyplot.subplots()
    assert lh.graphics.plot_forest(TABLE.iloc[::-1], "D", sort=False, fdr=0.02, ax=ax) is fig
    assert ax.lines[0].get_xydata().tolist() == [[0.9, 1]]


def test_many_series_lose_their_labels():
    (ax,) = lh.graphics.plot_forest(pd.concat([TABLE] * 100)).axes
    assert (len(ax.get_yticks()), ax.get_ylabel()) == (0, "300 series")


@pytest.mark.parametrize(
    ("table", "quantity", "words"),
    [(TABLE, "K", "one of 'D'"), (TABLE[["D"]], None, "_lower"), (TABLE[2:3], None, "No series")],
)
def test_nothing_to_draw(table, quantity, words):
    with pytest.raises(ValueError, match=words):
        lh.graphics.plot_forest(table, quantity)
