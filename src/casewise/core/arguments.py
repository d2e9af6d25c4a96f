"""A record of a fit's arguments, which a batch of further rows must match."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from casewise._arrays import as_matrix
from casewise._errors import InputError, listing
from casewise._runtime import Job
from casewise._stored import Stored
from casewise._types import Bools, Floats

if TYPE_CHECKING:
    from casewise.core.design import Sample


class BatchReader(Stored):
    """Validates a batch as its fit validated its own input."""

    def read(self, new: Any, job: Job) -> Any:
        """Validate a batch, and return it in the form that the model's `evaluate_batch` takes."""
        raise NotImplementedError

    def to_predict(
        self, table: Any, sample: "Sample | None", has_offset: bool
    ) -> tuple[Floats, Bools]:
        """Return the design of rows with no response, and mark those that lack a value.

        The last column is the offset, apart from any that the caller has as an array.
        """
        raise InputError(
            "This fit does not hold what a prediction needs. Use casewise.contrast, or fit the"
            " model with casewise.fit."
        )


@dataclass(frozen=True, eq=False)
class Columns(Stored, tag="matrix columns"):
    """The number and the labels of the columns of a matrix that a fit was given."""

    count: int
    labels: tuple[str, ...] | None  # if it came as a table

    @classmethod
    def of(cls, given: Any, count: int) -> "Columns":
        labels = getattr(given, "column_names", None) or getattr(given, "columns", None)
        return cls(count, None if labels is None else tuple(map(str, labels)))

    @property
    def titles(self) -> tuple[str, ...] | None:
        """The labels to use in messages, or None if any repeats."""
        return self.labels if len(set(self.labels or ())) == self.count else None

    def matched(self, given: Any, name: str) -> Floats:
        """Put a batch's columns in this order: by name if both have names, and else by position."""
        matrix = as_matrix(given, name)
        names, wanted = Columns.of(given, matrix.shape[1]).labels, self.labels
        if names is not None and wanted is not None and names != wanted:
            if sorted(names) != sorted(wanted) or len(set(names)) < len(names):
                absent = [label for label in wanted if label not in names]
                fault = (
                    f"lacks {listing(absent)}" if absent else f"has the columns {listing(names)}"
                )
                raise InputError(
                    f"The batch's {name} {fault}, and the fit's had {listing(wanted)}. Give it the"
                    " same columns, or pass an array to match them by position."
                )
            return matrix[:, [names.index(label) for label in wanted]]
        if matrix.shape[1] != self.count:
            raise InputError(
                f"The batch's {name} has shape {matrix.shape}, and the fit's had {self.count}"
                " column(s). Pass a matrix with those columns, even for one row."
            )
        return matrix


@dataclass(frozen=True, eq=False)
class Arguments(Stored, tag="design arguments"):
    """The arguments of a fit to y and X."""

    X: Columns
    Z: Columns | None
    others: tuple[str, ...]  # the names of those that were given, such as "weights"
    trials: bool = False  # whether y was [successes, failures]
    outcomes: tuple[Any, ...] | None = None  # of a binomial y: its labels, with the success last
    terms: tuple[tuple[str, Columns | None], ...] = ()  # if there were several: each one's Z
    constant: tuple[int, ...] = ()  # the columns of X that look like an intercept
    responses: Columns | None = None  # of y, if it had several


def by_name(
    new: Any, positional: Sequence[str], needed: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Any]:
    """Return a batch's arguments by name.

    `new` is a tuple of the `positional` arguments, a dict by name, or such a tuple that ends in a
    dict. The `optional` arguments may follow by position too.
    """
    listed = [*positional, *(name for name in needed if name not in positional)]
    rest = ", ".join(f"{name!r}: ..." for name in listed[len(positional) :])
    form = ", ".join([*positional, *[f"{{{rest}}}"] * bool(rest)])
    advice = f"Pass new={form if len(listed) == 1 else f'({form})'}, or a dict with those names."
    if isinstance(new, Mapping):
        new = (new,)
    elif not isinstance(new, tuple):
        if len(positional) > 1:
            raise InputError(
                f"new is a {type(new).__name__}, but this fit was not made from a formula by"
                f" casewise.fit, and so takes arrays. {advice}"
            )
        new = (new,)
    *values, named = new if new and isinstance(new[-1], Mapping) else (*new, {})
    places = [*positional, *optional]
    if len(values) > len(places):
        raise InputError(f"new has {len(values)} parts, which is too many. {advice}")
    given = dict(zip(places, values, strict=False))
    for name, value in named.items():
        if name in given:
            raise InputError(f"new has {name} twice. {advice}")
        if value is not None and name not in (*listed, *optional):
            raise InputError(f"new has {name!r}, which the fit was not given. {advice}")
        given[name] = value
    for name in listed:
        if given.get(name) is None:
            raise InputError(f"The fit was given {name}, so the batch needs its own. {advice}")
    return {name: value for name, value in given.items() if value is not None}
