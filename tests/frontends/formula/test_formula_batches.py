"""A batch takes its levels, means and knots from the fit."""

import gzip
import json
import pickle
import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import ORACLE, close, partitioned, r_cases, untidy

import casewise as cw
from casewise._runtime import Job
from casewise.frontends.formula.batches import FormulaReader
from casewise.frontends.formula.reading import assemble, read

TABLE = untidy()
PIECES = ([7], [140, 3], list(range(20, 150, 9)))


def p_values(fit, new, **options):
    return cw.screen(fit, new=new, replicates=0, **options)["p_value"]


def statuses(fit, new, **options):
    return cw.screen(fit, new=new, replicates=0, **options)["status"].tolist()


def check_pieces(formula, safe=False, pieces=PIECES):
    """Whatever part of the fit's table is a batch, its rows get the values that they had."""
    reading = read(formula, TABLE, {}, {}, safe=safe)
    whole = assemble(reading, False, 1)
    reader = pickle.loads(pickle.dumps(FormulaReader.of(formula, reading, whole, {}, False)))
    for rows in pieces:
        part = reader.read(TABLE.iloc[rows], Job())
        used = whole.sample.status[rows] == 0
        assert (part.sample.status == 0).tolist() == used.tolist(), formula
        for pick in (lambda own: own.X, lambda own: own.response_less_offset()):
            expected = pick(whole)[rows][used]
            np.testing.assert_allclose(pick(part)[used], expected, 1e-10, 1e-12, err_msg=formula)


@pytest.mark.parametrize("case", r_cases("batches"), ids=lambda case: case["formula"])
def test_a_rows_p_value_is_that_of_rs_prediction(case):
    fit = pickle.loads(pickle.dumps(cw.fit(case["formula"], TABLE.drop(case["rows"]))))
    close(p_values(fit, TABLE.loc[case["rows"]]), np.array(case["p_value"], float), 1e-8)


def test_no_random_formula_differs_silently():
    cases = json.loads(gzip.decompress((ORACLE / "formulas.json.gz").read_bytes()))["cases"]
    equal = 0
    for number, formula in enumerate(case["formula"] for case in cases[:1000]):
        try:
            check_pieces(formula, safe=bool(number % 2))
            equal += 1
        except cw.InputError as error:
            refusal = str(error)
            of_the_fit = re.search("is on both sides|has only one level|is NaN at row", refusal)
            of_rows = re.search(r"(rank\(|ave\(|rev\(|seq_along\(|1:150).* on other rows", refusal)
            assert of_the_fit or of_rows, (formula, refusal)
    assert equal > 850


@pytest.mark.parametrize(
    "term",
    [
        "I(x - mean(x)) + I(z / sd(z[a == 'p'])) + I(w - x[1]) + I(v / length(unique(k)))",
        "center(m) + standardize(z) + scale(cbind(x, w))",
        "cut(x, 4) + cut(z, quantile(z), include.lowest = TRUE) + cut(m, 3, labels = FALSE)",
        "cr(x, df = 4) + cc(m, df = 3, constraints = 'center') + bs(z, 5, extrapolation = 'clip')",
        "as.numeric(a) + as.integer(f) + as.numeric(factor(j)) + as.numeric(relevel(f, 3))",
        "factor(k, labels = c('a', 'b', 'a', 'c')) + addNA(s) + factor(l, exclude = NULL)",
        "I(ordered(k) > 2) + I(o >= 'M') + ordered(a) + hashed(s, 2)",
        "I(day - min(day)) + I(day > '2020-06-01') + I(k %in% unique(j))",
        "C(a, contr.sum) + C(f, contr.treatment, base = 3) + droplevels(o)",
        "np.log(z) + np.where(x > np.median(x), 1, 0) + np.clip(w, -1, w.quantile(0.9))",
        "I((m - m.mean()) / m.std()) + I(x / x.size) + I(z - np.mean(z[b]) + mean(z[b]))",
        "x.abs() + (z + 1).clip(upper=3) + k.isin([1, 2]) + a.str.lower() + b.astype(int)",
        "np.digitize(x, np.quantile(x, [0.3, 0.6])) + np.interp(z, [1, 2, 4], [0, 3, 4])",
    ],
)
def test_terms_that_carry_over(term):
    check_pieces(f"scale(y) ~ {term}")


