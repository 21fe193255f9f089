"""Runs the manual's examples: `python` blocks must work, and `pycon` blocks must print as shown.

With LIFEHISTORY_TS_REDRAW=1 the pictures that they save replace those in docs/images.
"""

import doctest
import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import lifehistory_ts as lh

ROOT = Path(__file__).parent.parent
BLOCK = re.compile(r"^```(python|pycon)\n(.*?)^```", re.DOTALL | re.MULTILINE)
MANUAL = {
    page: page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
    if "_build" not in page.parts
}
PAGES = [page for page, text in MANUAL.items() if BLOCK.search(text)]
SCRIPTS = sorted((ROOT / "docs" / "examples").glob("*.py"))


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pd.option_context("display.width", 100, "display.max_columns", 20):
        yield tmp_path
    if os.environ.get("LIFEHISTORY_TS_REDRAW"):
        shown = "".join(MANUAL.values())
        for picture in tmp_path.glob("*.png"):
            if f"images/{picture.name}" in shown:
                shutil.copy(picture, ROOT / "docs" / "images")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, scratch):
    names = {"__name__": "manual"}
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for kind, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if kind == "python":
            exec(compile(code, str(page), "exec"), names)
        else:
            example = doctest.DocTestParser().get_doctest(code, names, page.name, str(page), 0)
            runner.run(example, clear_globs=False)
            names = example.globs
    assert runner.failures == 0
    if page == ROOT / "docs" / "papers.md":  # its last table is of calls, on the page's objects
        rows = MANUAL[page].partition("| Call |")[2].splitlines()
        cells = [row.split("|")[4] for row in rows if row.startswith("| ")]
        calls = [call for cell in cells for call in re.findall("`(.*?)`", cell)]
        assert len(calls) > len(cells)
        with pytest.warns(lh.LifeHistoryWarning, match="only under weak regulation"):  # eq. 10
            returned = [eval(call, names) for call in calls]
        assert all(value is not None for value in returned)


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.stem)
def test_script_saves_a_picture(script, scratch):
    runpy.run_path(str(script), run_name="__main__")
    assert list(scratch.glob("*.png"))


def test_the_manual_builds_without_a_warning(tmp_path):
    command = [sys.executable, "-m", "sphinx", "-q", "-W", str(ROOT / "docs"), str(tmp_path)]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    reference = (tmp_path / "api.html").read_text(encoding="utf-8")
    for name in {*lh.__all__, *lh.datasets.__all__, *lh.graphics.__all__}:
        assert f'{name}"' in reference, f"{name} is missing from the reference"


def test_each_benchmark_has_its_place_on_a_validation_page(tmp_path):
    folder, kinds = ROOT / "tests" / "benchmarks", ("calibration", "papers", "speed")
    harness = runpy.run_path(str(folder / "harness.py"))
    pages = [Path(shutil.copy(page, tmp_path)) for page in harness["PAGES"]]

    def text():
        return "".join(page.read_text(encoding="utf-8") for page in pages)

    before = text()
    names = [p.stem.replace("_", " ", 1) for kind in kinds for p in folder.glob(f"{kind}_*.py")]
    sections = re.findall(r"<!-- (\w+ \w+) -->\n\n(.*?)\n<!-- end -->", before, re.DOTALL)
    assert sorted(name for name, _ in sections) == sorted(names)
    harness["write_section"](pages, names[0], "New.\n")
    assert text() == before.replace(dict(sections)[names[0]], "New.\n")
