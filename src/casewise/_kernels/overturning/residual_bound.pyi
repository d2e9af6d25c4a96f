from collections.abc import Callable

from casewise._types import Floats, Ints

def largest_sums(values: Floats, offsets: Ints, places: Ints, out: Floats) -> None: ...
def concave_slopes(sums: Floats, places: Ints, out: Floats) -> None: ...

class Gains:
    def __init__(
        self,
        sizes: Floats,
        debits: Floats,
        reaches: Floats,
        most: int,
        floor: float,
        in_levels: int,
        slopes: Callable[[Floats, float], Floats] | None,
    ) -> None: ...

class Shell:
    def __init__(self, terms: Gains, radius: float, wider: Shell | None = None) -> None: ...
    @property
    def radius(self) -> float: ...
    @property
    def gains(self) -> Floats: ...
    @property
    def active(self) -> Ints: ...
    @property
    def tried(self) -> set[int]: ...
    def tighten(
        self,
        rows: Floats,
        offsets: Ints,
        direction: Floats,
        size: int,
        wanted: float,
        steps: int,
        keep_going: Callable[[], bool],
    ) -> None: ...

class Pieces:
    def __init__(
        self, shells: list[Shell], lengths: Floats, shares: Floats, rounding: float
    ) -> None: ...
    def worst(self, size: int) -> tuple[int, float]: ...
    def falls(self) -> Floats: ...
