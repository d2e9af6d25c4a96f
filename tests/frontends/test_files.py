"""Files as people save them give the clean file's result, or a message that names the cause."""

import datetime
import gzip
import io
import re
import sys
import zipfile
from pathlib import Path

import openpyxl
import pandas as pd
import pyreadstat
import pytest
from openpyxl.worksheet.formula import ArrayFormula
from support import CLI_FORMULA as FORMULA

from casewise import InputError
from casewise.cli import main
from casewise.frontends.files import read_table
from casewise.frontends.request import Dialect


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
    "spaces between": lambda f: f.to_csv(index=False, sep=" ", na_rep="NA", quoting=2),
    "write.table": lambda f: f.set_axis(f.index + 1).to_csv(sep="\t", index_label=False),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_files_as_people_save_them(run, frame, form):
    assert run(SAVED_AS[form](frame))[:2] == run(frame.to_csv(index=False))[:2]


@pytest.mark.parametrize("sep", [" ", ",", ";", "\t"])
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.parametrize("names", [["2", "5", "6"], ["9", "1", "1.1"], ["Fiat", "Volvo", "Audi"]])
def test_rs_row_names_after_na_omit_or_sorting(tmp_path, sep, quote, names):
    rows = [f"{quote}{name}{quote}{sep}{k}.5{sep}{k}" for k, name in enumerate(names)]
    content = "\n".join([f"{quote}y{quote}{sep}{quote}x{quote}", *rows])
    columns, note = read(tmp_path, content, ["y", "x"])
    assert columns == {"y": [0.5, 1.5, 2.5], "x": [0, 1, 2]}
    assert ("a row's name from R" in note) == (not quote)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("y\n1,5\n2\n-0,25\n", [1.5, 2, -0.25]),
        ("y\n1,5\n1,7\n3,1\n", [1.5, 1.7, 3.1]),
        ("y\n1,250.5\n17\n", [1250.5, 17]),
        ("y\n1.5,\n2.5,\n", [1.5, 2.5]),
        ("y\n1,0.5\n2,0.7\n", [0.5, 0.7]),
        ('"y"\n"1",5\n"3",7\n', [5, 7]),
        ('"y"\n"1" 5\n"3" 7\n', [5, 7]),
    ],
)
def test_a_file_of_one_column(tmp_path, content, expected):
    assert read(tmp_path, content, ["y"])[0] == {"y": expected}


def test_decimal_commas_are_not_taken_for_row_names_in_silence(tmp_path):
    with pytest.raises(InputError, match="If a comma is a decimal mark"):
        read(tmp_path, "year,y\n2001,3,5\n2002,4,7\n")
    with pytest.raises(InputError, match="If a comma is a decimal mark"):
        read(tmp_path, '"name","y"\n"Ann",3,5\n"Bo",4,7\n')
    assert "If a comma is a decimal mark" in read(tmp_path, "id,y\n1,3,5\n2,4,7\n")[1]


def test_another_columns_commas_make_no_thousands_in_silence(tmp_path):
    with pytest.raises(InputError, match="'y' has '1.250' on line 2, and column 'x' has '1,2'"):
        read(tmp_path, 'y,x\n1.250,"1,2"\n2.500,"1,3"\n')
    columns, note = read(tmp_path, "y;x\n1.250;1,2\n2.500;1,3\n", ["y", "x"])
    assert columns["y"] == [1250, 2500]
    assert "read as a mark of thousands" in note
    certain = read(tmp_path, 'y,x\n1.250,"1,2"\n2.500,"1.000,3"\n')
    assert certain == ({"y": [1250, 2500], "x": [1.2, 1000.3]}, "")


