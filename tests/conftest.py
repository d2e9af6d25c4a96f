import pandas as pd
import pytest
from hypothesis import settings
from support import CLI_FORMULA, study

from casewise.cli import main

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def frame():
    data = study(0, q=1)
    columns = {
        "id": [f"{k:03}" for k in data.groups],
        "y": (1000 * data.y).round(2),
        "x": data.X[:, 1].round(4),
        "région": ["Süd" if value > 0 else "Nord" for value in data.X[:, 2]],
    }
    frame = pd.DataFrame(columns)
    frame.loc[3, "x"] = None
    return frame


@pytest.fixture
def run(tmp_path, capsys):
    def run(content, *options, formula=CLI_FORMULA):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        status = main(["screen", str(path), formula, *map(str, options)])
        return status, *capsys.readouterr()

    return run
