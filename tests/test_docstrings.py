"""Every public argument is described with its type, and every example runs."""

# An example imports what it needs, uses its subject as `lh.Name`, and should take under 0.3 s.

import doctest
import inspect
import re

import pytest

import lifehistory_ts as lh
from lifehistory_ts.census.docstrings import SHARED, documented
from lifehistory_ts.diagnostics.lag_tests import LagTest
from lifehistory_ts.inference.hypothesis import HypothesisTest
from lifehistory_ts.models.base.forecast import Forecast
from lifehistory_ts.models.base.summary import Summary
from lifehistory_ts.models.var.impulse import ImpulseResponse

EXPORTED = {name: getattr(lh, name) for name in lh.__all__ if callable(getattr(lh, name))}
MODELS = [each for each in EXPORTED.values() if hasattr(each, "_results_class")]
# These are handed to the user, who never calls their constructors.
RETURNED = [Forecast, Summary, HypothesisTest, LagTest, ImpulseResponse]
RETURNED += [model._results_class for model in MODELS]
PUBLIC = {
    **EXPORTED,
    **{each.__name__: each for each in RETURNED},
    **{name: getattr(part, name) for part in (lh.datasets, lh.graphics) for name in part.__all__},
}


def cases(objects):
    return [pytest.param(each, id=name) for name, each in objects.items()]


def members(owner):
    """The public methods and properties that this package defines, inherited or not."""
    for name in dir(owner) if inspect.isclass(owner) else ():
        member = inspect.getattr_static(owner, name)
        function = getattr(member, "fget", None) or getattr(member, "func", None) or member
        function = getattr(function, "__func__", function)
        is_ours = inspect.isfunction(function) and function.__module__.startswith("lifehistory_ts")
        if is_ours and not name.startswith("_"):
            is_method = inspect.isroutine(getattr(owner, name)) and not hasattr(member, "func")
            yield name, getattr(owner, name), is_method


def section(doc, title):
    found = re.search(rf"(?ms)^{title}\n-+\n(.*?)(?=^\w[\w ]*\n---|\Z)", doc)
    return found[1] if found else ""


def faults(target, *, is_called=True):
    doc = inspect.cleandoc(target.__doc__ or "")
    if not doc:
        yield "has no docstring"
    if re.search(r"(?m)^\s*\$\w+$", doc):
        yield "has shared text that was not filled in"
    if not is_called or doc.startswith(("Not offered", "Raise an error")):
        return
    signature, described = inspect.signature(target), set()
    entries = re.findall(r"(?m)^(\S.*?)(?: : (.+))?\n((?: +.*\n?)*)", section(doc, "Parameters"))
    for names, kind, text in entries:
        described |= {name.lstrip("*") for name in names.split(", ")}
        if not kind and not names.startswith("*"):
            yield f"gives no type for {names}"
        if not text.strip() or re.match(r"\s*(As (for|in)|See) ", text):
            yield f"does not describe {names} in place"
    taken = signature.parameters.keys() - {"self"}
    yield from (f"leaves out {name}" for name in sorted(taken - described))
    yield from (f"describes {name}, which it does not take" for name in sorted(described - taken))
    returns = not inspect.isclass(target) and signature.return_annotation not in (None, "None")
    if returns and not section(doc, "Returns"):
        yield "has no Returns"


@pytest.mark.parametrize("target", cases(PUBLIC))
def test_every_argument_is_described(target):
    is_error = inspect.isclass(target) and issubclass(target, Exception)
    found = list(faults(target, is_called=target not in RETURNED and not is_error))
    for name, member, is_method in members(target):
        found += [f"{name} {fault}" for fault in faults(member, is_called=is_method)]
    assert not found, "\n".join(found)


@pytest.mark.parametrize("target", cases(EXPORTED))
def test_the_example_runs(target, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = section(inspect.cleandoc(target.__doc__), "Examples"), []
    assert f"lh.{target.__name__}" in text
    example = doctest.DocTestParser().get_doctest(text, {}, target.__name__, None, 0)
    runner = doctest.DocTestRunner(
        False, optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    )
    outcome = runner.run(example, out=report.append)
    assert outcome.attempted
    assert not outcome.failed, "".join(report)


def test_the_check_finds_each_kind_of_fault():
    def careless(a, b, c, d) -> int:
        """A summary.

        $alpha

        Parameters
        ----------
        a
            It has no type.
        b : int
            As for another.
        d, e : int
            One of these is gone.
        """

    assert list(faults(careless)) == [
        "has shared text that was not filled in",
        "gives no type for a",
        "does not describe b in place",
        "leaves out c",
        "describes e, which it does not take",
        "has no Returns",
    ]


def test_shared_text_reaches_a_class_and_its_methods():
    @documented
    class Model:
        """It costs $5.

        $alpha
        """

        @classmethod
        def build(cls):
            """A summary.

            $rng
            """

    assert inspect.getdoc(Model) == f"It costs $5.\n\n{SHARED['alpha']}"
    assert inspect.getdoc(Model.build) == f"A summary.\n\n{SHARED['rng']}"
