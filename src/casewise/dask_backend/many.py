"""Many responses in a Dask array, whose blocks of columns are fitted on its workers."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

from dask.base import compute
from dask.delayed import delayed

from casewise._runtime import Job
from casewise.models.many.cells import Cells, Value

WAVE = 32  # blocks that are computed together, and whose answers the client then holds


class DaskCells(Cells, tag="cells of many responses on Dask"):
    block_cells = 1 << 20

    def _each(
        self, function: Callable[..., Value], calls: Iterable[tuple[Any, ...]], count: int, job: Job
    ) -> Iterator[Value]:
        tasks = (delayed(function)(*call) for call in calls)
        while wave := list(islice(tasks, WAVE)):
            yield from compute(*wave)
