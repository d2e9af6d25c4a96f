from casewise._kernels.subsets.branching import Brancher
from casewise._types import Floats, Ints

class SumSearch:
    short_of: float
    begun: int
    def __init__(
        self,
        brancher: Brancher,
        depth: int,
        change: Floats,
        units: Ints,
        vectors: Floats,
        errors: Floats,
        tail: float,
    ) -> None: ...
    def tighten(self, count: int, error: float) -> None: ...
    def run(self, first: int, visits: int) -> bool: ...

CROWDED: int
SHORT: int

class ConeSearch:
    def __init__(
        self,
        change: Floats,
        vectors: Floats,
        errors: Floats,
        m: int,
        tail: float,
        spacing: float,
        threads: int,
    ) -> None: ...
    def run(
        self, cones: Floats, bar: float, haste: float, budget: int, most_steps: int, most_sets: int
    ) -> tuple[Floats, Ints, int, list[tuple[int, Floats]]]: ...
