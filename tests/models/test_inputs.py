"""Ordinary trouble: each gets the right value, a status or an error, on the right row."""

import numpy as np
import pandas as pd
import pytest
from support import close, same_tables, study

import casewise as cw

MODELS = pytest.mark.parametrize("model", ["linear", "mixed"])
CALLS = pytest.mark.parametrize("call", [cw.deletion, lambda *a, **o: cw.screen(*a, rng=0, **o)])


@MODELS
@CALLS
def test_rows_left_out_keep_their_lines(model, call):
    data = study(0, sizes=(3, 8))
    broken = data.but(**{name: values.astype(float) for name, values in vars(data).items()})
    broken.y[1] = broken.X[4, 2] = broken.weights[6] = np.nan
    broken.weights[[0, 9]] = 0
    kept = np.delete(np.arange(len(data.y)), [0, 1, 4, 6, 9])
    result = call(getattr(broken, model)(), by=cw.ROWS)
    same_tables(result, call(getattr(data.rows(kept), model)(), by=cw.ROWS), lines=kept)
    assert result["status"][[0, 1, 4, 6, 9]].tolist() == [
        "zero weight", "missing", "missing", "missing", "zero weight",
    ]  # fmt: skip
    assert np.isnan(np.delete(result["cd"], kept)).all()
    assert not np.delete(result["size"], kept).any()


@CALLS
def test_clusters_that_lose_every_row_keep_their_lines(call):
    data = study(1)
    labels = pd.unique(data.groups)
    data.y[data.groups == labels[0]] = np.nan
    data.weights[data.groups == labels[3]] = 0
    result = call(data.mixed())
    np.testing.assert_array_equal(result.labels, labels)
    assert result["status"][[0, 3]].tolist() == ["missing", "zero weight"]
    rest = data.rows(~np.isin(data.groups, labels[[0, 3]]))
    same_tables(result, call(rest.mixed()), lines=np.delete(np.arange(12), [0, 3]))


def test_subsets_count_input_rows():
    data = study(2)
    data.y[[0, 2]] = np.nan
    result = cw.deletion(data.linear(), subsets=[[5, 2], {0, 2}, range(5, 6)])
    assert result["status"].tolist() == ["ok", "missing", "ok"]
    assert result["size"].tolist() == [1, 0, 1]
    close(result["cd"][[0, 2]], cw.deletion(data.linear())["cd"][[5, 5]], 1e-14)


def test_nothing_to_delete():
    data = study(2)
    data.y[0] = np.nan
    for call in (cw.deletion, cw.screen):
        result = call(data.mixed(), subsets=[[0]])
        assert result.to_pandas()["status"].tolist() == ["missing"]
        assert "1 subset (missing)" in " ".join(str(result).split())


@pytest.mark.parametrize(
    "relabel",
    [
        lambda g: [None if k == 3 else f"g{k}" for k in g],
        lambda g: [np.nan if k == 3 else f"g{k}" for k in g],
        lambda g: [None if k == 3 else (k % 2, k) for k in g],
        lambda g: [None if k == 3 else (1 if k == 0 else "1" if k == 1 else k + 5) for k in g],
        lambda g: np.where(g == 3, np.nan, -g),
        lambda g: np.ma.masked_equal(g, 3),
        lambda g: pd.Series(g + 2**60, dtype="Int64").mask(g == 3),
        lambda g: pd.Categorical(np.where(g == 3, None, g), categories=range(20, -1, -1)),
        lambda g: np.where(g == 3, np.datetime64("NaT", "D"), (18262 + g).astype("M8[D]")),
    ],
)
def test_labels_of_any_kind(relabel):
    data = study(3)
    labels = relabel(data.groups)
    result = cw.deletion(data.but(groups=labels).mixed())
    same_tables(result, cw.deletion(data.rows(data.groups != 3).mixed()))
    firsts = [rows[0] for rows in data.clusters() if data.groups[rows[0]] != 3]
    assert list(result.labels) == [labels[k] for k in firsts]


def test_a_row_with_no_by_label_is_in_no_unit():
    data = study(4)
    fit, labels = data.linear(), np.where(np.arange(len(data.y)) < 5, 1.0, np.nan)
    same_tables(cw.deletion(fit, by=labels), cw.deletion(fit, subsets=[range(5)]))


