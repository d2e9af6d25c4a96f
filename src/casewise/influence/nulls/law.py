"""The base class of the null laws, with its input and its output."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from casewise._grouping import Members
from casewise._runtime import Job, chunks
from casewise._types import Bools, Floats
from casewise.core.estimates import Estimates
from casewise.core.interface import Model
from casewise.influence.far_rows import FarUnits
from casewise.influence.nulls.peers import Peers
from casewise.influence.one_step import OneStep
from casewise.influence.units import Units

# With no replicates asked for, a simulated law still needs some for its moments and p-values.
LEAST_REPLICATES = 250

TailBound = Callable[[Floats, Floats], Floats]  # (cd, leverage) to a lower bound on the p-value
ReplicateColumns = Callable[[Job], dict[str, Floats]]  # draws them, unless the p-values needed them


@dataclass(frozen=True, eq=False)
class ScreenOptions:
    """The checked options of `screen`."""

    contrasts: Floats | None
    refit: bool
    replicates: int
    law: "NullLaw"
    alpha: float
    adjust: str
    key: int  # of the random streams
    conditional: bool = True
    order_free: bool = False  # whether the draws must not depend on the order of a unit's rows


@dataclass(frozen=True, eq=False)
class ScreeningTask:
    """The units to screen, and all that their null law needs. Arrays are for the live units."""

    model: Model
    units: Units
    settings: ScreenOptions
    contrasts: Floats | None  # their basis in the model's coordinates
    solved: OneStep
    cd: Floats
    peers: Peers
    job: Job
    known_p_value: Floats | None = None
    added: Estimates | None = None  # the fit, if the units are not in it but added to it
    far: FarUnits | None = None  # the added units that one step cannot measure
    largest: int = 1  # the most rows of a unit, among any others that are screened with these

    @property
    def replicates(self) -> int:
        return self.settings.replicates

    @property
    def seed(self) -> int:
        return self.settings.key

    @property
    def first_draws(self) -> int:
        return self.replicates or LEAST_REPLICATES

    def gaussian_scale(self) -> tuple[int, float]:
        """Return the degrees of freedom and the divisor of the exact law."""
        if self.added is not None:
            return self.added.null_scale(self.units.noun == "row")
        return self.model.null_scale(int(self.units.sizes.max(initial=self.largest)))

    def weight_sums(self, power: int) -> Floats:
        weights, offsets = self.solved.weights, self.solved.weight_offsets
        assert weights is not None
        assert offsets is not None
        sums = np.empty(len(self.cd))
        for part in chunks(len(sums)):
            terms = weights[offsets[part.start] : offsets[part.stop]]
            if power != 1:
                terms = terms**power if power else (terms > 0).astype(float)
            if len(weights) != len(sums):
                terms = np.add.reduceat(terms, offsets[part] - offsets[part.start])
            sums[part] = terms
        sums[np.isnan(self.cd)] = np.nan
        return sums

    def several_weights(self) -> Bools:
        return self.weight_sums(0) > 1


@dataclass(frozen=True, eq=False)
class NullSummary:
    mean: Floats
    sd: Floats
    p_value: Floats
    drawn: ReplicateColumns | None  # None if there are no such columns


class NullLaw(ABC):
    """The law of each unit's cd when nothing is wrong. Each model supplies its own."""

    is_normal = False  # whether the whitened residuals are normal
    is_exact = False  # whether it is also exact for a single row, with any variances held
    draws_units = False  # whether it simulates each unit's response by itself
    needs_kurtosis = False  # whether a partition must be told the mean kurtosis of all rows
    # The robust screen reads the next six.
    assumes_variances = True  # whether units that vary more than the model says make it wrong
    has_one_direction = False  # whether no shift of a unit can hide among its several scores
    has_equal_weights = False  # whether a row's several directions count alike in its distance
    is_guessed = False  # whether no model gives the variances, so that only a learnt tail counts
    high_leverage = 10.0  # a row with so many times the median starts outside the clean fit
    surprises: str | None = None  # the cause of too many small p-values, if not overdispersion

    @abstractmethod
    def evaluate(self, task: ScreeningTask) -> NullSummary: ...

    def is_closed_form(self, replicates: int, single_rows: bool) -> bool:
        """Tell whether the law draws nothing."""
        return False

    def allows_chunks(self, model: Model, replicates: int, single_rows: bool) -> bool:
        """Tell whether the moments and p-values can be found for a chunk of units at a time."""
        return self.is_closed_form(0, single_rows)

    def tail_bound(self, model: Model, units: Units) -> TailBound | None:
        """Return a bound on a deletion's p-value, if one costs far less than the tail itself."""
        return None

    def least_p_value(self, task: ScreeningTask, most_draws: int) -> float:
        """Return the p-value below which no draw was as large as a unit's own distance."""
        return 0.0 if self.is_closed_form(0, task.units.sizes.max() == 1) else 1.5 / most_draws

    def normalising_ratios(self, model: Model, units: Callable[[], Members]) -> Floats | None:
        """Return any factors needed to bring the units' scores nearer to normal."""
        return None

    def rare_units(self, model: Model, units: Callable[[], Members]) -> Bools | None:
        """Mark any units whose outcome is rare but sound, if a guessed law knows of such."""
        return None

    def studentised(self, task: ScreeningTask, statistics: Floats) -> Floats:
        """Correct the robust screen's statistics, if they depend on several estimated scales."""
        return statistics

    def unconditional(self) -> "NullLaw | None":
        """Return the law's own form for conditional=False, or None if the general one serves."""
        return None


class MeanOnly(NullLaw):
    """The law of a model that cannot be simulated, of which only the mean is known."""

    def evaluate(self, task: ScreeningTask) -> NullSummary:
        unknown = np.full(len(task.cd), np.nan)
        return NullSummary(task.weight_sums(1), unknown, unknown, None)