def test_a_workbooks_header_rows(tmp_path):
    content = workbook(data=[["Trial 7"], ["y", "x"], ["kg", "cm"], [1.5, 2], [2.5, 3]])
    with pytest.raises(InputError, match="Line 3 has only text.*--header-rows 2"):
        read(tmp_path, content, ["y", "x"])
    assert read(tmp_path, content, ["y"], header_rows=2) == ({"y": [1.5, 2.5]}, "")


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
        ("y,x\n1,01/02/2024\n2,03/02/2024\n", "--date-order"),
        ("y;x\n1;1.234\n2;2.500\n", "--decimal"),
        ("y,xx\n1,2\n", "Did you mean 'xx'"),
        ("y,x,x\n1,2,3\n", "2 columns named 'x'"),
        ("y,x\n1,2\n3,4,5\n", "Line 3 has 3 cell"),
        ("y,x\n1,2\nSource: us\n", "Line 3 has 1 cell"),
        ('y,x,z\n1,2,"a\n3,4,b\n5,7,c\n', "Line 2 cannot be read"),
        ("y,x\n1,Jan 2024\n2,March 2024\n", "2024-01-31"),
        ("y,x\n1,é\n2,é\n".encode() + b"3,\xff\n", "Line 4 has a byte"),
        ("y,x\n1,a\n2,b\0\n", "line 3 has a zero byte"),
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


