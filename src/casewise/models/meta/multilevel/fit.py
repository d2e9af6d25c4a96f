"""Fitting a multilevel meta-analysis."""

from dataclasses import dataclass, replace

import numpy as np

from casewise._errors import InputError, warn_of
from casewise._runtime import Job
from casewise._text import listed, number, printable
from casewise._types import Floats
from casewise.core.basis import orthonormalise
from casewise.core.design import Design, row_name
from casewise.core.fit import Fit, checked_scale
from casewise.core.kinds import FitRequest, ModelKind, then_robust_errors
from casewise.core.sandwich import KNAPP_HARTUNG
from casewise.core.triangles import invert_lower, triangle
from casewise.models.common import fit_fields
from casewise.models.crossed.pattern import CrossedRows
from casewise.models.crossed.terms import terms_of
from casewise.models.meta.fit import MetaFit
from casewise.models.meta.multilevel.deviance import EXPECTED
from casewise.models.meta.multilevel.estimation import fitted_fields
from casewise.models.meta.multilevel.inputs import sampling_of, with_terms
from casewise.models.meta.multilevel.model import UNIDENTIFIED, MultilevelModel
from casewise.models.mixed.result import RandomTerm

LEAST_VARIANCE = 1e-8  # as a share of the median


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MultilevelFit(MetaFit, tag="multilevel meta-analysis fit"):
    """A `MetaFit` with random terms, which only its summary sets apart."""

    def _heterogeneity_lines(self) -> list[str]:
        lines = []
        for term in self.random_terms:
            variances, names, group = term.cov.diagonal(), term.names, printable(term.group)
            if names == ("Intercept",):
                share = self.i2 * variances[0] / (self.tau2 or 1.0)
                of_all = f", I2 {share:.1%}" * bool(np.isfinite(share))
                lines.append(f"Variance of {group}: {number(variances[0])}{of_all}")
                continue
            each = (f"{name} {number(own)}" for name, own in zip(names, variances, strict=True))
            pairs = [
                f"{names[j]} with {names[i]} {term.cov[i, j] / np.sqrt(product):.3f}"
                for i in range(len(names))
                for j in range(i)
                if (product := variances[i] * variances[j]) > 0
            ]
            lines.append(f"Variances of {group}: {', '.join(each)}")
            lines += [f"Correlations of {group}: {', '.join(pairs)}"] * bool(pairs)
        if len(self.random_terms) > 1 and np.isfinite(self.i2):
            lines.append(f"Total variance: {number(self.tau2)}, I2 {self.i2:.1%}")
        return lines


def _check(design: Design, variances: Floats) -> None:
    for term in design.terms:
        if not np.ptp(design.used(term.groups.codes)):
            raise InputError(
                f"{term.groups.name} has only one level among the effects used, so its variance"
                " cannot be estimated. Leave out its term."
            )
    if variances.min() < LEAST_VARIANCE * np.median(variances):
        row = row_name(int(design.sample.positions[variances.argmin()]), design.sample.index)
        raise InputError(
            f"variances is {variances.min():g} at {row}, which is under {LEAST_VARIANCE:g} of the"
            " median and too small to compute with. Correct it, or raise it to that share."
        )


def _estimate(design: Design, request: FitRequest, job: Job) -> MetaFit:
    from scipy import special

    design = with_terms(design)
    sampling, positions = sampling_of(design), design.sample.positions
    _check(design, sampling.variances)
    terms, pattern, z = terms_of(design, None, job)
    # The optimiser expects a level's sampling variance to be near 1.
    size = float(np.sqrt(np.median(sampling.variances)))
    terms = replace(terms, to_random=terms.to_random * size)
    rows, plain = orthonormalise(design.X, design.response_less_offset(), positions, None, job)
    checked_scale(design, plain, unbiased=True)
    data = CrossedRows(pattern, z * size, rows)
    model = MultilevelModel(
        terms=terms, sample=design.sample, clusters=terms.groupings[terms.unit],
        **fitted_fields(terms, data, sampling, plain, request.reml, job),
    )  # fmt: skip
    random, (q, typical) = _random_terms(model), _common_effect(model)
    tau2 = float(model.heterogeneity(model.root[None])[0])
    only_intercepts = all(term.names == ("Intercept",) for term in random)
    notes = model.coordinates.doubts(design.names) + _variance_doubts(model, random, job)
    warn_of(notes)
    return MultilevelFit(
        **fit_fields(model, design.names, design.formula, notes),
        loglik=_loglik(model, plain.log_det),
        tau2=tau2,
        i2=tau2 / (tau2 + typical) if only_intercepts else np.nan,
        q=q,
        q_p_value=float(special.chdtrc(model.scale.df, q)),
        random_terms=random,
        _title=f"Multilevel meta-analysis ({'REML' if request.reml else 'ML'})",
    )


