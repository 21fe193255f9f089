"""Impulse responses, stability, and the trajectory of the age structure."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.tsa.api import VAR

import lifehistory_ts as lh


@pytest.mark.parametrize("with_covariate", [False, True])
def test_the_plain_fit_equals_statsmodels(deer, with_covariate):
    snow = np.random.default_rng(0).normal(size=(len(deer), 1)) if with_covariate else None
    ours, theirs = lh.AgeStructuredVAR(deer, snow).fit(reps=0), VAR(deer.to_numpy(), snow).fit(1)
    assert_allclose(ours.irf().irfs, theirs.irf().irfs, atol=1e-10)
    assert_allclose(ours.irf(3).irfs, theirs.irf(3).irfs, atol=1e-10)
    assert_allclose(ours.generator().ma_rep(), theirs.ma_rep(), atol=1e-10)
    assert_allclose(np.abs(ours.roots), np.abs(theirs.roots))
    assert_allclose(np.sort_complex(ours.roots.round(8)), np.sort_complex(theirs.roots.round(8)))
    assert ours.is_stable() is bool(theirs.is_stable()) is True


def test_an_explosive_herd_is_not_stable(capsys):
    process = lh.VARGenerator([[0, 0.4], [0.8, 0.8]], equilibrium=[50, 100], cov=[4, 4])
    counts = process.simulate(30, initial=[80, 180], rng=0)
    res = lh.AgeStructuredVAR(counts).fit(reps=0)
    assert res.is_stable(verbose=True) is bool(VAR(counts.to_numpy()).fit(1).is_stable()) is False
    assert float(capsys.readouterr().out.splitlines()[1]) == pytest.approx(1.093, abs=0.01)
    assert "no equilibrium" in res.plot_trajectory().axes[0].get_title()
    assert not lh.AgeStructuredVAR(counts).fit(reps=39, rng=0).is_stable()


def test_bands_of_a_long_series_are_those_of_statsmodels():
    process = lh.VARGenerator([[0, 0.1], [0.6, 0.5]], equilibrium=[100, 400], cov=[50, 80])
    counts = process.simulate(400, rng=0)
    lower, upper = lh.AgeStructuredVAR(counts).fit(reps=999, rng=0).irf(3).errband_mc(signif=0.1)
    errors = VAR(counts.to_numpy()).fit(1).irf(3).stderr()
    assert_allclose((upper - lower)[1:], 2 * 1.645 * errors[1:], rtol=0.2)
    assert_array_equal([lower[0], upper[0]], [np.eye(2)] * 2)


def test_a_band_spans_the_bootstraps_own_percentiles(deer_fit):
    draws = (deer_fit.bootstrap_params - deer_fit.bias).filter(like="L1.").to_numpy()
    powers = np.linalg.matrix_power(draws.reshape(-1, 5, 5).transpose(0, 2, 1), 10)
    low, high = np.quantile(powers, [0.025, 0.975], axis=0)
    lower, upper = deer_fit.irf(10).errband_mc()
    assert (lower[10] <= low + 1e-9).all() and (high <= upper[10] + 1e-9).all()


def test_a_cull_is_the_change_in_a_forecast(deer):
    res = lh.AgeStructuredVAR(deer).fit(reps=0)
    culled = res.get_forecast(4, initial=deer.iloc[-1] - [0, 0, 0, 0, 20]).predicted_mean
    assert_allclose((culled - res.forecast(4))[deer.columns], -20 * res.irf(4).irfs[1:, :, 4])


def test_the_frame_scales_the_responses_and_adds_the_total(deer_fit):
    irf = deer_fit.irf(6)
    frame, (lower, upper) = irf.summary_frame("age5", size=-20), irf.errband_mc()
    assert frame.equals(irf.summary_frame(4, size=-20))
    assert_allclose(frame["mean"].iloc[:, :-1], -20 * irf.irfs[..., 4])
    assert_allclose(frame["mean", "total"], -20 * irf.irfs[..., 4].sum(axis=1))
    assert_allclose(frame["lower"].iloc[:, :-1], -20 * upper[..., 4])
    assert (lower[1:] < irf.irfs[1:]).all() and (irf.irfs[1:] < upper[1:]).all()
    modulus = np.abs(np.linalg.eigvals(irf.irfs[1])).max()
    assert 1 - modulus == pytest.approx(deer_fit.derived().loc["gamma", "estimate"])


def test_gaps_a_covariate_and_saving(two_classes):
    snow = pd.Series(np.random.default_rng(0).normal(size=40), two_classes.index, name="snow")
    res = lh.AgeStructuredVAR(two_classes.drop([1990, 2003]), snow).fit(reps=99, rng=0)
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.irf().summary_frame("old"), res.irf().summary_frame("old"), atol=1e-9)
    assert np.isfinite(res.irf().errband_mc()).all()
    path = next(line for line in res.plot_trajectory().axes[0].lines).get_xydata()
    assert np.isnan(path[[10, 23]]).all() and np.isfinite(path).sum() == 2 * 38


def test_a_result_saved_by_the_release_has_bands():
    path = Path(__file__).parents[2] / "contracts/saved/format1_AgeStructuredVAR.pickle"
    lower, upper = pickle.loads(path.read_bytes()).irf(2).errband_mc()
    assert (lower[1:] < upper[1:]).all()


def test_the_plot_draws_the_frame(deer_fit):
    irf = deer_fit.irf(5)
    fig = irf.plot(impulse="age5", response="total", size=-20)
    (ax,) = fig.axes
    assert_allclose(ax.lines[1].get_ydata(), irf.summary_frame("age5", size=-20)["mean", "total"])
    assert "After removing 20 from age5, with 95% bands" in [text.get_text() for text in fig.texts]


def test_without_replicates_there_are_no_bands(two_classes):
    irf = lh.AgeStructuredVAR(two_classes).fit(reps=0).irf()
    for call in (irf.errband_mc, irf.plot, lambda: irf.summary_frame("old")):
        with pytest.raises(ValueError, match=r"without reps=0.*plot_stderr=False"):
            call()
    axes = irf.plot(plot_stderr=False).axes
    assert len(axes) == 6 and not any(ax.collections for ax in axes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.irf(0), "periods"),
        (lambda res: res.irf().summary_frame("total"), "impulse must be one of 'age1'"),
        (lambda res: res.irf().summary_frame(5), "impulse=5"),
        (lambda res: res.irf().summary_frame(0, size="a"), "size"),
        (lambda res: res.irf().errband_mc(signif=95), "signif"),
        (lambda res: res.irf().errband_mc(signif=0.001), "too few"),
        (lambda res: res.irf().plot(orth=True), "Cholesky"),
        (lambda res: res.plot_trajectory(["age1", "age2"]), "two or three names"),
        (lambda res: res.plot_trajectory({"a": "age1", "b": "age2"}), "not so for 'age3'"),
        (lambda res: res.plot_trajectory({"a": "age1", "b": "stags"}), "'stags'"),
    ],
)
def test_bad_arguments(deer_fit, call, message):
    with pytest.raises((ValueError, NotImplementedError), match=message):
        call(deer_fit)


def test_classes_named_by_number_are_not_taken_for_positions(two_classes):
    irf = lh.AgeStructuredVAR(two_classes.set_axis([1, 2], axis=1)).fit(reps=0).irf()
    with pytest.raises(ValueError, match="could be a position"):
        irf.plot(impulse=1, plot_stderr=False)


def test_the_trajectory_has_the_papers_three_stages(deer_fit, deer):
    lines = {line.get_label(): line for line in deer_fit.plot_trajectory().axes[0].lines}
    path, center, ends = (
        np.transpose(lines[label].get_data_3d())
        for label in ("Counted", "Equilibrium", "Direction of reproductive value")
    )
    assert_allclose(path, np.add.reduceat(deer.to_numpy(), [0, 2, 4], axis=1))
    equilibrium = deer_fit.equilibrium.to_numpy()
    assert_allclose(center[0], np.add.reduceat(equilibrium, [0, 2, 4]))
    worth = deer_fit.generator().reproductive_value(scaled=True).to_numpy().real * equilibrium
    assert_allclose(
        np.cross(ends - center, np.add.reduceat(worth, [0, 2, 4]) / center), 0, atol=1e-9
    )


def test_responses_of_a_default_fit_pickle_as_plain_values(deer_fit):
    irf = deer_fit.irf(4)
    saved = pickle.dumps(irf)
    assert saved.count(b"lifehistory_ts") == 1  # it names no class but its own
    pd.testing.assert_frame_equal(pickle.loads(saved).summary_frame(0), irf.summary_frame(0))
