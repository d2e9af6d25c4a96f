"""What every null law is given, and what it returns."""

from dataclasses import dataclass

import numpy as np

from casewise._runtime import Job
from casewise._types import Floats, Ints
from casewise.influence.solve import Solved
from casewise.influence.units import Units
from casewise.models.protocol import Model, OwnNull

# With no replicates asked for, a simulated law still needs some for its moments and p-values.
LEAST_REPLICATES = 250


@dataclass(frozen=True, eq=False)
class Screening:
    """What is being screened. Arrays are for the live units."""

    model: Model
    units: Units
    contrast_matrix: Floats | None
    contrasts: Floats | None  # their basis in the model's coordinates
    solved: Solved
    cd: Floats
    replicates: int
    alpha: float
    adjust: str
    seed: int
    job: Job

    @property
    def first_draws(self) -> int:
        return self.replicates or LEAST_REPLICATES

    def gaussian_scale(self) -> tuple[int, float]:
        """The df and the divisor of the exact law."""
        if isinstance(self.model, OwnNull):
            return self.model.null_scale(int(self.units.sizes.max(initial=1)))
        return self.model.scale.df, self.model.scale.divisor

    def ranks(self) -> Ints:
        """To number the random streams: neither the rows' order nor the labels change them."""
        return np.argsort(np.argsort(self.cd, kind="stable"))

    def weight_sums(self, power: int) -> Floats:
        weights, offsets = self.solved.weights, self.solved.weight_offsets
        assert weights is not None
        assert offsets is not None
        values = weights**power if power else (weights > 0).astype(float)
        sums = np.add.reduceat(values, offsets[:-1]) if len(values) > len(self.cd) else values
        sums[np.isnan(self.cd)] = np.nan
        return sums


@dataclass(frozen=True, eq=False)
class Verdicts:
    mean: Floats
    sd: Floats
    p_value: Floats
    drawn: dict[str, Floats]  # the columns that summarise replicates
