"""What a model can do, and what that opens to its user.

`FEATURES` gives the refusals, the common tests, and the table in docs/limits.md.
"""

import enum
from dataclasses import dataclass


class Capability(enum.Flag):
    """What a model offers its user. `Model` says which methods go with each."""

    IN_MEMORY = enum.auto()  # it holds its rows, and so is a `Model`
    NULL_LAW = enum.auto()  # its null law gives p-values
    EXACT_STEP = enum.auto()  # only the scale is estimated, so one step is a refit
    REFIT = enum.auto()
    VARIANCE_SCORES = enum.auto()
    PERTURBATIONS = enum.auto()
    RESTRICTIONS = enum.auto()
    TRIMMING = enum.auto()  # it can be fitted to some of its rows, and evaluate the others there
    BATCHES = enum.auto()  # it can evaluate rows that it was not given at its own estimates
    SATTERTHWAITE = enum.auto()
    RERUNS = enum.auto()  # it has no scores, and can only be run again without some rows


@dataclass(frozen=True)
class Feature:
    """Something that a user may ask for. It needs at least one capability from each of `needs`."""

    title: str
    needs: tuple[Capability, ...]
    refusal: str

    def is_open(self, capabilities: Capability) -> bool:
        return all(capabilities & choices for choices in self.needs)


SETS = Feature(
    "`subsets`, `search`, `all_subsets`",
    (Capability.IN_MEMORY,),
    "This needs a fit that holds its rows in memory.",
)
REFITS = Feature(
    '`method="refit"`',
    (Capability.REFIT | Capability.EXACT_STEP | Capability.RERUNS,),
    "casewise cannot fit this model again. Use method='one-step'.",
)
ALL_PARAMETERS = Feature(
    '`parameters="all"`',
    (Capability.VARIANCE_SCORES,),
    "parameters='all' is not available for this model's variance parameters. method='refit' gives"
    " their distance, as cd_variance.",
)
UNCONDITIONAL = Feature(
    "`conditional=False`",
    (Capability.IN_MEMORY, Capability.NULL_LAW),
    "conditional=False needs replicates, and this model cannot be simulated. For a fit from"
    " from_scores, pass simulate= to that.",
)
ROBUST_NULL = Feature(
    '`null="robust"`',
    (Capability.TRIMMING | Capability.RERUNS,),
    "casewise cannot fit this model to some of its rows, so it has no robust null law.",
)
OVERTURN = Feature(
    "`overturn`",
    (Capability.REFIT | Capability.RERUNS,),
    "casewise cannot fit this model again, so it cannot confirm a set.",
)
SATTERTHWAITE_TESTS = Feature(
    '`df="satterthwaite"`',
    (Capability.SATTERTHWAITE,),
    "df='satterthwaite' is for a linear model with random effects or correlated errors, in memory."
    " Leave it out.",
)
LOCAL_INFLUENCE = Feature(
    "`local_influence`", (Capability.PERTURBATIONS,), "This model has no local influence yet."
)
BY_RESTRICTIONS = Feature(
    "`by=RESTRICTIONS`", (Capability.RESTRICTIONS,), "by is RESTRICTIONS, but this fit has none."
)
NEW_BATCHES = Feature(
    "`new=`", (Capability.BATCHES,), "casewise cannot test further rows against this model."
)
# docs/limits.md lists them in this order.
FEATURES = tuple(value for value in globals().values() if isinstance(value, Feature))
