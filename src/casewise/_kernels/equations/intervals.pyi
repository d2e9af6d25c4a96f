from casewise._types import Floats

LAWS: dict[str, int]

def log_chances(law: str, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]: ...
