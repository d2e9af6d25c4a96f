"""A fit's correlation structure, on the rows of a batch."""

from dataclasses import replace

import numpy as np

from casewise import _status
from casewise._errors import InputError
from casewise._labels import places_among
from casewise._types import Array, Bools, Ints
from casewise.core.design import Design
from casewise.models.gls.layout import in_order, known_matrix, times_of
from casewise.models.gls.structures import Autoregressive, Exchangeable, Structure, Tabulated


def carried_over(
    fitted: Structure, levels: Array | None, design: Design
) -> tuple[Design, Ints, Structure]:
    """Return the rows on which the structure is defined, their order, and the structure on them."""
    n = design.rows
    if not n:
        return design, np.arange(0), replace(fitted, cluster_of=np.arange(0), times=np.zeros(0))
    if type(fitted) is Tabulated:
        table = known_matrix(design, design.correlation)
        return design, np.arange(n), Tabulated(np.zeros(n, np.intp), np.arange(float(n)), table)
    serial = isinstance(fitted, Autoregressive)
    times, own_levels, dated = times_of(design, "ar1" if serial else "unstructured")
    if isinstance(fitted, Autoregressive) and dated != fitted.dated:
        kinds = ("numbers", "dates or durations")
        raise InputError(
            f"The batch's times are {kinds[dated]}, and the fit's were {kinds[fitted.dated]}."
            " Convert them."
        )
    if levels is not None:
        assert own_levels is not None
        times = places_among(own_levels, levels, "times")[times.astype(np.intp)].astype(float)
        if (times < 0).any():
            return carried_over(fitted, levels, design.without(times < 0, _status.NEW_LEVEL))
    order, cluster_of, times = in_order(design, times)
    structure = replace(fitted, cluster_of=cluster_of, times=times)
    undefined = _undefined(structure)[cluster_of][np.argsort(order)]
    if undefined.any():
        return carried_over(fitted, levels, design.without(undefined, _status.NOT_ESTIMABLE))
    return design, order, structure


def _undefined(structure: Structure) -> Bools:
    """Mark the clusters whose size, or whose times, a negative correlation does not allow."""
    members = structure.members
    if isinstance(structure, Exchangeable):
        return structure.spreads(members.sizes)[1] <= 0
    if isinstance(structure, Autoregressive) and structure.parameters[0] < 0:
        return np.logical_or.reduceat(structure.off_grid(), members.offsets[:-1])
    return np.zeros(len(members), bool)
