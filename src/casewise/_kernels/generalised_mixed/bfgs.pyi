from collections.abc import Callable

from casewise._types import Bools, Floats, Ints

def maximise(
    at: Callable[[Floats, Ints], tuple[Floats, Floats]],
    starts: Floats,
    inverses: Floats,
    p: int,
    near: float,
) -> tuple[Floats, Floats, Bools]: ...
