"""Any label survives every export, and a file is replaced without harm."""

import csv
import io
import json
import os
import signal
import stat
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import casewise as cw
from casewise.results import export

posix = pytest.mark.skipif(os.name != "posix", reason="Modes and locks are POSIX's.")


def deletion_of(labels):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"y": rng.normal(size=24), "x": rng.normal(size=24)})
    table["site"] = pd.Series(labels * (24 // len(labels)), dtype=object)
    return cw.deletion(cw.fit("y ~ x", table), by="site")


def test_a_line_break_stays_in_one_quoted_cell(tmp_path):
    labels = ["a\nb", "b\r=1+1", "c\r\n", "d\r"]
    deletion_of(labels).to_csv(tmp_path / "out.csv")
    text = (tmp_path / "out.csv").read_bytes().decode()
    assert [row[0] for row in csv.reader(io.StringIO(text, newline=""))] == ["site", *labels]
    assert '\n"b\r=1+1",' in text
    assert "\r" not in deletion_of(list("abcd")).to_csv()


def test_a_lone_surrogate_is_spelled_out(tmp_path):
    labels = ["a", "b", "caf\udce9", "d"]
    result, spelled = deletion_of(labels), ["a", "b", "caf\\udce9", "d"]
    result.to_parquet(tmp_path / "out.parquet")
    result.to_csv(tmp_path / "out.csv")
    for table in (pd.read_parquet(tmp_path / "out.parquet"), pd.read_csv(tmp_path / "out.csv")):
        assert table["site"].tolist() == spelled
    result.to_json(tmp_path / "out.json")
    assert json.loads((tmp_path / "out.json").read_text())["labels"] == labels
    result.to_html(tmp_path / "out.html")
    assert spelled[2] in (tmp_path / "out.html").read_text("utf-8")
    assert result.to_pandas().index.tolist() == labels


def mode_of(path):
    return stat.S_IMODE(path.stat().st_mode)


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o440])
def test_a_replaced_file_keeps_its_mode(tmp_path, mode):
    result, path = deletion_of(list("abcd")), tmp_path / "out.csv"
    path.write_text("old")
    default = mode_of(path)
    path.chmod(mode)
    (tmp_path / "link.csv").symlink_to(path)
    result.to_csv(tmp_path / "link.csv")
    assert (mode_of(path), path.read_text()) == (mode, result.to_csv())
    result.to_csv(tmp_path / "new.csv")
    assert mode_of(tmp_path / "new.csv") == default


@posix
def test_a_replaced_folder_keeps_its_mode(tmp_path):
    (tmp_path / "out").mkdir(0o700)
    with export.whole_folder(tmp_path / "out") as draft:
        assert mode_of(draft) == 0o700
    assert mode_of(tmp_path / "out") == 0o700


@pytest.mark.skipif(os.name != "nt", reason="POSIX replaces a file that is open.")
def test_a_file_that_windows_will_not_replace_is_named_and_kept(tmp_path):
    path = tmp_path / "out.csv"
    path.write_bytes(b"old")
    with path.open("rb"), pytest.raises(PermissionError, match="out.csv"):
        export.write_whole(b"new", path)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


PAUSED_WRITER = """
import pathlib, sys
from casewise.results import export

replace = pathlib.Path.replace
def paused(draft, target):
    print("paused", flush=True)
    input()
    replace(draft, target)
pathlib.Path.replace = paused
if sys.argv[2] == "file":
    export.write_whole(b"theirs", sys.argv[1])
else:
    with export.whole_folder(sys.argv[1]) as draft:
        (draft / "part").write_bytes(b"theirs")
"""


def paused_writer(path, kind):
    """Another process, which has written its draft and waits for a line before it goes on."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    writer = subprocess.Popen([sys.executable, "-c", PAUSED_WRITER, path, kind], **pipes)
    assert writer.stdout.readline() == b"paused\n"
    return writer


@posix
@pytest.mark.parametrize("kind", ["file", "folder"])
def test_the_next_write_clears_a_killed_writes_draft(tmp_path, kind):
    (tmp_path / ".download.part").touch()
    with paused_writer(tmp_path / "out", kind) as writer:
        writer.send_signal(signal.SIGKILL)
    assert len(list(tmp_path.glob(".*.part"))) == 2
    export.write_whole(b"ours", tmp_path / "out")
    assert sorted(os.listdir(tmp_path)) == [".download.part", "out"]


@posix
def test_a_live_writes_draft_is_left_alone(tmp_path):
    with paused_writer(tmp_path / "out", "file") as writer:
        export.write_whole(b"ours", tmp_path / "out")
        writer.communicate(b"\n")
    assert writer.returncode == 0
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"theirs"]
