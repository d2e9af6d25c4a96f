"""Many responses in a Dask array, whose blocks of columns are fitted on its workers."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import dask

from casewise._runtime import Job
from casewise.models.many.cells import Cells, Value

WAVE = 32  # blocks that are computed together, and whose answers the client then holds


class DaskCells(Cells, tag="cells of many responses on Dask"):
    block_cells = 1 << 20

    def _each(
        self, function: Callable[..., Value], calls: Iterable[tuple[Any, ...]], count: int, job: Job
    ) -> Iterator[Value]:
        tasks = (dask.delayed(function)(*call) for call in calls)  # type: ignore[attr-defined]
        while wave := list(islice(tasks, WAVE)):
            yield from dask.compute(*wave)  # type: ignore[attr-defined]
