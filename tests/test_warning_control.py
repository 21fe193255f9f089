"""Warnings point at the user's line, and silencing them leaves nothing behind, even in threads."""

import ast
import io
import threading
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from joblib import parallel_config

import lifehistory_ts as lh
from lifehistory_ts.warning_control import silenced, silenced_library, warn

PATIENCE = 30  # seconds; only a broken test waits so long
DOOMED = lh.ARGenerator([1], drift=50, log=True)


def test_only_one_module_touches_the_warnings():
    users = set()
    for path in Path(lh.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [getattr(node, "module", None), *(alias.name for alias in node.names)]
                if "warnings" in modules:
                    users.add(path.name)
    assert users == {"warning_control.py"}


def warn_as(module):
    warnings.warn_explicit("A remark.", UserWarning, f"{module}.py", 1, module=module)


@pytest.mark.parametrize(
    ("silence", "give_warning"),
    [
        (partial(silenced, lh.LifeHistoryWarning), partial(warn, "Lost.", lh.SimulationWarning)),
        (partial(silenced_library, "other"), partial(warn_as, "other.part")),
    ],
)
def test_blocks_that_overlap_in_threads_leave_nothing_silenced(silence, give_warning):
    """The first to enter is the first to leave, which is the order that catch_warnings fails in."""
    before = list(warnings.filters)
    second_is_in, first_is_out = threading.Event(), threading.Event()

    def second():
        with silence():
            second_is_in.set()
            assert first_is_out.wait(PATIENCE)
            give_warning()  # this would raise, as warnings are errors in the tests

    with ThreadPoolExecutor(1) as pool:
        with silence():
            job = pool.submit(second)
            assert second_is_in.wait(PATIENCE)
            give_warning()
        first_is_out.set()
        job.result()
    assert warnings.filters == before
    with pytest.raises(UserWarning):
        give_warning()


def test_silence_is_only_for_its_category_or_package():
    with silenced(lh.SimulationWarning), pytest.raises(lh.LifeHistoryWarning):
        warn("Of the data.")
    with silenced_library("other"), pytest.raises(UserWarning):
        warn_as("otherwise")


def test_a_refit_in_a_worker_thread_does_not_silence_the_user():
    is_refitting, user_is_done = threading.Event(), threading.Event()

    class Paused(lh.StageStructuredAR):
        def fit(self, **settings):
            if not settings["bias_correct"]:  # the refit without the most influential count
                is_refitting.set()
                assert user_is_done.wait(PATIENCE)
            return super().fit(**settings)

    def study():
        counts = lh.ARGenerator([0.0], mean=200, sigma2=400).simulate(30, reps=2, rng=0)
        with parallel_config(backend="threading"):
            return lh.fit_many(
                Paused, counts, maturity=1, reps=99, rng=0, n_jobs=2, statistics=summarise
            )

    def summarise(res):
        return {"length": len(str(res.summary()))}

    with ThreadPoolExecutor(1) as pool:
        job = pool.submit(study)
        try:
            assert is_refitting.wait(PATIENCE)
            with pytest.raises(lh.SimulationWarning):
                DOOMED.simulate(30, rng=0)
        finally:
            user_is_done.set()
        assert (job.result()["status"] == "ok").all()
    with pytest.raises(lh.SimulationWarning):
        DOOMED.simulate(30, rng=0)


def test_openpyxls_remarks_on_styles_are_not_passed_on(tmp_path):
    book = openpyxl.Workbook()
    for row in [("year", "count"), (2001, 5), (2002, 9), (2003, 4)]:
        book.active.append(row)
    book.save(whole := io.BytesIO())
    path = tmp_path / "unstyled.xlsx"
    with zipfile.ZipFile(whole) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, b"<styleSheet/>" if "styles" in name else source.read(name))
    with pytest.raises(UserWarning, match="no stylesheet"):
        openpyxl.load_workbook(io.BytesIO(path.read_bytes()))
    before = list(warnings.filters)
    assert lh.read_census(path)["count"].tolist() == [5, 9, 4]
    assert warnings.filters == before


@pytest.mark.parametrize("module", ["__main__", "lifehistory_ts_study"])
@pytest.mark.parametrize(
    "call",
    [
        "lh.HostParasitoidGenerator().simulate_details(5, initial=[0, 1], rng=0)",
        "lh.HostParasitoidGenerator().simulate(5, initial=[0, 1], rng=0)",
        "lh.ThetaLogisticGenerator(theta=1, r1=0.01, K=3, env_variance=4).simulate(200, rng=0)",
        "lh.pool_generations([10, 12, 9, 14, 11], 2)",
        "lh.fluctuation_stats(pd.Series([10, 12, 9, 14, 11]))",
        "lh.fluctuation_stats(np.zeros(5))",
    ],
)
def test_a_warning_points_at_the_users_line(call, module):
    with pytest.warns(lh.LifeHistoryWarning) as caught:
        exec(compile(call, "study.py", "exec"), {"__name__": module, "lh": lh, "np": np, "pd": pd})
    assert {each.filename for each in caught} == {"study.py"}