@MODELS
def test_an_aliased_column(model):
    data = study(5)
    wide = np.column_stack([data.X[:, :2], 2 - data.X[:, 1], np.zeros(len(data.y)), data.X[:, 2]])
    arguments = {"groups": data.groups} if model == "mixed" else {}
    with pytest.warns(cw.FitWarning, match="'x2', 'x3'") as caught:
        fit = getattr(cw, f"fit_{model}")(data.y, wide, **arguments)
    assert [warning.filename for warning in caught] == [__file__]
    result = cw.deletion(fit)
    plain = cw.deletion(getattr(cw, f"fit_{model}")(data.y, data.X, **arguments))
    same_tables(result, plain, 1e-7)
    close(result.dfbetas, np.insert(plain.dfbetas, [2, 2], np.nan, axis=1), 1e-7)
    with pytest.raises(cw.InputError, match="'x2', which is aliased"):
        cw.deletion(fit, contrasts=["x2"])


@CALLS
def test_leverage_of_exactly_one(call):
    data = study(6)
    result = call(data.but(X=np.column_stack([data.X, np.arange(len(data.y)) == 7])).linear())
    assert np.flatnonzero(result["status"] != "ok").tolist() == [7]
    assert result["status"][7] == "not estimable"
    assert result["leverage"][7] == pytest.approx(1)
    assert np.isnan(result["cd"][7])
    close(
        np.delete(result["cd"], 7),
        call(data.rows(np.arange(len(data.y)) != 7).linear())["cd"],
        1e-9,
    )


@MODELS
@CALLS
@pytest.mark.parametrize("coef", [[0, 0, 0], [3, 0, 0], [1e9, 0.1, -7]])
def test_a_perfect_fit(model, call, coef):
    data = study(7)
    arguments = {"groups": data.groups} if model == "mixed" else {}
    with pytest.warns(cw.FitWarning, match="perfect"):
        fit = getattr(cw, f"fit_{model}")(data.X @ coef, data.X, **arguments)
    np.testing.assert_allclose(fit.coef, coef, atol=1e-6)
    result = call(fit)
    assert set(result["status"]) == {"not estimable"}
    assert np.isnan(result["cd"]).all()
    assert result["leverage"].sum() == pytest.approx(3)
    assert "perfect" in str(result)


def test_a_fit_that_is_perfect_without_one_row():
    x = np.arange(8.0)
    fit = cw.fit_linear(2 * x + (x == 3), np.column_stack([np.ones(8), x]))
    assert cw.deletion(fit)["student_resid"][3] == np.inf
    assert 0 < cw.screen(fit)["p_value"][3] < 1e-300


def test_clusters_that_the_random_effects_fit_exactly():
    groups = np.repeat(np.arange(6), 3)
    with pytest.warns(cw.FitWarning, match="did not converge"):
        fit = cw.fit_mixed(np.sin(groups), np.ones(18), groups)
    assert not fit.converged
    assert set(cw.screen(fit)["status"]) == {"not converged"}


def test_a_zero_variance_gives_the_linear_model():
    data = study(8, sizes=(2, 2), p=1)
    y = data.y - pd.Series(data.y).groupby(data.groups).transform("mean").to_numpy() * 0.9
    with pytest.warns(cw.FitWarning, match="singular"):
        fit = cw.fit_mixed(y, data.X, data.groups)
    assert fit.random_cov[0, 0] == 0
    same_tables(cw.screen(fit, rng=0), cw.screen(cw.fit_linear(y, data.X), by=data.groups, rng=0))
    assert np.isnan(cw.deletion(fit, method="refit").variance_ratios[:, 0]).all()


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"x" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


@MODELS
@pytest.mark.parametrize(
    "form",
    [
        read_only,
        unaligned,
        np.asfortranarray,
        np.ndarray.tolist,
        lambda a: a.astype(np.int16),
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: a.astype(object),
        lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
        lambda a: a[::-1].copy()[::-1],
        lambda a: pd.DataFrame(a).astype("Float64"),
    ],
)
def test_array_forms(model, form):
    data = study(9)
    data = data.but(**{name: np.ceil(3.0 * values) for name, values in vars(data).items()})
    other = data.but(**{name: form(values) for name, values in vars(data).items()})
    same_tables(cw.deletion(getattr(other, model)()), cw.deletion(getattr(data, model)()), 1e-12)


@MODELS
def test_inputs_are_neither_changed_nor_kept(model):
    data, untouched = study(10), study(10)
    fit = getattr(data, model)(offset=data.X[:, 1])
    early, late = cw.deletion(fit).to_pandas(), cw.deletion(fit)
    for name, values in vars(data).items():
        np.testing.assert_array_equal(values, getattr(untouched, name))
    for values in vars(data).values():
        values[:] = 0
    pd.testing.assert_frame_equal(late.to_pandas(), early)
    pd.testing.assert_frame_equal(cw.deletion(fit).to_pandas(), early)


def changed(array, place, value):
    array = array.astype(object if isinstance(value, str) else float)
    array[place] = value
    return array


