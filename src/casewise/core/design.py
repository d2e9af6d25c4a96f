"""The validated inputs of a fit, and the record of which rows it uses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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


@dataclass(frozen=True)
class Source:
    """What a front-end knows beyond the arrays."""

    formula: str | None = None
    response: str = "y"
    index: Any = None  # a pandas index
    table: Any = None  # a private snapshot, whose columns `by=` may name
    variables: tuple[Column, ...] = ()  # those that a formula transforms, as they were given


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
    remote: RemoteValues | None = None  # None if the columns were not searched
    mass: ResponseMass | None = None
    _shapes: ClassVar = {"status": "all", "positions": "n <all", "root_weights": "n"}

    def _restored(self) -> None:
        rows = np.zeros(0) if self.remote is None else self.remote.rows
        if not ((rows >= 0) & (rows < len(self.positions))).all():
            raise damaged(Sample, "remote does not fit the rest")

    def surveyed(self, columns: Sequence[Column], ranges: Floats) -> "Sample":
        """Note any remote values in these columns, and any mass in the first, the response.

        `ranges` has the least and greatest values of the first columns, as far as they are known.
        """
        remote = find_remote_values(columns, self.positions, ranges)
        responses = self.used(columns[0].values)
        responses = np.delete(responses, remote.rows) if len(remote.rows) else responses
        return replace(self, remote=remote, mass=find_mass(columns[0].name, responses))

    def without(self, members: Ints, reason: int = _status.MISSING) -> "Sample":
        status = self.status.copy()
        status[self.positions[members]] = reason
        roots = None if self.root_weights is None else np.delete(self.root_weights, members)
        positions, remote = np.delete(self.positions, members), self.remote
        remote = remote and remote.without(members)
        return replace(self, status=status, positions=positions, root_weights=roots, remote=remote)

    def only(self, rows: Ints) -> "Sample":
        """These of the model's rows, as if no other had been given."""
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
    times: Grouping | None
    correlation: Any = None  # a batch's own known matrix
    terms: tuple[Term, ...] = ()  # in place of `groups` and `Z`, if there are several
    absorbed: tuple[Grouping, ...] = ()
    instruments: Floats | None = None  # the excluded ones
    endogenous: int = 0  # so many of X's last columns
    # Of a survival model, whose y is the time:
    status: Floats | None = None
    start: Floats | None = None
    strata: Grouping | None = None
    variances: Floats | None = None  # of a meta-analysis
    variables: tuple[Column, ...] = ()  # as in `Source`

    def without(self, marks: Bools, reason: int) -> "Design":
        """The `marks` are of the rows used."""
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
        columns = [Column(self.response, self.y, True)]
        columns += [Column(*pair, False) for pair in zip(self.names, self.X.T, strict=True)]
        if self.instruments is not None:
            columns += [Column("an instrument", values, False) for values in self.instruments.T]
        if self.offset is not None:
            columns.append(Column("the offset", self.offset, True))
        if self.sample.arguments and self.sample.arguments.trials and self.weights is not None:
            for name, shares in (("successes", self.y), ("failures", 1 - self.y)):
                counts = np.round(shares * self.weights, 4)
                columns.append(Column(f"the number of {name}", counts, True))
        return [*columns, *self.variables]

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
    strata: Any = None,
    source: Source | None = None,
    least_rows: int = 2,
    **numbers: Any,
) -> Design:
    """`numbers` are a model's own vectors, under their names in `Design`."""
    source = source or Source()
    numbers = {name: own for name, own in numbers.items() if own is not None}
    vectors: dict[str, Any] = {name: as_vector(own, name) for name, own in numbers.items()}
    by_term: dict[str, Any] = {}
    columns: tuple[tuple[str, Columns | None], ...] = ()
    if isinstance(groups, Mapping) or isinstance(Z, Mapping):
        named = _named_terms(groups, Z)
        groups, Z = (None, None) if len(named) > 1 else next(iter(named.values()))
        if len(named) > 1:
            terms, by_term, columns = _terms_of(named)
        else:
            by_term = {f"groups[{next(iter(named))!r}]": groups}
            groups = replace(group(groups, "groups"), name=next(iter(named)))
    _check_room(X, Z, *(term.Z for term in terms))
    response, design = as_vector(y, source.response), as_matrix(X, "X")
    random = None if Z is None else as_matrix(Z, "Z")
    prior = None if weights is None else as_vector(weights, "weights")
    known = None if offset is None else as_vector(offset, "offset")
    grouping = None if groups is None else group(groups, "groups")
    codes = None if grouping is None else grouping.codes
    when = None if times is None else group(times, "times")
    arrays = {"X": design, "Z": random, "weights": prior, "offset": known, "groups": codes}
    arrays["times"] = None if when is None else when.codes
    layers = None if strata is None else group(strata, "strata")
    arrays |= vectors | {"strata": None if layers is None else layers.codes}
    absorbed, by_factor = _absorbed(absorb)
    excluded = arrays["instruments"] = (
        None if instruments is None else as_matrix(instruments, "instruments")
    )
    arrays |= {title: own.codes for title, own in zip(by_factor, absorbed, strict=True)}
    for term in terms:
        arrays[f"groups[{term.groups.name!r}]"] = term.groups.codes
        arrays[f"Z[{term.groups.name!r}]"] = term.Z
    for name, array in arrays.items():
        if array is not None:
            check_length(len(array), name, len(response), source.response)
    index = shared_index(
        source.index, y=y, X=X, Z=Z, weights=weights, offset=offset, groups=groups, times=times,
        instruments=instruments, strata=strata, **numbers, **by_term, **by_factor,
    )  # fmt: skip
    names = column_names(X, design.shape[1], names, "x")
    z_names = () if random is None else column_names(Z, random.shape[1], z_names, "z")

    missing = np.zeros(len(response), bool) if codes is None else codes < 0
    for labels in filter(None, [when, layers, *absorbed, *(term.groups for term in terms)]):
        missing |= labels.codes < 0
    randoms = [(random, z_names), *((term.Z, term.names) for term in terms)]
    ranges = {}
    for name, values, titles in (
        ("y", response, [source.response]),
        ("X", design, [f"X column {n!r}" if source.formula is None else n for n in names]),
        *(
            ("Z", own, [f"Z column {n!r}" if source.formula is None else n for n in titles])
            for own, titles in randoms
        ),
        (
            "instruments",
            excluded,
            instrument_names or ["instruments"] * (0 if excluded is None else excluded.shape[1]),
        ),
        ("weights", prior, ["weights"]),
        ("offset", known, ["offset"]),
        *((name, own, [name]) for name, own in vectors.items()),
    ):
        if values is not None and len(values):
            gaps, ranges[name] = _scan(values.reshape(len(values), -1), titles, index, threads)
            missing |= gaps

    status = np.zeros(len(response), np.uint8)
    if prior is not None and (prior < 0).any():
        row = int(np.argmax(prior < 0))
        raise InputError(
            f"weights is negative ({prior[row]:g}) at {row_name(row, index)}."
            " Use weights of at least 0; a weight of 0 leaves the row out."
        )
    if trials is not None:
        prior = trials if prior is None else trials * prior
    if prior is not None:
        status[prior == 0] = _status.ZERO_WEIGHT
    status[missing] = _status.MISSING
    positions = np.flatnonzero(status == _status.OK) if status.any() else np.arange(len(status))
    roots = None if prior is None else np.sqrt(prior[positions])
    optional = {"groups": groups, "Z": Z, "weights": weights, "offset": offset, "times": times}
    optional |= numbers
    some = design[positions[:: len(positions) // 512 + 1]]
    arguments = Arguments(
        Columns.of(X, len(names)),
        None if Z is None else Columns.of(Z, len(z_names)),
        tuple(name for name, value in optional.items() if value is not None),
        trials is not None,
        outcomes,
        columns,
        tuple(np.flatnonzero((some == some[:1]).all(axis=0) & some.any(axis=0)).tolist()),
    )
    sample = Sample(status, positions, index, source.table, roots, arguments=arguments)
    if len(sample.positions) < least_rows:
        raise InputError(f"Too few rows: there are {sample.describe()}. Supply more complete rows.")
    prepared = Design(
        response,
        design,
        random,
        prior,
        known,
        names,
        z_names,
        grouping,
        sample,
        source.formula,
        source.response,
        when,
        terms=tuple(terms),
        absorbed=absorbed,
        instruments=excluded,
        endogenous=endogenous,
        strata=layers,
        variables=source.variables,
        **vectors,
    )
    if not least_rows:  # a batch or a partition is too small a part to tell what is remote
        return prepared
    searched = [ranges[name] for name in ("y", "X", "instruments", "offset") if name in ranges]
    return replace(prepared, sample=sample.surveyed(prepared.columns(), np.hstack(searched)))


def _absorbed(absorb: Any) -> tuple[tuple[Grouping, ...], dict[str, Any]]:
    """With the arguments by their titles."""
    if absorb is None:
        return (), {}
    if not isinstance(absorb, Mapping):
        return (group(absorb, "absorb"),), {"absorb": absorb}
    given = {f"absorb[{name!r}]": labels for name, labels in absorb.items()}
    pairs = zip(absorb, given.items(), strict=True)
    return tuple(replace(group(own, title), name=str(name)) for name, (title, own) in pairs), given


def _named_terms(groups: Any, Z: Any) -> dict[str, tuple[Any, Any]]:
    """Each term's labels and design, as they were given."""
    advice = "Pass groups={'a': labels, 'b': labels}, and Z={'a': matrix} for any that has slopes."
    if not isinstance(groups, Mapping) or not isinstance(Z, Mapping | None):
        raise InputError(f"Only one of groups and Z is a dict. {advice}")
    if not groups or not all(isinstance(name, str) and name for name in groups):
        raise InputError(f"groups needs at least one name, and each must be text. {advice}")
    if unknown := [name for name in Z or () if name not in groups]:
        raise InputError(f"Z has {listing(unknown)}, which groups lacks. {advice}")
    return {name: (labels, (Z or {}).get(name)) for name, labels in groups.items()}


def _terms_of(
    named: dict[str, tuple[Any, Any]],
) -> tuple[list[Term], dict[str, Any], tuple[tuple[str, Columns | None], ...]]:
    """With the arguments by their titles, and what a batch must bring."""
    terms, given, columns = [], dict[str, Any](), []
    for name, (labels, Z) in named.items():
        of_labels, of_Z = f"groups[{name!r}]", f"Z[{name!r}]"
        matrix = None if Z is None else as_matrix(Z, of_Z)
        titles = () if matrix is None else column_names(Z, matrix.shape[1], None, "z")
        terms.append(Term(replace(group(labels, of_labels), name=name), matrix, titles))
        columns.append((name, None if Z is None else Columns.of(Z, len(titles))))
        given |= {of_labels: labels, of_Z: Z}
    return terms, given, tuple(columns)


def _check_room(*designs: Any) -> None:
    """A fit keeps the designs, the response and a few vectors, and several square matrices."""
    shapes: list[Any] = [getattr(design, "shape", ()) for design in designs]
    if len(shapes[0]) == 2:
        n, width = shapes[0][0], sum(shape[1] for shape in shapes if len(shape) == 2)
        check_fits(
            8 * (n * (width + 4) + 8 * width**2),
            f"A fit to {n:,} rows and {width:,} columns",
            "Use fewer, or a Dask table.",
        )


def _scan(values: Floats, titles: list[str], index: Any, threads: int) -> tuple[Bools, Floats]:
    """Return the rows that have a missing value, and each column's least and greatest value."""
    marks = np.zeros(len(values), np.uint8)
    ranges = basis.scan(values, marks, threads if values.size > 1_000_000 else 1)
    if not marks.any():
        return marks.view(bool), ranges
    suspects = np.flatnonzero(marks.view(bool))
    infinite = np.argwhere(np.isinf(values[suspects]))
    if len(infinite):
        row, column = suspects[infinite[0, 0]], infinite[0, 1]
        raise InputError(
            f"{titles[column]} is infinite at {row_name(int(row), index)}."
            " Correct the value, or set it to NaN to leave the row out."
        )
    return marks.view(bool), ranges
