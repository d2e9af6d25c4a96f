"""Files as people save them give the clean file's result, or a message that names the cause."""

import datetime
import io
import sys
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from support import CLI_FORMULA as FORMULA

from casewise.cli import main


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


def workbook(**sheets):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append([None if pd.isna(value) else value for value in row])
        if title == "padded":
            for (cell,) in sheet["A2:A200"]:
                cell.number_format = "000"
    book.save(content)
    return content.getvalue()


def rows_of(frame):
    return [list(frame), *frame.to_numpy().tolist()]


def stata(frame, **options):
    content = io.BytesIO()
    frame.to_stata(content, write_index=False, **options)
    return content.getvalue()


def in_text(frame):
    return frame.assign(x=frame.x.map(lambda v: "NA" if pd.isna(v) else f" {v} ".replace(".", ",")))


TYPED = {
    "xlsx": lambda f: workbook(data=rows_of(f)),
    "xlsx with a title, and a sheet of notes": lambda f: workbook(
        notes=[["Read me", "y"]],
        data=[["Trial 7"], [], *([None, *row] for row in rows_of(f.rename(columns=str.upper))), []],
    ),
    "xlsx with padded numbers": lambda f: workbook(padded=rows_of(f.astype({"id": int}))),
    "xlsx with decimal commas in text": lambda f: workbook(data=rows_of(in_text(f))),
    "Parquet": lambda f: f.to_parquet(),
    "Parquet with an index and categories": lambda f: (
        f.astype({"région": "category"}).set_index("id").rename(columns=str.upper).to_parquet()
    ),
    "Parquet with numbers as text": lambda f: in_text(f).to_parquet(),
    "Stata": lambda f: stata(f, version=118),
    "Stata with value labels": lambda f: stata(f.astype({"région": "category"}), version=118),
}


@pytest.mark.parametrize("form", TYPED)
def test_typed_files(run, frame, form):
    assert run(TYPED[form](frame))[:2] == run(frame.to_csv())[:2]


@pytest.mark.parametrize("form", ["XPT 5", "XPT 8", "XPT in Latin-1", "Stata 10"])
def test_sas_and_old_stata(run, frame, tmp_path, form):
    frame = frame.rename(columns={"région": "region"}).astype({"id": int})
    frame.loc[5, "x"] = 0
    pyreadstat.write_xport(frame, tmp_path / "a.xpt", file_format_version=5 + 3 * ("8" in form))
    content = (tmp_path / "a.xpt").read_bytes()
    if "Latin" in form:
        content = content.replace("Süd".encode(), "Süd ".encode("latin-1"))
    content = stata(frame, version=114) if "Stata" in form else content
    formula = "y ~ x + region + (1 | id)"
    assert run(content, formula=formula)[:2] == run(frame.to_csv(), formula=formula)[:2]
    assert "Süd" in run(content, "--by", "region", formula="y ~ x")[1]
    assert run(content[:-37], formula=formula)[0] == run(content[:-240], formula=formula)[0] == 2


def test_a_label_on_some_values_makes_no_factor(run, frame):
    frame = frame.assign(x=frame.index % 5)
    status, out, err = run(stata(frame, version=118, value_labels={"x": {4: "refused"}}))
    assert (status, out) == run(frame.to_csv())[:2]
    assert "4 has the label 'refused'" in err


def test_statas_codes_on_request(run, frame):
    frame = frame.assign(x=frame.index % 3)
    content = stata(frame, version=118, value_labels={"x": {0: "no", 1: "some", 2: "all"}})
    assert "read as categories, as 0 has the label 'no' (see --codes)" in run(content)[2]
    assert run(content, "--codes") == run(frame.to_csv())


def test_a_sheet_is_chosen_by_name_where_several_would_do(run, frame):
    content = workbook(Draft=rows_of(frame[::2]), Final=rows_of(frame))
    assert "'Draft', 'Final' all have these columns. Choose one with --sheet" in run(content)[2]
    assert run(content, "--sheet", "final")[:2] == run(frame.to_csv())[:2]
    assert "Did you mean 'Final'" in run(content, "--sheet", "Finl")[2]
    assert "--sheet is for" in run(frame.to_csv(), "--sheet", "Final")[2]


def swollen():
    content = io.BytesIO(workbook(data=[["y", "x"]]))
    with (
        zipfile.ZipFile(content, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("xl/sharedStrings2.xml", "w") as part,
    ):
        for _ in range(21):
            part.write(bytes(10_000_000))
    return content.getvalue()


def column(*cells):
    return [["y", "x"], *enumerate(cells)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: workbook(data=column(1.5, "<0.05", 3)), "'x' has '<0.05' on line 3"),
        (lambda: workbook(data=column(1.5, "#DIV/0!", 3)), "'x' has '#DIV/0!' on line 3"),
        (lambda: workbook(data=column(1.5, "1,234", 3)), "--decimal"),
        (
            lambda: workbook(data=column(1.5, datetime.date(2024, 2, 1), 3)),
            "02-01' on line 3",
        ),
        (lambda: workbook(data=column("a", "#REF!", "b")), "'#REF!' on line 3"),
        (lambda: workbook(data=column(1.5, "=B2*2", 3)), "no saved value on line 3"),
        (lambda: workbook(data=[]), "empty"),
        (lambda: workbook(data=column(1, 2))[:900], "cannot be read as an xlsx"),
        (swollen, "unpacks to 210 MB"),
        (lambda: pd.DataFrame({"y": 1, "x": ["1", "<0.05"]}).to_parquet(), "'<0.05' on line 2"),
        (lambda: pd.DataFrame({"y": 1, "xx": [1]}).to_parquet(), "Did you mean 'xx'"),
        (lambda: pd.DataFrame({"y": 1, "x": [1]}).to_parquet()[:-9], "cannot be read as Parquet"),
        (lambda: pd.DataFrame({"y": 1, "x": [[1], [2]]}).to_parquet(), "neither numbers nor"),
        (lambda: b"\xd0\xcf\x11\xe0" + bytes(600), "old or encrypted workbook"),
    ],
)
def test_bad_typed_files(run, content, message):
    status, out, err = run(content(), formula="y ~ x")
    assert (status, out) == (2, "")
    assert message in err


def test_names_and_labels_are_never_evaluated(run, tmp_path):
    marker = tmp_path / "ran"
    code = f"open('{marker}', 'w')"
    names = ["y", code, f"{{{code}}}", f"`+{code}+`", f"I({code})", "=1+1"]
    table = pd.DataFrame({name: (pd.RangeIndex(12) ** k) % 13 for k, name in enumerate(names, 1)})
    assert run(table.to_csv(index=False), formula="y ~ .")[0] == 0
    table["=1+1"] = ["=cmd", "@x", code] * 4
    options = ["--by", "=1+1", "--output", tmp_path / "o.csv"]
    assert run(table.to_csv(index=False), *options, formula="y ~ 1")[0] == 0
    cells = pd.read_csv(tmp_path / "o.csv", header=None)[0].tolist()
    assert cells == ["'=1+1", "'=cmd", "'@x", code]
    assert not marker.exists()
