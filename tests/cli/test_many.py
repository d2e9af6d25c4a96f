"""`casewise audit-many` matches a matrix to its sample sheet by name."""

import numpy as np
import pandas as pd
import pytest
from support import close, r_data

import casewise as cw
from casewise.cli import main

MICE = r_data("mouse_gut").set_axis([f"{k:03}" for k in range(36)])
SAMPLES, COUNTS = MICE.iloc[:, :4], MICE.iloc[:, 4:44]
LOGS = np.log2(COUNTS + 0.5)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    SAMPLES.to_csv("samples.csv", index_label="id")
    LOGS[::-1].T.to_csv("logs.csv")


def audit_many(matrix, *flags, samples="samples.csv"):
    words = ["audit-many", matrix, samples, "~ day + western", "--coefficient", "western"]
    return main([*words, "--output", "out.csv", *flags])


def agrees(many, **options):
    expected, written = (
        cw.audit(many, targets="western", **options),
        pd.read_csv("out.csv", dtype={"top_unit": str}),
    )
    assert list(written.response) == list(expected.labels)
    assert list(written.top_unit) == list(expected["top_unit"])
    close(written.p_adjusted_worst, expected["p_adjusted_worst"], 1e-9)
    return expected


def fitted(Y=LOGS, **options):
    return cw.fit_many(Y, "~ day + western", data=SAMPLES, **options)


LAYOUTS = {
    "pandas": (lambda m: m.to_csv("m.csv"), "m.csv"),
    "titled": (lambda m: m.to_csv("m.tsv", sep="\t", index_label="taxon"), "m.tsv"),
    "write.table": (lambda m: m.to_csv("m.txt", sep=" ", index_label=False, quoting=2), "m.txt"),
    "commas": (lambda m: m.to_csv("m.csv.gz", sep=";", decimal=","), "m.csv.gz"),
    "parquet": (lambda m: m.to_parquet("m.parquet"), "m.parquet"),
    "named index": (lambda m: m.rename_axis("taxon").to_parquet("m.parquet"), "m.parquet"),
    "workbook": (lambda m: m.to_excel("m.xlsx"), "m.xlsx"),
    "last": (
        lambda m: m.assign(taxon=m.index).to_csv("m.csv", index=False),
        "m.csv",
        "--labels",
        "taxon",
    ),
    "transposed": (lambda m: m.T.to_csv("m.csv"), "m.csv", "--transposed"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_gives_what_the_library_does(layout, capsys):
    write, *words = LAYOUTS[layout]
    write(LOGS[::-1].T.assign(unlisted=1.5))
    assert audit_many(*words, "--moderated", "--units-output", "units.csv") == 0
    expected = agrees(fitted(moderated=True))
    assert capsys.readouterr() == (f"{expected}\n", "")
    units = pd.read_csv("units.csv", dtype={"sample": str})
    assert list(units["sample"]) == list(SAMPLES.index)
    assert list(units.hits_lost) == list(expected.units["hits_lost"])


def test_counts_take_depths_and_dispersions():
    dispersions = np.linspace(0, 2, 40)
    COUNTS.T.assign(phi=dispersions).to_csv("counts.csv")
    flags = ["--family", "negative_binomial", "--depth", "depth", "--dispersion", "phi"]
    assert audit_many("counts.csv", *flags, "--test=likelihood_ratio", "--by", "mouse") == 0
    with np.errstate(divide="ignore"):
        options = {"shape": 1 / dispersions, "offset": np.log(SAMPLES.depth)}
    agrees(
        fitted(COUNTS, family="negative_binomial", test="likelihood_ratio", **options), by="mouse"
    )


def test_a_random_intercept_takes_a_file_of_weights():
    np.sqrt(COUNTS + 1).T.to_csv("weights.csv")
    assert (
        audit_many(
            "logs.csv", "--groups", "mouse", "--weights", "weights.csv", "--df", "satterthwaite"
        )
        == 0
    )
    agrees(fitted(groups="mouse", weights=np.sqrt(COUNTS + 1)), df="satterthwaite")


def test_the_report_has_the_command(tmp_path):
    assert main(["audit-many", "logs.csv", "samples.csv", "~ western", "--output", "a.html"]) == 0
    assert "casewise audit-many logs.csv samples.csv" in (tmp_path / "a.html").read_text()


def test_faults_are_named(capsys):
    def refusal(*words, **options):
        assert audit_many(*words, **options) == 2
        return capsys.readouterr().err

    LOGS.to_csv("wide.csv")
    assert "give --transposed" in refusal("wide.csv")
    LOGS.iloc[1:].to_csv("wide.csv")
    assert "has no line for '000'" in refusal("wide.csv", "--transposed")
    SAMPLES.assign(id=SAMPLES.index).to_csv("late.csv", index=False)
    assert "name the column of names as --sample" in refusal("logs.csv", samples="late.csv")
    assert audit_many("logs.csv", "--sample", "id", samples="late.csv") == 0
    LOGS.T.to_csv("bare.csv", index=False)
    assert "no column of names" in refusal("bare.csv")
    LOGS.T.set_axis([None] * 40).to_csv("bare.csv")
    assert "Entry 1 of bare.csv has no name" in refusal("bare.csv")
    LOGS.T[::-1].to_csv("weights.csv")
    assert "in their order" in refusal("logs.csv", "--weights", "weights.csv")
    assert "is the input" in refusal("logs.csv", "--units-output", "logs.csv")
    assert "the same file" in refusal("logs.csv", "--units-output", "out.csv")
    assert "numbers above 0" in refusal("logs.csv", "--family", "poisson", "--depth", "western")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--depth depth", "--depth is for counts"),
        ("--test=likelihood_ratio", "--test is for counts"),
        ("--dispersion d", "--dispersion is for --family negative_binomial"),
        ("--dispersion d --family negative_binomial", "--dispersion is nan for otu1"),
        ("--transposed", "Leave out --transposed"),
        ("--units-output samples.csv", "--units-output samples.csv is the input"),
    ],
)
def test_a_misplaced_flag_is_named(flags, message, capsys):
    COUNTS.T.assign(d=[np.nan] + [0.5] * 39).to_csv("m.csv")
    assert audit_many("m.csv", *flags.split()) == 2
    assert message in " ".join(capsys.readouterr().err.split())
