import copy
import errno
import io
import math  # noqa: F401 (used by a formula)
import os
import pickle
import stat

import numpy as np
import pandas as pd
import pytest
from numpy import log1p  # noqa: F401 (used by a formula)
from pandas.testing import assert_frame_equal, assert_series_equal

import lifehistory_ts as lh

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")
K, CUTS, SETTINGS = 2, np.array([0, 4, 7, 11.0]), {"lags": [1, 3]}


def census():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"snow": rng.uniform(1, 10, 43)}, pd.Index(range(1980, 2023), name="year"))
    data["n"] = 100 + 4 * data["snow"] + rng.normal(0, 5, 43)
    data["depth"] = pd.qcut(data["snow"], 3)
    data["grade"] = pd.qcut(data["snow"], 3, labels=["low", "mid", "high"])
    data["day"] = pd.to_datetime(data.index.astype(str)) + pd.to_timedelta(data["snow"] // 1, "D")
    return data.iloc[:40], data.iloc[40:].drop(columns="n")


PAST, FUTURE = census()


def fit(right="1", data=PAST):
    return lh.StageStructuredAR.from_formula(f"n ~ {right}", data, maturity=1).fit(reps=0)


@pytest.mark.parametrize(
    "right",
    [
        "depth",
        "C(depth, Sum) + snow",
        "lag(depth)",
        "I(grade > 'low')",
        "day.dt.day_of_year",
        "lag(snow, K)",
        "lag(snow, k=SETTINGS['lags'][1])",
        "pd.cut(snow, CUTS)",
        "I(log1p(snow) * math.pi)",
    ],
)
def test_loaded_result_forecasts_as_the_original(right):
    res = fit(right)
    loaded = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(res))))
    assert_series_equal(loaded.forecast(3, exog=FUTURE), res.forecast(3, exog=FUTURE))


def test_forecast_uses_the_coefficient_of_the_future_interval():
    res = pickle.loads(pickle.dumps(fit("depth")))
    levels = PAST["depth"].cat.categories
    low, high = (res.forecast(exog={"depth": [levels[at]]}).item() for at in (0, 2))
    assert high - low == pytest.approx(res.params.iloc[2])


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_copy_keeps_even_the_callers_function(duplicate):
    def squared(x):
        return x**2

    model = lh.StageStructuredAR.from_formula("n ~ squared(snow) + depth", PAST, maturity=1)
    res = model.fit(reps=0)
    for other in (duplicate(res), duplicate(model).fit(reps=0)):
        assert other.model is not model
        assert_series_equal(other.forecast(3, exog=FUTURE), res.forecast(3, exog=FUTURE))


def test_later_change_of_a_variable_does_not_reach_the_fit():
    limits = [5.0]
    res = lh.StageStructuredAR.from_formula("n ~ I(snow > limits[0])", PAST, maturity=1).fit(reps=0)
    before = res.forecast(3, exog=FUTURE)
    limits[0] = 100.0
    assert_series_equal(res.forecast(3, exog=FUTURE), before)


def test_comparison_of_an_unknown_lag_is_unknown_also_with_a_variable():
    data = PAST.assign(snow=PAST["snow"].mask(PAST.index == 1990))
    named, written = fit("I(lag(snow, K) > 5)", data), fit("I(lag(snow, 2) > 5)", data)
    assert named.nobs == written.nobs == 37
    np.testing.assert_array_equal(named.params, written.params)


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left")])
@pytest.mark.parametrize("stage", ["pickle.dumps", "os.fsync"])
def test_failed_save_leaves_the_old_file(tmp_path, monkeypatch, stage, error):
    def fail(*_):
        raise error

    (path := tmp_path / "fit").write_bytes(b"old")
    res = fit()
    with monkeypatch.context() as patch, pytest.raises(type(error)):
        patch.setattr(stage, fail)
        res.save(path)
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]


def test_save_takes_text_paths_and_open_files(tmp_path):
    res = fit()
    res.save(path := str(tmp_path / "fit"))
    res.save(file := io.BytesIO())
    for loaded in (type(res).load(path), pickle.loads(file.getvalue())):
        assert_frame_equal(loaded.derived(), res.derived())
    with pytest.raises(FileNotFoundError, match=r"absent.fit'"):
        res.save(tmp_path / "absent" / "fit")


@posix_only
def test_save_keeps_links_and_permissions(tmp_path):
    res, real, link = fit(), tmp_path / "real", tmp_path / "link"
    real.write_bytes(b"old")
    usual = real.stat().st_mode
    real.chmod(0o640)
    link.symlink_to("real")
    res.save(link)
    assert link.is_symlink() and stat.S_IMODE(real.stat().st_mode) == 0o640
    assert_series_equal(type(res).load(real).params, res.params)
    res.save(new := tmp_path / "new")
    assert new.stat().st_mode == usual


@posix_only
def test_save_writes_into_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    res = fit()
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        res.save(pipe)
        assert_series_equal(pickle.loads(reader.read()).params, res.params)


@pytest.mark.skipif(os.name == "posix" and os.geteuid() == 0, reason="root may write anything")
def test_read_only_file_is_not_replaced(tmp_path):
    (path := tmp_path / "fit").write_bytes(b"old")
    path.chmod(0o444)
    with pytest.raises(PermissionError):
        fit().save(path)
    assert path.read_bytes() == b"old"


@pytest.mark.parametrize("code", [errno.EACCES, errno.EBUSY])
@pytest.mark.parametrize("stage", ["pathlib.Path.open", "pathlib.Path.replace"])
def test_file_that_cannot_be_replaced_is_not_overwritten(tmp_path, monkeypatch, stage, code):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    (path := tmp_path / "fit").write_bytes(b"old")
    res = fit()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="Choose a folder") as caught:
        patch.setattr(stage, refuse)
        res.save(str(path))
    assert (caught.value.errno, caught.value.filename) == (code, str(path))
    assert path.read_bytes() == b"old"
    assert list(tmp_path.iterdir()) == [path]
