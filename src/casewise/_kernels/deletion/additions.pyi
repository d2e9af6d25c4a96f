from casewise._types import Floats, Ints

def from_rows(
    rows: Floats,
    index: Ints,
    offsets: Ints,
    contrasts: Floats | None,
    out: Floats,
    weights: Floats,
    weight_offsets: Ints,
    threads: int,
) -> None: ...
def from_scores(
    scores: Floats,
    information: Floats,
    contrasts: Floats | None,
    out: Floats,
    weights: Floats,
    weight_offsets: Ints,
    threads: int,
) -> None: ...
