from casewise._types import Bytes, Floats, Ints

MOST_ETA: int
MASS: int
SIZE: int
RATE: int
EVENT_RATE: int
HAZARD: int
COLUMNS: int

class Cohort:
    def __init__(
        self,
        rows: Floats,
        weights: Floats,
        entry: Ints,
        exit: Ints,
        event: Bytes,
        opening: Bytes,
        efron: bool,
    ) -> None: ...
    def evaluate(
        self,
        changes: Floats,
        skipped: Ints,
        skip_offsets: Ints,
        values: Floats,
        grams: Floats | None,
        threads: int,
    ) -> None: ...
    def add_losses(
        self,
        changes: Floats,
        owners: Ints,
        strata: Ints,
        first_sets: Ints,
        first_rows: Ints,
        skipped: Ints,
        skip_offsets: Ints,
        grams: Floats,
    ) -> None: ...
    def risk_sets(self) -> tuple[Floats, Floats, Floats]: ...
    def residuals(
        self,
        table: Floats,
        means: Floats,
        shifts: Floats,
        risks: Floats,
        order: Ints,
        out: Floats,
        sums: Floats,
    ) -> None: ...

def risks_of(rows: Floats, weights: Floats) -> Floats: ...
