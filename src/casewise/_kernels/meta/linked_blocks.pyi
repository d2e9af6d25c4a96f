from casewise._types import Floats, Ints

def workspace(entries: int, rows: int, largest: int, m: int, w: int) -> int: ...
def evaluate(
    parts: Floats, offsets: Ints, starts: Ints, columns: Floats, divisor: float, reml: bool,
    order: int, members: Ints, ends: Ints, thetas: Floats, log_dets: Floats, lowers: Floats,
    strains: Floats, gradients: Floats, squares: Floats, curvatures: Floats, work: Floats,
) -> None: ...  # fmt: skip
def divide(
    matrices: Floats, lines: Ints, places: Ints, offsets: Ints, rows: Floats, log_dets: Floats,
    work: Floats,
) -> None: ...  # fmt: skip
