"""What every null law is given, and what it returns."""

from dataclasses import dataclass

import numpy as np

from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats
from casewise.influence.nulls.peers import Peers
from casewise.influence.solve import Solved
from casewise.influence.units import Units
from casewise.models.protocol import Model, OwnNull

# With no replicates asked for, a simulated law still needs some for its moments and p-values.
LEAST_REPLICATES = 250


@dataclass(frozen=True, eq=False)
class Question:
    """The checked options of `screen`."""

    contrasts: Floats | None
    refit: bool
    replicates: int
    conditional: bool
    alpha: float
    adjust: str
    key: int  # of the random streams


@dataclass(frozen=True, eq=False)
class Screening:
    """What is being screened. Arrays are for the live units."""

    model: Model
    units: Units
    question: Question
    contrasts: Floats | None  # their basis in the model's coordinates
    solved: Solved
    cd: Floats
    peers: Peers
    job: Job
    known_p_value: Floats | None = None

    @property
    def replicates(self) -> int:
        return self.question.replicates

    @property
    def seed(self) -> int:
        return self.question.key

    @property
    def first_draws(self) -> int:
        return self.replicates or LEAST_REPLICATES

    def gaussian_scale(self) -> tuple[int, float]:
        """The df and the divisor of the exact law."""
        if isinstance(self.model, OwnNull):
            return self.model.null_scale(int(self.units.sizes.max(initial=1)))
        return self.model.scale.df, self.model.scale.divisor

    def weight_sums(self, power: int) -> Floats:
        weights, offsets = self.solved.weights, self.solved.weight_offsets
        assert weights is not None
        assert offsets is not None
        sums = np.empty(len(self.cd))
        for part in chunks(len(sums)):
            own = weights[offsets[part.start] : offsets[part.stop]]
            own = own**power if power else (own > 0).astype(float)
            single = len(weights) == len(sums)
            sums[part] = (
                own if single else np.add.reduceat(own, offsets[part] - offsets[part.start])
            )
        sums[np.isnan(self.cd)] = np.nan
        return sums

    def several_weights(self) -> Bools:
        return self.weight_sums(0) > 1


@dataclass(frozen=True, eq=False)
class Verdicts:
    mean: Floats
    sd: Floats
    p_value: Floats
    drawn: dict[str, Floats]  # the columns that summarise replicates
