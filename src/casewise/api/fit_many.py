"""The `fit_many` call, which fits one design to many responses."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from casewise import _status
from casewise._errors import InputError, postponing_doubts, warn_of
from casewise._grouping import Grouping, renumbered
from casewise._options import check_choice, check_flag, check_positive
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.api.single_of_many import SingleFit
from casewise.core.fit import model_of
from casewise.frontends import many_input
from casewise.models.linear import LinearModel
from casewise.models.many.cells import Cells
from casewise.models.many.fit import ManyFit, estimate_many
from casewise.models.many.solver import Solver

TITLES = {
    "gaussian": "Linear models",
    "poisson": "Poisson models",
    "negative_binomial": "Negative binomial models",
}


def fit_many(
    Y: Any,
    X: Any,
    *,
    names: Sequence[str] | None = None,
    responses: Any = None,
    data: Any = None,
    weights: Any = None,
    offset: Any = None,
    groups: Any = None,
    family: str = "gaussian",
    shape: Any = None,
    moderated: bool | Mapping[str, Any] = False,
    test: str = "wald",
    min_mean: float | None = None,
    include_constants: bool = False,
    safe: bool = False,
    threads: int | None = None,
    progress: bool | None = None,
) -> ManyFit:
    """Fit one design to many responses, such as genes, for `audit` to examine their discoveries.

    Parameters
    ----------
    Y : array_like of shape (n, R)
        A column for each response, with NaN for a missing cell. It may be a table, or a
        memory-mapped, sparse or Dask array, of any numeric type. It is not copied.
    X : array_like of shape (n, p) or str
        The design, with any intercept; or terms of `data`, such as ``"~ treated + age"``.
    names : sequence of p str, optional
        The names of the columns of `X`. The default is a table's own.
    responses : sequence of R labels, optional
        The responses' labels. The default is a table's own columns, or else 0, 1, 2 and so on.
    data : table, optional
        A row for each row of `Y`. Its columns are what a formula, `groups` and `by` can name.
    weights : array_like of shape (n,) or (n, R), optional
        Prior weights, for each row or for each cell, as from voom. A 0 leaves the cell out.
    offset : array_like of shape (n,) or (n, R), optional
        A known part of the linear predictor, such as the logarithms of the library sizes.
    groups : str or array_like of shape (n,), optional
        Each row's group, which gives a normal response a random intercept, fitted by REML.
    family : {"gaussian", "poisson", "negative_binomial"}, default "gaussian"
        Counts have the log link.
    shape : float or array_like of shape (R,), optional
        The negative binomial's shapes, which are 1 over the dispersions of edgeR or DESeq2. They
        are then held fixed. The default estimates each by maximum likelihood, in every refit too.
    moderated : bool or dict, default False
        True gives a linear model limma's moderated t test, with a prior that is estimated again in
        every rerun. A dict of "prior_df" and "prior_variance" gives a prior to hold fixed. For
        counts, a dict of "df" and "variance" gives quasi-likelihood dispersions to hold fixed.
        Each entry is a number, or one for each response.
    test : {"wald", "likelihood_ratio"}, default "wald"
        How counts are tested. The second is edgeR's way, and it can test an infinite estimate.
    min_mean : float, optional
        A floor under the fitted means of counts. DESeq2 has 0.5, which keeps its estimates finite.
    include_constants : bool, default False
        True counts a constant response among the tests, with a p-value of 1, as limma and edgeR do.
        Its variance of 0 then informs an estimated prior, as in limma.
    safe : bool, default False
        True runs no Python that is in the formula, as in `fit`.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    ManyFit
        A response that is constant, or does not converge, has a status, and stops nothing.

    Notes
    -----
    The moderated test is Smyth's [1]_. Normalising counts and shrinking their dispersions are left
    to other packages, and whatever comes from those is held fixed when a unit is deleted.

    References
    ----------
    .. [1] Smyth, G. K. (2004). Linear models and empirical Bayes methods for assessing differential
       expression in microarray experiments. Statistical Applications in Genetics and Molecular
       Biology 3, article 3.

    Examples
    --------
    >>> import casewise as cw
    >>> X = [[1, 0], [1, 0], [1, 1], [1, 1]]
    >>> many = cw.fit_many([[1, 5], [2, 5], [6, 5], [8, 5]], X, names=["Intercept", "treated"])
    >>> many.coef[0].round(2), many.status.tolist()
    (array([1.5, 5.5]), ['ok', 'constant'])
    """
    family = check_choice(
        family, "family", TITLES, "For another, fit each response with casewise.fit."
    )
    counts = family != "gaussian"
    test = check_choice(test, "test", ("wald", "likelihood_ratio"))
    _check_options(family, groups, shape, moderated, test, min_mean)
    with Job(threads, progress) as job, postponing_doubts() as doubts:
        single = SingleFit.of(Y, X, names, data, family, check_flag(safe, "safe"))
        y = many_input.response_matrix(Y, single.rows, "data" if isinstance(X, str) else "X")
        labels = many_input.response_labels(Y, responses, y.shape[1])
        matrices = [
            many_input.of_cells(value, name, Y, single.rows, single.index, labels, default)
            for name, value, default in (("weights", weights, 1.0), ("offset", offset, 0.0))
        ]
        # No simulated column of X has this seed, which would make the fit perfect.
        made_up = np.random.default_rng(0xCA5E_3141_5926).normal(size=single.rows)
        for matrix in matrices:  # a row that every response lacks is reported as left out
            if isinstance(matrix, np.ndarray) and matrix.shape[1] == 1:
                made_up[np.isnan(np.asarray(matrix[:, 0], float))] = np.nan
        design = single.linear(made_up)
        if groups is not None:
            grouping = single.grouping(groups)
            if (grouping.codes < 0).any():
                design = single.linear(np.where(grouping.codes < 0, np.nan, made_up))
            single = replace(single, groups=grouping)
        model, known = model_of(design), dict[str, Any]()
        if counts:
            given = np.inf if shape is None else shape
            known["alpha"] = 1 / many_input.of_responses(given, "shape", Y, labels)
        if isinstance(moderated, Mapping):
            variances, given = many_input.given_variances(moderated, Y, labels)
            known |= given
        else:
            variances = "estimated" if check_flag(moderated, "moderated") else "own"
        cells = _kind_of_cells(y, *matrices)(
            y, matrices[0], matrices[1], model.sample.positions, known
        )
        assert isinstance(model, LinearModel)
        q = np.ascontiguousarray(model.rows[:, :-1])
        solver = Solver(
            q,
            counts,
            family == "negative_binomial" and shape is None,
            0.0 if min_mean is None else check_positive(min_mean, "min_mean"),
            None if single.groups is None else _cluster_codes(single.groups, cells.rows, q),
        )
        many = ManyFit(
            **estimate_many(design, cells, solver, labels, job),
            responses=labels,
            _design=replace(design, notes=tuple(dict.fromkeys(doubts))),
            _solver=solver,
            _single=single,
            _title=TITLES[family] + " with a random intercept" * (groups is not None),
            _options={
                "formula": single.terms and f"~ {single.terms}",
                "groups": single.groups,
                "variances": variances,
                "by_likelihood_ratio": test != "wald",
                "include_constants": check_flag(include_constants, "include_constants"),
                "held": [
                    name
                    for name, value in (
                        ("weights", weights),
                        ("offsets", offset),
                        ("shapes", shape),
                    )
                    if value is not None
                ],
            },
        )
    failures = int(np.count_nonzero(many._cells.known["status"] == _status.NOT_CONVERGED))
    warn_of(
        many.notes
        + (f"{failures:,} of the responses did not converge: see status.",) * bool(failures)
    )
    return many


def _check_options(
    family: str, groups: Any, shape: Any, moderated: Any, test: str, min_mean: Any
) -> None:
    counts, is_held = family != "gaussian", isinstance(moderated, Mapping) and "df" in moderated
    is_moderated = moderated is not False and moderated is not np.False_
    faults = {
        "A random intercept needs family='gaussian'. Put the groups in X, or fit log counts with"
        " voom's weights.": counts and groups is not None,
        "shape is for family='negative_binomial'. Leave it out.": shape is not None
        and family != "negative_binomial",
        "test and min_mean are for counts. Leave them out.": not counts
        and (test != "wald" or min_mean is not None),
        "moderated cannot be combined with groups. Leave it out, or put the groups in X.": (
            is_moderated and groups is not None
        ),
        "Counts have no variance to moderate. Leave out moderated, and give shrunken shapes as"
        " shape.": counts and is_moderated and not is_held,
        "A held variance is for counts. Give moderated a 'prior_df' and a 'prior_variance'.": (
            is_held and not counts
        ),
    }
    for message, applies in faults.items():
        if applies:
            raise InputError(message)


def _kind_of_cells(*matrices: Any) -> type[Cells]:
    if not any(map(many_input.is_lazy, matrices)):
        return Cells
    from casewise.dask_backend.many import DaskCells

    return DaskCells


def _cluster_codes(groups: Grouping, rows: Ints, q: Floats) -> Ints:
    members, _, codes = renumbered(groups.codes[rows], len(groups.labels))
    between = (np.add.reduceat(q[members.rows], members.offsets[:-1]) ** 2).sum(
        axis=1
    ) / members.sizes
    if len(members) == len(codes):
        raise InputError(f"Each row has its own label in {groups.name}. Leave out groups.")
    if between.min() > 1 - 1e-9:
        raise InputError(
            f"The design has a coefficient for each label of {groups.name}, which leaves nothing"
            " for a random intercept. Leave out groups, or those columns."
        )
    return np.ascontiguousarray(codes)
