"""The audit's report says what is true of the fit, and its code repeats the audit."""

import base64
import html
import re

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from stored.test_stored import FOLDER, opened
from support import doubts_allowed

import casewise as cw
from casewise._source import sources
from casewise.api import audit_sets


@pytest.fixture
def undrawn(monkeypatch):
    monkeypatch.setattr(Figure, "savefig", lambda *_, **__: None)


def section(page, title):
    return page.partition(f"<h2>{title}</h2>")[2].partition("<h2>")[0]


def words(page, title):
    return html.unescape(re.sub("<.*?>", " ", section(page, title)))


def images(text):
    return [base64.b64decode(image).decode() for image in re.findall(r'base64,([^"]+)', text)]


def run(page, **variables):
    code = re.search("<pre>(.*?)</pre>", section(page, "How to repeat this"), re.DOTALL)[1]
    with doubts_allowed():
        exec(html.unescape(code), variables)
    return variables


def panel():
    rng, state, year = np.random.default_rng(0), np.arange(96) // 4, np.arange(96) % 4
    x, z, level = rng.normal(size=96), rng.normal(size=96), rng.normal(size=24)[state]
    return pd.DataFrame({
        "state": [f"S{k:02}" for k in state], "year": year, "x": x + z, "z": z,
        "y": 0.3 * (x + z) + level + rng.normal(size=96), "w": rng.uniform(0.5, 2, 96),
        "count": rng.poisson(np.exp(1 + 0.2 * x)), "time": rng.exponential(size=96).round(1) + 0.1,
        "event": rng.integers(0, 2, 96), "law": 1.0 * ((state == 3) & (year > 1)),
    })  # fmt: skip


SUM = {"Intercept": np.float64(1 / 3), "x": 2}
CALLS = {
    "weighted": ("y ~ x", {"weights": "1 / w^2"}, {"targets": ["x", SUM], "alpha": 0.1}),
    "clustered": ("y ~ x", {"vcov": {"CRV3": "state"}}, {"coefficients": SUM}),
    "offset": ("count ~ x", {"family": "poisson", "link": "sqrt", "offset": "log(w) / 9"}, {}),
    "shape": ("count ~ x", {"family": "negative_binomial", "shape": 4.0}, {"by": "state"}),
    "mixed": ("y ~ x + (1 | state)", {}, {"df": "satterthwaite"}),
    "correlated": (
        "y ~ x", {"correlation": "ar1", "groups": "state", "times": "year", "reml": False}, {},
    ),
    "absorbed": ("y ~ x | state + year", {"weights": "w", "vcov": "HC1"}, {"by": cw.ROWS}),
    "cox": ("Surv(time, event) ~ x", {"ties": "breslow"}, {"by": "state"}),
    "meta": ("y ~ x", {"variances": "w", "tau2": "DL", "vcov": "knha"}, {}),
    "instruments": ("y ~ 1 | x ~ z", {"vcov": {"CRV1": "state"}}, {"by": "state"}),
    "restricted": ("y ~ x", {"restrictions": {"x": (0.1, 0.2)}}, {}),
}  # fmt: skip


@pytest.mark.parametrize("kind", CALLS)
def test_the_printed_code_repeats_the_audit(kind, undrawn):
    formula, of_fit, of_audit = CALLS[kind]
    with doubts_allowed():
        result = cw.audit(cw.fit(formula, panel(), **of_fit), **of_audit)
    page = result.to_html()
    assert run(page, data=panel())["result"].to_json() == result.to_json()
    assert f"{result['estimate'][0]:.3g} (" in words(page, "For a paper")


def test_an_array_becomes_a_variable_and_stays_off_the_page(undrawn):
    data = panel()
    arrays = {"weights": data.w.tolist(), "clusters": data.state, "labels": data.year.to_numpy()}
    fit = cw.fit("y ~ x", data, weights=arrays["weights"], vcov={"CRV1": arrays["clusters"]})
    result = cw.audit(fit, by=arrays["labels"], time_limit=None)
    page = result.to_html()
    assert run(page, data=data, **arrays)["result"].to_json() == result.to_json()
    assert re.findall(r"variable (\w+) must hold", page) == ["data", *arrays]
    assert str(data.w[0])[:8] not in page