@pytest.mark.parametrize(
    "term",
    [
        "rank(x)", "rev(x)", "seq_along(x)", "ave(x, a)", "x[1:150]", "I(x - c(0, x[-150]))",
        "np.cumsum(x)", "x.cumsum()", "x.shift(1, fill_value=0)", "x.rank()", "k.isin(j)",
        "I(k %in% j)", "x.groupby(a).transform('mean')", "np.append(0, np.diff(x))",
        "np.arange(150)", "x.values[::-1]", "I(z * 1:150)", "np.interp(x, z, v)",
    ],
)  # fmt: skip
@pytest.mark.parametrize("rows", [1, 150])
def test_a_term_that_looks_at_other_rows_is_named(term, rows):
    fit = cw.fit(f"c ~ {term}", TABLE.fillna({"j": 0}).assign(k=np.arange(150) % 9))
    with pytest.raises(cw.InputError, match="may depend on other rows") as refusal:
        cw.screen(fit, new=TABLE[:rows])
    assert fit.names[1].removesuffix("[T.True]") in str(refusal.value)


def test_the_fit_settles_what_a_name_stands_for():
    table = TABLE[["v", "x", "z"]]
    fit, new = cw.fit("v ~ . + I(x > pi / 8)", table[:100]), table[100:]
    close(p_values(fit, new.assign(pi=-50.0, other=1).iloc[:, ::-1]), p_values(fit, new), 1e-12)
    with pytest.raises(cw.InputError, match=r"batch has no column 'z'.*'Z'"):
        cw.screen(fit, new=new.rename(columns={"z": "Z"}))


def test_a_safe_fit_runs_no_python_on_a_batch(monkeypatch):
    fit = cw.fit("v ~ scale(x) + np.log(z) + I(w - mean(w))", TABLE, safe=True)
    monkeypatch.setattr("casewise.frontends.formula.python._running", None)
    assert np.isfinite(p_values(fit, TABLE[:3])).all()


@pytest.mark.parametrize("on_dask", [False, True])
def test_columns_of_other_types(on_dask):
    table = TABLE.assign(code=TABLE.k.map({1: "1", 2: "02", 3: "3.0", 4: "x"}))
    formula = "v ~ factor(k) + f + I(o > 'S') + b + day + z + code:x"
    fit, new = cw.fit(formula, partitioned(table, [9]) if on_dask else table), table[table.k < 4]
    expected = p_values(cw.fit(formula, table), new)
    assert np.isfinite(expected).sum() > 100
    changes = {
        "k": [new.k * 1.0, new.k.astype(str), new.k.astype("category")],
        "f": [new.f.astype(object), new.f.cat.reorder_categories(["hi", "mid", "unused", "lo"])],
        "o": [new.o.astype(str), new.o.cat.reorder_categories(["L", "M", "S"])],
        "b": [new.b * 1, new.b.map({True: "TRUE", False: "FALSE"})],
        "day": [new.day.dt.strftime("%Y-%m-%d"), new.day.dt.date],
        "z": [new.z.astype(str)],
        "code": [new.k, new.k * 1.0, new.code.astype("category")],
    }
    for name, columns in changes.items():
        for column in columns:
            close(p_values(fit, new.assign(**{name: column})), expected, 1e-8)
    close(p_values(fit, pl.from_pandas(new)), expected, 1e-8)
    close(p_values(fit, {name: new[name].tolist() for name in new}), expected, 1e-8)


@pytest.mark.parametrize(("name", "value"), [("z", "high"), ("b", 2), ("day", 18000), ("day", "x")])
def test_a_value_of_the_wrong_kind_is_named(name, value):
    with pytest.raises(cw.InputError, match=rf"'{name}' held .* has '{value}' at row 0 \(index 5"):
        cw.screen(cw.fit("v ~ z + b + day", TABLE), new=TABLE[5:7].assign(**{name: value}))


def test_a_number_that_two_labels_spell_is_refused():
    fit = cw.fit("v ~ g", TABLE.assign(g=np.where(TABLE.b, "007", "7")))
    assert statuses(fit, {"v": [1, 1], "g": ["7", "07"]}) == ["ok", "new level"]
    with pytest.raises(cw.InputError, match="'007', '7'"):
        cw.screen(fit, new={"v": [1], "g": [7]})


