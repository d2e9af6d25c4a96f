"""A list of values that live on Dask's workers.

It is a plain task graph: `dask.delayed` copies its layers at each call, which is quadratic in an
exchange between all partitions. A chain of maps is one task for each partition, so a partition's
rows never wait in memory or cross to another worker. Persist a value that is wanted twice.
"""

import math
import uuid
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import chain
from operator import getitem
from typing import Any

import dask.base
import dask.threaded
import numpy as np
from dask.optimization import cull
from dask.task_spec import DataNode, Task, TaskRef

from casewise._runtime import chunks
from casewise.influence.robust.unit_values import UnitValues

Places = Sequence[Sequence[int]]
FAN_IN = 16  # the most parts that one task of a reduction holds


def _keys(name: str, count: int) -> list[Any]:
    token = f"casewise-{name.strip('_<>')}-{uuid.uuid4().hex}"
    return [(token, k) for k in range(count)]


def _name(function: Callable[..., Any]) -> str:
    inner = getattr(function, "func", function)
    return str(getattr(inner, "__name__", type(inner).__name__))


def _listed(*values: Any) -> list[Any]:
    return list(values)


def _transposed(lists: list[list[Any]]) -> list[tuple[Any, ...]]:
    return list(zip(*lists, strict=True))


def _flattened(lists: list[Sequence[Any]]) -> list[Any]:
    return list(chain.from_iterable(lists))


