from casewise._types import Bytes, Floats, Ints

class RiskTree:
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
        added: bool,
    ) -> None: ...
    def add_terms(
        self,
        members: Ints,
        offsets: Ints,
        scores: Floats,
        information: Floats,
        swamps: Bytes,
        tolerance: float,
        threads: int,
    ) -> None: ...
