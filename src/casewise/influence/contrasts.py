"""Contrasts are the combinations of coefficients that a distance measures."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from casewise._arrays import as_matrix, is_pandas
from casewise._errors import InputError
from casewise._types import Floats, Ints
from casewise.core.estimates import Estimates
from casewise.core.fit import Fit, base_model_of
from casewise.core.interface import BaseModel
from casewise.core.targets import (
    BoundTarget,
    Target,
    aliased_error,
    bind_targets,
    coefficient_position,
    coefficients_of,
)
from casewise.core.triangles import triangle

NO_COSINE = 1e-8


def has_targets(contrasts: Any) -> bool:
    items = contrasts if isinstance(contrasts, list | tuple) else [contrasts]
    return any(isinstance(item, Target | BoundTarget) for item in items)


def with_bound_targets(fit: Fit, contrasts: Any) -> Any:
    """Bind contrasts that hold a target, so that they have names. Return any others as they are."""
    return bind_targets(fit, contrasts, "contrasts") if has_targets(contrasts) else contrasts


def gradients_of(targets: list[BoundTarget], coef: Floats, positions: Ints | None) -> Floats:
    return np.column_stack([target.at(coef, positions)[1] for target in targets])


def contrast_basis(fit: Fit, contrasts: Any) -> Floats | None:
    return basis_for(base_model_of(fit), contrast_matrix(fit, contrasts))


def contrast_matrix(fit: Fit, contrasts: Any, argument: str = "contrasts") -> Floats | None:
    """Return the checked contrasts, with a row for each coefficient that is not aliased."""
    if contrasts is None:
        return None
    matrix = _as_matrix(fit, contrasts, argument)
    coordinates = fit._model.coordinates
    aliased = np.setdiff1d(np.flatnonzero(matrix.any(axis=1)), coordinates.kept)
    if len(aliased):
        raise aliased_error(fit.names[aliased[0]], argument)
    matrix = matrix[np.ix_(coordinates.kept, matrix.any(axis=0))]
    if matrix.size == 0:
        raise InputError("contrasts is zero. Give at least one nonzero contrast.")
    return matrix


def basis_for(model: BaseModel | Estimates, matrix: Floats | None) -> Floats | None:
    """Return the C of cd = divisor |C' step|^2.

    It is orthonormal unless the model has its own metric.
    """
    span, root = contrast_span(model, matrix), model.metric_root
    if root is None or span is None:
        return span if root is None else np.ascontiguousarray(root)
    # The metric G, for contrasts L, gives L inv(L' inv(G) L) L'.
    if root.shape[1] < len(root):
        # A combination of the contrasts that the metric does not see has no distance.
        _, cosines, axes = np.linalg.svd(np.linalg.qr(root)[0].T @ span, full_matrices=False)
        if not cosines.max(initial=0) > NO_COSINE:
            raise InputError(
                "contrasts is a constant, with a standard error of 0, so it has no distance. Give a"
                " contrast that depends on the data."
            )
        if (seen := cosines > model.metric_slack * cosines[0]).sum() < span.shape[1]:
            span = span @ axes[seen].T
    upper = triangle(np.asarray(np.linalg.lstsq(root, span)[0]))
    return np.ascontiguousarray(np.linalg.solve(upper.T, span.T).T)


def span_of(model: BaseModel, basis: Floats | None) -> Floats | None:
    """Orthonormalise a basis of contrasts, for the measures that compare covariances."""
    if basis is None or model.metric_root is None:
        return basis
    return np.ascontiguousarray(np.linalg.qr(basis)[0])


def contrast_span(model: BaseModel | Estimates, matrix: Floats | None) -> Floats | None:
    """Return orthonormal columns that span the contrasts in the model's coordinates."""
    if matrix is None:
        return None
    coordinates = model.coordinates
    axes = coordinates.to_coef()[coordinates.kept].T @ matrix
    left, values, _ = np.linalg.svd(axes / np.hypot.reduce(axes, axis=0), full_matrices=False)
    return np.ascontiguousarray(left[:, values > 1e-13 * values[0]])


def measured(model: BaseModel, matrix: Floats | None) -> int:
    """Count the independent combinations of coefficients that a distance measures."""
    basis = basis_for(model, matrix)
    return model.scale.rank if basis is None else basis.shape[1]


def _as_matrix(fit: Fit, contrasts: Any, argument: str) -> Floats:
    if has_targets(contrasts):
        return gradients_of(bind_targets(fit, contrasts, argument), coefficients_of(fit), None)
    p = len(fit.names)
    if isinstance(contrasts, str):
        contrasts = [contrasts]
    names, values = None, None
    if isinstance(contrasts, Mapping):
        names, values = list(contrasts), list(contrasts.values())
    elif is_pandas(contrasts) and contrasts.index.inferred_type == "string":
        names, values = list(contrasts.index), contrasts
    elif is_pandas(contrasts) and set(fit.names) & set(getattr(contrasts, "columns", ())):
        raise InputError("contrasts has coefficients as its columns. Pass its transpose.")
    elif isinstance(contrasts, Collection) and getattr(contrasts, "ndim", 1) == 1:
        names = list(contrasts) if all(isinstance(name, str) for name in contrasts) else None
    if names is not None:
        if not names:
            raise InputError(f"{argument} is empty. Name at least one coefficient.")
        chosen = np.eye(p)[:, [coefficient_position(fit, name, argument) for name in names]]
        contrasts = chosen if values is None else chosen @ as_matrix(values, "contrasts")
    matrix = as_matrix(contrasts, "contrasts")
    if len(matrix) != p:
        raise InputError(
            f"contrasts has shape {matrix.shape}. Pass coefficient names, or a matrix with {p}"
            " rows, one for each coefficient, and a column for each contrast."
        )
    if not np.isfinite(matrix).all():
        raise InputError("contrasts has a missing or infinite entry. Use 0 to leave a term out.")
    return matrix
