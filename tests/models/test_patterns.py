"""An unstructured covariance on incomplete data, against the dense matrix."""

import numpy as np
import pytest
from support import close, close_overall

import casewise as cw
from casewise import reference
from casewise._grouping import Members, offsets_of
from casewise.models.gls import estimation
from casewise.models.gls.structures import Unstructured


def visits(rng, subjects, count):
    seen = rng.random((subjects, count)) < 0.7
    seen[::5], seen[np.arange(subjects), rng.integers(count, size=subjects)] = True, True
    return seen.nonzero()


@pytest.mark.parametrize(("subjects", "count"), [(3, 2), (130, 8), (12, 30)])
def test_each_product_with_the_covariance(subjects, count):
    rng = np.random.default_rng(count)
    (subject, visit), table = visits(rng, subjects, count), np.cov(rng.random((count, 3 * count)))
    structure, same = Unstructured(subject, visit * 1.0, table), subject[:, None] == subject
    V, rows = same * table[np.ix_(visit, visit)], rng.standard_normal((len(visit), 3))
    root, P = np.linalg.cholesky(V), np.linalg.inv(V)
    white, log_det = structure.whiten(rows)
    close_overall(white, np.linalg.solve(root, rows), 1e-11)
    close(log_det, np.linalg.slogdet(V)[1], 1e-11)
    close_overall(structure.colour(rows), root @ rows, 1e-11)
    close_overall(structure.times_precision(rows), P @ rows, 1e-11)
    own = [np.flatnonzero(subject == k)[:: 1 + k % 2] for k in range(subjects)]
    pieces = Members(np.concatenate(own), offsets_of(np.array(list(map(len, own)))))
    expected = [np.linalg.solve(np.linalg.cholesky(P[np.ix_(i, i)]), rows[i]) for i in own]
    close_overall(structure.condition(rows[pieces.rows], pieces), np.vstack(expected), 1e-11)
    changes = rng.standard_normal((2, count, count))
    changes += changes.mT.copy()
    first, second = (P @ (same * change[np.ix_(visit, visit)]) for change in changes)
    left, right = (change[np.tril_indices(count)] for change in changes)
    close(left @ structure.information() @ right, (first * second.T).sum() / 2, 1e-10)


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("kind", ["plain", "nearly singular", "times never shared"])
def test_the_estimate_is_the_dense_likelihoods_maximum(kind, reml, monkeypatch):
    rng = np.random.default_rng(0)
    subject, visit = visits(rng, 60, 5)
    if kind == "times never shared":
        kept = visit != 4 * (subject % 2)
        subject, visit = subject[kept], visit[kept]
    X = np.column_stack([np.ones(len(visit)), subject % 3, rng.standard_normal(len(visit))])
    spread = 300 if kind == "nearly singular" else 1
    y = spread * rng.standard_normal(60)[subject] + rng.standard_normal(len(visit))
    options = {"correlation": "unstructured", "groups": subject, "times": visit, "reml": reml}
    fit, same = cw.fit_gls(y, X, **options), subject[:, None] == subject
    sds = np.sqrt(fit.residual_variance)
    root = np.linalg.cholesky(fit.correlation + (kind == "times never shared") * np.eye(5))

    def loglik(change):
        V = same * ((fit.correlation + change) * np.outer(sds, sds))[np.ix_(visit, visit)]
        coef = np.linalg.solve(X.T @ np.linalg.solve(V, X), X.T @ np.linalg.solve(V, y))
        return reference.gaussian.loglik(y, X, V, coef, reml)

    close(fit.loglik, loglik(0), 1e-9)
    for noise in rng.standard_normal((3, 5, 5)):
        change = 1e-4 * root @ (noise + noise.T) @ root.T
        assert max(loglik(change), loglik(-change)) < fit.loglik
    monkeypatch.setattr(estimation, "MILD", 0)
    close_overall(cw.fit_gls(y, X, **options).coef, fit.coef, 1e-8)
