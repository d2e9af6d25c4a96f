"""Every name, argument, default and flag that a release offered is still offered.

`write_release.py` writes these lists. Never rewrite one.
"""

import json

import pytest
from support import doubts_allowed, same_tables

import casewise as cw
from stored import interface, write

RELEASES = sorted(interface.FOLDER.glob("interface_*.json"))
OFFERED = interface.offered()
# Each has a test below, which shows that the new default acts as the old one did.
RESPELLED_DEFAULTS = {("screen", "null")}


def breaks(name, then, now):
    """Yield each way in which a call that worked then could fail now."""
    if now["positional"][: len(then["positional"])] != then["positional"]:
        yield "the order of its arguments"
    yield from set(now["required"]) - set(then["required"])
    yield from set(then["required"]) - {*now["required"], *now["defaults"]}
    yield from set(then.get("choices", ())) - set(now.get("choices", ()))
    for argument, default in then["defaults"].items():
        if now["defaults"].get(argument) != default and (name, argument) not in RESPELLED_DEFAULTS:
            yield argument


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.stem)
def test_a_release_is_still_offered(path):
    released = json.loads(path.read_text())
    assert {"fit", "Fit.coef", "casewise screen"} <= set(released)
    assert set(released) - set(OFFERED) == set()
    calls = {name: then for name, then in released.items() if then}
    broken = {name: list(breaks(name, then, OFFERED[name])) for name, then in calls.items()}
    assert {name: ways for name, ways in broken.items() if ways} == {}


@pytest.mark.parametrize(
    "changed",
    [lambda x, b=1, a=2: 0, lambda x, a=3, b=1: 0, lambda x, a, b=1: 0, lambda x, a=2: 0],
    ids=["order", "default", "required", "removed"],
)
def test_a_break_is_noticed(changed):
    then = interface.call(lambda x, a=2, b=1: 0)
    assert list(breaks("f", then, interface.call(changed)))
    assert not list(breaks("f", then, interface.call(lambda x=0, a=2, b=1, *, c=3: 0)))


@pytest.mark.parametrize("formula", write.FORMULAS)
def test_the_default_null_is_the_model(formula):
    with doubts_allowed():
        fit = cw.fit(formula, write.table(), **write.FORMULAS[formula])
    same_tables(cw.screen(fit, rng=1), cw.screen(fit, null="model", rng=1), 0)
