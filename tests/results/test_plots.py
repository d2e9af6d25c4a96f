"""Plots draw the table's own numbers under the right labels, and the report stands alone."""

import base64
import re
from functools import partial
from itertools import combinations

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import close, doubts_allowed, study

import casewise as cw
from casewise.results import glossary

mpl.use("Agg")
AWKWARD = ["<script>alert(1)</script>", r"$\broken{$", "_under", "東京", "a & b"]


def axes():
    figure = Figure(figsize=(6.8, 4.2), layout="constrained")
    FigureCanvasAgg(figure)
    return figure.subplots()


def drawn(result, kind=None):
    ax = axes()
    assert result.plot(kind, ax=ax) is ax
    ax.figure.canvas.draw()
    return ax


def dots(ax):
    return next(line for line in ax.lines if line.get_linestyle() == "None").get_xydata().T


def with_outliers(labels):
    x = np.linspace(0, 1, 200)
    y = pd.Series(x + 0.1 * np.sin(np.arange(200) ** 2), [f"row {k}" for k in range(200)])
    y.iloc[3], y.iloc[50 : 50 + len(labels)] = np.nan, 3
    y.index = [*y.index[:50], *labels, *y.index[50 + len(labels) :]]
    return cw.screen(cw.fit_linear(y, np.column_stack([np.ones(200), x])), rng=0)


@pytest.fixture(scope="module")
def results():
    data = study(0, clusters=14, sizes=(2, 4), spread=2)
    linear, wide = data.linear(), data.y[:36].reshape(12, 3)
    trial = np.arange(24) // 2, np.arange(24) % 2, np.tile([0, 1, 1, 0], 6)
    growth = cw.fit_growth(wide, np.ones(12), np.vander(range(3), 2))
    crossover = cw.fit_crossover(data.y[:24] + 10 * trial[0] + 20, *trial, reference=0)
    results = [
        cw.screen(data.mixed(), rng=0).top(3),
        cw.screen(study(0, clusters=30).linear(), null="robust", rng=0),
        cw.screen(cw.from_refit(np.mean, data.y)),
        cw.search(linear, 2),
        cw.overturn(linear, "x1"),
        cw.audit(linear),
        cw.overturn(linear, "x1").in_common(),
        cw.estimate(linear),
        cw.leave_one_out(linear, "x1"),
        cw.local_influence(linear, "covariates"),
        growth.search_times(1),
        crossover.perturb(),
        crossover.equivalence(),
        cw.fit_equicorrelation(wide).influence(),
        many := cw.audit(cw.fit_many(wide + np.arange(3), np.ones(12))),
        many.units,
    ]
    scans = [growth.scan(what) for what in ("times", "subjects", "cells")]
    with doubts_allowed():
        perfect = cw.screen(cw.fit_linear(np.arange(5.0), np.arange(5.0)))
    unmoved = cw.overturn(cw.fit_linear(np.arange(20.0) + 50, np.ones(20)), "x0")
    return [*results, *scans, cw.deletion(linear), perfect, unmoved]


def test_every_kind_of_every_result_draws_and_changes_no_style(results):
    before = dict(mpl.rcParams)
    assert {result._kind for result in results} == set(glossary.KINDS)
    for result in results:
        for kind in result.plot_kinds:
            ax = drawn(result, kind)
            assert ax.has_data()
            assert ax.get_xlabel()
            assert ax.get_ylabel()
        assert set(result._shown) <= set(glossary.COLUMNS)
    assert results[0].to_html() == results[0].to_html()
    assert dict(mpl.rcParams) == before


@pytest.mark.parametrize(
    ("kind", "column"), [("size", "size"), ("perturbation", "perturbation"), ("scaled", "scaled")]
)
def test_the_dots_are_the_columns(kind, column):
    result = cw.screen(study(0).mixed(), rng=0)
    close(dots(drawn(result, kind)), [result[column], result["cd"]], 0)


