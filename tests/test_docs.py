"""The examples in the docstrings and in the manual run, and print what they show."""

import doctest
from pathlib import Path

import pytest

import casewise as cw

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if ">>>" in page.read_text()
]
FUNCTIONS = [name for name in cw.__all__ if ">>>" in (getattr(cw, name).__doc__ or "")]


def run(text, name):
    example = doctest.DocTestParser().get_doctest(text, {}, name, name, 0)
    flags = doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS
    outcome = doctest.DocTestRunner(optionflags=flags).run(example)
    assert outcome.attempted
    assert not outcome.failed


@pytest.mark.parametrize("name", sorted(FUNCTIONS))
def test_docstring(name):
    run(getattr(cw, name).__doc__, name)


@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_page(page):
    blocks = [block.split("```")[0] for block in page.read_text().split("```pycon\n")[1:]]
    run("\n".join(block.replace("\n\n", "\n<BLANKLINE>\n") for block in blocks), page.name)
