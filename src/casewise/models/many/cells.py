"""The matrix of many responses, which is read a block of columns at a time and never copied."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, TypeVar

import numpy as np

from casewise._grouping import Members
from casewise._kernels.many.tiles import WIDTH
from casewise._runtime import Job, chunks
from casewise._stored import Stored
from casewise._types import Array, Floats, Ints

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Block:
    """Some responses in memory, as rows x responses. Read the arrays, and do not change them."""

    y: Floats
    weights: Floats
    offset: Floats
    known: dict[str, Array]  # what is known of each response, along the last axis

    def take(self, columns: Ints) -> "Block":
        y, weights, offset = (_take(own, columns) for own in (self.y, self.weights, self.offset))
        known = {name: values[..., columns] for name, values in self.known.items()}
        return Block(y, weights, offset, known)

    def without(self, rows: Members) -> "Block":
        """Delete set k of these rows from response k."""
        y = np.array(self.y)
        y[rows.rows, rows.owners] = np.nan
        return replace(self, y=y)

    def knowing(self, **known: Array) -> "Block":
        return replace(self, known=self.known | known)


def _take(matrix: Floats, columns: Ints) -> Floats:
    if matrix.strides[1]:
        return matrix[:, columns]
    return np.broadcast_to(matrix[:, :1], (len(matrix), len(columns)))


@dataclass(frozen=True, eq=False)
class Cells(Stored, tag="cells of many responses"):
    """The user's own matrices: dense, memory-mapped or sparse by columns."""

    y: Any
    weights: Any  # a matrix like y, or one with a single column for all the responses
    offset: Any
    rows: Ints  # those that have a whole row of the design
    known: dict[str, Array] = field(default_factory=dict)

    block_cells: ClassVar[int] = 1 << 17  # which, with their answers, stay in the processor's cache

    @property
    def count(self) -> int:
        return int(self.y.shape[1])

    @property
    def input_bytes(self) -> int:
        y = self.y
        return int(y.data.nbytes + y.indices.nbytes if hasattr(y, "indptr") else y.nbytes)

    def knowing(self, **known: Array) -> "Cells":
        return replace(self, known=self.known | known)

    def map(
        self,
        function: Callable[[Block], Value],
        job: Job,
        label: str,
        columns: Ints | None = None,
        **aligned: Array,
    ) -> Iterator[tuple[slice, Value]]:
        """Yield the function's value for each block of the responses, or of these `columns`.

        The slice counts among those, and so do the `aligned` arrays, which the block then knows.
        """
        count = self.count if columns is None else len(columns)
        spans = list(chunks(count, WIDTH * max(self.block_cells // (WIDTH * len(self.rows)), 1)))

        def arguments(span: slice) -> tuple[Any, ...]:
            own = span if columns is None else columns[span]
            known = {name: values[..., own] for name, values in self.known.items()}
            known |= {name: values[..., span] for name, values in aligned.items()}
            matrices = self.y, self.weights, self.offset
            return (
                self.rows,
                known,
                *(m[:, own] if m.shape[1] == self.count else m for m in matrices),
            )

        values = self._each(partial(_on_block, function), map(arguments, spans), len(spans), job)
        for span in spans:
            job.report(label, span.start / count)
            yield span, next(values)

    def _each(
        self, function: Callable[..., Value], calls: Iterable[tuple[Any, ...]], count: int, job: Job
    ) -> Iterator[Value]:
        return in_threads((partial(function, *call) for call in calls), min(job.cores, count))


def _on_block(
    function: Callable[[Block], Value], rows: Ints, known: dict[str, Array], *matrices: Any
) -> Value:
    def read(matrix: Any) -> Floats:
        dense = matrix.toarray() if hasattr(matrix, "toarray") else matrix
        if isinstance(dense, np.ma.MaskedArray):
            dense = np.ma.filled(dense.astype(float), np.nan)
        dense = np.require(dense if len(rows) == len(dense) else dense[rows], float, "A")
        return np.broadcast_to(dense, (len(rows), matrices[0].shape[1]))

    y, weights, offset = map(read, matrices)
    with np.errstate(all="ignore"):  # a response with no value has a status that says why
        return function(Block(y, weights, offset, known))


def in_threads(tasks: Iterable[Callable[[], Value]], threads: int) -> Iterator[Value]:
    """Yield the tasks' values in order. Few run ahead, so little is held, and Ctrl-C is prompt."""
    if threads <= 1:
        yield from (task() for task in tasks)
        return
    running: deque[Future[Value]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for task in tasks:
            running.append(pool.submit(task))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()


def gathered(parts: Iterable[tuple[slice, dict[str, Array]]], count: int) -> dict[str, Array]:
    """Join the blocks' arrays along their last axis, which has `count` entries in all."""
    whole: dict[str, Array] = {}
    for span, arrays in parts:
        for name, values in arrays.items():
            if name not in whole:
                whole[name] = np.empty((*values.shape[:-1], count), values.dtype)
            whole[name][..., span] = values
    return whole