def read(tmp_path, content, wanted=(".",), labels=(), **dialect):
    (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
    frame, notes = read_table(str(tmp_path / "data"), wanted, labels, Dialect(**dialect))
    columns = {name: [None if pd.isna(v) else v for v in own] for name, own in frame.items()}
    return columns, " ".join(notes)


@pytest.mark.parametrize(
    "rows",
    [
        ["1\tok\t10", '2\t"\t20', '3\t"\t30'],
        ["ok,1,10", '",2,20', '",3,30'],
        ["1,10,ok", '2,20,"', '3,30,"'],
        ["1, ok, 10", '2, ", 20', "3, ok, 30", '4, ", 40'],
        ["1;ok;10", '2;"tall;20', '3;5";30'],
    ],
)
def test_quotes_that_fuse_rows(tmp_path, rows):
    delimiter = next(mark for mark in "\t;," if mark in rows[0])
    with pytest.raises(InputError, match="Line 3 cannot be read"):
        read(tmp_path, "\n".join([delimiter.join("abc"), *rows]), ["a", "b", "c"])


def test_a_line_of_totals_is_warned_of(tmp_path):
    assert "Line 4 starts with 'Total'" in read(tmp_path, "id,y\na,1\nb,2\nTotal,3\n", ["y"])[1]
    assert not read(tmp_path, "part,y\ntotal,1\nfree,2\ntotal,3\n", ["y"])[1]


def test_a_cell_may_hold_lines_of_prose(tmp_path):
    address = "Main St, 5\nTown, North"
    assert read(tmp_path, f'a,b,c\n1,"{address}",2\n')[0] == {"a": [1], "b": [address], "c": [2]}


def with_saved_value(content, value, calculated):
    """As a program saves a workbook that it has, or has not, worked out."""
    changed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(changed, "w") as new:
        for name in old.namelist():
            part = re.sub(rb"</f><v ?(/|></v)>", b"</f><v>%d</v>" % value, old.read(name))
            new.writestr(name, part.replace(b'fullCalcOnLoad="1"', b"") if calculated else part)
    return changed.getvalue()


def test_a_placeholder_is_no_value(tmp_path):
    content = workbook(data=column(0, "=B2*2", 3))
    with pytest.raises(InputError, match="'x' has a formula with no saved value on line 3"):
        read(tmp_path, with_saved_value(content, 0, False))
    assert read(tmp_path, with_saved_value(content, 0, False), ["y"])[0] == {"y": [0, 1, 2]}
    assert read(tmp_path, with_saved_value(content, 0, True))[0]["x"] == [0, 0, 3]
    assert read(tmp_path, with_saved_value(content, 7, False))[0]["x"] == [0, 7, 3]
    spilled = workbook(data=[["y", "x"], [ArrayFormula("A2:B2", "={1,2}"), 0]])
    with pytest.raises(InputError, match="no saved value on line 2"):
        read(tmp_path, with_saved_value(spilled, 0, False), ["x"])


def test_a_workbooks_clock_times_go_past_midnight(tmp_path):
    book, content = openpyxl.Workbook(), io.BytesIO()
    for row in column(0, 0.75, 1, 1.25):
        book.active.append(row)
    for (cell,) in book.active["B2:B5"]:
        cell.number_format = "h:mm"
    book.save(content)
    columns, note = read(tmp_path, content.getvalue())
    assert columns["x"] == [0, 0.75, 1, 1.25]
    assert "'x' holds durations or times of day, and was read as numbers of days" in note


@pytest.mark.parametrize("form", ["decimal commas", "xlsx", "Parquet", "Stata"])
def test_further_spellings_of_missing(run, frame, form):
    gaps = frame.assign(
        région=frame.région.mask(frame.index == 5), y=frame.y.mask(frame.index == 7)
    )
    coded = gaps.fillna({"x": -99.9, "y": -999, "région": "?"})
    flags = ["--na", "-999", "--na", "-99.9", "--na", "?"]
    assert run((SAVED_AS | TYPED)[form](coded), *flags)[:2] == run(gaps.to_csv())[:2]


def test_missing_labels_dates_and_errors(tmp_path):
    stored = pd.DataFrame(
        {
            "id": [7, -1],
            "f": pd.Categorical(["a", "?"]),
            "x": pd.Series([1, -99.9], dtype="float32"),
            "day": [datetime.date(2020, 1, 1), datetime.date(1900, 1, 1)],
        }
    )
    columns, _ = read(
        tmp_path, stored.to_parquet(), labels=["id"], na=("-1", "?", "-99.9", "1900-01-01")
    )
    assert [(a is None, b) for a, b in columns.values()] == [(False, None)] * 4
    assert read(tmp_path, workbook(data=column(1, "#NUM!")), na=("#NUM!",))[0]["x"] == [1, None]
    with pytest.raises(InputError, match=r"give --na '\?'"):
        read(tmp_path, "x\n1\n?\n")


@pytest.mark.parametrize("options", [{}, {"compress": True}, {"row_compress": True}])
def test_spss(tmp_path, options):
    table = pd.DataFrame(
        {
            "y": [1.5, -9, 3, 98],
            "arm": [2.0, 1, 9, 2],
            "sex": ["m", "f", "x", ""],
            "k": [1.0, 2, 3, 1],
        }
    )
    pyreadstat.write_sav(
        table, tmp_path / "a.sav", **options,
        missing_ranges={"y": [-9, {"lo": 97, "hi": 99}], "arm": [9], "sex": ["x"]},
        variable_value_labels={
            "arm": {1: "placebo", 2: "Ärztin", 9: "refused"},
            "sex": {"f": "female", "m": "male"},
            "k": {1: "never"},
        },
    )  # fmt: skip
    content = (tmp_path / "a.sav").read_bytes()
    assert read(tmp_path, content)[0] == {
        "y": [1.5, None, 3, None],
        "arm": ["Ärztin", "placebo", None, "Ärztin"],
        "sex": ["male", "female", None, None],
        "k": [1, 2, 3, 1],
    }
    assert read(tmp_path, content, codes=True)[0]["arm"] == [2, 1, None, 2]
    for na in ("1", "placebo"):
        assert read(tmp_path, content, na=(na,))[0]["arm"] == ["Ärztin", None, None, "Ärztin"]
    with pytest.raises(InputError, match="cannot be read as SPSS"):
        read(tmp_path, content[:-20])


def test_sas7bdat(tmp_path):
    content = gzip.decompress(
        (Path(__file__).parents[1] / "stored" / "doses.sas7bdat.gz").read_bytes()
    )
    assert read(tmp_path, content)[0] == {
        "y": [1.5, 2, None, 7],
        "arm": ["Süd", "Nord", None, "Süd"],
        "day": [*pd.date_range("2020-01-13", periods=3), None],
        "wait": [0.25, 0.5, 1.25, None],
    }
    with pytest.raises(InputError, match="cannot be read as SAS"):
        read(tmp_path, content[:-100])


WESTERN = (
    "Süd|Größe|São Paulo|Côte d\u2019Ivoire|Besançon|Genève|Tromsø|Ærø|Malmö|Peña|città|Þórður|Noël"
    "|Hämeenlinna|µg/m³|20 °C|5 €|£|Crohn\u2019s|dose\u2013response|«oui»|1º|Škoda|ÉTÉ|à jeun|±"
)


@pytest.mark.parametrize("label", WESTERN.split("|"))
def test_western_text_is_read(tmp_path, label):
    columns, note = read(tmp_path, f"y,site\n1,{label}\n".encode("cp1252"), labels=["site"])
    assert columns["site"] == [label]
    assert "read as Windows-1252" in note


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1251", "Москва Казань Омск"),
        ("cp1251", "\u0410 Б \u0412 Г"),
        ("koi8-r", "Москва Казань Омск"),
        ("cp1250", "Łódź Kraków Gdańsk"),
        ("cp1250", "Novák Dvořák Černý"),
        ("cp1250", "Győr Pécs"),
        ("cp1250", "Petrović Horvat"),
        ("cp1254", "Ayd\u0131n Muğla Çorum"),
        ("cp1253", "Αθήνα Πάτρα Βόλος"),
        ("cp1257", "Rīga Liepāja Cēsis"),
        ("cp932", "東京 大阪 さいたま"),
        ("gb18030", "北京 上海 广州"),
        ("cp949", "서울 부산 대구"),
        ("macintosh", "Köln Zürich Genève"),
        ("cp850", "Köln Zürich Genève"),
    ],
)
def test_other_code_pages_are_named(tmp_path, encoding, labels):
    labels = labels.split()
    content = "\n".join(["y,site", *(f"1,{label}" for label in labels)]).encode(encoding)
    with pytest.raises(InputError, match=f"Give --encoding.* {encoding} "):
        read(tmp_path, content)
    assert read(tmp_path, content, encoding=encoding)[0]["site"] == labels
    assert read(tmp_path, content, ["y"]) == ({"y": [1] * len(labels)}, "")


