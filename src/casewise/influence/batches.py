"""Screening a batch: further rows or clusters, as additions to a fit that does not hold them."""

from functools import cached_property
from typing import Any, cast

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._runtime import Job
from casewise._text import counted
from casewise.core import capabilities
from casewise.core.arguments import BatchReader
from casewise.core.batches import DesignArrays
from casewise.core.capabilities import Capability
from casewise.core.design import Design
from casewise.core.fit import Fit, base_model_of, model_of
from casewise.core.interface import Model, in_clusters
from casewise.influence.in_common import description
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.nulls.peers import HasKurtosis, Peers
from casewise.influence.report import about, on_all_lines
from casewise.influence.screening import ranked_columns, screened_lazily
from casewise.influence.units import RESTRICTIONS, Units, choose_units
from casewise.results.screen import ScreenResult


def batch_of(fit: Fit, new: Any, by: Any, subsets: Any, job: Job) -> tuple[Model, Units, Any]:
    """Return the batch at the fit's estimates and in its coordinates, its units, and its input."""
    fitted = base_model_of(fit)
    fitted.require(capabilities.NEW_BATCHES)
    if fit._sandwich and (why := fit._sandwich.vcov.why_no_batches):
        raise InputError(why)
    if by is RESTRICTIONS:
        raise InputError("A batch has no restrictions. Leave out by=RESTRICTIONS, or new.")
    if hasattr(new[0] if isinstance(new, tuple) and new else new, "__dask_graph__"):
        raise InputError("A batch must be in memory. Pass new.compute(), or a partition at a time.")
    batch, extent = _reader(fit).read(new, job), fitted.extent
    if extent is not None and fitted.has_clusters and isinstance(batch, Design):
        remote = extent.remote_values(batch.columns(), batch.sample.positions)
        batch = batch.without_random_slopes_at(remote.take(remote.is_striking))
    model = fitted.evaluate_batch(batch, job)
    return model, choose_units(model, by, subsets, "the batch"), batch


def _reader(fit: Fit) -> BatchReader:
    if fit._reader is not None:
        return fit._reader
    arguments = model_of(fit).sample.arguments if fit._model.can(Capability.IN_MEMORY) else None
    if arguments is None:
        raise InputError(
            "This fit was stored by an earlier casewise, which did not keep what a batch needs."
            " Fit the model again."
        )
    return DesignArrays(arguments)


def each_alone(model: Model, units: Units, job: Job) -> Model:
    """Return a model that judges each unit alone, so a bad one cannot swamp its neighbours."""
    # Listed subsets may overlap, and `separates` is for disjoint units.
    if not len(units.live) or (units.noun != "subset" and model.separates(units.whole())):
        return model
    return model.given(np.zeros(model.n_obs, bool), job)


class BatchPeers(Peers):
    """The peers of a batch, which take the dispersion's precision from the fit's rows."""

    def __init__(self, fit: Fit, model: Model, count: int) -> None:
        super().__init__(model, count)
        self.fitted = fit._model

    @cached_property
    def mean_kurtosis(self) -> float:
        return cast(HasKurtosis, self.fitted).mean_kurtosis


def describe_batch(model: Model) -> str:
    sample = model.sample
    text = counted(model.n_obs, f"new {sample.noun}")
    if model.clusters is not None:
        text = in_clusters(text, len(model.cluster_members), model.clusters.name)
    counts = np.bincount(sample.status, minlength=len(_status.NAMES))
    reasons = [f"{n:,} {name}" for n, name in zip(counts[1:], _status.NAMES[1:], strict=True) if n]
    return f"{text}; left out: {', '.join(reasons)}" if reasons else text


def check_options(refit: bool, conditional: bool) -> None:
    if refit:
        raise InputError(
            "A batch is tested against the fit as it stands, so method='refit' does not go with"
            " new. Use method='one-step'."
        )
    if not conditional:
        raise InputError(
            "conditional=False redraws covariates from the fit's own rows, so it does not go with"
            " new. Leave it out."
        )


def screen_batch(
    fit: Fit,
    new: Any,
    by: Any,
    subsets: Any,
    settings: ScreenOptions,
    options: dict[str, Any],
    job: Job,
) -> ScreenResult:
    held, units, _ = batch_of(fit, new, by, subsets, job)
    model, added = each_alone(held, units, job), fit._model.as_estimates()
    peers = BatchPeers(fit, model, len(units.live))
    status, columns = screened_lazily(model, units, settings, job, added, peers)
    values = ranked_columns(columns, fit._model, settings)
    shared = description(fit, held, units)
    heading = about(fit, units, options, batch=describe_batch(held), description=shared)
    return ScreenResult._of(on_all_lines(units, status, values), heading)
