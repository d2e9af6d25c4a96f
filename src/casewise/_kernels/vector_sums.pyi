from casewise._kernels.branching import Brancher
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
