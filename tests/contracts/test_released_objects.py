"""What users of each release may have pickled still opens, and gives the same numbers."""

import json
import pickle
import runpy
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

SAVED = Path(__file__).parent / "saved"
numbers = runpy.run_path(str(SAVED / "make_released_objects.py"))["numbers"]


@pytest.mark.parametrize("release", ["af727e7", "ab9ab00", "ab9ab00_impulse", "442ab01"])
def test_released_objects_open_and_work(release):
    pytest.importorskip("pandas", "3.0")  # forecasts hold its frames, which older ones cannot open
    with zipfile.ZipFile(SAVED / f"objects_{release}.zip") as archive:
        for name, expected in json.loads(archive.read("expected.json")).items():
            value = pickle.loads(archive.read(name))
            for each in (value, pickle.loads(pickle.dumps(value))):
                assert_allclose(numbers(name, each), expected, rtol=1e-9, err_msg=name)
            assert repr(value)
            if name.startswith(("forecast", "prediction")):
                assert (value.conf_int()["lower"] <= value.median).all(axis=None)
            elif name.startswith("summary"):
                assert "AIC" in value.as_html()


def test_an_old_path_opens_before_the_package_is_imported():
    # The second is as if a whole folder had gone.
    script = """
import pickle
moved = pickle.loads(b"clifehistory_ts.models.base.forecasting\\nForecast\\n.")
from lifehistory_ts import _old_paths
_old_paths.MOVED["gone.too.module:Old"] = "exceptions:CensusError"
_old_paths.restore_old_paths()
print(moved.__name__, pickle.loads(b"clifehistory_ts.gone.too.module\\nOld\\n.").__name__)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.split() == ["Forecast", "CensusError"], run.stderr
