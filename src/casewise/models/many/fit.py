"""The fit of one design to many responses."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from casewise import _status
from casewise._errors import InputError, suggestion
from casewise._runtime import Job
from casewise._stored import Stored, freeze
from casewise._text import counted, number, printable
from casewise._types import Array, Floats
from casewise.core.design import row_name
from casewise.core.fit import Fit, model_of
from casewise.models.many.cells import Block, Cells, gathered
from casewise.models.many.solver import INVALID, Solver


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ManyFit(Stored, tag="fit of many responses"):
    """One design fitted to each of R responses. ``many[name]`` is one response's ordinary `Fit`.

    It reads the responses again for each audit, and keeps no copy, so do not change them. A pickle
    holds them all.

    Attributes
    ----------
    coef, se : ndarray of shape (R, p)
        Each response's coefficients and their errors, which are not moderated. NaN stands for a
        coefficient that is aliased, infinite, or not estimable from the response's own cells.
    names : tuple of p str
        The coefficients' names.
    responses : ndarray of shape (R,)
        The responses' labels.
    status : ndarray of str of shape (R,)
        "ok", or why a response has no fit: "constant", "missing" or "not converged".
    shape : ndarray of shape (R,) or None
        Each response's negative binomial shape, which is infinite for a Poisson one.
    random_variance : ndarray of shape (R,) or None
        The variance of each response's random intercept.
    notes : tuple of str
        What the fit's `FitWarning` said, if it gave one.
    """

    coef: Floats
    se: Floats
    responses: Array
    random_variance: Floats | None
    _design: Fit  # of a made-up response, which knows the rows, the names and any formula
    _cells: Cells
    _solver: Solver
    _single: Callable[..., Fit]  # fits one response
    _title: str
    _options: dict[str, Any] = field(default_factory=dict)  # those that say how to test

    _if_misused: ClassVar = "Only audit takes that. Pass one response's fit, as many[name]."

    @property
    def names(self) -> tuple[str, ...]:
        return self._design.names

    @property
    def notes(self) -> tuple[str, ...]:
        return self._design.notes

    @property
    def status(self) -> Array:
        return _status.NAMES.take(self._cells.known["status"])

    @property
    def shape(self) -> Floats | None:
        if "alpha" not in self._cells.known:
            return None
        with np.errstate(divide="ignore"):
            return np.where(self.status == "ok", 1 / self._cells.known["alpha"], np.nan)

    def __len__(self) -> int:
        return len(self.responses)

    @cached_property
    def _places(self) -> dict[Any, list[int]]:
        places: dict[Any, list[int]] = {}
        for place, label in enumerate(self):
            places.setdefault(label, []).append(place)
        return places

    def __getitem__(self, name: Any) -> Fit:
        if not isinstance(name, Hashable):
            raise KeyError("Give one response's name. For several, pass those columns to fit_many.")
        places = self._places.get(name, [])
        if not places and self.responses.dtype.kind in "mM":  # equal dates may hash differently
            places = [place for place, label in enumerate(self) if name == label]
        if not places:
            raise KeyError(f"There is no response {name!r}. {suggestion(name, self._places)}")
        place, *others = places
        if others:
            raise KeyError(
                f"{len(others) + 1} responses are called {name!r}. Give each its own name."
            )
        block = next(self._cells.map(_itself, Job(1), "reading", np.array([place])))[1]
        columns = np.full((3, len(model_of(self._design).sample.status)), np.nan)
        columns[:, self._cells.rows] = block.y[:, 0], block.weights[:, 0], block.offset[:, 0]
        alpha = None if self._solver.free_shape else block.known.get("alpha", [None])[0]
        return self._single(name, *columns, alpha)

    def __iter__(self) -> Any:
        labels = self.responses  # tolist would turn a date of nanoseconds into an integer
        return iter(labels if labels.dtype.kind in "mM" else labels.tolist())

    def _heading(self) -> tuple[str, ...]:
        formula = self._options.get("formula")
        title = f"{self._title} for {counted(len(self), 'response')}"
        return title + f": {formula}" * bool(formula), model_of(self._design).sample.describe()

    def __repr__(self) -> str:
        names, counts = np.unique(self.status, return_counts=True)
        lines = [*self._heading(), "", *self.notes]
        lines += [
            f"{counted(count, 'response')} with no fit: {name}."
            for name, count in zip(names, counts.tolist(), strict=True)
            if name != "ok"
        ]
        return "\n".join([*lines, f"The coefficients are {', '.join(map(printable, self.names))}."])


def _itself(block: Block) -> Block:
    return block


def estimate_many(
    design: Fit, cells: Cells, solver: Solver, labels: Array, job: Job
) -> dict[str, Any]:
    """Fit every response, and return those fields of a `ManyFit` that hold the estimates."""
    model = model_of(design)
    to_coef, kept = model.coordinates.to_coef(), model.coordinates.kept
    fit_block = partial(_fit_block, solver, np.ascontiguousarray(to_coef[kept]))
    found = gathered(cells.map(fit_block, job, "fitting"), cells.count)
    if len(invalid := np.flatnonzero(found["status"] == INVALID)):
        block = next(cells.map(_itself, job, "reading", invalid[:1]))[1]
        with np.errstate(all="ignore"):
            raise _invalid(block, labels[invalid[0]], design, solver.counts)
    estimates = {"random_variance": found.pop("random_variance", None)}
    for name in ("coef", "se"):
        values = estimates[name] = found.pop(name).T
        if len(kept) < len(to_coef):
            every = estimates[name] = np.full((len(values), len(to_coef)), np.nan)
            every[:, kept] = values
    return estimates | {"_cells": cells.knowing(**{k: freeze(v) for k, v in found.items()})}


def _fit_block(solver: Solver, contrasts: Floats, block: Block) -> dict[str, Array]:
    block = solver.afresh(block)
    fit, parameters, (coef, variances), _ = solver.solve(block, contrasts=contrasts)
    status = fit["status"].astype(np.uint8)
    # The kernel's status is also about the last column of the design, which is no target here.
    status[(status == _status.NOT_ESTIMABLE) | (status == _status.SEPARATED)] = _status.OK
    scales = 1.0 if solver.counts else fit["rss"] / fit["df"]
    blank = np.where(status == _status.OK, 0, np.nan)
    found = {"coef": coef + blank, "se": np.sqrt(variances * scales) + blank}
    found |= {"rss": fit["check"], "status": status}
    if not solver.is_least_squares:
        found["start"] = parameters
    if solver.cluster_of is not None:
        found["has_valleys"] = fit["shift"] > 0
        found["random_variance"] = parameters[-1] * scales + blank
    return found | {
        name: block.known[name] for name in ("alpha", "unsettled") if name in block.known
    }


def _invalid(block: Block, label: Any, design: Fit, counts: bool) -> InputError:
    sample = model_of(design).sample
    y, weights, offset = (matrix[:, 0] for matrix in (block.y, block.weights, block.offset))
    is_used = ~np.isnan(y) & ~np.isnan(weights) & ~np.isnan(offset) & (weights != 0)
    logs = "If it is the logarithm of 0, add a constant first. Otherwise correct it"
    faults = [
        ("weights", weights, weights < 0, "Use weights of at least 0"),
        ("Y", y, (y < 0) & counts, "Give the counts before any transformation"),
        ("weights", weights, weights > 1e149, "Correct it"),
        ("offset", offset, np.abs(offset) > 1e149, logs),
        ("Y", y, np.abs(y) > 1e149, logs),
        (
            "Y",
            y,
            weights > 1e299 / (np.abs(y) + np.abs(offset)) ** 2,
            "Scale it or its weight down",
        ),
    ]
    name, values, is_wrong, remedy = next(f for f in faults if (f[2] & is_used).any())
    row = int(np.argmax(is_wrong & is_used))
    return InputError(
        f"{name} is {number(values[row])} at {row_name(int(sample.positions[row]), sample.index)}"
        f" of response {printable(label)}. {remedy}, or set the cell to NaN to leave it out."
    )
