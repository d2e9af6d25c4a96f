from casewise._types import Floats, Ints

def factor_clusters(
    z: Floats,
    rows: Floats,
    members: Ints,
    offsets: Ints,
    factors: Floats,
    within: Floats,
    threads: int,
) -> None: ...
def whiten(
    z: Floats,
    rows: Floats,
    root: Floats,
    factors: Floats | None,
    members: Ints,
    offsets: Ints,
    part_of: Ints,
    out: Floats,
    threads: int,
    added: bool = False,
) -> None: ...
