"""Fitting a generalised linear mixed model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Members
from casewise._kernels.families import glm
from casewise._options import check_integer
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.core.design import Design
from casewise.core.family import Family, RowKind, dispersion_remarks
from casewise.models.glm.fit import glm_model
from casewise.models.glm.model import GlmModel
from casewise.models.glm.scoring import GlmData
from casewise.models.glmm.likelihood import GlmmData
from casewise.models.glmm.model import GlmmModel
from casewise.models.glmm.optimum import maximise

LINKS = {
    "binomial": ("logit", "probit", "cloglog"),
    "poisson": ("log",),
    "negative_binomial": ("log",),
    "gamma": ("log", "inverse"),
}
REMEDY = "Try family='negative_binomial'.", "Try a random term with a level for each row."
QUASIBINOMIAL_REMEDY = (
    "Use family='binomial'. If rows have several trials, a random term with a level for each row"
    " allows for overdispersion."
)
DEFAULT_NODES = {1: 15, 2: 7, 3: 3}  # by the number of random effects; more get Laplace's one
MAX_NODES, MAX_GRID = 100, 20_000
START = 0.7


def checked_nodes(family: Family, nodes: object, q: int) -> int:
    if family.quasi:
        raise InputError(
            f"A mixed model needs a likelihood, and the {family.title} family has none. "
            + (QUASIBINOMIAL_REMEDY if family.name == "binomial" else REMEDY[0])
        )
    if family.link not in LINKS.get(family.name, ()):
        raise InputError(
            f"A mixed model cannot be {family}. Use the binomial family with the logit, probit or"
            " cloglog link, the Poisson or negative binomial with the log link, the gamma with the"
            " log or inverse, or the Gaussian with the identity."
        )
    count = (
        DEFAULT_NODES.get(q, 1) if nodes is None else check_integer(nodes, "nodes", 1, MAX_NODES)
    )
    if count**q > MAX_GRID:
        raise InputError(
            f"nodes={count} makes {count**q:,} points for {q} random effects, and the limit is"
            f" {MAX_GRID:,}. Use fewer."
        )
    return count


def check_informative(family: Family, largest: int, prior: Floats, name: str) -> None:
    if family.name == "binomial" and largest == 1 and prior.max() <= 1:
        raise InputError(
            "Clusters of one yes/no row tell nothing of their variance. Leave out the term of"
            f" {name}."
        )
    if family.name == "gamma" and largest == 1:
        raise InputError(
            "Clusters of one row cannot tell their variance from the gamma's own. Leave out the"
            f" term of {name}."
        )


class Start(NamedTuple):
    """The fit with no random effects."""

    plain: GlmModel
    doubts: tuple[str, ...]
    family: Family  # with a guess at a free shape
    scale: float  # of the linear predictor, beside the log link's

    @classmethod
    def of(cls, design: Design, family: Family, job: Job) -> "Start":
        plain, doubts = glm_model(design, family, job)
        if plain.separated:
            raise InputError(f"{doubts[-1]} Leave out that term, or those rows.")
        if family.name != "gamma":
            return cls(plain, doubts, plain.data.family, 1.0)
        if not plain.dispersion:
            raise InputError(
                f"The fixed effects fit {design.response} perfectly, which leaves no variance to"
                " estimate. Check the response."
            )
        dispersion = plain.deviance / float(plain.data.prior.sum())
        scale = float(np.median(plain.data.eta)) / 2 if family.link == "inverse" else 1.0
        family = replace(family, shape=1 / dispersion, free_shape=True)
        return cls(plain, doubts, family, scale * min(dispersion**0.5, 1.0))

    @property
    def unit(self) -> float:
        """The divisor that gives the plain fit's design about the identity for its information."""
        return self.family.shape**0.5 if self.family.name == "gamma" else 1.0


def overdispersion(family: Family, rows: GlmData, eta: Floats, df: int) -> tuple[str, ...]:
    """Return a remark on any overdispersion at an `eta` that includes the random effects."""
    prior, (mean, _, variance, _) = rows.prior, glm.moments(family.codes, rows.y, eta)
    pearson = float(prior @ ((rows.y - mean) ** 2 / variance))
    return dispersion_remarks(
        family, RowKind.of(rows.y, prior), pearson, df, REMEDY[family.name == "binomial"]
    )


def glmm_model(
    design: Design,
    family: Family,
    nodes: int,
    members: Members,
    cluster_of: Ints,
    random: tuple[Floats, Floats, tuple[str, ...]],
    job: Job,
) -> tuple[GlmmModel, float, tuple[str, ...], tuple[str, ...]]:
    """Return the model, its log-likelihood, its doubts and its remarks."""
    assert design.groups is not None
    start, (z, to_random, names) = Start.of(design, family, job), random
    rows, z, to_random = start.plain.data, z * start.scale, to_random * start.scale
    check_informative(family, int(members.sizes.max()), rows.prior, design.groups.name)
    x = (rows.scales / start.unit)[:, None] * rows.rows[:, :-1]
    data = GlmmData(start.family, x, z, rows.y, np.array(rows.prior), rows.eta, members, nodes)
    optimum, change, lower = maximise(data, START * np.eye(len(names)), job)
    lower[:-1] *= start.unit
    coordinates = start.plain.coordinates.moved(np.eye(len(change)), lower, change / start.unit)
    names += ("shape",) * start.family.free_shape
    model = GlmmModel(
        optimum, cluster_of, to_random, design.sample, design.groups, coordinates, names
    )
    if (shape := optimum.data.shape) is not None:
        return model, shape.log_likelihood(optimum.value), start.doubts, ()
    remarks = overdispersion(family, rows, model.given_effects, model.scale.df)
    return model, family.loglik(rows.y, rows.prior, -2 * optimum.value), start.doubts, remarks
