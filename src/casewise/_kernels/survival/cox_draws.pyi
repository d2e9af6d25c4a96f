from casewise._types import Bytes, Floats, Ints

class Histories:
    def __init__(
        self,
        rows: Floats,
        weights: Floats,
        risks: Floats,
        entry: Ints,
        exit: Ints,
        event: Bytes,
        table: Floats,
        means: Floats,
        exposures: Floats,
        hazards: Floats,
        censoring: Floats,
        censoring_risks: Floats,
        last: Ints,
        by_unit: bool,
        recurrent: bool,
    ) -> None: ...
    def draw_scores(
        self,
        members: Ints,
        offsets: Ints,
        axes: Floats,
        streams: Ints,
        seed: int,
        out: Floats,
        threads: int,
    ) -> None: ...
    def observed_scores(self, members: Ints, offsets: Ints) -> Floats: ...
    def draw_sample(self, order: Ints, seed: int) -> tuple[Ints, Bytes]: ...

def running_sums(values: Floats, opening: Bytes) -> None: ...
