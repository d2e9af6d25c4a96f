"""Fitting a generalised linear mixed model."""

import numpy as np

from casewise._errors import InputError
from casewise._grouping import Members
from casewise._kernels import glm
from casewise._options import check_integer
from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.models.design import Design
from casewise.models.family import Family, dispersion_remarks
from casewise.models.glm.fit import SEPARATION, glm_model
from casewise.models.glmm.likelihood import GlmmData
from casewise.models.glmm.model import GlmmModel, maximise

LINKS = {"binomial": ("logit", "probit", "cloglog"), "poisson": ("log",)}
DEFAULT_NODES = {1: 15, 2: 7, 3: 3}  # by the number of random effects; more get Laplace's one
MAX_NODES, MAX_GRID = 100, 20_000
START = 0.7


def checked_nodes(family: Family, nodes: object, q: int) -> int:
    if family.link not in LINKS.get(family.name, ()):
        raise InputError(
            f"A mixed model cannot be {family}. Use the binomial family with the logit, probit or"
            " cloglog link, the Poisson with the log link, or the Gaussian with the identity."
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


def glmm_model(
    design: Design,
    family: Family,
    nodes: int,
    members: Members,
    cluster_of: Ints,
    random: tuple[Floats, Floats, tuple[str, ...]],
    job: Job,
) -> tuple[GlmmModel, float, tuple[str, ...], tuple[str, ...]]:
    """The model, its log-likelihood, its doubts and its remarks."""
    assert design.groups is not None
    plain, doubts = glm_model(design, family, job)
    if plain.separated:
        raise InputError(f"{SEPARATION} Remove the term, or the rows, that it concerns.")
    rows, (z, to_random, names) = plain.data, random
    check_informative(family, int(members.sizes.max()), rows.prior, design.groups.name)
    x = rows.scales[:, None] * rows.rows[:, :-1]
    data = GlmmData(family, x, z, rows.y, np.array(rows.prior), rows.eta, members, nodes)
    optimum, change, lower = maximise(data, START * np.eye(len(names)), job)
    coordinates = plain.coordinates.moved(np.eye(len(change)), lower, change)
    model = GlmmModel(
        optimum, cluster_of, to_random, design.sample, design.groups, coordinates, names
    )

    effects = (z * (optimum.modes @ optimum.root.T)[cluster_of]).sum(axis=1)
    mean, _, variance, _ = glm.moments(family.codes, rows.y, optimum.data.eta + effects)
    pearson = float(rows.prior @ ((rows.y - mean) ** 2 / variance))
    remarks = dispersion_remarks(family, rows.prior.max(), pearson, model.scale.df)
    return model, family.loglik(rows.y, rows.prior, -2 * optimum.value), doubts, remarks
