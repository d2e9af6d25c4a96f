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
    """With no array that is a view of something much larger, which Dask would not count.

    All the arrays of a value that has been spilled or sent are views of one buffer.
    """
    if isinstance(value, np.ndarray):
        base = value if value.base is None else value.base
        most = isinstance(base, np.ndarray) and base.base is None and base.size <= 2 * value.size
        return value if most else value.copy()
    if isinstance(value, dict):
        return {name: _detached(own) for name, own in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(map(_detached, value))
    return value


def _step(key: Any, function: Callable[..., Any], *arguments: Any) -> Task:
    return Task(key, _detached, Task(key, function, *arguments))


def _nothing(part: Any) -> None:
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
        """They go into the graph, and so outlive a worker, as scattered data would not."""
        keys = _keys("given", len(values))
        return cls({k: DataNode(k, value) for k, value in zip(keys, values, strict=True)}, keys)

    def __len__(self) -> int:
        return len(self.keys)

    def only(self, places: Sequence[int]) -> "Parts":
        return Parts(self.graph, [self.keys[k] for k in places])

    def replacing(self, places: Sequence[int], others: "Parts") -> "Parts":
        new = dict(zip(places, others.keys, strict=True))
        return Parts(
            self.graph | others.graph, [new.get(k, own) for k, own in enumerate(self.keys)]
        )

    def map(self, function: Callable[..., Any], *others: Any) -> "Parts":
        """function(part, *other parts). A list of one part is shared by all."""
        graph, keys = dict(self.graph), _keys(_name(function), len(self))
        for other in others:
            graph |= other.graph
        for k, key in enumerate(keys):
            graph[key] = _step(key, function, *(parts._argument(k) for parts in (self, *others)))
        return Parts(graph, keys)

    def _argument(self, place: int) -> Any:
        """What a task is given for this part: the value or the work itself, or else its key."""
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
        """One part: the list of them all, which had better be small."""
        return self._grouped([slice(None)])

    def reduced(self, combine: Callable[[Any, Any], Any]) -> "Parts":
        """One part: them all, combined in their order by a tree that depends on their count."""
        parts = self
        while len(parts) > 1:
            parts = parts._grouped(list(chunks(len(parts), FAN_IN))).map(partial(reduce, combine))
        return parts

    def _picked(self, wanted: Sequence[Sequence[tuple[int, int | slice]]]) -> "Parts":
        """Part j of the result is the list of self[k][index], for each (k, index) of wanted[j]."""
        graph, keys = dict(self.graph), _keys("received", len(wanted))
        uses = Counter(k for own in wanted for k, _ in own)
        for j, (key, own) in enumerate(zip(keys, wanted, strict=True)):
            pieces = [(f"casewise-piece-{key[0][-32:]}", j, k) for k, _ in own]
            for piece, (k, index) in zip(pieces, own, strict=True):
                source = self._argument(k) if uses[k] == 1 else TaskRef(self.keys[k])
                graph[piece] = _step(piece, getitem, source, index)
            graph[key] = Task(key, _listed, *map(TaskRef, pieces))
        return Parts(graph, keys)

    def exchange(self, sources: Places) -> "Parts":
        """Part j of the result is the list of self[k][j], for each k of sources[j]."""
        return self._picked([[(k, j) for k in own] for j, own in enumerate(sources)])

    def to_all(self, count: int) -> "Parts":
        """The same from every part, each a list, to each of `count`.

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
            [[(k, to) for k in range(own.start, own.stop)] for to in targets for own in sources]
        )
        wanted = [
            [(c * len(sources) + r, j) for r in range(len(sources))]
            for c, to in enumerate(targets)
            for j in range(to.stop - to.start)
        ]
        return bundles.map(_transposed)._picked(wanted).map(_flattened)

    def compute(self) -> list[Any]:
        """Not by `dask.compute`, which would first collect all the parts on one worker."""
        get = dask.base.get_scheduler(collections=[self])
        return list(get(self.__dask_graph__(), self.keys))

    def persist(self) -> "Parts":
        kept: Parts = dask.base.persist(self)[0]
        return kept

    def finish(self) -> "Parts":
        """Kept, and waited for, so that what follows does not compete with it for memory."""
        kept = self.persist()
        kept.map(_nothing).compute()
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
    """A cluster returns futures, and a local scheduler the values themselves."""
    graph = {
        key: value if isinstance(value, TaskRef) else DataNode(key, value)
        for key, value in dict(values).items()
    }
    return Parts(graph, keys)


def as_table(frames: Parts, like: Any) -> Any:
    from dask.dataframe import from_graph

    divisions = (None,) * (len(frames) + 1)
    return from_graph(frames.__dask_graph__(), like, divisions, frames.keys, "casewise-result")
