"""`from_sklearn` takes over a linear, logistic or Poisson regression from scikit-learn."""

import warnings
from dataclasses import fields, replace
from typing import Any

import numpy as np

from casewise._errors import InputError, listing, postponing_doubts, warn_of
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.capabilities import Capability
from casewise.core.design import Design, row_name
from casewise.core.family import choose_family
from casewise.core.fit import Fit, model_of
from casewise.core.predictors import inverse_link
from casewise.core.sampled import fit_with_vcov
from casewise.core.sandwich import checked_vcov
from casewise.frontends.sklearn_input import Settings, SklearnReader, settings_of, unwrapped
from casewise.models import penalised
from casewise.models.equations.definition import Equations
from casewise.models.equations.fit import fit_equations
from casewise.models.equations.model import EquationsModel
from casewise.models.glm.fit import estimate_glm
from casewise.models.linear import estimate_linear
from casewise.models.own_equations.fit import EquationsFit
from casewise.models.restricted import Restrictions

LINKS = {"gaussian": "identity", "binomial": "logit", "poisson": "log"}
# These are distances from scikit-learn's coefficients to the optimum, in standard errors.
DOUBTED, WARNED = 0.01, 0.1


def from_sklearn(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    vcov: Any = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> Fit:
    """Take over a linear, logistic or Poisson regression that scikit-learn has fitted.

    Parameters
    ----------
    estimator : fitted estimator
        A ``LinearRegression``, ``Ridge``, ``RidgeCV``, ``PoissonRegressor``, ``LogisticRegression``
        or ``LogisticRegressionCV``, with an L2 penalty or none. It may be the last step of a
        ``Pipeline``, or the best of a search. It is not changed.
    X : table, array_like or sparse matrix of n rows
        What the estimator was fitted to. A table may have further columns, which `by` can name.
    y : array_like of shape (n,)
        The response that it was fitted to.
    sample_weight : array_like of shape (n,), optional
        The weights that it was fitted with, which scikit-learn does not keep.
    vcov : {"iid", "HC1", "HC2", "HC3"} or dict, optional
        As in `fit`. The default is "HC1" for a weighted logistic regression, and for a Poisson
        response that is no count. Otherwise it is "iid", the model's own covariance.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    Fit
        Any intercept comes first. A batch is ``new=(X, y)``, and `predict` takes rows of X. With
        over two classes, each coefficient is a class's difference from the first class.

    Notes
    -----
    The coefficients are the exact optimum of the estimator's own objective, and the fit says how
    far from that its solver stopped. A refit is scikit-learn's on the other rows, with balanced
    class weights found again. A pipeline's earlier steps, and a penalty that cross-validation
    chose, are held.

    A penalised fit's own covariance is the inverse of the penalised information, as if the penalty
    were a normal prior [1]_. Its tests are of the shrunken coefficients.

    References
    ----------
    .. [1] Wood, S. N. (2017). Generalized Additive Models: An Introduction with R, 2nd edition,
       section 6.10. CRC Press.

    Examples
    --------
    >>> import pandas as pd, casewise as cw
    >>> from sklearn.linear_model import Ridge
    >>> data = pd.DataFrame(cw.datasets.hbk())
    >>> X, y = data[["X1", "X2", "X3"]], data["Y"]
    >>> fit = cw.from_sklearn(Ridge(alpha=10).fit(X, y), X, y)
    >>> int(cw.deletion(fit)["cd"].argmax())
    13
    """
    steps, final = unwrapped(estimator)
    settings = settings_of(final, hasattr(estimator, "best_estimator_"))
    reader = SklearnReader.of(steps, final, X, sample_weight is not None)
    with Job(threads, progress) as job:
        design = reader.design(X, y, sample_weight, 2, job)
        _check_response(design, settings, reader)
        weights = _class_weights(final, design)
        vcov = "HC1" if vcov is None and not _is_likelihood(design, settings, weights) else vcov
        if settings.ridge and settings.family == "gaussian" and checked_vcov(vcov, design.sample):
            raise InputError(
                "vcov cannot be used with Ridge, whose penalty is taken as a prior. Leave it out,"
                " or write the ridge's equations for casewise.from_equations."
            )

        def estimate(own: Design) -> Fit:
            """Under a survey design the weights are rescaled, and a logistic penalty with them."""
            scale = _row_weights(own).sum() / _row_weights(design).sum()
            scale = scale if settings.family == "binomial" else 1.0
            scaled = settings._replace(
                ridge=scale * settings.ridge, intercept_ridge=scale * settings.intercept_ridge
            )
            return _estimate(own, scaled, final, weights, job)

        with postponing_doubts():
            fit = fit_with_vcov(estimate, design, vcov, job)
        notes, remarks = _of_the_solver(fit, design, settings, final, weights)
    remarks += _of_the_model(settings, final, steps, fit)
    warn_of(notes := fit.notes + notes)
    title = f"{settings.kind} from scikit-learn" + f" ({settings.described})" * bool(settings.ridge)
    ratio = {"binomial": "odds ratio", "poisson": "rate ratio"}.get(settings.family, "")
    firsts = range(0, len(fit.names), len(design.names))
    return replace(
        fit, notes=notes, _remarks=fit._remarks + remarks, _title=title, _reader=reader,
        _ratio_name=ratio, _intercepts=tuple(firsts) * reader.has_intercept,
    )  # fmt: skip


def _check_response(design: Design, settings: Settings, reader: SklearnReader) -> None:
    if settings.family == "poisson" and (negative := design.y < 0).any():
        row = row_name(int(negative.argmax()), design.sample.index)
        raise InputError(f"y is negative at {row}. Pass the y that the estimator was fitted to.")
    if absent := [c for k, c in enumerate(reader.classes or ()) if k not in design.used(design.y)]:
        raise InputError(
            f"No row of y that counts is {listing(absent)}. Pass the y that the estimator was"
            " fitted to."
        )


def _row_weights(design: Design) -> Floats:
    return np.ones(design.rows) if design.weights is None else design.used(design.weights)


def _class_weights(final: Any, design: Design) -> Floats | None:
    if (given := getattr(final, "class_weight", None)) is None:
        return None
    if given == "balanced":
        totals = np.bincount(design.used(design.y).astype(np.intp), _row_weights(design), 2)
        return np.asarray(totals.mean() / totals)
    weights = np.array([given.get(label, 1.0) for label in final.classes_], float)
    if not weights.all():
        raise InputError("A class has the weight 0, so its odds are infinite. Give it some weight.")
    return weights


def _is_likelihood(design: Design, settings: Settings, class_weights: Floats | None) -> bool:
    """Tell whether the objective is the likelihood of a law that the responses could follow."""
    if settings.family == "poisson":
        counts = design.used(design.y) * _row_weights(design)
        return bool(np.allclose(counts, counts.round(), 1e-6, 1e-6))
    is_weighted = class_weights is not None or (_row_weights(design) != 1).any()
    return settings.family == "gaussian" or not is_weighted


def _ridge(settings: Settings, final: Any) -> Floats:
    ridge = np.full(settings.coef.shape[1], settings.ridge)
    ridge[: int(final.fit_intercept)] = settings.intercept_ridge
    return ridge


def _multinomial(ridge: Floats, final: Any) -> penalised.PenalisedMultinomial:
    labels = tuple(map(str, final.classes_))
    return penalised.PenalisedMultinomial(
        np.arange(len(labels), dtype=float), labels, len(ridge), ridge
    )


def _estimate(
    design: Design, settings: Settings, final: Any, weights: Floats | None, job: Job
) -> Fit:
    is_likelihood = _is_likelihood(design, settings, weights)
    ridge, family = _ridge(settings, final), settings.family
    if family == "gaussian" and settings.ridge:
        slopes = design.names[int(final.fit_intercept) :]
        prior = Restrictions(slopes, np.zeros(len(slopes)), 1 / ridge[ridge > 0])
        return estimate_linear(design, job, prior)
    equations: Equations
    is_balanced = getattr(final, "class_weight", None) == "balanced"
    if len(settings.coef) > 1:
        equations = _multinomial(ridge, final)
    elif is_likelihood and not settings.ridge:
        return estimate_glm(design, choose_family(family, None, None), job)
    elif family == "poisson":
        counts_kind = penalised.SimulatedPoisson if is_likelihood else penalised.Poisson
        equations = counts_kind(ridge * _row_weights(design).sum(), ridge)
    else:
        # No estimate depends on this factor. It makes the information about the scores' variance.
        weights = np.ones(2) if weights is None else weights
        each = _row_weights(design) * weights[design.used(design.y).astype(np.intp)]
        factor = each.sum() / (each @ each)
        kind = penalised.Logistic if is_balanced else penalised.SimulatedLogistic
        equations = kind(factor * ridge, factor * weights)
    fit = fit_equations(equations, design, "", job)
    if family == "poisson" or is_balanced:
        assert isinstance(fit._model, EquationsModel)
        fit = replace(fit, _model=penalised.ReweightedModel.of(fit._model))
    if not is_likelihood:
        parts = {field.name: getattr(fit, field.name) for field in fields(fit)}
        return replace(EquationsFit(**parts), loglik=np.nan)
    if family == "poisson":
        from scipy import special

        counts = (exposures := _row_weights(design)) * design.used(design.y)
        constant = counts @ np.log(exposures) - special.gammaln(counts + 1).sum()
        return replace(fit, loglik=fit.loglik + float(constant))
    return fit


def _of_the_solver(
    fit: Fit, design: Design, settings: Settings, final: Any, class_weights: Floats | None
) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Say how far from the optimum the solver stopped, as a note or else as a remark."""
    if not fit.converged:
        return ("scikit-learn's coefficients are only where its solver stopped.",), ()
    X, y, weights = design.used(design.X), design.used(design.y), _row_weights(design)
    optimum = np.nan_to_num(fit.coef).reshape(settings.coef.shape)
    ridge, variance = _ridge(settings, final), 1.0
    if settings.family == "poisson":
        ridge = ridge * weights.sum()
    if class_weights is not None:
        weights = weights * class_weights[y.astype(np.intp)]
    if settings.family == "binomial":
        variance = weights @ weights / weights.sum()
    elif settings.family == "gaussian":
        squares = float(weights @ (y - X @ optimum[0]) ** 2 + ridge @ optimum[0] ** 2)
        variance = max(squares, 1e-12 * weights @ y**2, 1e-300) / model_of(fit).scale.divisor
    if len(optimum) > 1:
        curvatures = _multinomial(ridge, final).terms(X @ optimum.T, y).jacobians
    else:
        curvatures = inverse_link(LINKS[settings.family], X @ optimum[0], 1)[:, None, None]

    def distance(coef: Floats) -> float:
        """Measure by the fitted values, which do not depend on how aliased columns are settled."""
        moves = X @ (gaps := coef - optimum).T
        squares = weights @ np.einsum("ia,iab,ib->i", moves, curvatures, moves)
        return float(np.sqrt((squares + (gaps**2 @ ridge).sum()) / variance))

    away = distance(settings.coef)
    if away > DOUBTED and not away < 5 * distance(_solved_again(design, final)):
        raise InputError(
            f"The estimator's coefficients are {away:.2g} standard errors from the optimum for this"
            " X and y, and its solver comes much nearer on them, so it was fitted to other data."
            " Pass the rows that it was fitted to, with any sample_weight. To test other rows, give"
            " them to screen as new=(X, y). A step such as TargetEncoder, which transforms its own"
            " rows differently, needs casewise.from_refit."
        )
    said = f"scikit-learn's solver stopped {away:.2g} standard errors from the optimum, which is"
    if away > WARNED:
        return (f"{said} what this fit gives. To agree, lower tol and raise max_iter.",), ()
    return (), (f"{said} what this fit gives.",) * (away > 1e-6)


def _solved_again(design: Design, final: Any) -> Floats:
    """Run the same solver on these rows, which tells an early stop from a fit to other data."""
    from sklearn.base import clone

    X: Any = design.used(design.X)[:, int(final.fit_intercept) :]
    y = design.used(design.y)
    labels = final.classes_[y.astype(np.intp)] if hasattr(final, "classes_") else y
    weights = None if design.weights is None else _row_weights(design)
    again = clone(final)
    if getattr(final, "solver_", None):  # "auto" chooses another for sparse rows
        again.set_params(solver=final.solver_)
    elif type(final).__name__ == "LinearRegression" and not hasattr(final, "singular_"):
        from scipy import sparse

        X = sparse.csr_array(X)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return settings_of(again.fit(X, labels, sample_weight=weights), False).coef


def _of_the_model(settings: Settings, final: Any, steps: list[Any], fit: Fit) -> tuple[str, ...]:
    remarks = []
    if settings.ridge and fit.vcov is None:
        remarks.append("The errors take the penalty for a prior, and the estimates are shrunken.")
    elif settings.ridge:
        remarks.append("The errors leave out the penalty's bias, and the estimates are shrunken.")
    if not model_of(fit).can(Capability.NULL_LAW) and fit._unweighted is None:
        cause = "y is no count" if settings.family == "poisson" else "The classes are balanced"
        remarks.append(f"{cause}, so the model cannot be simulated. Screen with null='robust'.")
    if len(settings.coef) > 1:
        remarks.append("Each coefficient is a class's coef_ less that of the first class.")
    if settings.intercept_ridge and final.fit_intercept:
        remarks.append("The intercept is penalised too, as the liblinear solver has it.")
    held = [f"the fitted {type(step).__name__}" for step in steps]
    held += ["what cross-validation chose"] * settings.is_chosen
    return (*remarks, *[f"Every deletion and refit holds {' and '.join(held)}."] * bool(held))
