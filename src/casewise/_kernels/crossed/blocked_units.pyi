from casewise._kernels.crossed.blocked import Layout
from casewise._types import Floats, Ints

DONE: int
NO_MEMORY: int
NOT_POSITIVE: int

def whiten(
    layout: Layout,
    factored: Floats,
    inverse: Floats,
    effects: Ints,
    z: Floats,
    members: Ints,
    offsets: Ints,
    added: bool,
    rows: Floats,
    threads: int,
    lost: Ints | None = None,
    log_dets: Floats | None = None,
) -> int: ...
