import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import close, same_tables, study

import casewise as cw

FORMULA = "y ~ x + kind + (x | g)"


@pytest.fixture
def frame():
    data = study(0, clusters=20)
    kinds = np.array(["b", "c", "a"])[np.arange(len(data.y)) % 3]
    columns = {"y": data.y, "x": data.X[:, 1], "kind": kinds, "g": data.groups, "w": data.weights}
    return pd.DataFrame(columns)


def test_a_formula_equals_its_arrays(frame):
    fit = cw.fit(FORMULA, frame, weights="w", offset=frame["x"] ** 2, reml=False)
    X = np.column_stack([np.ones(len(frame)), frame.x, frame.kind == "b", frame.kind == "c"])
    arrays = cw.fit_mixed(frame.y - frame.x**2, X, frame.g, Z=X[:, :2], weights=frame.w, reml=False)
    assert fit.names == ("Intercept", "x", "kind[T.b]", "kind[T.c]")
    assert fit.random_names == ("Intercept", "x")
    close(fit.coef, arrays.coef, 1e-10)
    same_tables(cw.deletion(fit, by="kind"), cw.deletion(arrays, by=frame.kind))


def test_a_repeated_index_with_missing_values(frame):
    frame.loc[[2, 5], "x"], frame.loc[7, "kind"], frame.loc[9, "g"] = np.nan, None, np.nan
    frame["unused"] = np.nan
    frame.index = pd.Index(np.arange(len(frame))[::-1] % 4, name="visit")
    kept = np.delete(np.arange(len(frame)), [2, 5, 7, 9])
    formula = "y ~ center(x) + kind + (1 | g)"
    fit, clean = cw.fit(formula, frame), cw.fit(formula, frame.iloc[kept].reset_index())
    close(fit.coef, clean.coef, 1e-12)
    result = cw.deletion(fit, by=cw.ROWS)
    same_tables(result, cw.deletion(clean, by=cw.ROWS), lines=kept)
    pd.testing.assert_index_equal(result.to_pandas().index, frame.index)


@pytest.mark.parametrize(
    "convert",
    [
        lambda f: f.to_dict("list"),
        lambda f: f.convert_dtypes(),
        lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
        lambda f: f.astype({"kind": "category", "g": "category"}),
        lambda f: f.astype(object),
        pa.Table.from_pandas,
        pl.from_pandas,
        lambda f: pl.from_pandas(f, nan_to_null=False).cast({"kind": pl.Categorical}),
    ],
)
def test_kinds_of_table(frame, convert):
    frame.loc[3, "x"], frame.loc[8, "kind"] = np.nan, None
    frame["high"] = frame.w > 1
    fit, expected = (cw.fit(FORMULA + " + high", table) for table in (convert(frame), frame))
    assert fit.names == expected.names
    same_tables(cw.deletion(fit, by=cw.ROWS), cw.deletion(expected, by=cw.ROWS))


