from casewise._types import Floats, Ints

LEVERAGE: int
DISTANCE: int
DELETED_DISTANCE: int
LOG_DET: int
REST_SHARE: int
MEASURES: int

def from_rows(
    rows: Floats,
    index: Ints,
    offsets: Ints,
    contrasts: Floats | None,
    out: Floats,
    steps: Floats | None,
    weights: Floats | None,
    weight_offsets: Ints | None,
    threads: int,
) -> None: ...
def from_scores(
    scores: Floats,
    information: Floats,
    contrasts: Floats | None,
    out: Floats,
    steps: Floats | None,
    weights: Floats | None,
    weight_offsets: Ints | None,
    threads: int,
) -> None: ...
def grams(rows: Floats, index: Ints, offsets: Ints, out: Floats, threads: int) -> None: ...