D = study(11)
N = len(D.y)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": changed(D.y, 3, np.inf)}, "y is infinite at row 3"),
        ({"X": changed(D.X, (5, 1), -np.inf)}, "X column 'x1' is infinite at row 5"),
        ({"Z": changed(D.Z, (6, 1), np.inf)}, "Z column 'z1' is infinite at row 6"),
        ({"weights": changed(D.weights, 2, -1)}, "weights is negative .* at row 2"),
        ({"weights": changed(D.weights, 2, np.inf)}, "weights is infinite at row 2"),
        ({"weights": np.zeros(N)}, "Too few rows"),
        ({"weights": 2.0}, "a value for each row"),
        ({"y": D.y[1:]}, f"X has {N} rows and y has {N - 1}"),
        ({"groups": D.groups[1:]}, f"groups has {N - 1} rows"),
        ({"y": changed(D.y, 4, "n/a")}, "'n/a' at row 4"),
        ({"y": D.y + 1j}, "not a real number"),
        ({"y": D.X}, "y has shape"),
        ({"X": np.empty((N, 0))}, "at least one column"),
        ({"X": np.zeros((N, 2))}, "Every column of X is zero"),
        ({"X": np.eye(N)}, "Too few rows"),
        ({"X": np.random.default_rng(0).random((N, N + 5))}, "Too few rows"),
        ({"Z": D.Z[:, [0, 1, 1]]}, "'z2' are combinations"),
        ({"groups": np.zeros(N)}, "only one cluster"),
        ({"groups": np.arange(N)}, "more rows than"),
        ({"groups": np.column_stack([D.groups, D.groups])}, "Crossed and nested"),
        ({"y": pd.Series(D.y), "X": pd.DataFrame(D.X)[::-1]}, "different indexes"),
        ({name: values[:0] for name, values in vars(D).items()}, "Too few rows"),
    ],
)
def test_bad_data(changes, message):
    with pytest.raises(cw.InputError, match=message):
        D.but(**changes).mixed()


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (cw.deletion, {"method": "exact"}, "'one-step' or 'refit'"),
        (cw.deletion, {"parameters": "all", "contrasts": ["x1"]}, "must be 'coefficients'"),
        (cw.deletion, {"by": "school"}, "made from arrays"),
        (cw.deletion, {"by": [1, 2]}, "by has 2 rows"),
        (cw.deletion, {"by": cw.ROWS, "subsets": [[0]]}, "both"),
        (cw.deletion, {"subsets": [[0], [N]]}, rf"subsets\[1\] has position {N}"),
        (cw.deletion, {"subsets": [[-1]]}, "position -1"),
        (cw.deletion, {"subsets": [[1, 2, 1]]}, "row 1 twice"),
        (cw.deletion, {"subsets": [0, 1]}, "not a list of whole numbers"),
        (cw.deletion, {"subsets": [[0.5]]}, "not a list of whole numbers"),
        (cw.deletion, {"subsets": [D.y > 0]}, "mask"),
        (cw.deletion, {"subsets": [[]]}, "empty"),
        (cw.deletion, {"contrasts": ["X1"]}, "Did you mean 'x1'"),
        (cw.deletion, {"contrasts": [[0, 1, 0]]}, "3 rows"),
        (cw.deletion, {"contrasts": [0, 0, 0]}, "zero"),
        (cw.deletion, {"contrasts": pd.Series({"x1": 1, "x7": 0, "x0": 0})}, "'x7'"),
        (cw.deletion, {"contrasts": pd.DataFrame({"x1": [1], "x2": [-1]})}, "transpose"),
        (cw.deletion, {"contrasts": np.array(1)}, "Pass an array"),
        (cw.deletion, {"subsets": [[1, [2, 3]]]}, "whole numbers"),
        (cw.deletion, {"subsets": np.array(3)}, "Pass a list"),
        (cw.deletion, {"threads": 0}, "threads is 0"),
        (cw.screen, {"replicates": -1}, "replicates is -1"),
        (cw.screen, {"replicates": 10.5}, "whole number"),
        (cw.screen, {"alpha": 5}, "between 0 and 1"),
        (cw.screen, {"adjust": "bh"}, "'fdr' or 'holm'"),
        (cw.screen, {"rng": "seed"}, "rng is 'seed'"),
    ],
)
def test_bad_options(call, options, message):
    with pytest.raises(cw.InputError, match=message):
        call(D.linear(), **options)


def test_a_random_effect_that_the_fixed_effects_absorb():
    with pytest.warns(cw.FitWarning, match="do not identify"):
        cw.fit_mixed(D.y, np.eye(12)[D.groups], D.groups)


@pytest.mark.parametrize("factor", [1e-170, 1e200])
def test_a_response_whose_squares_leave_the_range_of_doubles(factor):
    close(
        cw.deletion(D.but(y=D.y * factor).linear()).dfbetas, cw.deletion(D.linear()).dfbetas, 1e-9
    )