def test_levels_keep_their_order_and_unused_ones_go(frame):
    frame["kind"] = pd.Categorical(frame.kind, categories=["z", "c", "b", "a"])
    frame.loc[frame.kind == "b", "y"] = np.nan
    assert cw.fit("y ~ kind", frame).names == ("Intercept", "kind[T.a]")


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("y ~ (1 | g)", "y ~ 1 + (1 | g)"),
        ("y ~ (x | g) + x - 1", "y ~ 0 + x + (1 + x | factor(g))"),
        ("y ~ I(count^2)", "y ~ square"),
        ("y ~ (x + w)^2", "y ~ x * w"),
        ("y - x ~ w", "y ~ w + offset(x)"),
        ("y ~ as.factor(count)", "y ~ C(count)"),
        ("y ~ log(yield)", "y ~ log(w)"),
        ("`a (b) | é` ~ x + (1 | `the g`)", "y ~ x + (1 | g)"),
        ("y ~ I(1e-81 * (count + count)^40)", "y ~ I(1e-81 * (4 * square)^20)"),
        ("y ~ 0 + high + x:high", "y ~ 0 + factor(high) + x:factor(high)"),
        ("y ~ I(high + high)", "y ~ ifelse(w > 1, 2, 0)"),
        ("y ~ arrow_date + decimal", "y ~ date + half"),
        ("y ~ date", "y ~ I(count + 18262)"),
        ("y ~ x + (1 | half:rest)", "y ~ x + (1 | g)"),
        ("y ~ x + ((1 | interaction(half, rest)))", "y ~ x + (1 | g)"),
        ("y ~ as.numeric(kind)", "y ~ I(1 + (kind == 'b') + 2 * (kind == 'c'))"),
        ("y ~ as.numeric(as.character(count))", "y ~ count"),
        ("y ~ C(ordered(count), , 1)", "y ~ I((count / 30 - 2) / sqrt(10))"),
        ("y ~ exp10(x)", "y ~ I(10^x)"),
        ("y ~ factor(count / 300 + 0.1 * (x > 0) - 0.1 * (x > 0))", "y ~ factor(count)"),
        ("y ~ I(factor(high) == TRUE)", "y ~ high"),
    ],
)
def test_ways_to_write_one_model(frame, formula, same):
    frame["count"] = (np.arange(len(frame)) % 5 * 30).astype(np.int8)
    frame["square"] = frame["count"].astype(float) ** 2
    frame["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(frame["count"], "D")
    frame[["yield", "a (b) | é", "the g"]] = frame[["w", "y", "g"]]
    frame["half"], frame["rest"] = divmod(frame.g, 10)
    frame["high"] = frame.w > 1
    frame["arrow_date"] = frame.date.astype(pd.ArrowDtype(pa.date32()))
    frame["decimal"] = frame.half.astype(pd.ArrowDtype(pa.decimal128(25, 2)))
    close(cw.fit(formula, frame).coef, cw.fit(same, frame).coef, 1e-9)


def test_a_dot_is_the_other_columns(frame):
    assert cw.fit("y ~ . - kind + (1 | g)", frame).names == ("Intercept", "x", "w")


def test_a_removed_column_still_drops_its_rows_as_in_r(frame):
    frame["notes"] = [None, None, *[["any", "type"]] * (len(frame) - 2)]
    fit = cw.fit("y ~ . - notes - kind - g", frame)
    assert (fit.names, fit.n_obs) == (("Intercept", "x", "w"), len(frame) - 2)


def test_whole_column_functions_read_all_rows_and_ignore_gaps(frame):
    frame.loc[:20, "y"], frame.loc[30, "x"] = np.nan, np.nan
    frame["centred"] = frame.x - frame.x.mean()
    frame["scaled"] = frame.centred / frame.x.std()
    for term, same in [("scale(x)", "scaled"), ("I((x - mean(x))^2)", "I(centred^2)")]:
        close(cw.fit(f"y ~ {term}", frame).coef, cw.fit(f"y ~ {same}", frame).coef, 1e-12)
    root = np.sqrt(frame.x.count() - 1)
    close(cw.fit("y ~ poly(x, 1)", frame).coef, cw.fit("y ~ scaled", frame).coef * [1, root], 1e-12)


def test_terms_come_first_and_missing_rows_keep_their_places(frame):
    frame["m"] = frame.w.mask(frame.index % 4 == 0)
    frame.loc[3, "x"] = np.inf
    fit = cw.fit("y ~ ifelse(g > 9, m, 0) + pmin(x, 5) + cut(w, c(0.6, 1, 9))", frame)
    left_out = ((frame.g > 9) & frame.m.isna()) | (frame.w <= 0.6)
    assert 0 < left_out.sum() < (frame.m.isna() | (frame.w <= 0.6)).sum()
    assert (cw.deletion(fit)["status"] == "missing").tolist() == left_out.tolist()


@pytest.mark.parametrize(
    "response",
    [
        "as.factor(one)",
        "factor(high)",
        "ifelse(high, 'yes', 'no')",
        "relevel(factor(!high), 'TRUE')",
    ],
)
def test_a_factor_as_a_binomial_response(frame, response):
    frame["high"] = (frame.w > 1).astype("boolean").mask(frame.index == 4)
    frame["one"] = frame.high.astype(float) + 1
    fit, expected = (cw.fit(f"{y} ~ x", frame, family="binomial") for y in (response, "high"))
    close(fit.coef, expected.coef, 1e-12)


def test_a_long_sum_is_no_deep_tree(frame):
    fit = cw.fit("y ~ I(x" + "+x" * 3999 + ")" + "+w" * 4000, frame)
    close(fit.coef * [1, 4000, 1], cw.fit("y ~ x + w", frame).coef, 1e-9)


def test_later_changes_to_the_table_do_not_reach_the_fit(frame):
    fit = cw.fit(FORMULA, frame)
    before = cw.deletion(fit, by="kind").to_pandas()
    frame.loc[:10, "kind"] = "a"
    pd.testing.assert_frame_equal(cw.deletion(fit, by="kind").to_pandas(), before)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + (1 | g + kind)", "not a grouping factor"),
        ("y ~ x + (0 + dummy(kind, 'z') | g)", "at least one of the levels"),
        ("y ~ x + (1 | g) + (offset(x) | kind)", "has an offset"),
        ("y ~ x + (1 | g) | kind", "in brackets"),
        ("y ~ x * (1 | g)", "in brackets"),
        ("y ~ x + (1 | )", "needs effects and a grouping column"),
        ("y ~ x + (1 | g", "unmatched"),
        ("y + x", "needs a response"),
        ("y ~ x +* w", "cannot be read"),
        ("y ~ x * y", "both sides"),
        ("y ~ x - offset(w)", "not supported"),
        ("y ~ x:offset(w)", "not supported"),
        ("y ~ x + (offset(w) | g)", "has an offset"),
        ("I(Surv(y, x > 0)) ~ x", "gives 2 columns"),
        ("d$y ~ d$x", "Name the column alone, as in 'y ~ x'"),
        ("y ~ log(d$x)", "Name the column alone"),
        ("y ~ dose mg", "in backticks"),
        ("y ~ 2 * x", r"as in I\(2 \* x\)"),
        ("y ~ x^0.5", r"within I\(\)"),
        ("y ~ I(0 < x < 1)", "Join two comparisons with &"),
        ("y ~ I(x > 0 && w > 1)", "Write &"),
        ("y ~ I(x > 0 and w > 1)", "Write & for and"),
        ("y ~ I(x + c(1, 2))", "joins 2 values with"),
        ("y ~ I(kind + 1)", "text is not a number"),
        ("y ~ I(kind > 1)", "compares text with a number"),
        ("y ~ I(factor(kind) > 'a')", "levels in one order"),
        ("y ~ ifelse(x > 0, factor(kind), 'z')", "a factor's codes"),
        ("y ~ as.numeric(ifelse(x > 0, '1', 'low'))", "'low' is not a number"),
        ("y ~ relevel(kind, 'z')", "ref is 'z', and the levels are 'a', 'b', 'c'"),
        ("y ~ poly(x, dgree = 2)", "dgree is not an argument"),
        ("y ~ poly(g %% 2, 2)", "less than the number of distinct values"),
        ("y ~ cut(x, c(0, 0, 1))", "breaks must be distinct"),
        ("y ~ sqr(w)", "Did you mean 'sqrt'"),
        ("y ~ log(scale)", "'scale', which is not a column"),
        ("y ~ mean(x)", "not one for each row"),
        ("y ~ I(log(w - 1) > 0)", "is NaN at row"),
        ("y ~ cut(log(w - 1), 2)", "is NaN at row"),
        ("y ~ I(x - mean(log(w - 1)))", "a value is NaN"),
        ("y ~ (1 | cut(x, 3))", "Compute it as a column"),
        ("y ~ x + factor(w > 0)", "only one level"),
        ("y ~ 0", "no terms"),
        ("y ~ Kind", "Did you mean 'kind'"),
        ("y ~ log(ww)", "'ww', which is not a column"),
        ("y ~ (1 | school)", "'school', which is not a column"),
        ("y ~ unknown(x)", "unknown"),
        ("kind ~ x", "'kind' must be numeric"),
        ("y ~ log(w - 1)", r"log\(w - 1\) is NaN at row"),
        ("y ~ endless", r"'endless' is infinite at row 4 \(index 104\)"),
        ("y ~ stray", r"'stray' mixes numbers with '<0.05', at row 6"),
        ("y ~ empty", "'empty' is missing on every row"),
    ],
)
def test_bad_formulas(frame, formula, message):
    frame["endless"] = np.where(frame.index == 4, np.inf, 1)
    frame["stray"] = frame.x.astype(object).mask(frame.index == 6, "<0.05")
    frame["empty"] = np.nan
    frame.index += 100
    with pytest.raises(cw.InputError, match=message):
        cw.fit(formula, frame)


