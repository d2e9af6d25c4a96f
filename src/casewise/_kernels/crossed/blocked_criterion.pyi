from casewise._kernels.crossed.blocked import Layout
from casewise._types import Floats, Ints

def workspace(layout: Layout, w: int, m: int) -> int: ...
def evaluate(
    layout: Layout,
    products: Floats,
    effects: Ints,
    z: Floats,
    rows: Floats,
    members: Ints,
    offsets: Ints,
    roots: Floats,
    divisors: Floats,
    reml: bool,
    pairs: Ints | None,
    log_dets: Floats,
    lowers: Floats,
    gradients: Floats,
    squares: Floats,
    curvatures: Floats,
    work: Floats,
) -> None: ...
