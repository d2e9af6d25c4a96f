from collections.abc import Sequence

from casewise._types import Floats, Ints

WIDTH: int
FIELDS: tuple[str, ...]

def analyse(
    q: Floats,
    y: Floats,
    weights: Floats,
    offset: Floats,
    alphas: Floats | None,
    floor: float,
    clusters: tuple[Ints, Ints, Ints] | None,
    start: Floats | None,
    contrasts: Floats,
    units: tuple[Ints, Ints, Ints] | None,
    fields: Sequence[str],
    null: float,
    hold: bool,
) -> tuple[Floats, Floats, Floats, Floats]: ...
