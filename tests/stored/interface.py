"""List what the installed casewise offers to programs: its calls, attributes and flags."""

import argparse
import inspect
import json
from pathlib import Path

from numpydoc.docscrape import NumpyDocString

import casewise as cw
from casewise.cli import build_parser

FOLDER = Path(__file__).parent
# Users build these. Other classes are only returned, so their constructors are no promise.
BUILT_BY_USERS = {"Restrictions", "OLSInfluence", "GLMInfluence", "MLEInfluence"}


def own_bases(kind):
    return [base for base in kind.__mro__ if base.__module__.startswith("casewise")]


def members(kind):
    """What casewise gives the class, less what it inherits from tuple or Exception."""
    found = {}
    for base in reversed(own_bases(kind)):
        found |= dict.fromkeys(inspect.get_annotations(base)) | dict(vars(base))
    return {name: member for name, member in found.items() if not name.startswith("_")}


def described_attributes(kind):
    sections = [NumpyDocString(inspect.cleandoc(base.__doc__ or "")) for base in own_bases(kind)]
    entries = [entry for own in sections for entry in own["Attributes"]]
    return [name for entry in entries for name in entry.name.split(", ")]


def call(function):
    arguments = inspect.signature(function).parameters.values()
    named = [own for own in arguments if own.kind not in (own.VAR_POSITIONAL, own.VAR_KEYWORD)]
    return {
        "positional": [own.name for own in named if own.kind != own.KEYWORD_ONLY],
        "required": [own.name for own in named if own.default is own.empty],
        "defaults": {own.name: repr(own.default) for own in named if own.default is not own.empty},
    }


def _as_typed(default):
    return "" if default in (None, []) else str(default)


def command(parser):
    actions = [own for own in parser._actions if own.dest != "help"]
    flags = {flag: own for own in actions for flag in own.option_strings or [own.dest]}
    return {
        "positional": [own.dest for own in actions if not own.option_strings],
        "required": [flag for flag, own in flags.items() if own.required],
        "defaults": {
            flag: _as_typed(own.default) for flag, own in flags.items() if not own.required
        },
        "choices": [
            f"{flag} {value}" for flag, own in flags.items() for value in own.choices or ()
        ],
    }


def commands(parser, words):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, own in action.choices.items():
                yield from commands(own, f"{words} {name}")
            return
    yield words, command(parser)


def names_in(module, prefix=""):
    for name in module.__all__:
        value = getattr(module, name)
        is_called = inspect.isfunction(value) or name in BUILT_BY_USERS
        yield prefix + name, call(value) if is_called else {}
        if inspect.ismodule(value) and hasattr(value, "__all__"):
            yield from names_in(value, f"{prefix}{name}.")
        elif inspect.isclass(value):
            for key, member in (
                dict.fromkeys(described_attributes(value)) | members(value)
            ).items():
                yield f"{prefix}{name}.{key}", call(member) if inspect.isfunction(member) else {}


def offered():
    return dict(sorted([*names_in(cw), *commands(build_parser(), "casewise")]))


def write(release):
    if not (path := FOLDER / f"interface_{release}.json").exists():
        lines = [f"{json.dumps(name)}: {json.dumps(own)}" for name, own in offered().items()]
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n")