def _detached(value: Any) -> Any:
    """Copy any array that is a view of something much larger, which Dask would not count.

    All the arrays of a value that has been spilled or sent are views of one buffer.
    """
    if isinstance(value, np.ndarray):
        base = value if value.base is None else value.base
        most = isinstance(base, np.ndarray) and base.base is None and base.size <= 2 * value.size
        return value if most else value.copy()
    if isinstance(value, dict):
        return {name: _detached(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(map(_detached, value))
    return value


def _step(key: Any, function: Callable[..., Any], *arguments: Any) -> Task:
    return Task(key, _detached, Task(key, function, *arguments))


def nothing(part: Any) -> None:
    return None


@dataclass(frozen=True, eq=False)
class Parts(UnitValues):
    graph: dict[Any, Any]
    keys: list[Any]

    @classmethod
    def of_table(cls, table: Any) -> "Parts":
        optimised = table.optimize()
        return cls(dict(optimised.__dask_graph__()), list(optimised.__dask_keys__()))

    @classmethod
    def of_values(cls, values: Sequence[Any]) -> "Parts":
        """Put the values in the graph, where they outlive a worker, unlike scattered data."""
        keys = _keys("given", len(values))
        return cls({k: DataNode(k, value) for k, value in zip(keys, values, strict=True)}, keys)

    def __len__(self) -> int:
        return len(self.keys)

    def only(self, places: Sequence[int]) -> "Parts":
        return Parts(self.graph, [self.keys[k] for k in places])

    def replacing(self, places: Sequence[int], others: "Parts") -> "Parts":
        new = dict(zip(places, others.keys, strict=True))
        return Parts(
            self.graph | others.graph, [new.get(k, key) for k, key in enumerate(self.keys)]
        )

    def map(self, function: Callable[..., Any], *others: Any) -> "Parts":
        """Apply function(part, *other parts) to each part. An other with one part is shared."""
        graph, keys = dict(self.graph), _keys(_name(function), len(self))
        for other in others:
            graph |= other.graph
        for k, key in enumerate(keys):
            graph[key] = _step(key, function, *(parts._argument(k) for parts in (self, *others)))
        return Parts(graph, keys)

    def _argument(self, place: int) -> Any:
        """Return what a task is given for this part: its value, its work, or else its key."""
        key = self.keys[place % len(self)]
        node, shared = self.graph[key], len(self) == 1
        if isinstance(node, DataNode):
            return node
        if shared or not isinstance(node, Task):
            return TaskRef(key)
        if node.func is _detached:
            return node.args[0]
        # A step of the table's own that follows others may be tied to a worker, as in a shuffle.
        return node if node.func is _listed or not node.dependencies else TaskRef(key)

    def _grouped(self, runs: Sequence[slice]) -> "Parts":
        keys = _keys("together", len(runs))
        tasks = {
            key: Task(key, _listed, *map(TaskRef, self.keys[run]))
            for key, run in zip(keys, runs, strict=True)
        }
        return Parts(self.graph | tasks, keys)

    def together(self) -> "Parts":
        """Gather all the parts into a single part, which is their list and should be small."""
        return self._grouped([slice(None)])

    def reduced(self, combine: Callable[[Any, Any], Any]) -> "Parts":
        """Combine all the parts into one, in their order, by a tree that their count fixes."""
        parts = self
        while len(parts) > 1:
            parts = parts._grouped(list(chunks(len(parts), FAN_IN))).map(partial(reduce, combine))
        return parts

    def _picked(self, wanted: Sequence[Sequence[tuple[int, int | slice]]]) -> "Parts":
        """Part j of the result is the list of self[k][index], for each (k, index) of wanted[j]."""
        graph, keys = dict(self.graph), _keys("received", len(wanted))
        uses = Counter(k for picks in wanted for k, _ in picks)
        for j, (key, picks) in enumerate(zip(keys, wanted, strict=True)):
            pieces = [(f"casewise-piece-{key[0][-32:]}", j, k) for k, _ in picks]
            for piece, (k, index) in zip(pieces, picks, strict=True):
                source = self._argument(k) if uses[k] == 1 else TaskRef(self.keys[k])
                graph[piece] = _step(piece, getitem, source, index)
            graph[key] = Task(key, _listed, *map(TaskRef, pieces))
        return Parts(graph, keys)

    def exchange(self, sources: Places) -> "Parts":
        """Part j of the result is the list of self[k][j], for each k of sources[j]."""
        return self._picked([[(k, j) for k in senders] for j, senders in enumerate(sources)])

    def to_all(self, count: int) -> "Parts":
        """Exchange between all: each part is a list, whose item j goes to part j of `count`.

        Many pieces go in bundles through relays, each of which joins a run of the sources to a run
        of the targets. There are as many relays as the fewer of those, so none holds more than
        they do, and n parts need about 2 n^1.5 tasks, not n^2.
        """
        relays = min(len(self), count)
        runs = max(round(math.sqrt(relays * len(self) / count)), 1)
        sources = list(chunks(len(self), -(-len(self) // runs)))
        targets = list(chunks(count, -(-count // -(-relays // runs))))
        if len(self) * len(targets) + len(sources) * count + relays >= len(self) * count:
            return self.exchange([range(len(self))] * count)
        bundles = self._picked(
            [[(k, to) for k in range(run.start, run.stop)] for to in targets for run in sources]
        )
        wanted = [
            [(c * len(sources) + r, j) for r in range(len(sources))]
            for c, to in enumerate(targets)
            for j in range(to.stop - to.start)
        ]
        return bundles.map(_transposed)._picked(wanted).map(_flattened)

    def compute(self) -> list[Any]:
        """Fetch the parts directly, as `dask.compute` would first collect them on one worker."""
        get = dask.base.get_scheduler(collections=[self])
        return list(get(self.__dask_graph__(), self.keys))

    def persist(self) -> "Parts":
        kept: Parts = dask.base.persist(self)[0]
        return kept

    def finish(self) -> "Parts":
        """Persist the parts and wait for them, so that later work does not compete for memory."""
        kept = self.persist()
        kept.map(nothing).compute()
        return kept

    # Dask's collection protocol.

    def __dask_graph__(self) -> dict[Any, Any]:
        culled: dict[Any, Any] = cull(self.graph, self.keys)[0]
        return culled

    def __dask_keys__(self) -> list[Any]:
        return self.keys

    def __dask_tokenize__(self) -> list[Any]:
        return self.keys

    @staticmethod
    def __dask_optimize__(graph: Any, keys: Any, **_: Any) -> Any:
        return graph

    __dask_scheduler__ = staticmethod(dask.threaded.get)

    def __dask_postcompute__(self) -> tuple[Any, tuple[()]]:
        return tuple, ()

    def __dask_postpersist__(self) -> tuple[Any, tuple[Any]]:
        return _persisted, (self.keys,)


def _persisted(values: dict[Any, Any], keys: list[Any], **_: Any) -> Parts:
    """Rebuild `Parts` from a cluster's futures, or from a local scheduler's values."""
    graph = {
        key: value if isinstance(value, TaskRef) else DataNode(key, value)
        for key, value in dict(values).items()
    }
    return Parts(graph, keys)


def as_table(frames: Parts, like: Any) -> Any:
    from dask.dataframe import from_graph

    divisions = (None,) * (len(frames) + 1)
    return from_graph(frames.__dask_graph__(), like, divisions, frames.keys, "casewise-result")
