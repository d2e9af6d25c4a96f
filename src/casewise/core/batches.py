"""Batches of further rows of y and X are read here, and put in a fit's coordinates."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casewise import _status
from casewise._arrays import shared_index
from casewise._errors import InputError, listing
from casewise._grouping import Members, group, renumbered
from casewise._labels import places_among
from casewise._runtime import Job
from casewise._types import Bools, Floats, Ints
from casewise.core.arguments import Arguments, BatchReader, by_name
from casewise.core.basis import Coordinates, in_coordinates
from casewise.core.design import Design, Sample, Source, prepare
from casewise.core.family import binomial_response


@dataclass(frozen=True, eq=False)
class DesignArrays(BatchReader, tag="design arrays"):
    arguments: Arguments

    def read(self, new: Any, job: Job) -> Design:
        fitted = self.arguments
        given = self._of_terms(new) if fitted.terms else self._of_one_term(new)
        correlation, index = given.pop("correlation", None), shared_index(None, **given)
        given["X"] = fitted.X.matched(given["X"], "X")
        if fitted.Z is not None:
            given["Z"] = fitted.Z.matched(given["Z"], "Z")
        for name, columns in fitted.terms:
            if columns is not None:
                title, Z = f"Z[{name!r}]", given["Z"][name]
                index = shared_index(index, **{title: Z})
                given["Z"][name] = columns.matched(Z, title)
        if fitted.responses is not None:
            columns_of_y = fitted.responses.matched(given["y"], "y").T
            given["responses"] = dict(zip(fitted.responses.labels or (), columns_of_y, strict=True))
            given["y"] = columns_of_y[0]
        given["y"], trials, unseen = self._response(given["y"])
        design = prepare(
            **given, trials=trials, names=fitted.X.titles, z_names=fitted.Z and fitted.Z.titles,
            source=Source(index=index), least_rows=0, threads=job.threads,
        )  # fmt: skip
        return with_new_levels(replace(design, correlation=correlation), unseen)

    def to_predict(
        self, table: Any, sample: Sample | None, has_offset: bool
    ) -> tuple[Floats, Bools]:
        if table is None or has_offset != ("offset" in self.arguments.others):
            form = "(X, {'offset': ...})" if "offset" in self.arguments.others else "X alone"
            raise InputError(f"This fit was made from arrays, so predict takes {form}.")
        X = self.arguments.X.matched(table, "X")
        return np.column_stack([X, np.zeros(len(X))]), np.asarray(np.isnan(X).any(axis=1))

    def _of_one_term(self, new: Any) -> dict[str, Any]:
        others = self.arguments.others
        return by_name(new, ["y", "X", *["groups"] * ("groups" in others)], others)

    def _of_terms(self, new: Any) -> dict[str, Any]:
        fitted = self.arguments
        if isinstance(new, tuple) and len(new) == 3 and isinstance(new[2], Mapping):
            new = new if isinstance(new[2].get("groups"), Mapping) else (*new, {})
        wanted = {"groups": [name for name, _ in fitted.terms]}
        wanted["Z"] = [name for name, columns in fitted.terms if columns is not None]
        given = by_name(new, ["y", "X", "groups"], [*fitted.others, *["Z"] * bool(wanted["Z"])])
        for argument, names in wanted.items():
            by_term = given.get(argument, {})
            if not isinstance(by_term, Mapping) or set(by_term) != set(names):
                raise InputError(
                    f"The fit's {argument} was a dict of {listing(names)}, so the batch's must be."
                )
            given[argument] = {name: by_term[name] for name in names}
        return given

    def _response(self, y: Any) -> tuple[Any, Floats | None, Bools | None]:
        outcomes = self.arguments.outcomes
        if outcomes is None:
            return y, None, None
        if np.ndim(y) == 2 and np.shape(y)[1] == 2:
            return *binomial_response(y, "y")[:2], None
        if self.arguments.trials:
            raise InputError("The fit's y was [successes, failures], so the batch's must be too.")
        if not outcomes:
            return y, None, None
        labels = group(y, "y")
        values = np.append(places_among(labels.labels, outcomes, "y"), np.nan)[labels.codes]
        return np.where(values < 0, np.nan, values), None, values < 0


def with_new_levels(design: Design, unseen: Bools | None) -> Design:
    """Give the status "new level" to the missing rows that hold a level the fit never saw."""
    if unseen is None or not unseen.any():
        return design
    sample = design.sample
    lost = unseen & (sample.status == _status.MISSING)
    status = np.where(lost, _status.NEW_LEVEL, sample.status).astype(np.uint8)
    return replace(design, sample=replace(sample, status=status))


def estimable(design: Design, coordinates: Coordinates) -> Design:
    """Leave out the rows whose mean depends on a coefficient that the fit could not estimate."""
    if coordinates.aliases is None:
        return design
    broken = coordinates.aliases.broken_by(design.used(design.X))
    return design.without(broken, _status.NOT_ESTIMABLE)


def held_rows(design: Design, coordinates: Coordinates, job: Job) -> Floats:
    """Return a batch's weighted [Q e] at a linear model's estimates."""
    rows = coordinates.centred(design.used(design.X), design.used(design.response_less_offset()))
    if (roots := design.root_weights()) is not None:
        rows *= roots[:, None]
    return in_coordinates(np.ascontiguousarray(rows), coordinates.lower, job)


def held_predictors(design: Design, coordinates: Coordinates) -> tuple[Floats, Floats]:
    """Return a batch's unweighted design in these coordinates, and its linear predictor."""
    X, kept = design.used(design.X)[:, coordinates.kept], coordinates.kept
    eta = X @ coordinates.coef()[kept]
    if design.offset is not None:
        eta += design.used(design.offset)
    return np.ascontiguousarray(X @ coordinates.to_coef()[kept]), eta


def held_clusters(design: Design, to_random: Floats) -> tuple[Floats, Members, Ints]:
    """Return a batch's unweighted random-effects design, its clusters, and each row's cluster."""
    assert design.groups is not None
    Z = np.ones((design.rows, 1)) if design.Z is None else design.used(design.Z)
    codes = design.sample.used(design.groups.codes)
    members, _, cluster_of = renumbered(codes, len(design.groups.labels))
    return np.ascontiguousarray(Z @ to_random), members, cluster_of
