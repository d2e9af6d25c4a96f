from casewise._types import Array, Bytes, Floats

def search(
    table: Floats,
    g: int,
    floors: Floats,
    wanted: Bytes,
    sign: float,
    settled: int,
    first: int,
    stop: int,
    values: Floats,
    masks: Array,
    lost_sizes: Floats,
    lost: Array,
    threads: int,
) -> None: ...
