"""Dates under any display format, R's files, compressed files and Arrow's odd columns."""

import bz2
import datetime
import gzip
import io
import lzma
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest

import casewise as cw
from casewise import InputError
from casewise.frontends.files import read_table
from casewise.frontends.request import Dialect

STORED = Path(__file__).parents[1] / "stored"
WRITERS = {"dta": pyreadstat.write_dta, "xpt": pyreadstat.write_xport, "sav": pyreadstat.write_sav}
MOMENT = datetime.datetime(2020, 1, 13, 6)
DAYS = (MOMENT - datetime.datetime(1960, 1, 1)).days
SECONDS = (MOMENT - datetime.datetime(1960, 1, 1)).total_seconds()
SPSS_SECONDS = (MOMENT - datetime.datetime(1582, 10, 14)).total_seconds()


def read(path, wanted=(".",), labels=(), **dialect):
    table, notes = read_table(str(path), wanted, labels, Dialect(**dialect))
    columns = {name: [None if pd.isna(v) else v for v in values] for name, values in table.items()}
    return columns, " ".join(notes)


def displayed(tmp_path, suffix, display, count):
    path = tmp_path / f"a.{suffix}"
    table = pd.DataFrame({"v": [count, np.nan], "y": [1.0, 2]})
    WRITERS[suffix](table, path, variable_format={"v": display})
    return path


@pytest.mark.parametrize(
    ("suffix", "displays", "count", "expected"),
    [
        ("dta", "%td %tdDD/NN/CCYY %-tdMon_dd,_CCYY %d %dD_m_Y", DAYS + 0.25, MOMENT),
        ("dta", "%tc %tcDDmonCCYY_HH:MM %-tcCCYY.NN.DD %tcHH:MM", 1000 * SECONDS, MOMENT),
        ("dta", "%tC %tCDDmonCCYY_HH:MM:SS", 1000 * (SECONDS + 27), MOMENT),
        ("dta", "%td", -1, datetime.datetime(1959, 12, 31)),
        ("dta", "%tcHH:MM %tcHH:MM:SS.sss %tchh:MM_am %tc+HH:MM", 6 * 3_600_000, 0.25),
        ("dta", "%tcHH:MM", 30 * 3_600_000, 1.25),
        ("dta", "%ty %tg %9.0g %10.2fc", 2020, 2020),
        ("xpt", "DATE9. MONYY7. WORDDATE18. YYQ6. YEAR4. NLDATE20. EURDFDD8.", DAYS + 0.25, MOMENT),
        ("xpt", "DATETIME20.3 DTDATE9. DTMONYY7. E8601DZ25. E8601DN10. TOD8.", SECONDS, MOMENT),
        ("xpt", "TIME8. MMSS5. HOUR4. TOD8. E8601TZ14.", 6 * 3600, 0.25),
        ("xpt", "BEST12. DOLLAR8.2 DAYS3. TIMEPT2.", 12, 12),
        ("sav", "DATE11 ADATE10 MOYR8 QYR8 WKYR10 DATETIME20 YMDHMS19", SPSS_SECONDS, MOMENT),
        ("sav", "TIME8 DTIME12 MTIME8", 30 * 3600, 1.25),
        ("sav", "MONTH3 WKDAY3 F8.2", 3, 3),
    ],
)
def test_display_formats(tmp_path, suffix, displays, count, expected):
    for display in displays.split():
        assert read(displayed(tmp_path, suffix, display, count))[0]["v"] == [expected, None], (
            display
        )


def test_statas_periods_stay_counts(tmp_path):
    path = displayed(tmp_path, "dta", "%tmCCYY-NN", 720)
    columns, note = read(path)
    assert columns["v"] == [720, None]
    assert "read as a number of months" in note
    assert read(path, labels=["v"]) == ({"v": ["720", None], "y": [1, 2]}, "")


def test_a_time_of_day_is_labelled_as_a_clock_shows_it(tmp_path):
    path = displayed(tmp_path, "xpt", "TIME8.", 23400)
    assert read(path, labels=["v"])[0]["v"] == ["06:30:00", None]


def test_an_impossible_date_matters_only_if_it_is_used(tmp_path):
    path = displayed(tmp_path, "dta", "%td", 99999999)
    assert read(path, ["y"])[0] == {"y": [1, 2]}
    with pytest.raises(InputError, match=r"'v' holds dates or times, but 1e\+08 on line 1"):
        read(path)


VISITS = {
    "y": [1.5, None, None, 7],
    "count": [7, None, 9, 10],
    "falling": [4, 3, 2, 1],
    "passed": [True, None, False, True],
    "site": ["Süd", None, "Köln", "NA"],
    "code": [7, None, 9, 10],
    "arm": ["placebo", "drug", None, "drug"],
    "dose": ["low", "high", "low", None],
    "day": [*map(pd.Timestamp, ["2020-01-13", "2020-01-14"]), None, pd.Timestamp("1920-01-13")],
    "moment": [
        *map(pd.Timestamp, ["2020-01-13 00:30", "2020-01-13 00:30:00.5"]),
        None,
        pd.Timestamp("2020-01-14 00:30"),
    ],
    "wait": [0.25, 1.5, None, 0],
    "scaled": [-1, -1, 1, 1],
    "answer": ["yes", "no", None, None],
    "row.names": ["Ann", "Bo", "Cy", "Di"],
}


