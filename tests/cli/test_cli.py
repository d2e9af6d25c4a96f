import json
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from support import CLI_FORMULA as FORMULA
from support import close

import casewise as cw
from casewise.cli import main


def test_demo(capsys, tmp_path):
    assert main(["demo", "--output", str(tmp_path / "o.csv")]) == 0
    fit = cw.fit("infant ~ log(income) + oil", cw.datasets.infant_mortality())
    assert str(cw.audit(fit, by="country")) in capsys.readouterr().out
    assert set(pd.read_csv(tmp_path / "o.csv")) >= set(cw.screen(fit).columns)


def test_audit(capsys, tmp_path):
    pd.DataFrame(data := cw.datasets.infant_mortality()).to_csv(path := tmp_path / "data.csv")
    formula, output = "infant ~ log(income) + oil", str(tmp_path / "o.json")
    words = ["audit", str(path), formula, "--by", "country", "--vcov", "HC3", "--fail-on-flag"]
    assert main([*words, "--coefficient", "oil[T.yes]", "--output", output]) == 1
    expected = cw.audit(cw.fit(formula, data, vcov="HC3"), by="country", coefficients="oil[T.yes]")
    assert capsys.readouterr() == (f"{expected}\n", "")
    written, own = json.loads((tmp_path / "o.json").read_text()), json.loads(expected.to_json())
    for name in ("sets", "flagged_labels"):
        assert written[name] == own[name]
    assert main([*words[:2], "log(infant) ~ log(income)", *words[3:]]) == 0
    assert main([*words, "--time-limit", "1e-9"]) == 2  # no screen is not a pass
    assert "time ran out" in capsys.readouterr().err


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


def test_output_never_replaces_redirected_input(frame, tmp_path, monkeypatch, capsys):
    frame.to_csv(path := tmp_path / "data.csv")
    with path.open() as redirected:
        monkeypatch.setattr(sys, "stdin", redirected)
        assert main(["screen", "-", FORMULA, "--output", str(path)]) == 2
    assert "is the input" in capsys.readouterr().err


def test_json_records_a_command_that_repeats_the_run(run, frame, tmp_path):
    first, second = tmp_path / "a.json", tmp_path / "b.json"
    run(frame.to_csv(), "--ml", "--output", first, "--seed", 7, "--threads=1", "--quiet")
    written = json.loads(first.read_text())
    assert (written["seed"], written["command"][-3:]) == (7, ["--ml", "--seed", "7"])
    assert main([*written["command"][1:], "--output", str(second)]) == 0
    assert second.read_text() == first.read_text()