def test_series_in_another_order_are_refused(frame):
    with pytest.raises(cw.InputError, match="different indexes"):
        cw.fit(FORMULA, frame, weights=frame.w[::-1])
    with pytest.raises(cw.InputError, match="different indexes"):
        cw.deletion(cw.fit(FORMULA, frame), by=frame.kind.sort_values())


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x" + " + x" * 6000, "24,005 characters"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nests brackets"),
        ("y ~ " + " * ".join(f"I(x + {k})" for k in range(40)), "more than 2,000 terms"),
        ("y ~ (x + w + g)^99", "more than 2,000 terms"),
        ("y ~ x^9999999999", "more than 2,000 terms"),
        ("y ~ " + "-" * 5000 + "x", "nests operations"),
        ("y ~ I(" + "x^" * 5000 + "x)", "nests operations"),
        ("y ~ I(x" + "[1]" * 5000 + ")", "nests operations"),
        (
            "y ~ " + ":".join(["(" + "+".join(f"I(x+{k})" for k in range(10)) + ")^9"] * 200),
            "terms",
        ),
        ("y ~ I(x * 9^9^9^9)", "is infinite at row 0"),
        ("y ~ {x * 9**9**9**9}", "is infinite at row 0"),
        ("y ~ I(x * pow(9, 9^9))", "is infinite at row 0"),
        ("y ~ I(x * 9**9**9**9 if True else 0)", "is infinite at row 0"),
        ("y ~ I(x * (1 << 99999999999))", "too large"),
        ("y ~ I(x * np.mean([0] * 10**12))", "more than 10,000,000 values"),
        ("y ~ I(w %in% 1:1e12)", "more than 10,000 values"),
        ("y ~ I(w %in% c(" + "1:9999, " * 2000 + "1))", "more than 10,000 values"),
        ("y ~ cut(x, seq(0, 99, by = 1e-12))", "more than 10,000 values"),
        ("y ~ cut(x, 1e9)", "from 2 to 5,000"),
        ("y ~ poly(x, 1e9)", "from 1 to 100"),
        ("y ~ poly(x, w, g, degree = 100)", "more than 10,000 columns"),
        ("y ~ ns(x, 1e9)", "from 1 to 500"),
        ("y ~ bs(x, degree = 5000)", "from 0 to 20"),
        ("y ~ interaction(x, w, g)", "too many combinations"),
        ("y ~ ordered(g)", "take 95 levels"),
        ("y ~ " + ":".join(f"I(w > {k})" for k in range(900)), "columns or more"),
        ("y ~ factor(x * w)", "6,000 levels"),
        ("y ~ factor(g):factor(w)", "columns or more"),
    ],
    ids=lambda text: text[:20],
)
def test_limits(formula, message):
    rows = np.arange(6000)
    with pytest.raises(cw.InputError, match=message):
        cw.fit(formula, {"y": rows, "x": np.sqrt(rows + 0.1), "w": rows % 199 + 1, "g": rows % 200})