@pytest.mark.parametrize("file", ["visits.rds", "visits_text.rds"])
def test_rs_types(file):
    assert read(STORED / file, VISITS)[0] == VISITS
    table, _ = read_table(str(STORED / file), ["arm", "dose"], [], Dialect())
    assert table.arm.dtype == pd.CategoricalDtype(["placebo", "drug"])
    assert table.arm.cat.categories.tolist() == ["placebo", "drug"]
    assert table.dose.dtype == pd.CategoricalDtype(["low", "high"], ordered=True)
    assert read(STORED / file, ["answer"], codes=True)[0] == {"answer": [1, 2, None, None]}


def test_rs_long_integers_keep_their_digits():
    assert read(STORED / "visits.rds", [], ["long"])[0]["long"] == [str(2**53 + 1), None, "1", "2"]


def test_a_workspaces_data_frame_is_found_by_its_columns():
    path = STORED / "workspace.RData"
    assert read(path, ["y", "w"])[0] == {"y": [1, 3, 2, 5, 4, 6], "w": [6, 5, 4, 3, 2, 1]}
    assert read(path, sheet="draft")[0] == {"x": [1, 2, 3, 4, 5, 6], "y": [1, 3, 2, 5, 4, 7]}
    assert read(path, ["row.names"], sheet="final")[0] == {"row.names": [1, 2, 3, 4, 5, 6]}


@pytest.mark.parametrize(
    ("file", "wanted", "message"),
    [
        ("visits.rds", "pair", "'pair' is a list, a matrix"),
        ("visits.rds", "nested", "'nested' is a list, a matrix"),
        ("visits.rds", "cont", "Did you mean 'count'"),
        ("matrix.rds", "x", "no data frame"),
        ("workspace.RData", "x", "data frames 'draft', 'final' all have"),
    ],
)
def test_r_objects_that_are_refused(file, wanted, message):
    with pytest.raises(InputError, match=message):
        read(STORED / file, [wanted])


def zipped(files):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return content.getvalue()


def zipped_on_a_mac(content):
    return zipped({"study/": "", "study/a.csv": content, "__MACOSX/study/._a.csv": "\0"})


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, zipped_on_a_mac])
def test_compressed_files(run, frame, pack):
    text = frame.to_csv().encode()
    assert run(pack(text)) == run(text)
    assert run(pack(frame.to_parquet()))[:2] == run(text)[:2]
    status, _, error = run(pack(text)[:-30])
    assert status == 2
    assert "cannot be read as" in error


def test_archives_that_are_refused(run, monkeypatch):
    assert "holds 'a.csv', 'b.csv'. Unpack it" in run(zipped({"a.csv": "x", "b.csv": "x"}))[2]
    assert "OpenDocument" in run(zipped({"mimetype": "", "content.xml": ""}))[2]
    damaged = gzip.decompress((STORED / "visits.rds").read_bytes())[:-50]
    assert "cannot be read as R data" in run(damaged)[2]
    monkeypatch.setattr("casewise._memory.available_bytes", lambda: 10**8)
    assert "of the unpacked file needs" in run(gzip.compress(bytes(10**8), 1))[2]


ODD_COLUMNS = {
    "Int128": pl.Series([2**100 + k // 3 for k in range(12)], dtype=pl.Int128),
    "Time": pl.Series([10**9 * (k // 3) + 1 for k in range(12)]).cast(pl.Time),
    "list of times": pl.Series([[k] for k in range(12)]).cast(pl.List(pl.Time)),
    "Object": pl.Series([f"site {k // 3}" for k in range(12)], dtype=pl.Object),
}


@pytest.mark.parametrize("kind", ODD_COLUMNS)
def test_polars_columns_that_arrow_or_pandas_lacks(kind):
    rng = np.random.default_rng(0)
    plain = pl.DataFrame({"y": rng.normal(size=12), "f": pl.Series(["b", "a"] * 6)})
    plain = plain.cast({"f": pl.Enum(["b", "a"])})
    table, expected = plain.with_columns(odd=ODD_COLUMNS[kind]), cw.fit("y ~ f", plain)
    for data in (table, table.to_dict()):
        fit = cw.fit("y ~ f", data)
        assert (fit.names, list(fit.coef)) == (expected.names, list(expected.coef))
    if kind != "list of times":
        by_threes = cw.deletion(expected, by=np.arange(12) // 3)
        assert list(cw.deletion(fit, by="odd")["cd"]) == list(by_threes["cd"])


def test_a_parquet_file_with_polars_long_integers(tmp_path):
    table = pl.DataFrame({"y": range(12), "odd": ODD_COLUMNS["Int128"]})
    table.write_parquet(path := tmp_path / "a.parquet")
    with pytest.raises(InputError, match="Drop that column or convert it to text"):
        read(path, ["y"])
    table.cast({"odd": pl.String}).write_parquet(path)
    assert read(path, ["y"], ["odd"])[0]["odd"][-1] == str(2**100 + 3)


def test_arrows_nanosecond_times_and_polars_long_integers_serve_as_numbers():
    hours = np.array([1, 2, 4, 7, 8])
    y = np.array([1, 2, 4, 7.8, 7.3])  # the residuals are orthogonal to the hours
    times = pa.array(hours * 3600 * 10**9 + 1, pa.time64("ns"))
    np.testing.assert_allclose(cw.fit("y ~ 0 + t", pa.table({"y": y, "t": times})).coef, [24])
    table = pl.DataFrame({"y": y, "k": pl.Series(hours).cast(pl.Int128)})
    np.testing.assert_allclose(cw.fit("y ~ 0 + k", table).coef, [1])
