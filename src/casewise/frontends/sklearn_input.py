"""Read a scikit-learn estimator's settings, and turn its inputs into a design."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from casewise._arrays import as_matrix, as_vector, check_length, is_pandas, shared_index
from casewise._errors import InputError, listing
from casewise._grouping import group
from casewise._labels import places_among
from casewise._memory import check_fits
from casewise._runtime import Job
from casewise._types import Bools, Floats
from casewise.core.arguments import BatchReader, by_name
from casewise.core.batches import with_new_levels
from casewise.core.design import Design, Sample, Source, prepare, row_name
from casewise.models.multinomial import MOST_LEVELS

TO_REFIT = (
    "Use casewise.from_refit, with a function that fits sklearn.base.clone(estimator) to the rows"
    " that it is given and returns the numbers that you need."
)
FAMILIES = {
    "LinearRegression": "gaussian",
    "Ridge": "gaussian",
    "RidgeCV": "gaussian",
    "LogisticRegression": "binomial",
    "LogisticRegressionCV": "binomial",
    "PoissonRegressor": "poisson",
}
STRENGTHS = ("alpha_", "C_", "C", "alpha")  # the first that is set is the one that was used


class Settings(NamedTuple):
    """What a fitted estimator minimises, and where its solver stopped."""

    kind: str
    ridge: float  # on each slope, beside the sum of the rows' losses; for Poisson, their mean
    intercept_ridge: float
    coef: Floats  # a line for each linear predictor, with any intercept first
    described: str
    is_chosen: bool  # whether cross-validation chose the penalty

    @property
    def family(self) -> str:
        return FAMILIES[self.kind]


def unwrapped(estimator: Any) -> tuple[list[Any], Any]:
    """Return a pipeline's earlier steps, and its last."""
    steps: list[Any] = []
    while hasattr(estimator, "best_estimator_") or hasattr(estimator, "steps"):
        if hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        else:
            *earlier, estimator = (step for _, step in estimator.steps)
            steps += [step for step in earlier if step not in (None, "passthrough")]
    return steps, estimator


def settings_of(final: Any, is_searched: bool) -> Settings:
    kind = type(final).__name__
    if kind not in FAMILIES or not type(final).__module__.startswith("sklearn."):
        if hasattr(final, "cv") and hasattr(final, "estimator"):
            raise InputError(f"This {kind} has no best_estimator_. Fit it first, with refit=True.")
        raise InputError(
            f"estimator is or ends in a {kind}, and from_sklearn takes {', '.join(FAMILIES)}."
            f" {TO_REFIT}"
        )
    if not hasattr(final, "coef_"):
        raise InputError(f"This {kind} is not fitted. Call estimator.fit(X, y) first.")
    if (classes := len(getattr(final, "classes_", ()))) > MOST_LEVELS:
        raise InputError(f"This {kind} has over {MOST_LEVELS} classes. {TO_REFIT}")
    if is_multinomial := classes > 2:
        one_each = _solver_of(final) == "liblinear" or getattr(final, "multi_class", "") == "ovr"
        if one_each or final.class_weight is not None:
            what = "fits each class against the rest" if one_each else "has class weights"
            raise InputError(f"This {kind} has {classes} classes, and {what}. {TO_REFIT}")
    slopes = np.atleast_2d(
        final.coef_.toarray() if hasattr(final.coef_, "toarray") else final.coef_
    )
    if len(slopes) > 1 and not is_multinomial:
        raise InputError(f"This {kind} has {len(slopes)} responses. Fit each of them alone.")
    if getattr(final, "positive", False):
        raise InputError(f"positive=True is a constraint, which is not smooth. {TO_REFIT}")
    (ridge, described), intercept_ridge = _ridge_of(final), 0.0
    if _solver_of(final) == "liblinear":  # which takes the intercept for one more slope
        intercept_ridge = ridge / _setting(final, "intercept_scaling", 1.0) ** 2
    coef = np.column_stack([*[np.ravel(final.intercept_)] * int(final.fit_intercept), slopes])
    coef = (coef[1:] - coef[0] if is_multinomial else coef).astype(float)
    return Settings(kind, ridge, intercept_ridge, coef, described, is_searched or "CV" in kind)


def _setting(final: Any, name: str, default: Any = None) -> Any:
    """Read a number, which scikit-learn replaces by a word while it retires the name."""
    value = np.ravel(getattr(final, name, "absent"))[0]
    return default if value is None or isinstance(value, str) else float(value)


def _solver_of(final: Any) -> str:
    return str(getattr(final, "solver_", getattr(final, "solver", "")))


def _ridge_of(final: Any) -> tuple[float, str]:
    """Return the weight of the L2 penalty, and the setting that gave it.

    A logistic model's weight is 1 / C before scikit-learn 1.10, and may be alpha from then on.
    """
    if not getattr(final, "refit", True):
        raise InputError("With refit=False, coef_ is an average of several fits. Use refit=True.")
    given = ((name.rstrip("_"), _setting(final, name)) for name in STRENGTHS)
    name, value = next((own for own in given if own[1] is not None), ("alpha", 0.0))
    ridge, penalty = 1 / value if name == "C" else value, getattr(final, "penalty", "deprecated")
    if penalty in (None, "none") or not ridge:
        return 0.0, ""
    ratio = _setting(final, "l1_ratio_", _setting(final, "l1_ratio"))
    if penalty == "l1" or (penalty != "l2" and ratio):
        raise InputError(f"This estimator has an L1 penalty, which is not smooth. {TO_REFIT}")
    return ridge, f"{name} = {value:.4g}"


