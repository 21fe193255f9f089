import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import lifehistory_ts as lh
from lifehistory_ts.graphics.series import plot_forecast


def test_run_shows_every_column_in_its_panel():
    run = lh.CohortLeslieGenerator().simulate_details(20, rng=0)
    axes = lh.graphics.plot_run(run).axes
    assert [len(ax.lines) for ax in axes] == [3, 3, 1]
    for line in (line for ax in axes for line in ax.lines):
        np.testing.assert_array_equal(line.get_ydata(), run[line.get_label()])


def test_run_takes_a_series_and_a_figure_but_not_many_runs():
    fig = pyplot.figure()
    assert lh.graphics.plot_run(lh.DelayedRickerGenerator().simulate(9), fig=fig) is fig
    assert len(fig.axes) == 1
    with pytest.raises(ValueError, match="one run"):
        lh.graphics.plot_run(lh.CohortLeslieGenerator().simulate(5, reps=2))


def test_detection_curves_follow_the_table_and_keep_labels_as_text():
    tests = {"$x^$": lambda run: float(run.sum() < 0)}
    table = lh.detection_rate(
        lh.ARGenerator([0.0], mean=0.3), tests, length=[4, 2], pool=[3, 1, 2], reps=20, rng=0
    )
    fig = lh.graphics.plot_detection(table)
    fig.canvas.draw()
    curves = fig.axes[0].containers
    assert [curve.get_label() for curve in curves] == [rf"\$x^\$, length {n}" for n in (4, 2)]
    np.testing.assert_allclose(
        curves[0][0].get_ydata().astype(float), 100 * table["rate"][[1, 2, 0]]
    )
    assert len(lh.graphics.plot_detection(table, x="length").axes[0].containers) == 3
    with pytest.raises(ValueError, match="detection_rate"):
        lh.graphics.plot_detection(table[["rate"]])


def test_run_breaks_at_missing_years():
    run = lh.DelayedRickerGenerator().simulate(4, rng=0).drop(2)
    (line,) = lh.graphics.plot_run(run).axes[0].lines
    assert np.isnan(line.get_ydata()).tolist() == [False, False, True, False]


def test_a_forecasts_long_upper_tail_is_cut_off_and_named():
    counts, median = pd.Series([20.0, 90.0], [1, 2]), pd.Series([30.0, 30.0], [3, 4])
    band = pd.DataFrame({"lower": [1.0, 0.1], "upper": [500.0, 4e7]}, [3, 4])
    ax = plot_forecast(counts, median, {0.05: band}).axes[0]
    assert ax.get_ylim() == (0, 270) and "reaches 40,000,000" in ax.get_title()


def test_vital_rates_are_those_of_a_run():
    moose = lh.CohortLeslieGenerator(cohort_effect=0, beta2=350, delta_F=3)
    run = moose.simulate_details(60, rng=0)
    density = run["total"] / run["resources"]
    lines = lh.graphics.plot_vital_rates(moose).axes[0].lines
    columns = ["survival_juveniles", "fecundity_adults", "survival_adults"]
    for line, column in zip(lines, columns, strict=True):
        drawn = np.interp(density, *line.get_data(), right=np.nan)
        assert np.nanmax(np.abs(drawn - run[column])) < 1e-3
    by_class = lh.CohortLeslieGenerator(classes=3, fecundity=[0.5, 0.9])
    assert len(lh.graphics.plot_vital_rates(by_class).axes[0].lines) == 4
    with pytest.raises(TypeError, match="plot_run"):
        lh.graphics.plot_vital_rates(run)
