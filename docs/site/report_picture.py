"""Draws the README's picture: the top of the report that its example writes. It needs Chromium."""

import contextlib
import doctest
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[2]
WIDTH, HEIGHT = 1200, 660  # from a width of 1,100, the verdict and the plot are side by side
COLOURS = 64  # enough for smooth text, in a file of well under 150 kB

if not (browser := shutil.which("chromium")):
    sys.exit("The picture of the report needs chromium on the PATH.")
example = (ROOT / "README.md").read_text().split("```pycon\n")[1].split("```")[0]
with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    exec(doctest.script_from_examples(example), {})
    # Chromium's sandbox cannot start in most containers, and the report runs no script.
    options = ["--headless", "--no-sandbox", "--disable-background-networking", "--hide-scrollbars"]
    options += [f"--user-data-dir={folder}", f"--window-size={WIDTH},{2 * HEIGHT}"]
    page = Path(folder, "report.html").as_uri()
    subprocess.run([browser, *options, "--screenshot=shot.png", page], check=True, timeout=60)
    with Image.open("shot.png") as shot:
        top = shot.convert("RGB").crop((0, 0, WIDTH, HEIGHT))
top.quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(ROOT / "docs" / "report.png", optimize=True)
