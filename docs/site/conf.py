"""Sphinx builds the manual as a site. The README's lists of pages are its navigation."""

import re
from pathlib import Path

import casewise

project, release = "casewise", casewise.__version__
root_doc, sources = "README", "src/casewise/datasets/SOURCES"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/*.md"]
include_patterns += ["docs/site/reference.rst", f"{sources}.md"]
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
html_theme, html_title, html_show_copyright = "furo", "casewise", False
myst_heading_anchors = 4
numpydoc_show_class_members = False
autodoc_typehints, default_role = "none", "literal"


def navigation(readme):
    """A hidden table of contents for each heading under Manual."""
    groups = re.split(r"^### ", readme.partition("## Manual")[2], flags=re.M)[1:]
    for group in groups:
        pages = re.findall(r"^\| \[(.*?)\]\(([\w/]+)\.md\)", group, re.M)
        lines = [f"{title} <{page}>" for title, page in pages]
        lines += ["Every function and class <docs/site/reference>"] * ("docs/api.md" in group)
        yield "\n".join(
            ["```{toctree}", ":hidden:", f":caption: {group.splitlines()[0]}", *lines, "```"]
        )


def reference():
    for name in casewise.__all__:
        value = getattr(casewise, name)
        if isinstance(value, type):
            yield f".. autoclass:: casewise.{name}()\n   :members:\n   :show-inheritance:\n"
        elif callable(value):
            yield f".. autofunction:: casewise.{name}\n"
    for module in ("datasets", "compat"):
        yield f".. automodule:: casewise.{module}\n   :members:\n"


def complete(app, page, source):
    if page == root_doc:
        source[0] += "\n\n".join(["", *navigation(source[0])])
    elif page == sources:
        source[0] = f"---\norphan: true\n---\n{source[0]}"
    elif page == "docs/site/reference":
        source[0] += "\n".join(["", *reference()])


def add_index(app, error):
    page = '<meta http-equiv="refresh" content="0; url=README.html">'
    (Path(app.outdir) / "index.html").write_text(f"<!DOCTYPE html>{page}\n")


def setup(app):
    app.connect("source-read", complete)
    app.connect("build-finished", add_index)
