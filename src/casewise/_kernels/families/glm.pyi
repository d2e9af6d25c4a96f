from casewise._types import Floats, Ints

_Family = dict[str, float]

def evaluate(
    family: _Family,
    rows: Floats,
    scales: Floats,
    y: Floats,
    prior: Floats,
    eta: Floats,
    changes: Floats,
    skipped: Ints,
    skip_offsets: Ints,
    newton: bool,
    grams: Floats | None,
    deviances: Floats,
    threads: int,
    shapes: Floats | None = None,
    borders: Floats | None = None,
) -> None: ...
def exact_sums(
    family: _Family,
    rows: Floats,
    scales: Floats,
    y: Floats,
    prior: Floats,
    eta: Floats,
    changes: Floats,
    shapes: Floats | None,
    index: Ints,
    starts: Ints,
    stops: Ints,
    grams: Floats,
    deviances: Floats,
    borders: Floats,
    threads: int,
) -> None: ...
def settle(
    family: _Family,
    rows: Floats,
    scales: Floats,
    y: Floats,
    prior: Floats,
    eta: Floats,
    change: Floats,
    threads: int,
) -> None: ...
def moments(family: _Family, y: Floats, eta: Floats) -> Floats: ...
def observed_shares(family: _Family, y: Floats, eta: Floats) -> Floats: ...
def working_terms(
    family: _Family, y: Floats, prior: Floats, eta: Floats
) -> tuple[float, Floats]: ...
def shaped_terms(
    family: _Family, y: Floats, prior: Floats, eta: Floats
) -> tuple[float, Floats]: ...
def draw_sample(
    family: _Family, eta: Floats, prior: Floats, seed: int, dispersion: float = 1
) -> Floats: ...
def draw_scores(
    family: _Family,
    rows: Floats,
    eta: Floats,
    prior: Floats,
    dispersions: Floats,
    members: Ints,
    offsets: Ints,
    axes: Floats,
    streams: Ints,
    seed: int,
    out: Floats,
    threads: int,
) -> None: ...