def table_of(X: Any) -> Any:
    if not (hasattr(X, "columns") or hasattr(X, "column_names")):
        return None
    from casewise.frontends.tables import snapshot

    return snapshot(X, "X")[0]


@dataclass(frozen=True, eq=False)
class SklearnReader(BatchReader, tag="sklearn reader"):
    """It holds its own copy of a pipeline's earlier steps."""

    steps: tuple[Any, ...]
    inputs: tuple[str, ...] | None  # the columns that the first step was fitted to, if named
    names: tuple[str, ...]
    has_intercept: bool
    classes: tuple[Any, ...] | None
    weighted: bool

    @classmethod
    def of(cls, steps: list[Any], final: Any, X: Any, weighted: bool) -> "SklearnReader":
        inputs = getattr([*steps, final][0], "feature_names_in_", None)
        names = getattr(X, "columns", None) if inputs is None else inputs
        names = None if names is None else list(map(str, names))
        try:
            for step in steps:
                names = step.get_feature_names_out(names)
        except (AttributeError, TypeError, ValueError):  # a step need not name its columns
            names = getattr(final, "feature_names_in_", None)
        if names is None or len(set(names)) != final.n_features_in_:
            names = [f"x{place}" for place in range(final.n_features_in_)]
        intercept = ["(Intercept)" if "Intercept" in names else "Intercept"] * final.fit_intercept
        classes = tuple(final.classes_.tolist()) if hasattr(final, "classes_") else None
        return cls(
            tuple(copy.deepcopy(steps)), None if inputs is None else tuple(inputs),
            (*intercept, *map(str, names)), bool(intercept), classes, weighted,
        )  # fmt: skip

    def features(self, X: Any) -> Floats:
        """Return the design. X may have further columns, such as the labels that `by` names."""
        given = getattr(X, "column_names", getattr(X, "columns", None))
        if self.inputs is not None and given is not None:
            if absent := [name for name in self.inputs if name not in given]:
                raise InputError(f"X lacks {listing(absent)}, which the estimator was fitted to.")
            X = X[list(self.inputs)] if is_pandas(X) else X.select(list(self.inputs))
        if not np.shape(X)[0]:
            return np.zeros((0, len(self.names)))
        for step in self.steps:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "X (does not have valid|has) feature names")
                    X = step.transform(X)
            except (ValueError, TypeError, KeyError, AttributeError) as error:
                raise InputError(
                    f"The pipeline's {type(step).__name__} cannot transform X: {error!s:.300}"
                ) from error
        if hasattr(X, "toarray"):
            check_fits(24 * X.shape[0] * X.shape[1], "A dense copy of X", "Use fewer columns.")
            X = X.toarray()
        matrix = as_matrix(X, "X")
        if matrix.shape[1] != len(self.names) - self.has_intercept:
            raise InputError(
                f"X gives {matrix.shape[1]} column(s), and the estimator was fitted to"
                f" {len(self.names) - self.has_intercept}. Pass the same columns."
            )
        return np.column_stack([np.ones(len(matrix)), matrix]) if self.has_intercept else matrix

    def response(self, y: Any) -> tuple[Floats, Bools]:
        """Return the response as numbers, and mark the labels that are none of the classes."""
        if self.classes is None:
            return (values := as_vector(y, "y")), np.zeros(len(values), bool)
        labels = group(np.ravel(y) if len(np.shape(y)) > 1 else y, "y")
        places = np.append(places_among(labels.labels, self.classes, "y"), np.nan)[labels.codes]
        return np.where(places < 0, np.nan, places), places < 0

    def design(self, X: Any, y: Any, weights: Any, least_rows: int, job: Job) -> Design:
        index = shared_index(None, X=X, y=y, sample_weight=weights)
        features, (response, unseen) = self.features(X), self.response(y)
        if least_rows and unseen.any():
            raise InputError(
                f"y is not one of {listing(self.classes or ())} at"
                f" {row_name(int(unseen.argmax()), index)}. Pass the y that the estimator was"
                " fitted to."
            )
        if weights is not None:
            weights = np.full(len(features), weights) if np.isscalar(weights) else weights
            check_length(len(weights), "sample_weight", len(features), "X")
        design = prepare(
            response, features, weights=weights, names=self.names, threads=job.threads,
            source=Source(index=index, table=table_of(X)), least_rows=least_rows,
        )  # fmt: skip
        return with_new_levels(design, unseen)

    def read(self, new: Any, job: Job) -> Design:
        if not isinstance(new, tuple | Mapping):
            raise InputError("This fit came from scikit-learn, so pass new=(X, y).")
        given = by_name(new, ["X", "y"], ["sample_weight"] * self.weighted)
        return self.design(given["X"], given["y"], given.get("sample_weight"), 0, job)

    def to_predict(
        self, table: Any, sample: Sample | None, has_offset: bool
    ) -> tuple[Floats, Bools]:
        table = sample.table if table is None and sample is not None else table
        if table is None or has_offset:
            raise InputError("This fit was made from an array, so predict takes X alone.")
        if isinstance(table, Mapping):
            from casewise.frontends.tables import snapshot

            table = snapshot(table, "table")[0]
        X = self.features(table)
        return np.column_stack([X, np.zeros(len(X))]), np.asarray(np.isnan(X).any(axis=1))
