"""The validated inputs of a fit, and the record of which rows it uses."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, ClassVar, Protocol

import numpy as np

from casewise import _status
from casewise._arrays import as_matrix, as_vector, check_length, column_names, shared_index
from casewise._errors import InputError, listing
from casewise._grouping import Grouping, group
from casewise._kernels.least_squares import basis
from casewise._memory import check_fits
from casewise._stored import Stored
from casewise._stored.checks import damaged
from casewise._types import Array, Bools, Bytes, Floats, Ints
from casewise.core.arguments import Arguments, Columns
from casewise.core.extremes import Column, RemoteValues, find_remote_values
from casewise.core.masses import ResponseMass, find_mass

# An input's name, its value on each row, and any titles of its columns for messages.
RowInput = tuple[str, Floats | Grouping, Sequence[str] | None]

INTERCEPTS = ("Intercept", "(Intercept)", "const")  # as various programs name one
MOST_DEFERRED = 200_000  # numbers that a fit copies, so as to survey them only if it is asked to


@dataclass(frozen=True)
class Source:
    """What a front-end knows beyond the arrays."""

    formula: str | None = None
    response: str = "y"
    index: Any = None  # a pandas index
    table: Any = None  # a private snapshot, whose columns `by=` may name
    variables: tuple[Column, ...] = ()  # those that a formula transforms, as they were given


@dataclass(frozen=True, eq=False)
class Survey(Stored, tag="survey"):
    """The remote values in a fit's raw columns, and any mass in its response."""

    remote: RemoteValues | None
    mass: ResponseMass | None = None

    @classmethod
    def of(cls, columns: Sequence[Column], positions: Ints, ranges: Floats) -> "Survey":
        """Search these columns. The first is a response, as is any other that may have a mass."""
        remote = find_remote_values(columns, positions, ranges)
        is_whole = len(positions) - len(remote.rows) == len(columns[0].values)
        rows = slice(None) if is_whole else np.delete(positions, remote.rows)
        responses = [columns[0], *(column for column in columns[1:] if column.may_have_mass)]
        masses = (find_mass(column.name, column.values[rows]) for column in responses)
        return cls(remote, next(filter(None, masses), None))


@dataclass(frozen=True, eq=False)
class Sample(Stored, tag="sample"):
    """Ties the rows that a model holds to the rows that the user gave."""

    status: Bytes  # of each input row
    positions: Ints  # the input row behind each row of the model
    index: Any
    table: Any
    root_weights: Floats | None = None  # of the rows used
    noun: str = "row"
    arguments: Arguments | None = None
    # None if the columns were not searched. A function stands for a survey that is yet to be made.
    survey: Survey | Callable[[], Survey] | None = None
    psus: Grouping | None = None  # a survey's primary sampling units, which `by` can name
    sampling_weights: Floats | None = None  # a survey's, of each input row and without any trials
    _shapes: ClassVar = {
        "status": "all", "positions": "n <all", "root_weights": "n", "sampling_weights": "all",
    }  # fmt: skip

    def _surveyed(self) -> Survey:
        return self.survey() if callable(self.survey) else self.survey or Survey(None)

    @property
    def remote(self) -> RemoteValues | None:
        return self._surveyed().remote

    @property
    def mass(self) -> ResponseMass | None:
        return self._surveyed().mass

    def _stored_fields(self) -> dict[str, Any]:
        return super()._stored_fields() | {"survey": self.survey and self._surveyed()}

    def _restored(self) -> None:
        rows = np.zeros(0) if self.remote is None else self.remote.rows
        if not ((rows >= 0) & (rows < len(self.positions))).all():
            raise damaged(Sample, "remote does not fit the rest")

    def surveyed(self, columns: Sequence[Column], ranges: Floats) -> "Sample":
        """Note any remote values in these columns, and any mass in the first, the response.

        `ranges` has the least and greatest values of the first columns, as far as they are known.
        """
        if len(columns) * len(self.status) > MOST_DEFERRED:
            return replace(self, survey=Survey.of(columns, self.positions, ranges))
        # The search would cost as much as a small fit, and only some diagnostics need it.
        copies = [column._replace(values=column.values.copy()) for column in columns]
        return replace(self, survey=cache(partial(Survey.of, copies, self.positions, ranges)))

    def without(self, members: Ints, reason: int = _status.MISSING) -> "Sample":
        status = self.status.copy()
        status[self.positions[members]] = reason
        roots = None if self.root_weights is None else np.delete(self.root_weights, members)
        positions, remote = np.delete(self.positions, members), self.remote
        survey = None if remote is None else Survey(remote.without(members), self.mass)
        return replace(self, status=status, positions=positions, root_weights=roots, survey=survey)

    def only(self, rows: Ints) -> "Sample":
        """Return a sample of these of the model's rows, as if no other had been given."""
        roots = None if self.root_weights is None else self.root_weights[rows]
        status, positions = np.zeros(len(rows), np.uint8), np.arange(len(rows))
        return Sample(status, positions, None, None, roots, self.noun)

    def used(self, values: Array) -> Array:
        return values if len(self.positions) == len(values) else values[self.positions]

    def describe(self) -> str:
        codes = (_status.MISSING, _status.ZERO_WEIGHT)
        missing, weightless = (int(np.count_nonzero(self.status == code)) for code in codes)
        separated = int(np.count_nonzero(self.status == _status.SEPARATED))
        return describe_rows(len(self.positions), missing, weightless, separated)


