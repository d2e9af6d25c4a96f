"""What the common tests need to know of one model."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from casewise.core.capabilities import Capability
from casewise.influence.nulls.law import MeanOnly
from common.data import COEFFICIENTS, table


@dataclass(frozen=True)
class Entry:
    name: str
    title: str  # its row in the table of docs/limits.md
    fit: Callable  # from any rows of the table to the fit, by the public call
    reference: Callable  # from those rows and that fit to a `Dense`
    rtol: float = 1e-8  # between two fits, so looser where an optimiser has a part
    sizes: tuple[int, int] = (2, 4)  # of the table's clusters
    many: int = 1500  # clusters enough for sums to be split among threads
    batch: Callable | None = None  # from rows and the fit to `new`, unless `batches` has it
    without_design: "Entry | None" = None

    @cached_property
    def rows(self):
        return table(sizes=self.sizes)

    @cached_property
    def fitted(self):
        return self.fit(self.rows)

    @cached_property
    def dense(self):
        return self.reference(self.rows, self.fitted)

    @property
    def capabilities(self):
        offered = self.fitted._model.capabilities
        return offered & ~Capability.BATCHES if self.vcov and self.vcov.why_no_batches else offered

    @property
    def vcov(self):
        return self.fitted._sandwich and self.fitted._sandwich.vcov

    @property
    def screened(self):
        """The entry whose fit a screen judges. A survey's has no weights and no design."""
        return self.without_design or self

    @property
    def null_law(self):
        return self.fitted._model.null_law

    @property
    def has_p_values(self):
        """A model that cannot be simulated may learn them from its units."""
        return not self.has_scores or not isinstance(self.null_law, MeanOnly)

    @property
    def has_scores(self):
        """A black box has none, and so no leverage, no null law and no say over missing rows."""
        return self.fitted._model.rerunner is None

    @property
    def is_gaussian(self):
        return self.null_law.is_normal

    @property
    def is_whitened(self):
        """Every model on Dask is."""
        return getattr(self.fitted._model, "whitened", True) is not None


def X(rows):
    return rows[COEFFICIENTS]


def Z(rows, q):
    return X(rows).iloc[:, :q]
