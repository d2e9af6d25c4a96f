from collections.abc import Callable

from casewise._types import Floats, Ints

class Remover:
    def __init__(
        self,
        columns: Floats,
        offsets: Ints,
        sides: Floats,
        levels: Ints | None,
        loadings: Floats | None,
        weights: Floats | None,
        gram: Floats,
        estimate: float,
        signed_weight: float,
        size_weight: float,
        thresholds: Floats,
        costs: Ints,
        lost: int,
        factors: Floats | None,
        error: float,
        poll: Callable[[], None],
    ) -> None: ...
    @property
    def doubtful(self) -> bool: ...
    @property
    def margin(self) -> float: ...
    def margins_without(self) -> Floats: ...
    def remove(self, order: Ints, path: Floats) -> int: ...
    def crossings(self, residuals: Floats | None, most: int, out: Floats) -> None: ...
    def exchange(self, patience: int, tenure: int, best: Floats) -> int: ...
