from casewise._types import Bytes, Floats, Ints

def settle(
    rows: Floats,
    offsets: Ints,
    inside: Bytes,
    least: int,
    concentrations: int,
    most_steps: int,
    least_variance: float,
    consistency: float,
    cutoffs: Floats,
    changes: Floats,
    squares: Floats,
    threads: int,
) -> None: ...
