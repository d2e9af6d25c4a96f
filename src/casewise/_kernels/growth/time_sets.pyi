from casewise._types import Array, Bytes, Floats, Ints

BUNDLE: int
MAX_TIMES: int

def search(
    table: Floats,
    g: int,
    floors: Floats,
    wanted: Bytes,
    sign: float,
    shapes: Ints,
    sets: Array,
    values: Floats,
    masks: Array,
    lost_sizes: Floats,
    lost: Array,
    threads: int,
) -> None: ...
