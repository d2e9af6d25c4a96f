from casewise._types import Array, Floats

BUCKETS: int

def summarise(
    draws: Floats,
    observed: Floats,
    medians: Floats,
    deviations: Floats,
    shares: Floats,
    threads: int,
) -> None: ...
def tally(
    draws: Floats,
    observed: Floats,
    centre: Floats,
    spread: Floats,
    tallies: Array,
    pending: Array,
    own: Array,
    threads: int,
) -> None: ...
