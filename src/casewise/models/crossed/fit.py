"""Fitting a mixed model with several terms."""

import numpy as np
from scipy import linalg

from casewise._errors import InputError
from casewise._runtime import Job
from casewise._types import Floats
from casewise.core.basis import orthonormalise
from casewise.core.design import Design
from casewise.core.family import Family
from casewise.core.fit import checked_scale
from casewise.models.crossed import generalised, linear
from casewise.models.crossed.laplace import NEAR, Laplace
from casewise.models.crossed.model import CrossedModel
from casewise.models.crossed.pattern import CrossedRows
from casewise.models.crossed.terms import absorbed_doubts, terms_of, unidentified_doubts
from casewise.models.glmm.fit import START, Start, check_informative, checked_nodes, overdispersion
from casewise.models.mixed.result import MixedFit, RandomPart, TermLabels, glmm_fit, mixed_fit
from casewise.models.mixed.terms import check_sizes, root_of


def _random_part(model: CrossedModel, log_det: float) -> RandomPart:
    terms = model.terms
    each = zip(terms.groupings, terms.names, terms.labels, strict=True)
    labels = tuple(TermLabels(grouping.name, names, levels) for grouping, names, levels in each)
    return RandomPart(terms.titles, terms.to_random, model.root, log_det, labels)


def crossed_linear_fit(
    design: Design, reml: bool, job: Job, held: Floats | None = None
) -> MixedFit:
    """Fit a linear model. `held` fixes the effects' covariance over the residual variance."""
    root_weights = design.root_weights()
    terms, pattern, z = terms_of(design, root_weights, job)
    for grouping, names, factor in zip(terms.groupings, terms.names, terms.factor_of, strict=True):
        check_sizes(int(pattern.sizes(factor).max()), len(names), grouping.name)
    rows, coordinates = orthonormalise(
        design.X, design.response_less_offset(), design.sample.positions, root_weights, job
    )
    scale, data = checked_scale(design, coordinates, unbiased=reml), CrossedRows(pattern, z, rows)
    doubts = unidentified_doubts(terms, pattern, z) + absorbed_doubts(
        terms, pattern, z, rows[:, :-1]
    )
    start = np.eye(terms.blocks.size)
    if held is not None:
        start = root_of(held, terms.to_random, terms.blocks.slices)
    if coordinates.resid_norm == 0:
        solution = linear.Solution(data, np.eye(scale.rank + 1), 0 * start, 0.0, True)
    else:
        solution = linear.maximise(terms, data, scale, start, job, held is not None)
    model = linear.CrossedLinearModel(
        terms=terms, data=solution.data, root=solution.root, sample=design.sample,
        clusters=terms.groupings[terms.unit], coordinates=coordinates.divided_by(solution.lower),
        converged=solution.converged, scale=scale, log_det=solution.log_det,
    )  # fmt: skip
    random = _random_part(model, solution.log_det)
    return mixed_fit(design, model, random, terms.labels[terms.unit], doubts)


def crossed_glmm_fit(design: Design, family: Family, nodes: object, job: Job) -> MixedFit:
    if checked_nodes(family, 1 if nodes is None else nodes, 1) > 1:
        raise InputError(
            f"nodes={nodes} needs a model with one random term. Leave it out, for Laplace's"
            " approximation."
        )
    terms, pattern, z = terms_of(design, None, job)
    plain, doubts, family, scale = Start.of(design, family, job)
    rows, p, blocks = plain.data, plain.coordinates.rank, terms.blocks
    for grouping, factor in zip(terms.groupings, terms.factor_of, strict=True):
        check_informative(family, int(pattern.sizes(factor).max()), rows.prior, grouping.name)
    x = rows.scales[:, None] * rows.rows[:, :-1]
    data = CrossedRows(pattern, z, np.column_stack([x, rows.eta, rows.y, rows.prior]))
    # Each term starts with the same variance in the linear predictor.
    start = START * np.diag(np.sqrt(design.rows / blocks.levels / (blocks.last - blocks.first + 1)))
    start *= scale
    first = Laplace(family, data.loaded(start), rows.eta, None, NEAR)
    lower = np.eye(p + 1)
    if first.converged:
        lower[:p, :p] = np.linalg.cholesky(first.information())
    data = CrossedRows(pattern, z, generalised.moved(data.columns.copy(), np.zeros(p), lower))
    solution = generalised.maximise(terms, family, data, start, job, first.eta + first.random)
    change = linalg.solve_triangular(lower[:p, :p].T, solution.change)
    model = generalised.CrossedGlmmModel(
        terms=terms, data=solution.data, root=solution.root, sample=design.sample,
        clusters=terms.groupings[terms.unit], converged=solution.converged, family=solution.family,
        coordinates=plain.coordinates.moved(np.eye(p), lower @ solution.lower, change),
    )  # fmt: skip
    at, error, deviance = model.laplace, None, model.deviance()
    if deviance.shape is not None:
        error = deviance.shape.standard_error(model.shape_information[1])
    return glmm_fit(
        design, model, _random_part(model, np.nan), terms.labels[terms.unit], solution.family, 1,
        solution.family.loglik(rows.y, rows.prior, at.value),
        doubts + unidentified_doubts(terms, pattern, z),
        overdispersion(family, rows, at.eta + at.random, model.scale.df), error,
    )  # fmt: skip
