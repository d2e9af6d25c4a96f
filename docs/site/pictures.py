"""Draws the manual's pictures. Each in docs is the `ax` of the example that stands before it."""

import contextlib
import doctest
import re
import runpy
import tempfile
from pathlib import Path

import matplotlib

matplotlib.use("agg")
for page in Path(__file__).resolve().parents[1].glob("*.md"):
    names, parts = {}, re.split(r"^!\[.*\]\((.*)\)$", page.read_text(), flags=re.M)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for text, picture in zip(parts[::2], parts[1::2], strict=False):
            for example in doctest.DocTestParser().get_examples(text):
                exec(example.source, names)
            names["ax"].figure.savefig(page.with_name(picture), dpi=110)
runpy.run_path(str(Path(__file__).with_name("report_picture.py")))
