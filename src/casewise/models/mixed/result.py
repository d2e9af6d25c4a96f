"""What a mixed model shows its user."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol, cast

import numpy as np

from casewise._errors import InputError, warn_of
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._text import number, printable
from casewise._types import Array, Bools, Floats
from casewise.core.capabilities import Capability
from casewise.core.design import DesignSummary
from casewise.core.family import Family
from casewise.core.fit import Fit, gaussian_loglik
from casewise.core.interface import BaseModel
from casewise.models.common import fit_fields
from casewise.models.ratios import ratios_of
from casewise.models.shape import POISSON_LIMIT, describe_shape


@dataclass(frozen=True, eq=False, repr=False)
class RandomTerm(Stored, tag="random term"):
    """One random term of a `MixedFit`, with q effects for each level of its grouping factor.

    Attributes
    ----------
    group : str
        The factor's name, which `by` takes.
    names : tuple of q str
        The effects' names.
    cov : ndarray of shape (q, q)
        Their covariance.
    labels : ndarray of shape (levels,)
        The levels that have a row in the fit.
    effects : ndarray of shape (levels, q)
        Each level's predicted effects: their modes given the data.
    """

    group: str
    names: tuple[str, ...]
    cov: Floats
    labels: Array
    effects: Floats
    _shapes: ClassVar = {"names": "q", "cov": "q q", "labels": "g", "effects": "g q"}

    def __repr__(self) -> str:
        return f"RandomTerm({' + '.join(self.names)} | {self.group}, {len(self.labels):,} levels)"


@dataclass(frozen=True, eq=False)
class TermLabels(Stored, tag="term labels"):
    group: str
    names: tuple[str, ...]
    labels: Array


class Predicts(Protocol):
    def predicted_effects(self) -> list[Floats]:
        """Return each term's predicted effects, as levels x columns of its Z."""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MixedFit(Fit, tag="mixed fit"):
    """A mixed model with q random effects, with the attributes of every `Fit` and these.

    Attributes
    ----------
    random_cov : ndarray of shape (q, q)
        The covariance of a cluster's random effects. With several terms it has a block for each.
    random_names : tuple of q str
        Their names. With several terms they are as in "Intercept | item".
    random_terms : tuple of RandomTerm
        Each term's covariance and predicted effects, in the order written.
    satterthwaite_df : ndarray of shape (p,) or None
        Each coefficient's degrees of freedom, by Satterthwaite's approximation. None unless
        Gaussian. NaN for an aliased column, and in a fit that is perfect or did not converge.
    residual_variance : float
        The variance of a row of weight 1, given its cluster's effects. 1 unless Gaussian.
    groups : ndarray of shape (clusters,)
        The labels of the clusters used, in order of first appearance. With several grouping
        factors, those of the default units. On Dask, with very many clusters, this and
        `random_terms` read the table again when first used.
    reml : bool
        Whether the variances are REML estimates.
    singular : bool
        Whether `random_cov` is singular: a variance of 0, or a correlation of 1 or -1.
    family, link : str
        Their names.
    nodes : int or None
        The quadrature's nodes for each random effect. None if Gaussian.
    shape : float or None
        Of the negative binomial or the gamma, given the random effects. Infinite if counts show no
        overdispersion beyond those.
    """

    family: str
    link: str
    nodes: int | None
    random_cov: Floats
    random_names: tuple[str, ...]
    residual_variance: float
    groups: Array
    reml: bool
    singular: bool
    shape: float | None = None
    _shape_se: float | None = None  # of an estimate
    _terms: tuple[TermLabels, ...] = ()  # empty in an older pickle, which has one term
    # A fit on Dask keeps no rows to find these from later.
    _effects: Floats | None = None
    _df: Floats | None = None

    def _blocks(self) -> list[tuple[TermLabels, Floats]]:
        terms = self._terms or (
            TermLabels(self._model.cluster_name, self.random_names, self.groups),
        )
        ends = np.cumsum([len(term.names) for term in terms])
        spans = [slice(end - len(term.names), end) for term, end in zip(terms, ends, strict=True)]
        return [
            (term, self.random_cov[span, span]) for term, span in zip(terms, spans, strict=True)
        ]

    @cached_property
    def random_terms(self) -> tuple[RandomTerm, ...]:
        if self._effects is not None:
            effects = [self._effects]
        elif self._model.can(Capability.IN_MEMORY):
            with Job():
                effects = cast(Predicts, self._model).predicted_effects()
        else:
            raise InputError(
                "This fit on Dask was stored by an earlier casewise, which did not keep the"
                " predicted effects. Fit the model again."
            )
        return tuple(
            RandomTerm(term.group, term.names, cov, term.labels, predicted)
            for (term, cov), predicted in zip(self._blocks(), effects, strict=True)
        )

    @cached_property
    def satterthwaite_df(self) -> Floats | None:
        if not self._model.can(Capability.SATTERTHWAITE):
            return self._df
        with Job() as job:
            df = self._model.satterthwaite_df(job)
        df.flags.writeable = False
        return df

    def _printed_df(self) -> Floats | None:
        return self.satterthwaite_df

    def _ratios(self) -> tuple[str, Bools] | None:
        return ratios_of(self, self.family, self.link)

    def _variance_lines(self) -> list[str]:
        blocks, lines = self._blocks(), []
        residual = [f"residual {number(self.residual_variance**0.5)}"] * (self.nodes is None)
        for term, cov in blocks:
            sds, names = np.sqrt(np.diag(cov)), term.names
            spreads = [f"{name} {number(sd)}" for name, sd in zip(names, sds, strict=True)]
            pairs = [
                f"{names[j]} with {names[i]} {cov[i, j] / (sds[i] * sds[j]):.3f}"
                for i in range(len(sds))
                for j in range(i)
                if sds[i] * sds[j] > 0
            ]
            of = f" of {printable(term.group)}" * (len(blocks) > 1)
            lines.append(f"Standard deviations{of}: {', '.join(spreads + residual * (not of))}")
            lines += [f"Correlations{of}: {', '.join(pairs)}"] * bool(pairs)
        if self._shape_se is not None:
            lines.append(describe_shape(self.shape, self._shape_se).capitalize())
        return lines + [f"Standard deviation: {text}" for text in residual if len(blocks) > 1]


