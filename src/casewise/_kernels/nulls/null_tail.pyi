from casewise._types import Floats, Ints

def upper_tails(
    weights: Floats,
    offsets: Ints,
    df: int,
    x: Floats,
    out: Floats,
    threads: int,
    added: bool = False,
) -> None: ...
