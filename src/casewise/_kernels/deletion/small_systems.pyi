from casewise._types import Floats

def solve_each(
    matrices: Floats, vectors: Floats, inverses: Floats | None = None
) -> tuple[Floats, Floats]: ...
