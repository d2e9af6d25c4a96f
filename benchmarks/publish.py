"""Results go into the manual, between <!-- name --> and <!-- /name -->."""

import os
import platform
import re
import textwrap
from contextlib import suppress
from importlib import metadata
from pathlib import Path

from threadpoolctl import threadpool_info

DOCS = Path(__file__).parents[1] / "docs"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, cells)) + " |" for cells in lines)


def publish(page, name, *blocks):
    """A block is a table, or a paragraph to wrap."""
    text = "\n\n".join(b if b.startswith("|") else textwrap.fill(b, 100) for b in blocks)
    before, opening, rest = (DOCS / page).read_text().partition(f"<!-- {name} -->\n")
    _, closing, after = rest.partition(f"<!-- /{name} -->")
    assert closing, f"{page} has no section {name}"
    (DOCS / page).write_text(f"{before}{opening}{text}\n\n{closing}{after}")
    print(text, end="\n\n", flush=True)


def published_rows(page, name):
    section = (DOCS / page).read_text().split(f"<!-- {name} -->")[1].split("<!--")[0]
    return [line[2:-2].split(" | ") for line in section.splitlines() if line.startswith("|")][2:]


def machine():
    model = platform.processor() or platform.machine()
    with suppress(OSError, TypeError):
        model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    return f"{os.cpu_count()} cores of {model}"


def blas():
    """A setting can hold OpenBLAS to an older processor's kernels, which slows every peer."""
    found = [own for own in threadpool_info() if own["user_api"] == "blas"]
    names = {f"{own['internal_api']} ({own.get('architecture', own['version'])})" for own in found}
    return " and ".join(sorted(names)).replace("openblas", "OpenBLAS")


def version_numbers(*packages):
    found = {"Python": platform.python_version()}
    for name in packages:
        with suppress(metadata.PackageNotFoundError):
            found[name] = metadata.version(name)
    return found


def versions(*packages):
    return ", ".join(map(" ".join, version_numbers(*packages).items()))
