from casewise._kernels.downdate import Walker
from casewise._types import Floats, Ints

class Enumerator(Walker):
    def prepare(self, single_rows: bool, scale: float) -> None: ...

def fill(enumerators: list[Enumerator], starts: Ints, chunk: int, out: Floats) -> None: ...