def test_the_qq_plot_and_the_band_are_right_under_the_model():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((4000, 2))
    result = cw.screen(cw.fit_linear(rng.standard_normal(4000), X), by=np.arange(4000) // 10, rng=0)
    expected, observed = dots(drawn(result, "qq"))
    close(np.sort(10**-expected), np.arange(1, 401) / 401, 1e-12)
    np.testing.assert_array_equal(np.argsort(expected), np.argsort(observed))
    above = result["cd"] > drawn(result).patches[0].get_data().values
    assert np.count_nonzero(above != (result["p_value"] < 0.05)) <= 2 < above.sum()


@pytest.mark.parametrize("kind", ["index", "scaled", "qq"])
def test_flagged_units_are_labelled_at_their_own_dots_and_apart(kind):
    result = with_outliers([f"case {k}" for k in range(12)])
    ax = drawn(result, kind)
    places = dict(zip(result.labels, dots(ax).T.tolist(), strict=True))
    assert {note.get_text(): list(note.xy) for note in ax.texts} == {
        f"case {k}": places[f"case {k}"] for k in range(12)
    }
    boxes = [Text.get_window_extent(note) for note in ax.texts]
    assert not any(first.overlaps(second) for first, second in combinations(boxes, 2))


def test_a_top_labels_its_own_lines_on_the_whole_table():
    result = cw.deletion(study(0).linear())
    ax = drawn(result.top(7))
    assert [int(note.get_text()) for note in ax.texts] == result.top(7).labels.tolist()
    close(dots(ax)[1], result["cd"], 0)


def test_the_heat_map_has_each_cell_in_its_place():
    Y = np.random.default_rng(0).standard_normal((1000, 3))
    Y[700, 2] = 30
    fit = cw.fit_growth(Y, np.ones(1000), np.eye(3)[:, :2] + 1)
    (image,) = drawn(fit.scan("cells")).images
    stripes = image.get_array()
    assert np.unravel_index(stripes.argmax(), stripes.shape)[0] * 5 == 700
    assert stripes.max() == fit.scan("cells")["distance"].max()


def test_a_new_figure_and_a_wrong_kind():
    import matplotlib.pyplot as plt

    result, before = cw.deletion(study(0).linear()), plt.get_fignums()
    plt.close(result.plot().figure)
    with pytest.raises(cw.InputError, match="'index', 'leverage'"):
        result.plot("qq")
    assert plt.get_fignums() == before


def test_the_report_stands_alone_and_keeps_labels_as_text():
    result = with_outliers(AWKWARD)
    page = result.to_html()
    for expected in ("5 of 199 rows move", "1 with a missing value", "&lt;script&gt;", "rng=0"):
        assert expected in page
    assert "<script" not in page
    assert not re.search(r'href=|url\(|src="(?!data:)', page)
    images = [base64.b64decode(text).decode() for text in re.findall(r'base64,([^"]+)', page)]
    assert len(images) == 4
    for label in ("&lt;script&gt;", r"$\broken{$", "_under", "東京", "a &amp; b"):
        assert all(label in image for image in images)


def with_leverage_one(*rows):
    rng = np.random.default_rng(0)
    y = pd.Series(rng.standard_normal(30), [f"p{k}" for k in range(30)])
    y.iloc[2] = np.nan
    return cw.fit_linear(y, np.column_stack([np.ones(30), np.arange(30), np.eye(30)[:, rows]]))


def lost_marks(ax):
    (marks,) = (line for line in ax.lines if line.get_label().startswith("no value"))
    assert marks.get_label() in [text.get_text() for text in ax.get_legend().get_texts()]
    for point in marks.get_transform().transform(marks.get_xydata()):
        assert ax.bbox.contains(*point)
    return marks


@pytest.mark.parametrize("call", [cw.deletion, partial(cw.screen, rng=0)])
def test_a_row_of_leverage_one_is_marked_and_named_in_every_plot(call):
    result = call(with_leverage_one(29))
    places = {"index": 29, "leverage": 1, "size": 1, "perturbation": 0.5}
    for kind in result.plot_kinds:
        for shown in (result, result.top(2)):
            ax = drawn(shown, kind)
            marks = lost_marks(ax)
            assert marks.get_label() == "no value, as not estimable: row p29"
            (note,) = (note for note in ax.texts if note.get_text() == "p29")
            assert [list(note.xy)] == marks.get_xydata().tolist()
            if kind in places:
                close(marks.get_xdata(), [places[kind]], 1e-9)
            else:
                assert marks.get_transform() is ax.transAxes
    assert "Not estimable, and so not ranked: row p29." in result.to_html()


def test_many_units_with_no_value_are_all_marked_and_counted():
    fit = with_leverage_one(*range(10, 22))
    marks = lost_marks(drawn(cw.deletion(fit)))
    assert marks.get_xdata().tolist() == list(range(10, 22))
    assert marks.get_label().endswith("row p10, p11, p12 and 9 more")
    search = cw.search(fit, 2)
    assert lost_marks(drawn(search)).get_label() == marks.get_label()
    assert "p18, p19 and 2 more" in search.to_html()


def test_a_growth_curve_names_what_it_cannot_do_without():
    Y, alone = np.random.default_rng(0).standard_normal((12, 3)), np.arange(12) == 4
    fit = cw.fit_growth(Y, np.column_stack([np.ones(12), alone]), [[1, 0], [1, 0], [1, 1]])
    for what, name, x in (("times", "time 2", 2), ("subjects", "subject 4", 4)):
        marks = lost_marks(drawn(fit.scan(what)))
        assert (marks.get_label().partition(": ")[2], *marks.get_xdata()) == (name, x)
    marks = lost_marks(drawn(fit.scan("cells")))
    assert marks.get_label().endswith("cell 4 at 2")
    assert marks.get_xydata().tolist() == [[2, 4]]


def test_a_refit_that_does_not_converge_is_marked():
    x = np.arange(12.0)
    fit = cw.fit_glm((x > 5) ^ (x == 2), np.column_stack([np.ones(12), x]), "binomial")
    with doubts_allowed():
        result = cw.deletion(fit, method="refit")
    assert lost_marks(drawn(result)).get_label() == "no value, as not converged: row 2"
    assert "Not converged, and so not ranked: row 2." in result.to_html()
