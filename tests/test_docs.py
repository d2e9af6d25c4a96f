"""The examples in the manual run, and print what they show."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import run_examples

import casewise as cw
from casewise.frontends.formula.functions import FUNCTIONS as FORMULA_FUNCTIONS

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")] if ">>>" in page.read_text()
]


@pytest.mark.filterwarnings("ignore::DeprecationWarning:pyfixest")
@pytest.mark.parametrize("page", sorted(PAGES), ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # some write files
    blocks = [block.split("```")[0] for block in page.read_text().split("```pycon\n")[1:]]
    run_examples("\n".join(block.replace("\n\n", "\n<BLANKLINE>\n") for block in blocks), page.name)


def test_the_call_from_r():
    found = "quit(status = !all(sapply(c('reticulate', 'jsonlite'), requireNamespace)))"
    if not shutil.which("Rscript") or subprocess.run(["Rscript", "-e", found]).returncode:
        pytest.skip("R or reticulate is not installed")
    older = "quit(status = packageVersion('reticulate') <= '1.28')"
    if sys.version_info >= (3, 12) and subprocess.run(["Rscript", "-e", older]).returncode:
        pytest.skip("this reticulate cannot start Python 3.12 or later")
    code = (ROOT / "docs" / "production.md").read_text().split("```r\n")[1].split("```")[0]
    python = os.environ | {"RETICULATE_PYTHON": sys.executable}
    done = subprocess.run(["Rscript", "-"], input=code, env=python, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Linear model: mpg ~ wt + factor(cyl)" in done.stdout


def test_the_readme_lists_every_page():
    listed = re.findall(r"^\| \[.*?\]\(docs/(.*?)\)", (ROOT / "README.md").read_text(), re.M)
    assert sorted(listed) == sorted(page.name for page in ROOT.glob("docs/*.md"))


def test_the_api_page_and_the_stub_have_every_public_name():
    page, stub = (ROOT / "docs" / "api.md").read_text(), Path(cw.__file__).with_suffix(".pyi")
    assert sorted(re.findall(r'"(\w+)",', stub.read_text())) == cw.__all__
    for name in cw.__all__:
        assert getattr(cw, name).__doc__
        assert re.search(rf"`{name}[`(]", page), name


@pytest.mark.parametrize(
    "page", sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]), ids=lambda page: page.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([\w./]*)#?([\w-]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [title.lower().replace(" ", "-").replace("`", "") for title in titles]


def test_the_manual_lists_the_functions_of_a_formula():
    section = (ROOT / "docs" / "formulas.md").read_text().split("| Numbers |")[1].split("\n\n")[0]
    listed = {name for name in re.findall(r"`([\w.]+)`", section) if not name.startswith("np.")}
    assert listed == {"Q", *(name for name in FORMULA_FUNCTIONS if not name.startswith("np."))}
