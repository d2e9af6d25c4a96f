from casewise._types import Floats, Ints

def draw(
    weights: Floats,
    offsets: Ints,
    units: Ints,
    streams: Ints,
    df: int,
    scale: float,
    seed: int,
    out: Floats,
    threads: int,
) -> None: ...