@dataclass(frozen=True, eq=False)
class RandomPart:
    """The random effects, in the symbols of `ClusterFactors`."""

    names: tuple[str, ...]
    to_random: Floats
    root: Floats
    log_det: float
    terms: tuple[TermLabels, ...] = ()  # if there are several


def mixed_fit(
    design: DesignSummary,
    model: BaseModel,
    random: RandomPart,
    labels: Array,
    unidentified: tuple[str, ...],
) -> MixedFit:
    coordinates, scale, reml = model.coordinates, model.scale, model.scale.unbiased
    singular = not random.root.any(axis=0).all()
    notes = coordinates.doubts(design.names) + (
        unidentified or variance_doubts(model.converged, singular)
    )
    variance = coordinates.resid_norm * coordinates.resid_norm / scale.count
    root = random.to_random @ random.root
    log_det = random.log_det - design.log_weights() + reml * coordinates.log_det
    return MixedFit(
        **fit_fields(model, design.names, design.formula, notes),
        loglik=gaussian_loglik(coordinates.resid_norm, scale.count, log_det),
        family="gaussian",
        link="identity",
        nodes=None,
        random_cov=variance * root @ root.T,
        random_names=random.names,
        residual_variance=variance,
        groups=labels,
        reml=reml,
        singular=singular,
        _title=f"Linear mixed model ({'REML' if reml else 'ML'})",
        _terms=random.terms,
    )


def glmm_fit(
    design: DesignSummary,
    model: BaseModel,
    random: RandomPart,
    labels: Array,
    family: Family,
    nodes: int,
    loglik: float,
    notes: tuple[str, ...],
    remarks: tuple[str, ...],
    shape_se: float | None,
) -> MixedFit:
    singular = np.linalg.slogdet(random.root)[0] == 0
    notes += variance_doubts(model.converged, singular) + (POISSON_LIMIT,) * (
        family.shape == np.inf
    )
    warn_of(notes)
    root = random.to_random @ random.root
    return MixedFit(
        **fit_fields(model, design.names, design.formula, notes),
        loglik=loglik,
        family=family.name,
        link=family.link,
        nodes=nodes,
        random_cov=root @ root.T,
        random_names=random.names,
        residual_variance=1.0,
        groups=labels,
        reml=False,
        singular=bool(singular),
        shape=family.shape or None,
        _shape_se=shape_se,
        _title=f"Mixed model ({family}, {'Laplace' if nodes == 1 else f'{nodes} nodes'})",
        _remarks=remarks,
        _terms=random.terms,
    )


def variance_doubts(converged: bool, singular: bool) -> tuple[str, ...]:
    if not converged:
        return ("The variances did not converge; the residual variation may be all but zero.",)
    if singular:
        return ("The fit is singular: a variance is 0, or a correlation is 1 or -1 (boundary).",)
    return ()