def describe_rows(used: int, missing: int, weightless: int, separated: int = 0) -> str:
    reasons = [
        f"{count:,} with {reason}"
        for count, reason in ((missing, "a missing value"), (weightless, "zero weight"))
        if count
    ] + [f"{separated:,} separated"] * bool(separated)
    return f"{used:,} rows" + (f" ({' and '.join(reasons)} left out)" if reasons else "")


class DesignSummary(Protocol):
    """What a fit says of its design, whether or not the rows are in memory."""

    @property
    def names(self) -> tuple[str, ...]: ...

    @property
    def formula(self) -> str | None: ...

    @property
    def rows(self) -> int: ...

    def describe(self) -> str: ...

    def log_weights(self) -> float: ...


@dataclass(frozen=True, eq=False)
class Term:
    """One of several random terms. With no Z it is an intercept."""

    groups: Grouping
    Z: Floats | None = None
    names: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Design:
    """Arrays of input length that may be the user's own: read them, and keep none."""

    y: Floats
    X: Floats
    Z: Floats | None
    weights: Floats | None
    offset: Floats | None
    names: tuple[str, ...]
    z_names: tuple[str, ...]
    groups: Grouping | None
    sample: Sample
    formula: str | None
    response: str
    terms: tuple[Term, ...]  # in place of `groups` and `Z`, if there are several
    absorbed: tuple[Grouping, ...]
    inputs: Mapping[str, Any]  # what only some models take, by the name that `prepare` got it under
    variables: tuple[Column, ...]  # as in `Source`
    correlation: Any = None  # a batch's known matrix, which its reader adds after `prepare`
    trials: Floats | None = None  # of a binomial response in two columns. `weights` includes them
    is_survey: bool = False  # then any other weights are sampling weights, and count no cases

    def without(self, marks: Bools, reason: int) -> "Design":
        """Leave out the marked rows. There is one mark for each row that is used so far."""
        if not marks.any():
            return self
        return replace(self, sample=self.sample.without(np.flatnonzero(marks), reason))

    def used(self, values: Array) -> Array:
        return self.sample.used(values)

    @property
    def rows(self) -> int:
        return len(self.sample.positions)

    def describe(self) -> str:
        return self.sample.describe()

    def columns(self) -> list[Column]:
        """List the inputs in which a value could be miscoded, with the response first."""
        named = self.inputs.get("responses") or {self.response: self.y}
        first, *others = (Column(name, y, True, may_have_mass=True) for name, y in named.items())
        columns = [first]
        columns += [Column(*pair, False) for pair in zip(self.names, self.X.T, strict=True)]
        if (instruments := self.inputs.get("instruments")) is not None:
            columns += [Column("an instrument", values, False) for values in instruments.T]
        if self.offset is not None:
            columns.append(Column("the offset", self.offset, True))
        if self.sample.arguments and self.sample.arguments.trials and self.weights is not None:
            for name, shares in (("successes", self.y), ("failures", 1 - self.y)):
                counts = np.round(shares * self.weights, 4)
                columns.append(Column(f"the number of {name}", counts, True))
        return [*columns, *others, *(c for c in self.variables if c.name not in named)]

    def without_random_slopes_at(self, remote: RemoteValues) -> "Design":
        """Put each column's median in place of these values, in the random terms alone.

        A random slope would excuse any response at a miscoded value, as its variance grows with it.
        """
        rows, medians = self.sample.positions[remote.rows], remote.extent.medians[remote.columns]

        def replaced(Z: Floats | None) -> Floats | None:
            if Z is None or not (same := Z[rows] == remote.values[:, None]).any():
                return Z
            Z = Z.copy()
            Z[rows] = np.where(same, medians[:, None], Z[rows])
            return Z

        terms = tuple(replace(term, Z=replaced(term.Z)) for term in self.terms)
        return replace(self, Z=replaced(self.Z), terms=terms)

    def response_less_offset(self) -> Floats:
        if self.offset is None:
            return self.y
        return self.y - self.offset

    def root_weights(self) -> Floats | None:
        return self.sample.root_weights

    def log_weights(self) -> float:
        return 0.0 if self.weights is None else float(np.log(self.used(self.weights)).sum())


