from casewise._types import Floats, Ints

class Outcomes:
    def __init__(
        self,
        table: Floats,
        means: Floats,
        exposures: Floats,
        hazards: Floats,
        censoring: Floats,
        first: Ints,
        last: Ints,
    ) -> None: ...
    def fill(
        self,
        x: Floats,
        observed: Floats,
        noise: Floats,
        cd: Floats,
        weights: Floats,
        risks: Floats,
        censoring_risks: Floats,
        entry: Ints,
        exit: Ints,
        out: Floats,
        threads: int,
    ) -> None: ...
