from casewise._types import Bytes, Floats, Ints

class RunningSums:
    def __init__(self, table: Floats, means: Floats, opening: Bytes) -> None: ...
    def terms(
        self,
        x: Floats,
        scores: Floats,
        places: Ints,
        risks: Floats,
        weights: Floats,
        event: Bytes,
        entry: Ints,
        exit: Ints,
    ) -> tuple[Floats, Floats, Floats]: ...
