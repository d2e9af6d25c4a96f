import io
import json
import sys

import pandas as pd
import pytest
from support import close, study

import casewise as cw
from casewise.cli import main

FORMULA = "y ~ x + région + (1 | id)"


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
    def run(content, *options, formula=FORMULA):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        status = main(["screen", str(path), formula, *map(str, options)])
        return status, *capsys.readouterr()

    return run


def test_demo(capsys):
    assert main(["demo"]) == 0
    out = capsys.readouterr().out
    for expected in ("0.0638888", "0.552754", "-0.175756", "4,059 rows in 65 clusters", "raw rank"):
        assert expected in out


@pytest.mark.parametrize("options", [[], ["--rows"], ["--by", "région"]])
def test_screen_writes_what_the_library_gives(run, frame, tmp_path, options):
    status, out, _ = run(frame.to_csv(index=False), "--output", tmp_path / "o.json", *options)
    by = {0: None, 1: cw.ROWS, 2: "région"}[len(options)]
    expected = cw.screen(cw.fit(FORMULA, frame), by=by, rng=0)
    written = json.loads((tmp_path / "o.json").read_text())
    assert (status, out) == (0, f"{expected}\n")
    assert "1 with a missing value left out" in out
    assert written["labels"] == expected.labels.tolist()
    close(written["columns"]["p_value"], expected["p_value"], 1e-12)


def with_thousands(frame):
    return frame.assign(y=frame.y.map("{:,.2f}".format))


SAVED_AS = {
    "byte-order mark": lambda f: f.to_csv(index=False).encode("utf-8-sig"),
    "UTF-16": lambda f: f.to_csv(index=False, sep="\t").encode("utf-16"),
    "UTF-16, unmarked": lambda f: f.to_csv(index=False).encode("utf-16-le"),
    "Windows-1252": lambda f: f.to_csv(index=False, lineterminator="\r\n").encode("cp1252"),
    "decimal commas": lambda f: f.to_csv(index=False, sep=";", decimal=","),
    "thousands": lambda f: with_thousands(f).to_csv(index=False),
    "German thousands": lambda f: (
        with_thousands(f).to_csv(index=False, sep=";").translate(str.maketrans(",.", ".,"))
    ),
    "title": lambda f: "Trial 7, final\nExported today,,,\n\n" + f.to_csv(index=False),
    "blanks": lambda f: f.to_csv(index=False).replace("\n", ",,\n,,,,,\n\n"),
    "spaces": lambda f: f.to_csv(index=False).replace(",", " , "),
    "letter case": lambda f: f.rename(columns=str.upper).to_csv(index=False),
    "NA": lambda f: f.to_csv(index=False, na_rep="NA"),
    "dot": lambda f: f.to_csv(index=False, na_rep="."),
    "write.csv": lambda f: f.to_csv(quoting=2),
    "write.table": lambda f: f.set_axis(f.index + 1).to_csv(sep="\t", index_label=False),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(run, frame, form):
    assert run(SAVED_AS[form](frame))[:2] == run(frame.to_csv(index=False))[:2]


def test_standard_input(run, frame, monkeypatch, capsys):
    text = frame.to_csv(index=False)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert main(["screen", "-", FORMULA]) == 0
    assert capsys.readouterr().out == run(text)[1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("y,x\n1,2\n\n2,<0.05\n3,4\n", "'x' has '<0.05' on line 4"),
        ("y,x\n1,n/a?\n2,n/a?\n3,4\n", "'x' has 'n/a?' on line 2"),
        ("y,x\n1,5%\n2,7%\n3,9%\n", "--factor 'x'"),
        ("y,x\n1,01/02/2024\n2,03/02/2024\n", "2024-01-31"),
        ("y;x\n1;1.234\n2;2.500\n", "--decimal"),
        ("y,xx\n1,2\n", "Did you mean 'xx'"),
        ("y,x,x\n1,2,3\n", "2 columns named 'x'"),
        ("y,x\n1,2\n3,4,5\n", "Line 3 has 3 cell"),
        ("y,x\n1,2\nSource: us\n", "Line 3 has 1 cell"),
        ('y,x,z\n1,2,"a\n3,4,b\n5,7,c\n', "Line 2 cannot be read"),
        ("y,x\n1,5 Jan 2024\n2,7 March 2024\n", "2024-01-31"),
        ("y,x\n1,é\n2,é\n".encode() + b"3,\xff\n", "Line 4 has a byte"),
        ("y,x\n", "no rows"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" * 9, "not text"),
    ],
)
def test_bad_files(run, content, message):
    status, out, err = run(content, formula="y ~ x")
    assert (status, out) == (2, "")
    assert message in err


def test_flags_settle_what_is_ambiguous(run):
    assert run("y;x\n1;1.234\n2;2.500\n4;3.100\n3;900\n", "--decimal", ",", formula="y ~ x")[0] == 0
    assert run("y,x\n1,1\n2,1\n4,a\n3,a\n7,a\n", "--factor", "x", formula="y ~ x")[0] == 0


def test_output_never_replaces_the_input(run, frame, tmp_path):
    text = frame.to_csv(index=False)
    for output, message in (
        ("data.csv", "is the input"),
        ("o.txt", "must end"),
        ("no/o.csv", "folder"),
    ):
        status, _, err = run(text, "--output", tmp_path / output)
        assert status == 2
        assert message in err
    assert [path.read_text() for path in tmp_path.iterdir()] == [text]


def test_exit_codes(run, frame, capsys):
    frame.loc[0, "y"] = 1e6
    assert run(frame.to_csv(), "--rows", "--quiet", "--fail-on-flag", formula="y ~ x") == (
        1,
        "",
        "",
    )
    assert main(["screen", "absent.csv", "y ~ x"]) == 2
    assert "absent.csv: No such file" in capsys.readouterr().err


@pytest.mark.parametrize(
    "formula", ["y ~ k + (1 | k)", "y ~ Q('x'):big + factor(k > 3)", "big ~ x"]
)
def test_columns_have_the_types_that_the_library_would_give(run, frame, formula):
    frame["k"], frame["big"] = frame.id.astype(int), frame.y > 0
    assert (
        run(frame.to_csv(), formula=formula)[1] == f"{cw.screen(cw.fit(formula, frame), rng=0)}\n"
    )


def test_subsets_and_overturn(tmp_path, capsys):
    path = tmp_path / "hbk.csv"
    pd.DataFrame(cw.datasets.hbk()).to_csv(path, index=False)
    fit = cw.fit("Y ~ .", cw.datasets.hbk())
    assert main(["subsets", str(path), "Y ~ .", "--size", "4", "--top", "3"]) == 0
    assert capsys.readouterr().out == f"{cw.search(fit, 4, top=3)}\n"
    assert main(["overturn", str(path), "Y ~ .", "--coefficient", "X2", "--se", "robust"]) == 0
    assert capsys.readouterr().out == f"{cw.overturn(fit, 'X2', se='robust')}\n"
    assert main(["overturn", str(path), "Y ~ .", "--coefficient", "x2"]) == 2
    assert "Did you mean 'X2'" in capsys.readouterr().err
