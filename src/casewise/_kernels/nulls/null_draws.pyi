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
    added: bool = False,
) -> None: ...
def recentre(
    scores: Floats,
    spreads: Floats,
    metric: Floats | None,
    observed: Floats | None,
    cd: Floats | None,
    streams: Ints,
    seed: int,
    out: Floats,
    threads: int,
) -> None: ...
