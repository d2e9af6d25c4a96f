"""Deletion from a growth curve model, by fitting the vectorised model again."""

import numpy as np

from casewise._types import Bools, Floats


def residual_products(Y: Floats, X: Floats) -> Floats:
    resid = Y - X @ np.linalg.lstsq(X, Y)[0]
    return np.asarray(resid.T @ resid)


def fit(Y: Floats, X: Floats, T: Floats, S: Floats, kept: Bools) -> tuple[Floats, Floats]:
    """Estimate B from the kept cells, and return it with the covariance of its flattened rows."""
    root = np.linalg.cholesky(np.kron(np.eye(len(Y)), S)[np.ix_(kept.ravel(), kept.ravel())])
    design = np.linalg.solve(root, np.kron(X, T)[kept.ravel()])
    lengths = np.linalg.norm(design, axis=0)
    inverse = np.linalg.pinv(design / lengths) / lengths[:, None]
    return (inverse @ np.linalg.solve(root, Y[kept])).reshape(X.shape[1], -1), inverse @ inverse.T


def delete(
    Y: Floats, X: Floats, T: Floats, S: Floats, gone: Bools, C: Floats, D: Floats
) -> dict[str, Floats]:
    Y = Y - X @ fit(Y, X, T, S, gone | True)[0] @ T.T  # or a small change would be lost in B
    (full, cov), (deleted, deleted_cov) = (fit(Y, X, T, S, kept) for kept in (gone | True, ~gone))
    elements = np.kron(C, D.T)
    change, before, after = (
        C @ (full - deleted) @ D,
        *(elements @ V @ elements.T for V in (cov, deleted_cov)),
    )
    losses = (after.diagonal() / before.diagonal() - 1).reshape(change.shape)
    return {
        "coef_change": full - deleted,
        "distance": np.asarray(change.ravel() @ np.linalg.solve(before, change.ravel())),
        "element_distance": change**2 / before.diagonal().reshape(change.shape),
        "information_matrix": losses,
        "information_loss": np.asarray(losses.mean()),
        "trace_loss": np.asarray(np.trace(after) / np.trace(before) - 1),
    }
