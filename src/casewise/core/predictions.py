"""A fit's predictions for the rows of a table or of a design."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from casewise._arrays import as_vector, check_length
from casewise._errors import InputError, warn_of
from casewise._options import check_choice
from casewise._text import counted
from casewise._types import Floats
from casewise.core.arguments import BatchReader
from casewise.core.batches import DesignArrays
from casewise.core.capabilities import Capability
from casewise.core.interface import BaseModel, Model
from casewise.core.predictors import SCALES, Predictor


def predictor_of(model: BaseModel) -> Predictor:
    if model.predictor is None:
        raise InputError(
            "This model has no linear predictor, and so no predictions or effects. Use"
            " casewise.contrast, which combines its coefficients."
        )
    return model.predictor


def predict(
    model: BaseModel, reader: BatchReader | None, coef: Floats, table: Any, scale: object
) -> Floats:
    predictor, scale = predictor_of(model), check_choice(scale, "scale", SCALES)
    predictor.require_baseline()
    sample = cast(Model, model).sample if model.can(Capability.IN_MEMORY) else None
    if reader is None:
        reader = DesignArrays(sample.arguments) if sample and sample.arguments else BatchReader()
    offset = None
    if isinstance(table, tuple) and len(table) == 2 and isinstance(table[1], Mapping):
        if list(table[1]) != ["offset"]:
            raise InputError("Only an offset can follow the table, as in (table, {'offset': ...}).")
        table, offset = table[0], as_vector(table[1]["offset"], "offset")
    design, absent = reader.to_predict(table, sample, offset is not None)
    if offset is not None:
        check_length(len(offset), "offset", len(design), "table")
        design[:, -1] += offset
        absent = absent | np.isnan(offset)
    coordinates, columns = model.coordinates, []
    coef = np.append(np.where(np.isin(np.arange(len(coef)), coordinates.kept), coef, 0.0), 1.0)
    for each in predictor.by_response(scale).values():
        rows = each.by_coefficient(design)
        with np.errstate(all="ignore"):
            columns.append(rows @ coef if scale == "link" else each.responses(rows, coef))
            lost = each.unestimable(rows, coordinates, False) | ~np.isfinite(rows @ coef)
            columns[-1][lost] = np.nan
    values = columns[0] if len(columns) == 1 else np.column_stack(columns)
    if (failed := np.isnan(values if values.ndim == 1 else values[:, 0]) & ~absent).any():
        doubt = (
            f"The prediction is NaN for {counted(int(failed.sum()), 'row')}, starting at row"
            f" {np.argmax(failed)}. Such a row has a level that the fit lacked, a value at which a"
            " term or the link is undefined, or needs an aliased coefficient."
        )
        warn_of((doubt,))
    return values
