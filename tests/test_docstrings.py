"""The public docstrings are complete numpydoc, and their examples print what they show."""

import ast
import inspect

import pytest
from numpydoc.docscrape import NumpyDocString
from numpydoc.validate import get_doc_object, validate
from stored.interface import BUILT_BY_USERS, members, own_bases
from support import run_examples

import casewise as cw

SECTIONS = ("Parameters", "Returns", "Notes", "References", "Examples")
NOT_CHECKED = {
    "ES01",  # an extended summary: the explanation belongs in Notes
    "SA01",  # See Also: the text names a related call where it matters
    "EX01",  # Examples: SECTIONS requires them of functions, but a method or class may have none
}
PUBLIC = {
    name: getattr(module, name)
    for module in (cw, cw.compat, cw.datasets)
    for name in module.__all__
}
FUNCTIONS = {name: value for name, value in PUBLIC.items() if inspect.isfunction(value)}
CLASSES = {name: value for name, value in PUBLIC.items() if inspect.isclass(value)}
METHODS = {
    member.__qualname__: member
    for kind in CLASSES.values()
    for member in members(kind).values()
    if inspect.isfunction(member)
}
DOCUMENTED = FUNCTIONS | CLASSES | METHODS


def sections(value):
    return NumpyDocString(inspect.cleandoc(value.__doc__ or ""))


def test_each_kind_of_public_name_is_found():
    assert {"screen", "get_influence", "hbk"} <= set(FUNCTIONS)
    assert {"Fit", *BUILT_BY_USERS} <= set(CLASSES)
    assert {cw.Result.top, cw.GrowthDesign.scan} <= set(METHODS.values())


@pytest.mark.parametrize("name", sorted(DOCUMENTED))
def test_numpydoc_finds_no_fault(name):
    allowed = set(NOT_CHECKED)
    if name in CLASSES and name not in BUILT_BY_USERS:
        allowed.add("PR01")  # undocumented parameters
    errors = validate(get_doc_object(DOCUMENTED[name]))["errors"]
    assert [error for error in errors if error[0] not in allowed] == []


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_a_function_has_every_section(name):
    function = FUNCTIONS[name]
    wanted = SECTIONS if inspect.signature(function).parameters else SECTIONS[1:]
    assert [title for title in wanted if not sections(function)[title]] == []
    assert ">>>" in function.__doc__


@pytest.mark.parametrize("name", sorted(FUNCTIONS | METHODS))
def test_a_default_is_stated_as_it_is(name):
    parameters = inspect.signature(DOCUMENTED[name]).parameters
    for entry in sections(DOCUMENTED[name])["Parameters"]:
        for parameter in entry.name.split(", "):
            default = parameters[parameter].default
            if default is inspect.Parameter.empty:
                assert "optional" not in entry.type, parameter
                assert "default" not in entry.type, parameter
            elif default in (None, ()):
                assert entry.type.endswith(", optional"), parameter
            else:
                assert ast.literal_eval(entry.type.partition(", default ")[2]) == default, parameter


@pytest.mark.parametrize("name", sorted(CLASSES))
def test_every_attribute_has_a_type_and_a_description(name):
    kind = CLASSES[name]
    described = {
        attribute
        for base in own_bases(kind)
        for entry in sections(base)["Attributes"] + sections(base)["Parameters"]
        for attribute in entry.name.split(", ")
        if entry.type and entry.desc
    }
    attributes = {key for key, member in members(kind).items() if not inspect.isfunction(member)}
    assert attributes - described == set()


@pytest.mark.parametrize(
    "name", sorted(name for name, value in DOCUMENTED.items() if ">>>" in (value.__doc__ or ""))
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning:pyfixest")
def test_example(name):
    run_examples(DOCUMENTED[name].__doc__, name)
