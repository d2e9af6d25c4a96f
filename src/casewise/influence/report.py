"""These helpers turn the live units' values into a result's columns and heading."""

from collections.abc import Mapping, Set
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from casewise import _status
from casewise._arrays import is_pandas
from casewise._text import noun_for
from casewise._types import Array, Bytes
from casewise.core.fit import Fit
from casewise.core.interface import Lazy as Lazy
from casewise.core.interface import Model
from casewise.core.targets import BoundTarget, Target
from casewise.influence.units import Units
from casewise.results.table import STATUS_CODES, About


def basic_columns(cd: Lazy, leverage: Lazy, count: int) -> dict[str, Lazy]:
    return {
        "cd": cd,
        "cooks_d": lambda: cd() / count,
        "leverage": leverage,
        "perturbation": lambda: leverage() / 2,
    }


def on_all_lines(units: Units, status: Bytes | Lazy, values: Mapping[str, Lazy]) -> dict[str, Lazy]:
    """Add the columns `size` and `status`, and lines for units that have no row in the model."""

    def spread(compute: Lazy) -> Array:
        # A deletion can leave a perfect fit. The docs give the infinities and NaNs that follow.
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            column = compute()
        return units.spread(column, False if column.dtype == bool else np.nan)

    def codes() -> Bytes:
        return units.all_status(status() if callable(status) else status)

    return {
        "size": lambda: np.ascontiguousarray(units.spread(units.sizes, 0)),
        **{name: partial(spread, compute) for name, compute in values.items()},
        STATUS_CODES: codes,
        "status": lambda: _status.NAMES.take(codes()),
    }


def about(fit: Fit, units: Units, options: dict[str, Any], **facts: Any) -> About:
    options = {name: plain(value) for name, value in options.items()}
    return About(
        model=(*fit._heading(), *([f"Batch: {facts['batch']}"] if "batch" in facts else [])),
        notes=fit.notes + fit._remarks,
        noun=units.noun,
        label_name=units.name,
        index=units.labels,
        count=len(units.status),
        options=options,
        facts=estimates(fit) | {"fit_call": fit._call} | facts,
        field_noun=_field_noun(fit._model.row_noun, units),
    )


def _field_noun(row_noun: str, units: Units) -> str:
    """Name the units of a model whose rows have a name of their own, as a meta-analysis's do."""
    if row_noun == "row" or units.noun not in ("row", "cluster", "group"):
        return ""
    return row_noun if units.noun == "row" else noun_for(units.name, "")


def with_remarks(heading: About, model: Model, units: Units) -> About:
    """Add what went wrong in these units' reruns to the notes, unless the fit has said it."""
    if model.rerunner is None:
        return heading
    notes = (*heading.notes, *model.rerunner.remarks(units.whole()))
    return replace(heading, notes=tuple(dict.fromkeys(notes)))


def estimates(fit: Fit) -> dict[str, Any]:
    return {"names": fit.names, "coef": fit.coef, "se": fit.se, "variances": fit._variance_lines()}


def plain(value: Any) -> Any:
    """Copy an option into a form that JSON can hold, and that the user cannot later change."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Target | BoundTarget):
        return value.name if isinstance(value, BoundTarget) else repr(value)
    if isinstance(value, list | tuple) and any(isinstance(v, Target | BoundTarget) for v in value):
        return [plain(item) for item in value]
    if is_pandas(value) and value.index.inferred_type == "string":
        value = dict(zip(value.index, value.to_numpy(float), strict=True))
    if isinstance(value, Mapping):
        return {name: np.asarray(weight, float).tolist() for name, weight in value.items()}
    array = np.asarray(sorted(value) if isinstance(value, Set) else value)
    return array.tolist()
