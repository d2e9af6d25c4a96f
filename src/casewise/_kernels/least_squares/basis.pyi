from casewise._types import Array, Bytes, Floats, Ints

BLOCK: int

def load(
    X: Floats,
    y: Floats,
    positions: Ints,
    columns: Ints,
    shift: Floats,
    root_weights: Floats | None,
    watched: int,
    constant: float,
    inverse: Floats | None,
    out: Floats | None,
    grams: Floats | None,
    parts: int,
    threads: int,
    checksums: Array | None = None,
) -> bool: ...
def divide(
    rows: Floats,
    lower: Floats,
    inverse: Floats | None,
    grams: Floats | None,
    parts: int,
    threads: int,
) -> None: ...
def scan(X: Floats, nonfinite: Bytes, threads: int) -> Floats: ...
