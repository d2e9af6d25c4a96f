from casewise._types import Floats, Ints

def unit_sums(
    X: Floats,
    scores: Floats,
    jacobians: Floats,
    right: Floats,
    left: Floats | None,
    index: Ints,
    offsets: Ints,
    out: Floats,
    threads: int,
) -> None: ...
def predictors(X: Floats, weights: Floats, offsets: Floats) -> Floats: ...
def totals(
    X: Floats,
    scores: Floats,
    jacobians: Floats,
    weights: Floats,
    narrow: Floats,
    starts: Ints,
    symmetric: bool,
    out: Floats,
    threads: int,
) -> None: ...
def all_semidefinite(scores: Floats, jacobians: Floats) -> bool: ...
def whiten(
    X: Floats,
    scores: Floats,
    information: Floats,
    right: Floats,
    index: Ints,
    out: Floats,
    threads: int,
    jacobians: Floats | None = None,
) -> None: ...