@pytest.mark.parametrize(
    ("term", "name", "value", "status"),
    [
        ("a", "a", "new", "new level"),
        ("a", "a", None, "missing"),
        ("f", "f", "unused", "new level"),
        ("factor(k)", "k", 2.5, "new level"),
        ("factor(k, levels = 1:4)", "k", 5, "new level"),
        ("as.numeric(a)", "a", "new", "new level"),
        ("I(o > 'S')", "o", "XS", "new level"),
        ("cut(z, 3)", "z", 9, "new level"),
        ("I(a == 'p')", "a", "new", "ok"),
        ("tolower(a)", "a", "P", "ok"),
        ("addNA(s)", "s", None, "ok"),
        ("ns(z, 3) + poly(z, 2):x + bs(z):c + cr(z, df = 3):`dose (mg)`", "z", None, "missing"),
    ],
)
def test_the_status_of_a_row(term, name, value, status):
    fit, new = cw.fit(f"v ~ {term}", TABLE), TABLE[:3].astype({name: object})
    expected = p_values(fit, new)
    new.loc[1, name] = value
    assert statuses(fit, new) == ["ok", status, "ok"]
    assert statuses(fit, new[1:2]) == [status]
    close(p_values(fit, new)[::2], expected[::2], 1e-12)


def test_a_cluster_is_tested_on_the_rows_that_have_a_value():
    fit = cw.fit("normexam ~ standLRT + sex + (1 | school)", cw.datasets.exam())
    new = pd.DataFrame({"school": [1, 1, 2, 2, 3], "sex": [*"MXXM", None], "standLRT": 0.5})
    new["normexam"] = [1, 9, 1, np.nan, 1]
    result = cw.screen(fit, new=new, replicates=0)
    assert result["status"].tolist() == ["ok", "new level", "missing"]
    assert result["size"].tolist() == [1, 0, 0]
    close(result["cd"][:1], cw.screen(fit, new=new[:1].assign(school=-1))["cd"], 1e-12)
    assert "Batch: 1 new row in 1 cluster (school); left out: 2 missing, 2 new level" in str(result)


def test_the_labels_of_a_binomial_response():
    table = TABLE.assign(outcome=np.where(TABLE.b, "well", "ill"))
    labelled, coded = (cw.fit(f"{y} ~ x", table, family="binomial") for y in ("outcome", "b"))
    new = table[~table.b]
    close(*(cw.screen(own, new=new, replicates=0)["cd"] for own in (labelled, coded)), 1e-9)
    assert statuses(labelled, new[:1].assign(outcome="gone")) == ["new level"]


def test_options_come_from_columns_or_beside_the_table():
    options = {"weights": "z", "offset": "c", "groups": "k", "times": "t"}
    table = TABLE.assign(t=np.arange(150) * 2)
    arrays = {name: table[column] for name, column in options.items()}
    by_name, by_array = (cw.fit("v ~ x", table, correlation="ar1", **o) for o in (options, arrays))
    expected = p_values(by_name, table)
    close(p_values(by_array, (table, arrays)), expected, 1e-12)
    close(p_values(by_array, (table, options)), expected, 1e-12)
    for name, column in options.items():
        with pytest.raises(cw.InputError, match=f"given {name} as an array"):
            cw.screen(by_array, new=(table, {k: v for k, v in arrays.items() if k != name}))
        with pytest.raises(cw.InputError, match=f"no column '{column}'"):
            cw.screen(by_name, new=table.drop(columns=column))


def test_a_fit_on_dask_reads_no_partition(monkeypatch):
    formula, options = "v ~ x + a", {"family": "inverse_gaussian", "link": "log"}
    fit = cw.fit(formula, lazy := partitioned(TABLE, [50]), **options)
    expected = p_values(cw.fit(formula, TABLE, **options), TABLE[:9])
    monkeypatch.setattr("casewise.dask_backend.graph.Parts.compute", None)
    close(p_values(fit, TABLE[:9]), expected, 1e-7)
    with pytest.raises(cw.InputError, match="must be in memory"):
        cw.screen(fit, new=lazy)