def row_name(position: int, index: Any) -> str:
    label = position if index is None else index[position : position + 1].tolist()[0]
    return f"row {position}" + ("" if label == position else f" (index {label!r})")


def prepare(
    y: Any,
    X: Any,
    *,
    threads: int,
    weights: Any = None,
    trials: Floats | None = None,
    outcomes: tuple[Any, ...] | None = None,
    offset: Any = None,
    times: Any = None,
    names: Any = None,
    groups: Any = None,
    Z: Any = None,
    z_names: Any = None,
    terms: Sequence[Term] = (),
    absorb: Any = None,
    instruments: Any = None,
    instrument_names: Any = None,
    endogenous: int = 0,
    zero_columns: int = 0,
    strata: Any = None,
    responses: Mapping[str, Floats] | None = None,
    source: Source | None = None,
    least_rows: int = 2,
    scans_X: bool = True,
    **numbers: Any,
) -> Design:
    """Check a fit's arguments, and leave out the rows that have a missing value or no weight.

    `numbers` are any further inputs of a model, each a vector or a `Grouping`. They are checked
    like the rest, and go into `Design.inputs`, as do `times`, `strata`, the excluded `instruments`
    and `endogenous`, which counts the last columns of X that those are for. So do any
    `responses`, which are the named columns of a response that has several. `y` is their first.
    `zero_columns` counts the last columns of X that are for the chance of a sure zero.

    Without `scans_X`, the caller must make sure that X is finite, and the sample has no survey.
    """
    source = source or Source()
    groups, Z, named_terms, term_arguments, term_columns = _named_terms(groups, Z)
    terms = named_terms or tuple(terms)
    _check_room(X, Z, *(term.Z for term in terms))
    response, matrix = as_vector(y, source.response), as_matrix(X, "X")
    optional = {"groups": groups, "Z": Z, "weights": weights, "offset": offset, "times": times}
    given = optional | numbers | {"instruments": instruments, "strata": strata}
    inputs = {name: _read(value, name) for name, value in given.items() if value is not None}
    absorbed, factor_arguments = _absorbed(absorb)
    names = column_names(X, matrix.shape[1], names, "x")
    z_names = () if Z is None else column_names(Z, inputs["Z"].shape[1], z_names, "z")

    def titled(argument: str, columns: Sequence[str]) -> list[str]:
        return [f"{argument} column {n!r}" if source.formula is None else n for n in columns]

    titles = {"Z": titled("Z", z_names), "instruments": instrument_names}
    by_row: list[RowInput] = [("y", response, [source.response]), ("X", matrix, titled("X", names))]
    by_row += [(name, value, titles.get(name)) for name, value in inputs.items()]
    by_row += [(name, factor, []) for name, factor in zip(factor_arguments, absorbed, strict=True)]
    by_row += [(f"response {name}", value, [name]) for name, value in (responses or {}).items()]
    for term in terms:
        by_row.append((f"groups[{term.groups.name!r}]", term.groups, []))
        if term.Z is not None:
            by_row.append((f"Z[{term.groups.name!r}]", term.Z, titled("Z", term.names)))
    for name, value, _ in by_row:
        length = len(value.codes if isinstance(value, Grouping) else value)
        check_length(length, name, len(response), source.response)
    index = shared_index(source.index, y=y, X=X, **given, **term_arguments, **factor_arguments)
    scanned = [entry for entry in by_row if scans_X or entry[0] != "X"]
    missing, ranges = _missing_and_ranges(scanned, len(response), index, threads)
    prior = _prior_weights(inputs.pop("weights", None), trials, index)

    status = np.zeros(len(response), np.uint8)
    if prior is not None:
        status[prior == 0] = _status.ZERO_WEIGHT
    status[missing] = _status.MISSING
    positions = np.flatnonzero(status == _status.OK) if status.any() else np.arange(len(status))
    roots = None if prior is None else np.sqrt(prior[positions])
    some = matrix[positions[:: len(positions) // 512 + 1]]
    arguments = Arguments(
        Columns.of(X, len(names)),
        None if Z is None else Columns.of(Z, len(z_names)),
        tuple(name for name, value in (optional | numbers).items() if value is not None),
        trials is not None,
        outcomes,
        term_columns,
        tuple(np.flatnonzero((some == some[:1]).all(axis=0) & some.any(axis=0)).tolist()),
        None if responses is None else Columns(len(responses), tuple(responses)),
    )
    sample = Sample(status, positions, index, source.table, roots, arguments=arguments)
    if len(sample.positions) < least_rows:
        raise InputError(f"Too few rows: there are {sample.describe()}. Supply more complete rows.")
    Z, offset, groups = (inputs.pop(name, None) for name in ("Z", "offset", "groups"))
    if instruments is not None:
        inputs["endogenous"] = endogenous
    if zero_columns:
        inputs["zero_columns"] = zero_columns
    if responses is not None:
        inputs["responses"] = responses
    prepared = Design(
        response, matrix, Z, prior, offset, names, z_names, groups, sample, source.formula,
        source.response, terms, absorbed, inputs, source.variables, trials=trials,
    )  # fmt: skip
    # A batch or a partition is too small a part to tell what is remote.
    if not least_rows or not scans_X:
        return prepared
    searched = [ranges[name] for name in ("y", "X", "instruments", "offset") if name in ranges]
    return replace(prepared, sample=sample.surveyed(prepared.columns(), np.hstack(searched)))


def survey_of(design: Design, threads: int) -> Survey:
    """Make the survey that `prepare` left out, as it did not scan X."""
    inputs: list[RowInput] = [("y", design.y, None), ("X", design.X, None)]
    ranges = _missing_and_ranges(inputs, len(design.y), None, threads)[1]
    return Survey.of(design.columns(), design.sample.positions, np.hstack([*ranges.values()]))


def _read(value: Any, name: str) -> Any:
    """Convert an optional input to labels, a matrix or a vector."""
    if name in ("groups", "times", "strata") or isinstance(value, Grouping):
        return group(value, name)
    return as_matrix(value, name) if name in ("Z", "instruments") else as_vector(value, name)


def _absorbed(absorb: Any) -> tuple[tuple[Grouping, ...], dict[str, Any]]:
    """Return the factors to absorb, and the arguments that gave them, by their titles."""
    if absorb is None:
        return (), {}
    if not isinstance(absorb, Mapping):
        return (group(absorb, "absorb"),), {"absorb": absorb}
    given = {f"absorb[{name!r}]": labels for name, labels in absorb.items()}
    pairs = zip(absorb, given, strict=True)
    return tuple(replace(group(absorb[key], title), name=str(key)) for key, title in pairs), given


def _named_terms(
    groups: Any, Z: Any
) -> tuple[Any, Any, tuple[Term, ...], dict[str, Any], tuple[tuple[str, Columns | None], ...]]:
    """Read `groups` and `Z` if they are dicts.

    Returns the groups and Z of a single term, or else several terms; then the dicts' entries by
    their titles, and the columns that a batch must bring for each of several terms.
    """
    if not isinstance(groups, Mapping) and not isinstance(Z, Mapping):
        return groups, Z, (), {}, ()
    advice = "Pass groups={'a': labels, 'b': labels}, and Z={'a': matrix} for any that has slopes."
    if not isinstance(groups, Mapping) or not isinstance(Z, Mapping | None):
        raise InputError(f"Only one of groups and Z is a dict. {advice}")
    if not groups or not all(isinstance(name, str) and name for name in groups):
        raise InputError(f"groups needs at least one name, and each must be text. {advice}")
    if unknown := [name for name in Z or () if name not in groups]:
        raise InputError(f"Z has {listing(unknown)}, which groups lacks. {advice}")
    terms, given, columns = [], dict[str, Any](), []
    for name, labels in groups.items():
        of_labels, of_Z, slopes = f"groups[{name!r}]", f"Z[{name!r}]", (Z or {}).get(name)
        if len(groups) == 1:
            return replace(group(labels, "groups"), name=name), slopes, (), {of_labels: labels}, ()
        matrix = None if slopes is None else as_matrix(slopes, of_Z)
        titles = () if matrix is None else column_names(slopes, matrix.shape[1], None, "z")
        terms.append(Term(replace(group(labels, of_labels), name=name), matrix, titles))
        columns.append((name, None if slopes is None else Columns.of(slopes, len(titles))))
        given |= {of_labels: labels, of_Z: slopes}
    return None, None, tuple(terms), given, tuple(columns)


def _prior_weights(weights: Floats | None, trials: Floats | None, index: Any) -> Floats | None:
    if weights is None:
        return trials
    if (weights < 0).any():
        row = int(np.argmax(weights < 0))
        raise InputError(
            f"weights is negative ({weights[row]:g}) at {row_name(row, index)}."
            " Use weights of at least 0; a weight of 0 leaves the row out."
        )
    return weights if trials is None else trials * weights


def _check_room(*designs: Any) -> None:
    """Refuse a fit whose designs, vectors and square matrices would not fit in memory."""
    shapes: list[Any] = [getattr(design, "shape", ()) for design in designs]
    if len(shapes[0]) == 2:
        n, width = shapes[0][0], sum(shape[1] for shape in shapes if len(shape) == 2)
        check_fits(
            8 * (n * (width + 4) + 8 * width**2),
            f"A fit to {n:,} rows and {width:,} columns",
            "Use fewer, or a Dask table.",
        )


def _missing_and_ranges(
    inputs: list[RowInput], count: int, index: Any, threads: int
) -> tuple[Bools, dict[str, Floats]]:
    """Mark the rows that lack a value, find each column's range, and refuse an infinite value."""
    missing, ranges = np.zeros(count, bool), {}
    for name, value, titles in inputs if count else ():
        if isinstance(value, Grouping):
            missing |= value.codes < 0
            continue
        values, marks = value.reshape(count, -1), np.zeros(count, np.uint8)
        ranges[name] = basis.scan(values, marks, threads if values.size > 1_000_000 else 1)
        suspects = np.flatnonzero(marks.view(bool))
        if len(suspects) and len(infinite := np.argwhere(np.isinf(values[suspects]))):
            row, column = int(suspects[infinite[0, 0]]), infinite[0, 1]
            raise InputError(
                f"{titles[column] if titles else name} is infinite at {row_name(row, index)}."
                " Correct the value, or set it to NaN to leave the row out."
            )
        missing[suspects] = True
    return missing, ranges
