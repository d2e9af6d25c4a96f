"""`from_equations` against R's nls, real refits and the built-in models, and what it refuses."""

import pickle
import tracemalloc
from functools import partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import optimize
from scipy.special import expit
from support import close, close_overall, r_cases

import casewise as cw
from casewise.reference import equations as reference

CURVES = {
    "Puromycin": lambda b, d: d["rate"] - b[0] * d["conc"] / (b[1] + d["conc"]),
    "DNase": lambda b, d: d["density"] - b[0] / (1 + np.exp((b[1] - np.log(d["conc"])) / b[2])),
    "Orange": lambda b, d: d["circumference"] - b[0] / (1 + np.exp((b[1] - d["age"]) / b[2])),
}


def least_squares(residuals):
    def equations(theta, data):
        steps = theta + 1e-30j * np.eye(len(theta))
        slopes = np.column_stack([residuals(at, data).imag * 1e30 for at in steps])
        return -slopes * residuals(theta, data)[:, None]

    return equations


def line(theta, data):
    x, y = np.asarray(data["x"]), np.asarray(data["y"])
    return np.column_stack([resid := y - theta[0] - theta[1] * x, resid * x])


def table(n=120):
    rng = np.random.default_rng(0)
    x, junk = rng.normal(size=n), np.append(99999, rng.normal(size=n - 1))
    columns = {"x": x, "y": 1 + 2 * x + rng.normal(size=n), "g": np.arange(n) // 4, "junk": junk}
    return pd.DataFrame(columns, index=[f"r{k}" for k in range(n)])


DATA = table()


def study(n, seed=1):
    rng = np.random.default_rng(seed)
    X = np.column_stack([np.ones(n), rng.normal(size=n)])
    treated = 1.0 * (rng.random(n) < expit(X @ [0.1, 0.8]))
    y = X @ [3, 1] + 0.4 * treated + rng.normal(size=n)
    return {"X": X, "treated": treated, "y": y, "g": rng.permutation(n) // 5}


def doubly_robust(theta, data):
    """The last parameter is the ratio of two means, and its equation is the same on every row."""
    X, treated, y = data["X"], data["treated"], data["y"]
    chance, with_it, without = expit(X @ theta[:2]), X @ theta[2:4], X @ theta[4:6]
    above, below = treated * (y - with_it), (1 - treated) * (y - without)
    means = with_it + above / chance - theta[6], without + below / (1 - chance) - theta[7]
    ratio = [np.full(len(y), theta[6] / theta[7] - theta[8])] if len(theta) > 8 else []
    return np.array([*X.T * (treated - chance), *X.T * above, *X.T * below, *means, *ratio]).T


START = [0, 0, 0, 0, 0, 0, 1, 1, 0]


def rest(data, kept):
    return {name: values[kept] for name, values in data.items()}


@pytest.mark.parametrize("case", r_cases("nls"), ids=lambda case: case["name"])
def test_against_nls(case):
    fit = cw.from_equations(least_squares(CURVES[case["name"]]), case["start"], case["data"])
    assert fit.names == tuple(case["start"])
    close(fit.coef, case["coef"], 1e-7)
    close(fit.se, case["se"], 1e-6)
    refits = cw.deletion(fit, method="refit")
    close(fit.coef - refits.dfbeta, case["refit_coef"], 1e-7)
    close(cw.leave_one_out(fit, fit.names[-1])["se"], np.array(case["refit_se"])[:, -1], 1e-6)


# The curves, scales and far starts of NIST's reference problems, with simulated responses.
@pytest.mark.parametrize(
    ("curve", "truth", "x", "noise", "start"),
    [
        (lambda b, x: b[0] * (1 - np.exp(-b[1] * x)), [239, 5.5e-4], (77, 760), 0.1, [500, 1e-4]),
        (lambda b, x: b[0] * (1 - np.exp(-b[1] * x)), [214, 0.55], (1, 10), 15, [1, 1]),
        (
            lambda b, x: b[0] / (1 + np.exp(b[1] - b[2] * x)) ** (1 / b[3]),
            [700, 5.3, 0.76, 1.28], (1, 15), 28, [100, 10, 1, 1],
        ),
        (
            lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
            [-2523, 46.7, 0.93], (7, 12), 2e-4, [-2000, 50, 0.8],
        ),
    ],
)  # fmt: skip
@pytest.mark.filterwarnings("ignore:jac=.cs. works")  # said by an older SciPy
def test_bad_scales_and_poor_starts(curve, truth, x, noise, start):
    x = np.linspace(*x, 30)
    data = {"x": x, "y": curve(truth, x) + noise * np.random.default_rng(1).normal(size=30)}

    def residuals(theta, rows):
        return rows["y"] - curve(theta, rows["x"])

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    best = optimize.least_squares(residuals, truth, "cs", method="lm", args=(data,), **tight).x
    fit = cw.from_equations(least_squares(residuals), start, data)
    assert np.abs((fit.coef - best) / fit.se).max() < 1e-5


@pytest.mark.parametrize(
    "changed",
    [{"x": DATA.x * 1e5 + 1.7e9}, {"x": DATA.x * 1e12, "y": DATA.y / 1e9}, {"y": DATA.y + 1e8}],
)
def test_the_columns_units(changed):
    data = DATA.assign(**changed)
    fit, known = (
        cw.from_equations(line, [0, 0], data, vcov="HC1"),
        cw.fit("y ~ x", data, vcov="HC1"),
    )
    np.testing.assert_allclose([fit.coef, fit.se], [known.coef, known.se], 1e-6)


def test_a_start_where_the_function_is_flat():
    def huber(theta, y):
        return np.clip(y - theta[0], -1, 1)

    y = DATA.y.to_numpy() + 1000
    expected = optimize.brentq(lambda at: huber([at], y).sum(), 0, 2000)
    fit = cw.from_equations(huber, 0, y)
    close(fit.coef, [expected], 1e-10)
    assert not cw.screen(fit)["flagged"].any()


@pytest.mark.parametrize("vcov", ["HC1", "HC3", {"CRV1": "g"}, {"CRV3": "g"}])
def test_least_squares_is_the_built_in_model(vcov):
    fit = cw.from_equations(line, {"Intercept": 0, "x": 0}, DATA, vcov=vcov)
    known = cw.fit("y ~ x", DATA, vcov=vcov)
    close(fit.cov, known.cov, 1e-8)
    ours, theirs = cw.deletion(fit), cw.deletion(known)
    assert ours.labels.tolist() == DATA.index.tolist()
    close(ours.dfbeta, theirs.dfbeta, 1e-7)
    close(ours["leverage"], theirs["leverage"], 1e-8)
    if "1" in fit.vcov:
        close(cw.leave_one_out(fit, "x")["se"], cw.leave_one_out(known, "x")["se"], 1e-6)


@pytest.mark.parametrize(
    "data",
    [pl.from_pandas(DATA), pa.Table.from_pandas(DATA), DATA.to_records(), DATA.to_dict("list")],
    ids=["polars", "Arrow", "records", "dict"],
)
def test_the_function_gets_the_type_that_was_given(data):
    def checked(theta, rows):
        assert type(rows) is type(data)
        return line(theta, rows)

    fit, known = cw.from_equations(checked, [0, 0], data), cw.fit("y ~ x", DATA)
    close(cw.deletion(fit, by="g", method="refit").dfbeta, cw.deletion(known, by="g").dfbeta, 1e-7)
    assert len(cw.screen(fit, new=data)) == len(DATA)


def test_names_and_a_function_that_changes_its_table():
    def careless(theta, rows):
        rows["y"] = rows["y"] - theta["mean"]
        return rows["y"]

    fit = cw.from_equations(careless, pd.Series({"mean": 0}), DATA)
    close(fit.coef, [DATA.y.mean()], 1e-12)
    assert DATA.equals(table())


def test_stacked_equations_against_the_reference():
    data = study(150)
    fit = cw.from_equations(doubly_robust, START, data)

    def equations(coef):
        return doubly_robust(coef, data)

    close(fit.coef, reference.solve(equations, np.ones(9), np.arange(150)), 1e-8)
    close_overall(fit.cov, reference.sandwich(equations, fit.coef), 1e-7)
    steps = [reference.one_step(equations, fit.coef, [row]) for row in range(5)]
    close_overall(cw.deletion(fit).dfbeta[:5], steps, 1e-7)
    # The ratio adds no direction to a distance, whether or not it is among the contrasts.
    plain = cw.from_equations(doubly_robust, START[:8], data)
    for names in (None, fit.names[6:]):
        close(
            cw.deletion(fit, by="g", method="refit", contrasts=names)["cd"][:3],
            cw.deletion(plain, by="g", method="refit", contrasts=names and names[:2])["cd"][:3],
            1e-2,
        )


@pytest.mark.slow
@pytest.mark.parametrize("vcov", [None, {"CRV1": "g"}])
def test_refits_of_many_rows_are_real_refits(vcov):
    data, calls = study(12_000), []

    def counted(theta, rows):
        calls.append(len(rows["y"]))
        return doubly_robust(theta, rows)

    fit = cw.from_equations(counted, START, data, vcov=vcov)
    result = cw.leave_one_out(fit, "theta8")
    assert sum(calls) < 4 * 12_000**2  # a refit by itself would need over 40 passes
    order = np.argsort(np.abs(result["estimate"] - fit.coef[8]))
    for row in order[[6000, -100, -1]]:
        kept = np.arange(12_000) != row
        refit = cw.from_equations(doubly_robust, fit.coef, rest(data, kept), vcov=vcov)
        found = np.array([result["estimate"][row], result["se"][row]])
        assert np.abs(found - [refit.coef[8], refit.se[8]]).max() < 1e-6 * fit.se[8]


@pytest.mark.parametrize(
    "vcov",
    [{"CRV1": "large"}, {"CRV1": "g + large"}, {"CRV1": "g", "strata": "s"}, {"strata": "s"}],
    ids=str,
)
def test_refits_with_each_kind_of_meat(vcov):
    data = study(1000)
    data |= {"large": np.arange(1000) % 25, "s": data["g"] // 50}

    def effect(theta, rows):
        resid = rows["y"] - np.exp(rows["X"] @ theta / 4)
        return np.column_stack([resid, resid * (rows["X"][:, 1] + rows["treated"])])

    result = cw.leave_one_out(
        cw.from_equations(effect, [4, 1], data, vcov=vcov), "theta1", by=cw.ROWS
    )
    for row in (0, result["estimate"].argmax()):
        refit = cw.from_equations(effect, [4, 1], rest(data, np.arange(1000) != row), vcov=vcov)
        close([result["estimate"][row], result["se"][row]], [refit.coef[1], refit.se[1]], 1e-6)


def test_the_errors_are_named():
    assert "z test with sandwich errors" in str(cw.from_equations(line, [0, 0], DATA))


def of_outcome(outcome, theta, rows):
    y = rows["y"] == "yes" if outcome == "label" else rows["y"]
    resid = y - (np.exp if outcome == "amount" else expit)(theta[0] + theta[1] * rows["x"])
    return np.column_stack([resid, resid * rows["x"]])


@pytest.mark.parametrize("by", [None, np.arange(600) // 3], ids=["rows", "clusters"])
@pytest.mark.parametrize("outcome", ["event", "label", "amount"])
def test_rare_outcomes_are_no_outliers(outcome, by):
    equations = partial(of_outcome, outcome)
    for rng in map(np.random.default_rng, range(3)):
        x, event = rng.normal(size=600), rng.random(600) < 0.05
        y = {"label": np.where(event, "yes", "no"), "amount": event * rng.lognormal(size=600)}
        data = {"x": x, "y": y.get(outcome, event)}
        fit = pickle.loads(pickle.dumps(cw.from_equations(equations, [0, 0], data)))
        assert not cw.screen(fit, by=by)["flagged"].any()
        assert not cw.screen(fit, new=rest(data, np.flatnonzero(event)[:1]))["flagged"].any()


@pytest.mark.slow
def test_a_heavy_tail_in_one_direction_is_learnt():
    """In a large sample, inverse weights show in one direction of the eight."""
    fits = (cw.from_equations(doubly_robust, START[:8], study(5000, seed)) for seed in range(20))
    assert sum(cw.screen(fit)["flagged"].any() for fit in fits) <= 2


def test_outliers_that_mask_each_other():
    data = DATA.assign(y=DATA.y + 12 * (DATA.g < 3))
    flagged = cw.screen(cw.from_equations(line, [0, 0], data))["flagged"]
    assert flagged.tolist() == (DATA.g < 3).tolist()


@pytest.mark.parametrize("data", [None, (DATA.x, DATA.y), [DATA.x, DATA.y], [DATA[["x"]], DATA.y]])
def test_unnamed_arrays_are_refused(data):
    with pytest.raises(cw.InputError, match="Pass a dict such as"):
        cw.from_equations(lambda theta, rows: rows[1] - theta[0], 0, data)


def test_no_matrix_is_kept_for_each_row():
    n, p, rng = 60_000, 16, np.random.default_rng(0)
    data = rng.normal(size=(n, p))
    tracemalloc.start()
    cw.deletion(cw.from_equations(lambda theta, rows: rows - theta, np.zeros(p), data))["cd"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p * p / 2


def of_each_row(theta, rows):
    X = np.column_stack([np.ones(len(rows)), rows["x"]])
    return -X[:, :, None] * X[:, None]


@pytest.mark.parametrize("jacobian", [of_each_row, lambda *given: of_each_row(*given).sum(axis=0)])
def test_a_given_jacobian(jacobian):
    fit, known = cw.from_equations(line, [0, 0], DATA, jacobian=jacobian), cw.fit("y ~ x", DATA)
    for method in ("one-step", "refit"):
        close(cw.deletion(fit, method=method).dfbeta, cw.deletion(known).dfbeta, 1e-7)
    with pytest.raises(cw.InputError, match="derivative of column 1 by 'theta1'"):
        cw.from_equations(
            line, [0, 0], DATA, jacobian=lambda *given: jacobian(*given) * [[1, 1], [1, 1.01]]
        )


def test_missing_values_count_only_where_the_function_is_nan():
    data = DATA.assign(x=DATA.x.mask(DATA.g == 3), junk=np.nan)
    result = cw.deletion(cw.from_equations(line, [0, 0], data))
    assert (result["status"] == "missing").tolist() == (DATA.g == 3).tolist()
    close(result.dfbeta, cw.deletion(cw.fit("y ~ x", data)).dfbeta, 1e-7)


def test_a_code_is_named_only_in_a_column_that_the_function_uses():
    data = DATA.assign(x=DATA.x.mask(DATA.index.isin(["r5", "r9"]), 999))
    fit = cw.from_equations(line, [0, 0], data)
    result = cw.screen(fit)
    assert result.labels[result["flagged"]].tolist() == ["r5", "r9"]
    text = " ".join(str(cw.audit(pickle.loads(pickle.dumps(fit)))).split())
    assert "x is 999 in 2 rows" in text
    assert "junk" not in text


def test_a_code_that_leaves_no_root_is_named():
    y = (DATA.y > 1).astype(float).mask(DATA.index == "r5", 999).mask(DATA.index == "r1")
    with pytest.raises(cw.InputError, match=r"y is 999 at row 5 \(index 'r5'\)"):
        cw.from_equations(partial(of_outcome, "event"), [0, 0], DATA.assign(y=y))


def test_a_batchs_worse_miscoding_is_never_nearer():
    def counts(theta, rows):
        resid = rows["y"] - np.exp(theta[0] + theta[1] * rows["x"])
        return np.column_stack([resid, resid * rows["x"]])

    y = np.random.default_rng(0).poisson(np.exp(1 + DATA.x / 2))
    fit = cw.from_equations(counts, [0, 0], {"x": DATA.x.to_numpy(), "y": y})
    result = cw.screen(fit, new={"x": [0.1, 99, 9999, np.nan], "y": [3] * 4})
    assert result["flagged"].tolist() == [False, True, True, False]
    assert result["status"].tolist() == ["ok", "ok", "ok", "missing"]


def test_a_row_with_a_parameter_of_its_own():
    def with_dummy(theta, rows):
        X = np.column_stack([np.ones(len(rows)), rows["x"], rows["junk"] > 99])
        return X * (rows["y"].to_numpy() - X @ theta)[:, None]

    fit, known = cw.from_equations(with_dummy, [0] * 3, DATA), cw.fit("y ~ x + I(junk > 99)", DATA)
    assert cw.deletion(fit)["status"][:2].tolist() == ["not estimable", "ok"]
    found, expected = cw.leave_one_out(fit, "theta1", by="g"), cw.leave_one_out(known, "x", by="g")
    close(found["estimate"], expected["estimate"], 1e-8)


def test_a_saddle_is_warned_of():
    def saddle(theta, rows):
        return np.column_stack([rows["x"] - theta[0] - 2 * theta[1], rows["y"] - theta @ [2, 1]])

    with pytest.warns(cw.FitWarning, match="saddle"):
        cw.from_equations(saddle, [0, 0], DATA)


def separated(theta, rows):
    rare = rows["g"].to_numpy() < 3
    resid = (~rare & (rows["y"].to_numpy() > 1)) - expit(theta[0] + theta[1] * rare)
    return np.column_stack([resid, resid * rare])


@pytest.mark.parametrize(
    ("function", "start", "message"),
    [
        (lambda t, d: line(t, d).T, [0, 0], "Return its transpose"),
        (lambda t, d: line(t, d).sum(axis=0), [0, 0], "do not sum"),
        (lambda t, d: line(t, DATA), [0, 0], "arrays from outside. Pass a dict"),
        (lambda t, d: line(t, {"x": DATA.x, "y": d.y}), [0, 0], "but on 20 of them it raised"),
        (lambda t, d: line(t, d.assign(x=d.x - d.x.mean())), [0, 0], "changes with the other rows"),
        (lambda t, d: line(t, d.assign(x=np.log(d.x))), [0, 0], r"first at row 1 \(index 'r1'\)"),
        (lambda t, d: 0.5 - (d.y <= t[0]), {"median": 0}, "jumps as 'median' changes.*from_refit"),
        (lambda t, d: np.c_[d.y - t[0], (d.y > t[0]) - t[1]], [0, 0], "not smooth.*from_refit"),
        (lambda t, d: line([t[0], t[1] + t[2]], d)[:, [0, 1, 1]], [0] * 3, "y 'theta1', 'theta2':"),
        (lambda t, d: line(t, d)[:, [0, 1, 1]], {"a": 0, "b": 0, "c": 0}, "do not identify 'c':"),
        (separated, {"a": 0, "rare": 0}, r"rare = -\d\d.*separation"),
        (lambda t, d: line(t, d.assign(y=2 * d.x + 1)), [0, 0], "no sampling error"),
        (lambda t: line(t, DATA), [0, 0], r"must take \(theta, data\). Pass a dict"),
        (lambda t, d: DATA.y - t[0], 0, "arrays from outside. Pass a dict"),
        (line, DATA, "order of the arguments"),
        (line, [0, np.nan], "start"),
        (line, {"b": [0, 0]}, "several values under one name"),
        ("line", [0, 0], "function is a str"),
    ],
)
def test_what_is_refused(function, start, message):
    with pytest.raises(cw.InputError, match=message):
        cw.from_equations(function, start, DATA)
