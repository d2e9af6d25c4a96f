"""Options that are computed from columns: weights, offsets, variances, and clusters such as a^b."""

import pickle

import dask.dataframe
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import casewise as cw
from casewise.cli import main


@pytest.fixture
def data():
    rng = np.random.default_rng(5)
    table = pd.DataFrame(
        {
            "a": np.repeat(["07", "7", "8"], 20),
            "b": np.tile(np.repeat(list("uvwx"), 5), 3),
            "x": rng.normal(size=60),
            "t": rng.uniform(1, 3, 60),
            "lo": rng.uniform(0.5, 0.9, 60),
            "hi": rng.uniform(1.2, 3, 60),
        }
    )
    return table.assign(y=rng.poisson(table.t * np.exp(1 + 0.3 * table.x)), pair=table.a + table.b)


def from_shell(tmp_path, table, *words, command="deletion"):
    table.to_csv(tmp_path / "data.csv", index=False)
    output = tmp_path / "result.csv"
    status = main([command, str(tmp_path / "data.csv"), *words, "--quiet", "--output", str(output)])
    assert status in (0, 1) if command == "screen" else status == 0
    return pd.read_csv(output)


EXPRESSIONS = [
    ("weights", "1 / t^2", lambda d: 1 / d.t**2),
    ("weights", "ifelse(b == 'u', 2, 1) * (t > 1.2)", lambda d: (1.0 + (d.b == "u")) * (d.t > 1.2)),
    ("weights", "~t", lambda d: d.t),
    ("offset", "~ log(t) + 1", lambda d: np.log(d.t) + 1),
    ("offset", "log(t)", lambda d: np.log(d.t)),
    ("variances", "((log(hi) - log(lo)) / 3.92)^2", lambda d: (np.log(d.hi / d.lo) / 3.92) ** 2),
]


@pytest.mark.parametrize(("option", "text", "compute"), EXPRESSIONS)
def test_an_expression_gives_what_its_column_does(option, text, compute, data, tmp_path):
    data = data.assign(lo=data.lo.mask(data.index == 3))
    data = data.assign(column=compute(data))
    fit, expected = (cw.fit("y ~ x", data, **{option: value}) for value in (text, "column"))
    assert_allclose(fit.cov, expected.cov)
    assert_allclose(cw.deletion(fit)["cd"], cw.deletion(expected)["cd"])
    shell = from_shell(tmp_path, data, "y ~ x", f"--{option}", text)
    assert_allclose(shell["cd"], cw.deletion(expected)["cd"])
    batch, fit = data[:9], pickle.loads(pickle.dumps(fit))
    assert_allclose(cw.screen(fit, new=batch)["cd"], cw.screen(expected, new=batch)["cd"])
    if option != "variances":
        parts = dask.dataframe.from_pandas(data, npartitions=3)
        assert_allclose(cw.fit("y ~ x", parts, **{option: text}).cov, expected.cov)


def test_the_shell_computes_options_for_a_batch_and_for_a_folder(data, tmp_path):
    expected = cw.fit("y ~ x", data, weights=1 / data.t)
    data[:9].to_csv(tmp_path / "new.csv", index=False)
    words = ["y ~ x", "--weights", "1 / t", "--new", str(tmp_path / "new.csv")]
    batch = cw.screen(expected, new=(data[:9], {"weights": 1 / data.t[:9]}))
    assert_allclose(from_shell(tmp_path, data, *words, command="screen")["cd"], batch["cd"])
    (folder := tmp_path / "parts").mkdir()
    data.to_parquet(folder / "0.parquet")
    output = tmp_path / "folder.csv"
    assert main(["deletion", str(folder), *words[:3], "--quiet", "--output", str(output)]) == 0
    assert_allclose(pd.read_csv(output)["cd"], cw.deletion(expected)["cd"])


def test_a_batch_keeps_the_mean_of_the_fit_and_dask_refuses_it(data):
    fit = cw.fit("y ~ x", data, weights="t / mean(t)")
    expected = cw.fit("y ~ x", data := data.assign(w=data.t / data.t.mean()), weights="w")
    assert_allclose(cw.screen(fit, new=data[:5])["cd"], cw.screen(expected, new=data[:5])["cd"])
    with pytest.raises(cw.InputError, match="its own row alone"):
        cw.fit("y ~ x", dask.dataframe.from_pandas(data, npartitions=2), weights="t / mean(t)")


@pytest.mark.parametrize("name", ["hi-lo", "log(t)", "size (n", "T / 2"])
def test_the_name_of_a_column_wins(name, data, tmp_path):
    named = data.assign(**{name: data.t})
    fit, expected = cw.fit("y ~ x", named, weights=name), cw.fit("y ~ x", data, weights="t")
    assert_allclose(fit.cov, expected.cov)
    shell = from_shell(tmp_path, named, "y ~ x", "--weights", name)
    assert_allclose(shell["cd"], cw.deletion(expected)["cd"])
    with pytest.raises(cw.InputError, match="The batch has no column"):
        cw.screen(fit, new=data)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t.abs()", "which weights does not run"),
        ("[v for v in t]", "which weights does not run"),
        ("print(t)", "weights calls print"),
        ("1 / tt", "weights names 'tt'"),
        ("1 / (t", "As an expression, it has an unmatched"),
        ("sqrt(x)", r"weights='sqrt\(x\)' is NaN at row 0"),
        ("1 / (b == 'u')", "is infinite at row 5"),
        ("factor(b)", "must be numeric"),
        ("poly(t, 2)", "gives 2 columns"),
        ("2 * 3", "not one for each row"),
    ],
)
def test_a_bad_expression_is_refused(text, message, data, capsys):
    with pytest.raises(cw.InputError, match=message):
        cw.fit("y ~ x", data, weights=text)
    assert not capsys.readouterr().out


@pytest.mark.parametrize("formula", ["y ~ x | a^b", "y ~ x"])
@pytest.mark.parametrize("name", ["a^b", "b:a"])
def test_joined_columns_are_a_column_of_pairs(formula, name, data, tmp_path):
    fit, expected = (
        cw.fit(formula, data, family="poisson", vcov={"CRV1": text}) for text in (name, "pair")
    )
    assert_allclose(fit.se, expected.se)
    assert_allclose(cw.deletion(fit, by=name)["cd"], cw.deletion(fit, by="pair")["cd"])
    joined, paired = (
        from_shell(
            tmp_path, data, formula, "--family", "poisson", "--vcov", f"CRV1:{text}", "--by", text,
            command="audit",
        )
        for text in (name, "pair")
    )  # fmt: skip
    assert_allclose(joined["se"], expected.se[-1:])
    assert_allclose(joined["se"], paired["se"])


def test_a_column_named_as_a_pair_wins(data, tmp_path):
    named = data.drop(columns=["a", "b"]).assign(**{"a^b": data.a})
    assert len(from_shell(tmp_path, named, "y ~ x", "--by", "a^b")) == 3
    fit = cw.fit("y ~ x", data.assign(**{"a^b": data.a}), vcov={"CRV1": "a^b"})
    assert len(fit.cluster_leverage.labels) == 3


def test_correlated_errors_take_joined_groups(data):
    fit, expected = (
        cw.fit("y ~ x", data, correlation="exchangeable", groups=text) for text in ("a^b", "pair")
    )
    assert_allclose(fit.cov, expected.cov)
    batch = data[:10].assign(a="9", pair="9" + data.b[:10])
    assert_allclose(cw.screen(fit, new=batch)["cd"], cw.screen(expected, new=batch)["cd"])