@pytest.mark.parametrize(
    "words",
    [
        "screen y~x",
        "deletion y~x+(1|id) --method refit --parameters all",
        "subsets y~x --size 2",
        "overturn y~x --coefficient x",
        "local y~x+z --scheme covariates",
        "growth y --subject id --time period --degree 0 --scan cells",
        "crossover y --subject id --reference 0 --equivalence",
        "equicorrelation y x z",
    ],
)
def test_every_command_writes_every_format(words, tmp_path, capsys):
    rng, rows = np.random.default_rng(0), np.arange(24)
    table = pd.DataFrame(rng.standard_normal((24, 3)), columns=["y", "x", "z"])
    table["y"] += 20 + 3 * rng.standard_normal(12)[rows // 2]
    table.assign(id=rows // 2, period=rows % 2, treatment=(rows + 1) // 2 % 2).to_csv(
        data := tmp_path / "data.csv"
    )
    name, *rest = words.split()
    for suffix in ("csv", "json", "parquet", "html"):
        output = ["--output", str(tmp_path / f"out.{suffix}"), "--quiet"]
        assert main([name, str(data), *rest, "--seed", "1", "--threads", "1", *output]) == 0
    assert capsys.readouterr().out == ""
    text, stored = pd.read_csv(tmp_path / "out.csv"), pq.read_table(tmp_path / "out.parquet")
    written = json.loads((tmp_path / "out.json").read_text())
    assert stored.column_names == list(text) == [text.columns[0], *written["columns"]]
    for column in text.select_dtypes(float):
        close(stored[column], text[column], 1e-12)
    assert json.loads(stored.schema.metadata[b"casewise"])["command"] == written["command"]
    assert f"casewise {name} " in (tmp_path / "out.html").read_text()
    with pytest.raises(SystemExit, match="0"):
        main([name, "--help"])
    assert f"example:\n  casewise {name} " in capsys.readouterr().out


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


def test_the_robust_null(tmp_path, capsys):
    hbk, paths = pd.DataFrame(cw.datasets.hbk()), [str(tmp_path / name) for name in "ab"]
    hbk.to_csv(paths[0], index=False)
    hbk[9:11].to_csv(paths[1], index=False)
    command, fit = ["screen", paths[0], "Y ~ .", "--null", "robust"], cw.fit("Y ~ .", hbk)
    assert main([*command, "--fail-on-flag"]) == 1
    assert capsys.readouterr().out == f"{cw.screen(fit, null='robust', rng=0)}\n"
    assert main([*command, "--new", paths[1]]) == 0
    expected = cw.screen(fit, null="robust", new=hbk[9:11].reset_index(), rng=0)
    assert capsys.readouterr().out == f"{expected}\n"
    assert expected["flagged"].tolist() == [True, False]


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


def test_a_column_may_have_the_name_of_a_constant(run, frame):
    frame = frame.assign(t=frame.y**2, F=frame.x)
    expected = run(frame.to_csv(), formula="y ~ poly(x, 2, raw = TRUE)")[1].split("\n", 1)[1]
    assert run(frame.to_csv(), formula="y ~ poly(F, 2, raw = T)")[1].split("\n", 1)[1] == expected


def test_safe_refuses_python(run, frame):
    assert run(frame.to_csv(), formula="y ~ x.abs()")[0] == 0
    assert run(frame.to_csv(), "--safe", formula="y ~ abs(x)")[0] == 0
    status, _, err = run(frame.to_csv(), "--safe", formula="y ~ x.abs()")
    assert (status, "x.abs is Python" in err) == (2, True)


@pytest.mark.parametrize("columns", [["se"], ["se^2"], ["se", "se^2"]])
@pytest.mark.parametrize("separator", [",", " "])
def test_a_column_named_as_a_square_is_taken_as_it_is(tmp_path, columns, separator):
    table = pd.DataFrame(cw.datasets.teacher_expectancy())
    table = table.assign(**{"se": table.vi**0.5, "se^2": 2 * table.vi})[["yi", *columns]]
    table.to_csv(path := tmp_path / "data.csv", index=False, sep=separator)
    output = tmp_path / "o.csv"
    for formula in ("yi ~ 1", "yi ~ . - " + " - ".join(f"`{name}`" for name in columns)):
        words = [str(path), formula, "--variances", "se^2", "--output", str(output)]
        assert main(["deletion", *words]) == 0
        expected = cw.deletion(cw.fit("yi ~ 1", table, variances="se^2"))
        close(pd.read_csv(output)["cd"], expected["cd"], 1e-10)


@pytest.mark.parametrize(
    ("data", "formula", "options"),
    [
        ("lung", "Surv(time, status) ~ age + strata(sex) + cluster(inst)", {"ties": "breslow"}),
        ("lung", "Surv(time, status == 2) ~ age + ph.ecog + cluster(inst)", {"vcov": "iid"}),
        ("teacher_expectancy", "yi ~ weeks", {"variances": "vi", "tau2": "DL", "vcov": "knha"}),
        ("teacher_expectancy", "yi ~ 1", {"variances": "vi^2", "tau2": 0}),
    ],
)
def test_cox_models_and_meta_analyses_give_what_the_library_gives(tmp_path, data, formula, options):
    table = pd.DataFrame(getattr(cw.datasets, data)()).convert_dtypes()
    table.to_csv(path := tmp_path / "data.csv", index=False)
    fit, output = cw.fit(formula, table, **options), tmp_path / "o.json"
    flags = [word for name, value in options.items() for word in (f"--{name}", str(value))]
    for command, more, expected, column in (
        ("deletion", ["--method", "refit"], cw.deletion(fit, method="refit"), "cd"),
        ("screen", [], cw.screen(fit, rng=0), "p_value"),
        ("subsets", ["--size", "2"], cw.search(fit, 2), "cd"),
        ("audit", [], cw.audit(fit), "se"),
    ):
        assert main([command, str(path), formula, *flags, *more, "--output", str(output)]) == 0
        close(json.loads(output.read_text())["columns"][column], expected[column], 1e-10)