def test_a_fit_from_arrays_is_a_variable(undrawn):
    fit = cw.fit_linear(panel().y, panel()[["x", "z"]])
    page = (result := cw.audit(fit)).to_html()
    assert "The variable fit must hold" in page
    assert run(page, fit=fit)["result"].to_json() == result.to_json()


def test_other_reports_print_the_fit_too_even_from_dask(undrawn):
    fit = cw.fit("y ~ x", panel(), weights="w")
    with dask.config.set(scheduler="synchronous"):
        spread = cw.fit("y ~ x", dd.from_pandas(panel(), 2), weights="w")
        results = [cw.deletion(fit), cw.audit(spread)]
    for result in results:
        assert run(result.to_html(), data=panel())["fit"].coef == pytest.approx(fit.coef)


def test_a_target_is_written_out_only_if_that_can_be_run():
    class Printed(cw.Target):
        def __init__(self, text):
            self.text = text

        def __repr__(self):
            return self.text

    def source(text):
        return sources({"targets": ["x", Printed(text)]})["targets"]

    assert source("effect('x', at={'z': -1})") == "['x', casewise.effect('x', at={'z': -1})]"
    for text in ("prediction(<3 rows>)", "prediction(rows)", "effect('x', at={'z': [1, ...]})"):
        assert source(text) == "targets"


def test_the_first_screen_and_the_paragraph_agree_with_refits():
    data = pd.DataFrame(cw.datasets.infant_mortality()).dropna()
    formula, oil = "infant ~ log(income) + oil", "oil[T.yes]"
    page = cw.audit(cw.fit(formula, data), by="country", coefficients=oil).to_html()
    X = np.column_stack([np.ones(len(data)), np.log(data.income), data.oil == "yes"])
    kept = ~np.eye(len(data), dtype=bool)
    each = [np.linalg.lstsq(X[rows], data.infant[rows], rcond=None)[0][2] for rows in kept]
    paper = words(page, "For a paper")
    assert (
        f"from {min(each):.3g} to {max(each):.3g}, and lost significance in 1 of the 101" in paper
    )
    assert "a t test on 98 degrees of freedom with model-based standard errors" in paper
    assert "<td>98.44</td><td>40.1 to 157</td><td>0.0012</td>" in section(page, "Verdict")
    (forest,) = images(section(page, "Verdict"))
    bold = re.findall(r'<text style="font(?:-weight)?: 700[^>]*>([^<]*)', forest)
    assert sorted(bold) == ["Afganistan", "Libya", "Saudi.Arabia", "Zambia"]
    assert re.findall('alt="The (.*?) plot"', page) == ["forest", "index", "path"]
    assert all("Saudi.Arabia" in image for image in images(page))


def test_an_invalid_test_gets_no_interval_and_no_claim():
    with doubts_allowed():
        page = cw.audit(cw.fit("y ~ law | state + year", panel(), vcov={"CRV1": "state"})).to_html()
    paper = words(page, "For a paper")
    assert "rests on one state alone (state S03)" in paper
    assert "not valid" in paper
    assert not re.search("p = |Removing|significan|flagged", paper)
    assert "The smallest sets found" not in page
    (forest,) = images(page)
    assert "no estimate without it" in forest
    assert "interval" not in forest


def test_one_step_stands_in_for_refits_that_cost_too_much(monkeypatch):
    monkeypatch.setattr(audit_sets, "REFITS_COST", 0)
    data = panel().rename(index="r{}".format)
    result = cw.audit(cw.fit("count ~ x", data, family="poisson"))
    page = result.to_html()
    assert "by one step" in words(page, "Verdict")
    assert f">{result['top_unit'][0]}<" in images(section(page, "Verdict"))[0]
    assert "We refitted the model without" not in page


def test_an_audit_from_an_old_pickle_has_a_report(undrawn):
    for result, _ in opened(FOLDER / "format_2_audits.pickle.gz")["others"]:
        page = result.to_html()
        assert f"The estimate of x1 was {result['estimate'][0]:.3g}" in page
        assert "casewise.audit(fit, by=None, coefficients=['x1']" in html.unescape(page)
