"""`from_sklearn` against scikit-learn's own refits, and what it refuses."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats
from sklearn import datasets
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, PolynomialFeatures, StandardScaler
from support import close, close_overall, logistic

import casewise as cw
from casewise.models.equations.definition import EquationRows
from casewise.models.penalised import SimulatedPoisson


def table(n=400):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(n, 2)), [f"r{k}" for k in range(n)], ["a", "b"])
    eta = data.a - data.b / 2 - 1
    return data.assign(
        f=rng.choice(list("pqr"), n), k=rng.integers(1, 4, n), g=np.arange(n) // 8,
        w=rng.uniform(0.2, 3, n) * (np.arange(n) != 7), y=eta + rng.normal(size=n),
        sick=np.where(rng.logistic(eta) > 0, "yes", "no"), count=rng.poisson(np.exp(eta / 2 + 1)),
    )  # fmt: skip


pytestmark = pytest.mark.filterwarnings("ignore:.*(liblinear|intercept_scaling).*:FutureWarning")
DATA = table()
X, TIGHT = DATA[["a", "b"]], {"solver": "newton-cholesky", "tol": 1e-13}
CASES = [
    (lm.LinearRegression(), "y"),
    (lm.LinearRegression(fit_intercept=False), "y"),
    (lm.Ridge(30), "y"),
    (lm.Ridge(30, fit_intercept=False), "y"),
    (logistic(np.inf, **TIGHT), "sick"),
    (logistic(0.05, **TIGHT), "sick"),
    (logistic(0.05, fit_intercept=False, **TIGHT), "sick"),
    (logistic(0.05, class_weight={"yes": 4}, **TIGHT), "sick"),
    (logistic(0.05, class_weight="balanced", **TIGHT), "sick"),
    (logistic(np.inf, class_weight="balanced", **TIGHT), "sick"),
    (logistic(0.05, solver="liblinear", intercept_scaling=0.5, tol=1e-13), "sick"),
    (lm.PoissonRegressor(alpha=0, **TIGHT), "count"),
    (lm.PoissonRegressor(alpha=1, **TIGHT), "count"),
    (lm.PoissonRegressor(alpha=1, fit_intercept=False, **TIGHT), "count"),
]


def coefficients(fitted):
    return np.append(np.ravel(fitted.intercept_)[: int(fitted.fit_intercept)], fitted.coef_)


def taken_over(estimator, response, rows=DATA, weighted=False):
    weights = rows.w if weighted else None
    fitted = clone(estimator).fit(rows[["a", "b"]], rows[response], sample_weight=weights)
    return fitted, cw.from_sklearn(fitted, rows, rows[response], sample_weight=weights)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("estimator", "response"), CASES, ids=lambda own: str(own)[:50])
def test_refits_are_scikit_learns(estimator, response, weighted):
    fitted, fit = taken_over(estimator, response, weighted=weighted)
    assert fit.names == ("Intercept", "a", "b")[not estimator.fit_intercept :]
    close_overall(fit.coef, coefficients(fitted), 1e-7)
    means = fitted.predict_proba(X)[:, 1] if response == "sick" else fitted.predict(X)
    close_overall(fit.predict(), means, 1e-7)
    for by, labels in ((None, DATA.index), ("g", DATA.g)):
        steps, refits = cw.deletion(fit, by=by), cw.deletion(fit, by=by, method="refit")
        without = cw.leave_one_out(fit, "a", by=by)
        for line in (0, np.nanargmax(steps["cd"])):
            again, refit = taken_over(
                estimator, response, DATA[labels != steps.labels[line]], weighted
            )
            change = coefficients(fitted) - coefficients(again)
            assert np.abs((refits.dfbeta[line] - change) / fit.se).max() < 1e-5
            if by is None:  # one step is near a refit only for a small unit
                close_overall(steps.dfbeta[line], change, 0.05)
            close(without["estimate"][line], coefficients(again)[-2], 1e-6)
            close(without["se"][line], refit.se[-2], 1e-5)


@pytest.mark.parametrize(
    ("C", "intercept", "weighted"), [(0.02, True, False), (0.02, False, True), (np.inf, True, True)]
)
def test_three_classes(C, intercept, weighted):
    def differences(fitted):
        both = np.column_stack([fitted.intercept_, fitted.coef_])[:, not intercept :]
        return (both[1:] - both[0]).ravel()

    data = DATA.assign(level=np.array(list("zam"))[np.digitize(DATA.y, [-2, 0])])
    estimator = logistic(C, fit_intercept=intercept, **TIGHT)
    fitted, fit = taken_over(estimator, "level", data, weighted)
    assert fit.names[-2:] == ("z:a", "z:b")
    close_overall(fit.coef, differences(fitted), 1e-7)
    close_overall(fit.predict(), fitted.predict_proba(X), 1e-7)
    assert "solver stopped" not in str(fit)
    without = cw.leave_one_out(fit, "z:a")
    for line in (0, np.nanargmax(cw.deletion(fit)["cd"])):
        again, refit = taken_over(estimator, "level", data.drop(data.index[line]), weighted)
        close(without["estimate"][line], differences(again)[-2], 1e-6)
        close(without["se"][line], refit.se[-2], 1e-5)
    with pytest.raises(cw.InputError, match="fitted to other data"):
        cw.from_sklearn(fitted, data[:200], data.level[:200])


@pytest.mark.parametrize(
    ("estimator", "response"),
    [(lm.LogisticRegression(**TIGHT), "event"), (lm.PoissonRegressor(alpha=0.01), "amount")],
)
def test_rare_outcomes_are_no_outliers(estimator, response):
    event = np.arange(400) % 20 == 0
    data = DATA.assign(event=event, amount=event * np.exp(DATA.b / 2))
    assert not cw.screen(taken_over(estimator, response, data, True)[1], null="robust")[
        "flagged"
    ].any()


def test_draws_do_not_follow_the_class_weights():
    model = taken_over(*CASES[7])[1]._model
    chances = np.tile(np.linspace(0.005, 0.995, 100), (400, 1))
    drawn = model.equations.quantiles(model.coef, model.rows, chances)
    assert abs(drawn.mean() - (DATA.sick == "yes").mean()) < 0.02


def test_a_penalised_fits_errors_and_likelihood():
    fit, design = taken_over(*CASES[-2])[1], np.column_stack([np.ones(400), X])
    means = np.exp(design @ fit.coef)
    close(fit.cov, np.linalg.inv(design.T * means @ design + np.diag([0, 400, 400])), 1e-8)
    close(fit.loglik, stats.poisson.logpmf(DATA["count"], means).sum(), 1e-10)


@pytest.mark.parametrize("case", [CASES[8], CASES[-2]], ids=["balanced", "Poisson"])
@pytest.mark.parametrize("vcov", [{"CRV1": "g + h"}, {"CRV1": "g", "strata": "s"}])
def test_refits_with_a_layered_vcov(case, vcov):
    def fitted(rows):
        estimator = clone(case[0]).fit(rows[["a", "b"]], rows[case[1]])
        return cw.from_sklearn(estimator, rows, rows[case[1]], vcov=vcov)

    data = DATA.assign(h=np.arange(400) % 37, s=DATA.g // 10)
    without, refit = cw.leave_one_out(fitted(data), "a", by=cw.ROWS), fitted(data[1:])
    close([without["estimate"][0], without["se"][0]], [refit.coef[1], refit.se[1]], 1e-5)


def test_balancing_does_not_make_well_fitted_rows_stand_apart():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    model = make_pipeline(StandardScaler(), lm.LogisticRegression(class_weight="balanced", **TIGHT))
    fit = cw.from_sklearn(model.fit(X[:, :5], y), X[:, :5], y)
    flagged = cw.screen(fit, null="robust")["flagged"]
    assert not (flagged & (model.predict(X[:, :5]) == y)).any()


def test_poisson_draws_have_their_law():
    means, chances = np.array([0.01, 3, 99, 101, 5000]), np.linspace(1e-4, 1 - 1e-4, 2000)
    rows = EquationRows(np.log(means / 2)[:, None], 0 * means, 2 + 0 * means, np.zeros((5, 1)))
    drawn = SimulatedPoisson(*np.ones((2, 1))).quantiles(np.ones(1), rows, np.tile(chances, (5, 1)))
    assert np.mean(2 * drawn != stats.poisson.ppf(chances, means[:, None])) < 1e-3


def encoded(final):
    columns = make_column_transformer(
        (make_pipeline(StandardScaler(), PolynomialFeatures(include_bias=False)), ["a"]),
        (OneHotEncoder(drop="first"), ["f", "k"]),
        sparse_threshold=1,
        verbose_feature_names_out=False,
    )
    return make_pipeline(columns, final).fit(DATA[["a", "f", "k"]], DATA.sick)


def test_a_pipeline_is_the_formula_with_its_terms():
    fit = cw.from_sklearn(encoded(logistic(np.inf, **TIGHT)), DATA, DATA.sick)
    known = cw.fit("sick ~ a + I(a^2) + f + factor(k)", DATA, family="binomial")
    assert fit.names == ("Intercept", "a", "a^2", "f_q", "f_r", "k_2", "k_3")
    assert "holds the fitted ColumnTransformer" in str(fit)
    fit = pickle.loads(pickle.dumps(fit))
    ours, theirs = cw.deletion(fit), cw.deletion(known)
    assert ours.labels.tolist() == DATA.index.tolist()
    close(ours["cd"], theirs["cd"], 1e-7)
    targets = [*map(cw.effect, "afk"), cw.prediction(at={"f": "q"}, over="levels")]
    for name in ("estimate", "se"):
        close(cw.estimate(fit, targets)[name], cw.estimate(known, targets)[name], 1e-6)
    new = DATA[:9]
    close(cw.screen(fit, new=(new, new.sick))["cd"], cw.screen(known, new=new)["cd"], 1e-7)


def test_sparse_rows_and_a_chosen_penalty():
    rows = sparse.csr_array(X.to_numpy())
    search = GridSearchCV(lm.Ridge(), {"alpha": [3, 30]}, cv=2).fit(rows, DATA.y)
    chosen = lm.RidgeCV([3, 30]).fit(X, DATA.y)
    for estimator, given, alpha in (
        (search, rows, search.best_params_["alpha"]),
        (chosen, X, chosen.alpha_),
    ):
        fit = cw.from_sklearn(estimator, given, DATA.y)
        close(fit.coef, coefficients(lm.Ridge(alpha).fit(X, DATA.y)), 1e-9)
        assert "holds what cross-validation chose" in str(fit)


@pytest.mark.parametrize(
    ("kind", "penalty"),
    [
        (lm.LogisticRegression, {"C": 0.01}),
        (lm.LogisticRegression, {"alpha": 30}),
        (lm.LogisticRegression, {"penalty": None, "C": 0.01}),
        (lm.LogisticRegressionCV, {"Cs": [0.02, 0.05], "cv": 2}),
        (lm.LogisticRegressionCV, {"alphas": [20, 50], "cv": 2}),
    ],
)
def test_other_spellings_of_the_penalty(kind, penalty):
    if not set(penalty) <= set(kind().get_params()):
        pytest.skip("this scikit-learn has no such option")
    with warnings.catch_warnings(action="ignore"):
        fitted = kind(**penalty, **TIGHT).fit(X, DATA.sick)
    close(cw.from_sklearn(fitted, X, DATA.sick).coef, coefficients(fitted), 1e-7)


def test_a_poisson_l1_penalty_is_refused():
    fitted = lm.PoissonRegressor().fit(X, DATA["count"])
    fitted.l1_ratio = 0.5  # an option from scikit-learn 1.10 on
    with pytest.raises(cw.InputError, match="L1 penalty"):
        cw.from_sklearn(fitted, X, DATA["count"])


def test_a_solver_that_stopped_early_is_polished():
    X, y = datasets.load_breast_cancer(return_X_y=True, as_frame=True)
    with warnings.catch_warnings(action="ignore"):
        early = lm.LogisticRegression().fit(X, y)
    with pytest.warns(cw.FitWarning, match="stopped .* standard errors from the optimum"):
        fit = cw.from_sklearn(early, X, y)
    close_overall(fit.coef, coefficients(lm.LogisticRegression(**TIGHT).fit(X, y)), 1e-7)


@pytest.mark.parametrize(("estimator", "response"), [CASES[0], CASES[2], CASES[5], CASES[-2]])
def test_a_fit_to_other_data_is_refused(estimator, response):
    fitted = clone(estimator).fit(X[:300], DATA[response][:300])
    weighted = clone(estimator).fit(X, DATA[response], sample_weight=DATA.w)
    for other in (fitted, weighted):
        with pytest.raises(cw.InputError, match="fitted to other data"):
            cw.from_sklearn(other, X, DATA[response])


@pytest.mark.parametrize(
    ("make", "given", "message"),
    [
        (lm.Ridge, (X, DATA.y), "not fitted"),
        (lambda: lm.Lasso().fit(X, DATA.y), (X, DATA.y), "a Lasso.*from_refit"),
        (lambda: lm.Ridge(positive=True).fit(X, DATA.y), (X, DATA.y), "positive=True"),
        (lambda: lm.Ridge().fit(X, X), (X, X), "2 responses"),
        (
            lambda: lm.LogisticRegression(class_weight="balanced").fit(X, DATA.f),
            (X, DATA.f),
            "3 classes, and has class weights.*from_refit",
        ),
        (lambda: lm.LogisticRegression().fit(X, DATA.f), (X, DATA.f.replace("r", "q")), "is 'r'"),
        (
            lambda: lm.LogisticRegression(class_weight={"no": 0}).fit(X, DATA.sick),
            (X, DATA.sick),
            "weight 0",
        ),
        (
            lambda: lm.LogisticRegression(l1_ratio=1, solver="liblinear").fit(X, DATA.sick),
            (X, DATA.sick),
            "L1 penalty",
        ),
        (lambda: lm.LogisticRegression().fit(X, DATA.sick), (X, DATA.f), "not one of 'no', 'yes'"),
        (lambda: lm.Ridge().fit(X, DATA.y), (X[["a"]], DATA.y), "X lacks 'b'"),
        (lambda: lm.Ridge().fit(X, DATA.y), (X, DATA.y[::-1]), "different indexes"),
    ],
)
def test_what_is_refused(make, given, message):
    with pytest.raises(cw.InputError, match=message):
        cw.from_sklearn(make(), *given)