def _loglik(model: MultilevelModel, plain_log_det: float) -> float:
    """Return the log-likelihood. The restricted one is of orthonormal contrasts."""
    coordinates = model.coordinates
    restriction = coordinates.log_det - plain_log_det - model.scale.rank * np.log(2 * np.pi)
    deviance = model.log_det + coordinates.resid_norm**2 + model.n_obs * np.log(2 * np.pi)
    return float(-(deviance + model.reml * restriction) / 2)


def _common_effect(model: MultilevelModel) -> tuple[float, float]:
    """Return Cochran's Q, and the typical sampling variance that I2 compares with."""
    linked, common = model.linked, replace(model.given_others, theta=0 * model.theta)
    lower = triangle(linked.whitened(common.theta, model.data.columns)[0]).T
    pulls = common.resid[:, :-1] @ invert_lower(lower[:-1, :-1]).T
    trace = common.reducer[linked.diagonal].sum() - (pulls**2).sum()
    return float(lower[-1, -1] * model.coordinates.resid_norm) ** 2, float(model.scale.df / trace)


def _random_terms(model: MultilevelModel) -> tuple[RandomTerm, ...]:
    terms, data = model.terms, model.data
    pulls = model.given_others.resid[:, -1:] * model.coordinates.resid_norm
    effects = model.effects_from(data.pattern.project(data.z @ model.root, pulls)[:, 0])
    roots = np.split(terms.to_random @ model.root, np.cumsum(list(map(len, terms.names)))[:-1])
    each = zip(terms.groupings, terms.names, roots, terms.labels, effects, strict=True)
    return tuple(
        RandomTerm(grouping.name, names, root @ root.T, labels, predicted)
        for grouping, names, root, labels, predicted in each
    )


def _variance_doubts(
    model: MultilevelModel, random: tuple[RandomTerm, ...], job: Job
) -> tuple[str, ...]:
    """Name the terms whose variances are not identified, or else lie on their boundary."""
    terms, blocks = model.terms, model.terms.blocks
    titles = [
        term.group if term.names == ("Intercept",) else f"({' + '.join(term.names)} | {term.group})"
        for term in random
    ]
    if not model.converged:
        return (
            f"The variances of {listed(titles)} did not converge. Check the effects for a miscoded"
            " value, or simplify the random terms.",
        )
    # The information with the coefficients known tells what each variance could have had.
    alone = (
        replace(model.deviance, job=job, reml=False).at(model.root[None], EXPECTED).curvatures[0]
    )
    sizes = np.sqrt(alone.diagonal() / 2) + 1e-150
    values, axes = np.linalg.eigh(model.information / np.outer(sizes, sizes))
    free = (axes[:, values < UNIDENTIFIED] ** 2).sum(axis=1) > 1e-6
    order = np.argsort(terms.factor_of, kind="stable")
    term_of = np.repeat(order, [len(terms.names[t]) for t in order])  # for each column of z
    loose = sorted(set(term_of[blocks.i[free]].tolist()))
    singular = sorted(set(term_of[~model.root.any(axis=0)].tolist()) - set(loose))
    notes = [
        f"The variance of {titles[t]} is estimated as 0, its boundary."
        if len(terms.names[t]) == 1
        else f"The covariance of {titles[t]} is estimated on its boundary: a variance is 0, or"
        " some of its effects are perfectly correlated."
        for t in singular
    ]
    names = listed([titles[t] for t in loose])
    if len(loose) > 1 and len(set(terms.factor_of[loose])) == 1 and free.sum() == len(loose):
        notes.append(
            f"{names} split the effects alike, as when every study has one effect, so the data"
            " identify only the sum of their variances. Keep one of those terms."
        )
    elif loose:
        notes.append(
            f"The data do not identify all the variances and correlations of {names}, because the"
            " moderators absorb a random effect or the levels hold too few kinds of effect."
            " Simplify the random terms."
        )
    return tuple(notes)


def _of_request(design: Design, request: FitRequest, job: Job) -> Fit:
    if isinstance(vcov := request.options["vcov"], str) and vcov == KNAPP_HARTUNG:
        raise InputError(
            "vcov='knha' is for independent effects. For a t test in a multilevel meta-analysis,"
            " give vcov={'CRV1': labels}, with the column of the studies as the labels."
        )
    return then_robust_errors(_estimate)(design, request, job)


MULTILEVEL_META_ANALYSIS = ModelKind(
    title="a multilevel meta-analysis",
    how="giving the effects' variances and a term such as (1 | study/effect)",
    needs=frozenset({"variances", "random"}),
    takes=frozenset({"offset", "vcov"}),
    estimate=_of_request,
    remedies={
        "weights": "The variances weigh the effects, so leave it out.",
        "tau2": "Its variances are estimated by REML, or by ML with reml=False, so leave it out.",
        "correlation": "Pass the effects' sampling covariances as a matrix, in variances.",
    },
)
