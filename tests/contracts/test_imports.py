"""Imports run one way, and the heavy optional packages stay optional."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import lifehistory_ts as lh

PACKAGE = Path(lh.__file__).parent
LAYERS = [
    "studies",
    "models",
    "latent",
    "diagnostics",
    "graphics",
    "inference",
    "generators",
    "datasets",
    "census",
    "warning_control",
    "exceptions",
    "_version",
]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_run_down_the_layers(layer):
    files = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert files
    for path in files:
        for name in imported(path):
            package, _, rest = name.partition(".")
            if package == "lifehistory_ts":
                assert rest.split(".")[0] in LAYERS[LAYERS.index(layer) :], f"{path} imports {name}"
            assert (layer, package) != ("generators", "statsmodels"), path


def module_name(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
        ".__init__"
    )


def test_there_is_no_import_circle_even_for_types():
    files = {module_name(path): path for path in PACKAGE.rglob("*.py")}
    needs = {
        module: {name if name in files else name.rpartition(".")[0] for name in imported(path)}
        for module, path in files.items()
    }
    assert "lifehistory_ts.models.base.family" in needs["lifehistory_ts.models.ar.fit"]
    graphlib.TopologicalSorter(needs).prepare()  # raises, and names the circle


def test_few_private_members_are_used_from_outside():
    texts = (path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py"))
    assert sum(text.count("noqa: SLF001") for text in texts) <= 15


def test_every_folder_is_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} <= set(LAYERS)


def test_a_summary_needs_no_optional_package():
    script = (
        "absent = ['matplotlib', 'openpyxl', 'dask', 'polars', 'pyarrow', 'xarray']\n"
        "import sys; sys.modules.update(dict.fromkeys(absent))\n"
        "import lifehistory_ts as lh\n"
        "res = lh.StageStructuredAR(lh.datasets.load_lynx(), maturity=2).fit(reps=99)\n"
        "print(res.summary()); res.plot_diagnostics()"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "Evidence of regulation" in run.stdout
    assert "Plots need matplotlib" in run.stderr