@pytest.mark.parametrize("convert", [pa.Table.from_pandas, pl.from_pandas])
def test_nullable_columns_under_awkward_names(frame, convert):
    frame = frame.rename(columns={"x": "größe (cm)", "kind": "État civil", "g": "the site"})
    frame["is high"] = (frame.w > 1).astype("boolean").mask(frame.index == 2)
    frame["n"] = pd.Series(frame.index % 7, dtype="Int32").mask(frame.index == 5)
    frame["État civil"] = frame["État civil"].astype("category").mask(frame.index == 8)
    formula = "y ~ center(`größe (cm)`) + `État civil` + `is high` + n + (1 | `the site`)"
    fit, expected = cw.fit(formula, convert(frame)), cw.fit(formula, frame)
    assert (fit.names, fit.n_obs) == (expected.names, len(frame) - 3)
    for by in (cw.ROWS, "the site"):
        same_tables(cw.deletion(fit, by=by), cw.deletion(expected, by=by))


def test_the_dot_leaves_out_no_column_in_silence(frame):
    table = frame[["y", "x", "w"]].set_axis(["y", "x", 0], axis=1)
    with pytest.raises(cw.InputError, match=r"column 0, .*rename\(columns=str\)"):
        cw.fit("y ~ .", table)
    assert cw.fit("y ~ x", table).names == ("Intercept", "x")


