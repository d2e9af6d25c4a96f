from casewise._types import Bytes, Floats, Ints

LOST_CONTRAST: float

class Walker:
    def __init__(
        self,
        rows: Floats,
        offsets: Ints,
        usable: Bytes,
        contrasts: Floats | None,
        origin: Floats,
        noise: float,
        size: int,
    ) -> None: ...
