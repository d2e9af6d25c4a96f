"""Mixed models with one factor: the fit, its refits, and the rows of large clusters."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from peers import r_table
from problems import logistic_clusters, tenfold

import casewise as cw
from casewise._runtime import Job

EXAM = "normexam ~ standLRT + sex + (standLRT | school)"
CONTRACEPTION = "y ~ age + I(age^2) + urban + livch + (1 | district)"
LOGISTIC = "2,000 logistic clusters"


def problem(name):
    """The table, the formula, the family and the factor."""
    if name == "Exam":
        return pd.DataFrame(cw.datasets.exam()), EXAM, "gaussian", "school"
    if name == "Contraception":
        data = r_table(name, "mlmRev")
        return data.assign(y=1 * (data["use"] == "Y")), CONTRACEPTION, "binomial", "district"
    _, y, X, groups = logistic_clusters(2000)
    data = pd.DataFrame({"y": 1 * y, "a": X[:, 1], "b": X[:, 2], "g": groups})
    return data, "y ~ a + b + (1 | g)", "binomial", "g"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "nodes", "peer_nodes", "target"),
    [
        ("Exam", None, 1, 1.5),
        *[
            (name, *case)
            for name in ("Contraception", LOGISTIC)
            for case in ((1, 1, 1.5), (15, 15, 1.5), (15, 1, None))
        ],
    ],
)
def test_fit_beside_glmm(race, name, nodes, peer_nodes, target):
    glmm = pytest.importorskip("glmm")
    data, formula, family, factor = problem(name)
    rules = {None: " with a slope", 1: ", Laplace", 15: ", 15 nodes (the default)"}
    fit = partial(cw.fit, formula, family=family, nodes=nodes)
    ours, theirs = race(
        f"Mixed fit from a formula, {name}{rules[nodes]}",
        partial(fit, data),
        "glmm" + ", Laplace (its default)" * (nodes == 15 and peer_nodes == 1),
        # casewise too leaves Satterthwaite's degrees of freedom until they are read.
        partial(glmm.fit, data, formula, family, nagq=peer_nodes, satterthwaite=False),
        target,
        tenfold=partial(fit, tenfold(data, factor)),
        rounds=15,
        peer_rounds=5 if name == LOGISTIC else 15,
        before=lambda: None,
    )
    # The two order their columns differently, and Laplace's estimates are a little biased.
    same_rule = (nodes or 1) == peer_nodes
    gaps = (np.sort(ours.coef) - np.sort(theirs.beta)) / ours.se[np.argsort(ours.coef)]
    assert np.abs(gaps).max() < (1e-3 if same_rule else 0.5)
    assert not same_rule or ours.loglik == pytest.approx(theirs.loglik, abs=1e-5)


@pytest.mark.parametrize("name", ["Exam", "Contraception"])
def test_a_refit_beside_a_fresh_fit(race, name):
    """An audit asks for these refits, one for each step of its search."""
    data, formula, family, factor = problem(name)
    gone = data[factor].isin(data[factor].unique()[:3]).to_numpy()

    def refit(table):
        model = cw.fit(formula, table, family=family)._model
        return partial(model.fit_without, np.flatnonzero(gone), np.eye(model.scale.rank), Job())

    ours, theirs = race(
        f"Mixed fit without three of {name}'s clusters, as `overturn` does",
        refit(data),
        "`cw.fit` on the other rows",
        partial(cw.fit, formula, data[~gone], family=family),
        None,
        tenfold=refit(tenfold(data, factor)),
        rounds=15,
        peer_rounds=15,
        before=lambda: None,
    )
    assert np.abs((ours.coordinates.coef() - theirs.coef) / theirs.se).max() < 1e-5


def test_rows_of_large_clusters(race):
    fit, larger = (logistic_clusters(4, size)[0] for size in (1000, 10_000))
    some = np.arange(0, 4000, 160)  # too few to be given a skeleton
    ours, theirs = race(
        "GLMM `deletion` of 4,000 rows in clusters of 1,000 (10x: of 10,000)",
        lambda: cw.deletion(fit, by=cw.ROWS).dfbeta,
        "casewise, integrating each row's whole cluster",
        lambda: cw.deletion(fit, subsets=some[:, None].tolist()).dfbeta,
        None,
        tenfold=lambda: cw.deletion(larger, by=cw.ROWS).dfbeta,
        rounds=3,
        share=len(some) / 4000,
        before=lambda: None,
    )
    assert np.abs((ours[some] - theirs) / fit.se).max() < 1e-8
