"""R's formula language, from text to design matrices.

`parser` makes the tree of `syntax`, `terms` finds its parts, and `algebra` multiplies them out.
`evaluation` computes each variable, `frame` drops the incomplete rows, and `matrices` codes the
terms. Parsing needs no pandas, so nothing that does is imported here.
"""

from dataclasses import dataclass
from typing import Any

from casewise._stored import Stored


@dataclass(frozen=True, eq=False)
class DesignSchema(Stored, tag="design schema"):
    """The levels and column names that all the partitions of a table share.

    One partition alone may lack a level, or have no complete row.
    """

    levels: dict[str, list[Any]]  # each factor's levels on the complete rows
    names: tuple[str, ...] | None = None
    z_names: tuple[str, ...] = ()
    all_levels: dict[str, list[Any]] | None = None  # None in the oldest pickles
