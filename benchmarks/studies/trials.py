"""What the trials on R's help pages share: running the R script, and reading its tables."""

import json
import subprocess
import tempfile
from pathlib import Path

import pandas as pd


def from_r(trial):
    """Run the R script that is named like the Python file `trial`, and return its models."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "models.json"
        subprocess.run(["Rscript", Path(trial).with_suffix(".R"), path], check=True)
        return json.loads(path.read_text())


def data_of(case):
    return pd.DataFrame({
        name: pd.Categorical(own["values"], own["levels"]) if own["levels"] else own["values"]
        for name, own in case["columns"].items()
    })  # fmt: skip