def test_a_garbled_name_is_not_called_absent(tmp_path):
    with pytest.raises(InputError, match=r"cp1251 \('Возраст'\)"):
        read(tmp_path, "y,Возраст\n1,2\n".encode("cp1251"), ["y", "Возраст"])


@pytest.mark.parametrize("encoding", ["cp1251", "utf-8"])
def test_old_stata_and_xpt_name_no_encoding(tmp_path, encoding):
    label, room = "Москва", "x" * len("Москва".encode(encoding))
    table = pd.DataFrame({"site": [room], "y": 1.0})
    pyreadstat.write_xport(table, tmp_path / "a.xpt")
    files = [stata(table, version=114), stata(table, version=117)]
    for content in files + [(tmp_path / "a.xpt").read_bytes()] * (encoding != "utf-8"):
        content = content.replace(room.encode(), label.encode(encoding))
        with pytest.raises(InputError, match=rf"{encoding} \('{label}'\)"):
            read(tmp_path, content)
        assert read(tmp_path, content, encoding=encoding)[0]["site"] == [label]


def column_of(tmp_path, cells, labels=(), **dialect):
    path = tmp_path / "cells.tsv"
    path.write_text("y\tv\n" + "".join(f"0\t{cell}\n" for cell in cells), "utf-8")
    table, notes = read_table(str(path), ["y", "v"], labels, Dialect(**dialect))
    return table.v, notes


@pytest.mark.parametrize(
    ("cells", "na", "labels"),
    [
        (["1000", "1", "2.5"], "1,000", []),
        (["9999", "9,999", "2,5"], "9.999", []),
        (["-99,90", "1", "2,5"], "-99.9", []),
        (["-999.0", "1.0", "a"], "-999", ["v"]),
        (["2199-12-31 00:00:00", "2020-01-13", "2020-01-14"], "31/12/2199", []),
    ],
)
def test_na_is_read_as_a_cell_would_be(tmp_path, cells, na, labels):
    assert column_of(tmp_path, cells, labels, na=(na,))[0].isna().tolist() == [True, False, False]


@pytest.mark.parametrize(
    ("cells", "remedy"),
    [
        (["\u0663", "4"], "--factor"),
        (["0000-00-00", "2020-01-13"], "--na 0000-00-00"),
        (["2020-01-13T10", "2020-01-14T11"], "such as 2024-01-31"),
        (["20200113T103000", "20200114T103000"], "such as 2024-01-31"),
        (["Mon Jan 13 10:00:00 2020", "Tue Jan 14 10:00:00 2020"], "such as 2024-01-31"),
    ],
)
def test_a_number_or_date_that_is_not_read_is_no_label(tmp_path, cells, remedy):
    with pytest.raises(InputError, match=f"line 2.*{remedy}"):
        column_of(tmp_path, cells)


def test_dates_in_words_and_counts_of_days(tmp_path):
    dates, _ = column_of(tmp_path, ["13th of January 2020", "Jan  4 2020"])
    assert dates.tolist() == [pd.Timestamp("2020-01-13"), pd.Timestamp("2020-01-04")]
    assert "read as categories" in column_of(tmp_path, ["3 days", "14 days"])[1][0]