@pytest.mark.parametrize(
    ("term", "plain"),
    [
        ("factor(as.Date(moment))", "factor(step)"),
        ("I(factor(day) == '2020-01-02')", "I(step == 1)"),
        ("I(ordered(day) >= '2020-01-02')", "I(step >= 1)"),
        ("factor(day, exclude = '2020-01-01')", "factor(step, exclude = 0)"),
        ("relevel(factor(day), '2020-01-03')", "relevel(factor(step), '2')"),
        ("as.numeric(flag)", "as.numeric(step == 1)"),
        ("I(raw == 'T')", "I(step == 1)"),
    ],
)
def test_dates_and_truths_mean_the_same_as_labels(frame, term, plain):
    step = pd.Series(np.arange(len(frame)) % 3)
    day, flag = pd.Timestamp("2020-01-01") + pd.to_timedelta(step, "D"), np.where(step == 1, *"TF")
    moment = day + pd.to_timedelta(frame.index % 5, "h")
    table = frame.assign(step=step, day=day, moment=moment, flag=flag, raw=[*map(str.encode, flag)])
    close(cw.fit(f"y ~ {term}", table).coef, cw.fit(f"y ~ {plain}", table).coef, 1e-12)


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(dose == 1)", "no label is '1', though one is '1.0'"),
        ("I(1 != dose)", "no label is '1', though one is '1.0'"),
        ("I(dose %in% c(0.5, 2))", "no label is '2', though one is '2.0'"),
        ("factor(dose, levels = c(0.5, 1))", "no label is '1', though one is '1.0'"),
        ("factor(dose, exclude = 1)", "no label is '1', though one is '1.0'"),
        ("I(flag == TRUE)", "no label is 'TRUE', though one is 'T'"),
        ("as.character(long)", "too long to be told apart"),
        ("ave(x, long)", "too long to be told apart"),
        ("ave(x, ifelse(x > 0, kind, NA))", "a group is missing"),
        ("rank(ifelse(x > 0, x, NA))", "na.last"),
        ("poly(exp(3 * x), 25)", "lost to rounding"),
        ("x + stats::offset(w)", "for a covariate"),
        (f"paste(kind, paste(kind, '{'a' * 600}'), '{'b' * 600}')", "1,000 characters"),
    ],
    ids=lambda text: text[:30],
)
def test_a_term_that_would_mislead_is_refused(frame, term, message):
    step = np.arange(len(frame)) % 3
    table = frame.assign(
        dose=np.array(["0.5", "1.0", "2.0"])[step],
        flag=np.where(step == 1, *"TF"),
        long=2**60 + 100 * step,
    )
    with pytest.raises(cw.InputError, match=message):
        cw.fit(f"y ~ {term}", table)


def test_any_matrix_of_two_columns_is_a_binomial_response(frame):
    table = frame.assign(hits=frame.index % 4, misses=1 + frame.index % 3)
    fit, expected = (
        cw.fit(f"{response} ~ x", table, family="binomial")
        for response in ("I(cbind(hits, misses))", "cbind(hits, misses)")
    )
    close(fit.coef, expected.coef, 1e-12)


def test_intervals_in_an_arrow_table(frame):
    frame["band"] = pd.qcut(frame.x, 3)
    fit, expected = cw.fit("y ~ band", pa.Table.from_pandas(frame)), cw.fit("y ~ band", frame)
    close(fit.coef, expected.coef, 1e-12)
