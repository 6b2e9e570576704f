"""Every public name is documented completely, and every docstring example runs."""

import doctest
import importlib
import inspect
import pkgutil
from functools import cached_property

import pytest

import maxplus as mp
from tools import reference

EXPORTS = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, reference.PUBLIC_MODULES)
    for name in module.__all__
}
FUNCTIONS = [name for name, export in EXPORTS.items() if inspect.isroutine(export)]
CLASSES = [name for name, export in EXPORTS.items() if inspect.isclass(export)]
DOCTESTS = [
    test
    for module in pkgutil.walk_packages(mp.__path__, "maxplus.")
    if not module.name.endswith(("__main__", "._core"))
    for test in doctest.DocTestFinder().find(importlib.import_module(module.name))
    if test.examples
]


def list_undocumented_parameters(function):
    documented = reference.list_item_names(reference.parse_sections(function).get("Args", ""))
    return [name for name in reference.get_signature(function).parameters if name not in documented]


def has_documented_result(function):
    returns_nothing = reference.get_signature(function).return_annotation in (None, "None")
    return returns_nothing or bool({"Returns", "Yields"} & set(reference.parse_sections(function)))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_function_documents_parameters_result_and_example(name):
    function = EXPORTS[name]
    assert not list_undocumented_parameters(function)
    assert has_documented_result(function)
    assert ">>>" in reference.parse_sections(function).get("Examples", "")


@pytest.mark.parametrize("name", CLASSES)
def test_class_documents_attributes_and_members(name):
    cls = EXPORTS[name]
    assert cls.__doc__ and not cls.__doc__.startswith(f"{cls.__name__}(")
    documented = {
        item
        for base in cls.__mro__
        for title in ("Args", "Attributes")
        for item in reference.list_item_names(reference.parse_sections(base).get(title, ""))
    }
    missing = [field for field in reference.get_public_fields(cls) if field not in documented]
    for member_name, member in reference.get_public_members(cls).items():
        if isinstance(member, property | cached_property):
            is_complete = bool(inspect.getdoc(member))
        elif inspect.isroutine(member):
            is_complete = (
                has_documented_result(member) or inspect.getdoc(member).startswith("Return")
            ) and not list_undocumented_parameters(member)
        else:
            continue
        if not is_complete:
            missing.append(member_name)
    assert not missing


@pytest.mark.parametrize("test", DOCTESTS, ids=lambda test: test.name)
def test_docstring_example_runs(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # An example must import what it uses, as a user who copies it would.
    test.globs = {}
    report = []
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(test, out=report.append)
    assert not result.failed, "".join(report)
