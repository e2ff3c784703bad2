"""Every public name documents its arguments, and has an example that runs."""

import doctest
import inspect

import griffe
import pytest

from tests.manual.names import public_methods, public_names

NAMES, METHODS = public_names(), public_methods()
# Users are handed these and never make them, so they have attributes and no example.
RECORDS = {"rayrbc.Progress", "rayrbc.Result", "rayrbc.readers.Samples"} | {
    path for path in NAMES if path.startswith("rayrbc.views.")
}
ERRORS = {path for path in NAMES if path.endswith("Error")}
CALLED = sorted(NAMES.keys() - RECORDS - ERRORS)
EXAMPLES = {
    path: subject
    for path, subject in (NAMES | METHODS).items()
    if path in CALLED or ">>>" in (subject.__doc__ or "")
}


def sections(subject):
    """The parts of its own docstring, by kind. An inherited one would describe something else."""
    text = inspect.cleandoc(subject.__doc__ or "")
    parts = griffe.Docstring(text).parse("google", warnings=False)
    assert text, "there is no docstring"
    assert parts[0].kind.value == "text", "there is no summary"
    return {part.kind.value: part.value for part in parts}


def assert_documents_its_arguments(subject):
    arguments = {name for name in inspect.signature(subject).parameters if name[0] != "_"}
    entries = sections(subject).get("parameters", [])
    assert {one.name.lstrip("*") for one in entries if one.description} == arguments - {"self"}


@pytest.mark.parametrize("path", CALLED)
def test_the_arguments_and_the_result_are_documented(path):
    subject = NAMES[path]
    assert_documents_its_arguments(subject)
    if inspect.isfunction(subject) and subject.__annotations__["return"] not in (None, "None"):
        assert "returns" in sections(subject)


@pytest.mark.parametrize("path", METHODS)
def test_the_arguments_of_a_method_are_documented(path):
    assert_documents_its_arguments(METHODS[path])


@pytest.mark.parametrize("path", sorted(RECORDS | ERRORS))
def test_the_fields_of_a_record_are_documented(path):
    subject = NAMES[path]
    fields = {name for name in getattr(subject, "__dataclass_fields__", ()) if name[0] != "_"}
    assert fields <= {one.name for one in sections(subject).get("attributes", [])}


@pytest.mark.parametrize("path", EXAMPLES)
def test_the_example_runs(path, tmp_path, monkeypatch):
    assert "examples" in sections(EXAMPLES[path])
    example = doctest.DocTestParser().get_doctest(EXAMPLES[path].__doc__, {}, path, None, None)
    example.globs["__name__"] = "__main__"
    assert any(step.want for step in example.examples), "the example shows no output"
    if any("import torch" in step.source for step in example.examples):
        pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    report = []
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    if runner.run(example, out=report.append).failed:
        pytest.fail("".join(report), pytrace=False)
