from casewise._types import Bytes, Floats, Ints

class Data:
    def __init__(
        self,
        family: dict[str, float],
        x: Floats,
        z: Floats,
        y: Floats,
        prior: Floats,
        eta: Floats,
        nodes: Floats,
        log_weights: Floats,
    ) -> None: ...
    def evaluate(
        self,
        members: Ints,
        offsets: Ints,
        changes: Floats,
        roots: Floats,
        skipped: Bytes,
        skip_of: Ints,
        modes: Floats,
        keep_modes: bool,
        out: Floats,
        threads: int,
        shapes: Floats | None = None,
        information: Floats | None = None,
    ) -> None: ...
    def evaluate_units(
        self,
        rows: Ints,
        offsets: Ints,
        staying: Ints,
        unit_offsets: Ints,
        unit_of: Ints,
        changes: Floats,
        roots: Floats,
        modes: Floats,
        out: Floats,
        threads: int,
        shapes: Floats | None = None,
    ) -> None: ...
    def scores(
        self,
        root: Floats,
        rows: Ints,
        offsets: Ints,
        staying: Ints,
        unit_offsets: Ints,
        scores: Floats,
        information: Floats,
        threads: int,
        diagonal: Floats | None = None,
    ) -> None: ...
    def sample_rows(self, root: Floats, rows: Ints, nodes: Floats, shifts: Floats) -> Floats: ...
    def draw_scores(
        self,
        root: Floats,
        rows: Ints,
        offsets: Ints,
        staying: Ints,
        unit_offsets: Ints,
        axes: Floats,
        streams: Ints,
        seed: int,
        out: Floats,
        threads: int,
        ratios: Floats,
    ) -> None: ...
