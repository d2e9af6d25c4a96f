from casewise._types import Floats, Ints

def sums(
    family: dict[str, float],
    structure: int,
    x: Floats,
    eta: Floats,
    y: Floats,
    prior: Floats,
    waves: Ints,
    fixed: Floats | None,
    rows: Ints,
    offsets: Ints,
    starts: Ints,
    stops: Ints,
    points: Floats,
    full: bool,
    threads: int,
) -> Floats: ...
