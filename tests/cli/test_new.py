"""`casewise screen --new`."""

import json

import numpy as np
import pandas as pd
import pytest
from support import close

import casewise as cw
from casewise.cli import main

RNG = np.random.default_rng(0)
OLD = pd.DataFrame({"y": RNG.normal(size=40), "x": RNG.normal(size=40), "kind": [*"ab"] * 20})
NEW = pd.DataFrame({"kind": [*"abca"], "x": [0.5, 1, 2, 3], "y": [0, 9, 0, 0], "lot": [7, 7, 8, 9]})


@pytest.fixture
def screen(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(formula, *options, old=OLD, new=NEW, **saving):
        for name, table in (("old.csv", old), ("new.csv", new)):
            table.to_csv(name, index=False, **saving)
        status = main(["screen", "old.csv", formula, "--new", "new.csv", *options])
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize("by", [None, "lot"])
def test_it_writes_what_the_library_gives(screen, tmp_path, by):
    options = ["--output", "o.json", "--fail-on-flag", "--na", "?", *["--by", "lot"] * bool(by)]
    new = NEW.assign(x=[0.5, 1, 2, np.nan])
    status, out, _ = screen("y ~ .", *options, new=new, sep=";", decimal=",", na_rep="?")
    expected = cw.screen(cw.fit("y ~ .", OLD), new=new, by=by, rng=0)
    assert (status, out) == (1, f"{expected}\n")
    written = json.loads((tmp_path / "o.json").read_text())
    close(np.array(written["columns"]["p_value"], float), expected["p_value"], 1e-12)


def test_labels_that_look_like_numbers_only_in_the_batch(screen):
    old, new = OLD.assign(kind=["01", "b"] * 20), NEW.assign(kind=["01", "01", "1", "01"])
    _, out, _ = screen("y ~ x + kind", "--factor", "kind", old=old, new=new)
    assert "Batch: 3 new rows; left out: 1 new level" in out
    _, out, _ = screen("y ~ x + kind", new=NEW.assign(kind=["a", "1", "2", "3"]))
    assert "Batch: 1 new row; left out: 3 new level" in out


def test_whole_numbers_that_a_gap_saved_with_a_point(screen):
    old, new = OLD.assign(k=[1, 2] * 20), NEW.assign(k=[1, 2, np.nan, 3])
    _, out, _ = screen("y ~ factor(k)", old=old, new=new)
    assert "Batch: 2 new rows; left out: 1 missing, 1 new level" in out


def test_a_batch_that_cannot_be_screened_does_not_pass_the_gate(screen):
    status, _, error = screen("y ~ x + kind", "--fail-on-flag", new=NEW.assign(kind="c"))
    assert (status, "no unit of the batch was screened" in error) == (2, True)
    assert screen("y ~ x + kind", "--fail-on-flag", new=NEW[:0])[0] == 0


def test_a_file_with_no_rows(screen):
    status, out, _ = screen("y ~ x + kind", "--output", "o.html", new=NEW[:0])
    assert (status, "Batch: 0 new rows" in out) == (0, True)


def test_dated_times(screen):
    days = pd.date_range("2024-01-01", periods=44).strftime("%Y-%m-%d")
    old, new = OLD.assign(day=days[:40]), NEW.assign(day=days[40:])
    _, out, _ = screen("y ~ x", "--correlation", "ar1", "--times", "day", old=old, new=new)
    fit = cw.fit("y ~ x", old, correlation="ar1", times="day")
    assert out == f"{cw.screen(fit, new=new, rng=0)}\n"


@pytest.mark.parametrize(
    ("options", "new", "message"),
    [
        ([], NEW.drop(columns="x"), "--new new.csv: The file has no column 'x'"),
        ([], NEW.assign(x=np.inf), "--new new.csv: Column 'x' is infinite"),
        (["--output", "new.csv"], NEW, "is the input"),
        (["--unconditional"], NEW, "does not go with new"),
    ],
)
def test_refusals(screen, options, new, message):
    status, _, err = screen("y ~ x", *options, new=new)
    assert status == 2
    assert message in err
