from casewise._types import Bytes, Floats, Ints

def improves(deviance: float, converged: bool, best: float, best_converged: bool) -> bool: ...
def minimise(
    factors: Floats,
    within: Floats,
    divisor: float,
    reml: bool,
    root: Floats,
    lower: Floats,
    parts: int,
    threads: int,
    counts: Floats | None = None,
) -> tuple[bool, float, float]: ...
def evaluate_at(
    factors: Floats,
    within: Floats,
    roots: Floats,
    lowers: Floats,
    log_dets: Floats,
    threads: int,
    counts: Floats | None = None,
    series: object = None,
) -> None: ...
def refit(
    z: Floats,
    rows: Floats,
    members: Ints,
    offsets: Ints,
    factors: Floats,
    within: Floats,
    divisor: float,
    reml: bool,
    starts: Floats,
    piece_members: Ints,
    piece_offsets: Ints,
    piece_cluster: Ints,
    unit_offsets: Ints,
    roots: Floats,
    lowers: Floats,
    converged: Bytes,
    threads: int,
    series: object = None,
) -> None: ...
