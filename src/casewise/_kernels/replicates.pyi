from casewise._types import Floats

def summarise(
    draws: Floats,
    observed: Floats,
    medians: Floats,
    deviations: Floats,
    shares: Floats,
    threads: int,
) -> None: ...

class Pool:
    def __init__(self, limits: Floats, threads: int) -> None: ...
    def add(self, draws: Floats, centre: Floats, spread: Floats) -> None: ...
    def shares(self) -> Floats: ...
