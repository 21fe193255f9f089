"""The package's own text is ASCII, so that it can be printed and saved in any encoding."""

import ast
from pathlib import Path

import lifehistory_ts as lh

PACKAGE = Path(lh.__file__).parent


def is_exempt(path, statement):
    """Plots and docstrings are not plain text, and the reader's constants match users' text."""
    name = path.relative_to(PACKAGE).as_posix()
    if name.startswith("graphics/") or name == "census/docstrings.py":
        return True
    is_constant = isinstance(statement, ast.Assign | ast.AnnAssign)
    return is_constant and name.startswith(("census/reading/", "census/years.py"))


def texts(statement):
    """Yield each string in a statement, other than docstrings."""
    docstrings = [node.value for node in ast.walk(statement) if isinstance(node, ast.Expr)]
    for node in ast.walk(statement):
        is_text = isinstance(node, ast.Constant) and isinstance(node.value, str)
        if is_text and node not in docstrings:
            yield node.value


def test_every_message_in_the_source_is_ascii():
    found = []
    for path in PACKAGE.rglob("*.py"):
        for statement in ast.parse(path.read_text(encoding="utf-8")).body:
            if not is_exempt(path, statement):
                found += [(path.name, text) for text in texts(statement)]
    assert any("Theta-logistic model" in text for _, text in found)
    byte_order_mark = "\ufeff"  # which the reader strips from a file
    assert [each for each in found if not each[1].strip(byte_order_mark).isascii()] == []
