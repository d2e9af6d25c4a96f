"""Design matrices from a formula and a table, with every input row kept in its place."""

import ast
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from casewise._arrays import as_vector, check_length, shared_index
from casewise._errors import InputError, listing
from casewise._grouping import Grouping, group
from casewise._memory import check_fits
from casewise._stored import Stored
from casewise._types import Bools, Floats
from casewise.frontends import tables
from casewise.frontends.functions import FUNCTIONS, MAX_LEVELS, factor_with, with_levels
from casewise.frontends.terms import (
    AS_FACTOR,
    Terms,
    as_python,
    check_expansion,
    check_size,
    columns_bound,
    parse,
)
from casewise.models.design import Design, Source, prepare, row_name
from casewise.models.family import binomial_response

MAX_COLUMNS = 10_000


@dataclass(frozen=True, eq=False)
class Reading:
    """A formula matched to a table."""

    formula: str
    terms: Terms
    frame: pd.DataFrame
    index: Any
    vectors: dict[str, Floats]
    groupings: dict[str, Grouping]
    parts: dict[str, Any]
    variables: list[str]
    computed: set[str]  # the variables that a term computes with
    complete: Bools


@dataclass(frozen=True, eq=False)
class Agreed(Stored):
    """What the partitions of one table share. One may lack a level, or have no complete row."""

    levels: dict[str, list[Any]]
    names: tuple[str, ...] | None = None
    z_names: tuple[str, ...] = ()


def read(formula: str, data: Any, options: dict[str, Any], labellings: dict[str, Any]) -> Reading:
    """`options` are numbers and `labellings` are labels: each an array, a column's name or None."""
    terms = parse(formula)
    frame, index = tables.snapshot(data)
    vectors = {
        name: _option(value, name, frame, index)
        for name, value in options.items()
        if value is not None
    }
    groupings = {
        name: _labelling(value, name, frame, index)
        for name, value in labellings.items()
        if value is not None
    }
    parts = _parts(terms, frame)
    variables = sorted({name for part in parts.values() for name in _variables(part, frame)})
    computed = {name for part in parts.values() for name in _variables(part, frame, bare=False)}
    complete = _complete(frame, [*variables, *terms.factors])
    for values in vectors.values():
        complete &= ~np.isnan(values)
    for grouping in groupings.values():
        complete &= grouping.codes >= 0
    return Reading(
        formula, terms, frame, index, vectors, groupings, parts, variables, computed, complete
    )


def assemble(
    reading: Reading, binomial: bool, threads: int, agreed: Agreed | None = None
) -> Design:
    terms, frame, parts, vectors = (
        reading.terms,
        reading.frame,
        reading.parts,
        dict(reading.vectors),
    )
    trials = None
    if reading.complete.any():
        rows = _Rows(
            frame, reading.variables, reading.computed, reading.complete, reading.index,
            agreed.levels if agreed else {},
        )  # fmt: skip
        y, trials = _response(rows, parts, terms.response, binomial)
        X, names = rows.matrix(parts["fixed"], "fixed")
        Z, z_names = rows.matrix(parts["random"], "random") if "random" in parts else (None, [])
        for term in terms.offsets:
            known = rows.numbers(parts[f"offset({term})"], term)
            vectors["offset"] = vectors.get("offset", 0) + known
    elif agreed is None or agreed.names is None:
        raise InputError(_no_rows(frame, [*reading.variables, *terms.factors]))
    else:
        y, names, z_names = np.full(len(frame), np.nan), list(agreed.names), list(agreed.z_names)
        X, Z = np.zeros((len(y), len(names))), np.zeros((len(y), len(z_names))) if z_names else None
    if agreed and agreed.names and (*names, *z_names) != agreed.names + agreed.z_names:
        raise InputError(f"The formula gives other columns here: {listing(names)}. Simplify it.")
    return prepare(
        y, X, names=names, Z=Z, z_names=z_names, trials=trials, threads=threads,
        groups=_groups(frame, terms.factors) or reading.groupings.get("groups"),
        times=reading.groupings.get("times"), weights=vectors.get("weights"),
        offset=vectors.get("offset"), least_rows=0 if agreed else 2,
        source=Source(" ".join(reading.formula.split()), terms.response, reading.index, frame),
    )  # fmt: skip


def design_matrix(terms: str, frame: pd.DataFrame, index: Any) -> tuple[Floats, list[str]]:
    """The right side of a formula alone. An incomplete row is NaN."""
    check_size(terms)
    part = _read(terms.strip().removeprefix("~"), frame, set())
    variables = sorted(_variables(part, frame))
    complete = _complete(frame, variables)
    if not complete.any():
        raise InputError(_no_rows(frame, variables))
    rows = _Rows(frame, variables, _variables(part, frame, bare=False), complete, index, {})
    return rows.matrix(part, "fixed")


def _complete(frame: pd.DataFrame, names: list[str]) -> Bools:
    complete = np.ones(len(frame), bool)
    for name in names:
        complete &= _present(tables.column(frame, name, "The formula"))
    return complete


def _present(values: "pd.Series[Any]") -> Bools:
    if values.dtype.kind == "f":  # an Arrow or nullable column may hold NaN beside null
        return ~np.isnan(as_vector(values, str(values.name)))
    return np.asarray(values.notna())


def _option(value: Any, name: str, frame: pd.DataFrame, index: Any) -> Floats:
    if isinstance(value, str):
        return as_vector(tables.column(frame, value, name), f"{name} column {value!r}")
    vector = as_vector(value, name)
    check_length(len(vector), name, len(frame), "data")
    shared_index(index, **{name: value})
    return vector


def _labelling(value: Any, name: str, frame: pd.DataFrame, index: Any) -> Grouping:
    if isinstance(value, str):
        return group(tables.column(frame, value, name), value)
    grouping = group(value, name)
    check_length(len(grouping.codes), name, len(frame), "data")
    shared_index(index, **{name: value})
    return grouping


def _response(
    rows: "_Rows", parts: dict[str, Any], text: str, binomial: bool
) -> tuple[Floats, Floats | None]:
    if "failures" in parts:
        if not binomial:
            raise InputError(f"{text} is a binomial response. Give family='binomial'.")
        counts = [rows.numbers(parts[role], text) for role in ("response", "failures")]
        return binomial_response(np.column_stack(counts), text)
    if binomial and isinstance(parts["response"], str):
        values, _ = binomial_response(rows.frame[parts["response"]], text)
        return rows.in_place(np.asarray(values, float)), None
    return rows.numbers(parts["response"], text), None


def _parts(terms: Terms, frame: pd.DataFrame) -> dict[str, Any]:
    """Each is a parsed formula, or just a column's name, which saves formulaic's milliseconds."""

    def arithmetic(text: str) -> Any:
        name = text.strip().strip("`")
        return name if name in frame.columns else _read(f"0 + {{{text}}}", frame, set())

    parts = dict(
        zip(("response", "failures"), map(arithmetic, columns_bound(terms.response)), strict=False)
    )
    taken = {*terms.factors, *(name for part in parts.values() for name in _variables(part, frame))}
    parts |= {f"offset({term})": arithmetic(term) for term in terms.offsets}
    parts["fixed"] = _read(terms.fixed, frame, taken)
    if isinstance(parts["response"], str) and parts["response"] in _looked_up(parts["fixed"]):
        raise InputError(
            f"{terms.response} is on both sides of the formula. Remove it on the right."
        )
    if terms.random is not None:
        parts["random"] = _read(terms.random, frame, taken)
    return parts


def _read(text: str, frame: pd.DataFrame, taken: set[str]) -> Any:
    dot = [name for name in frame.columns if isinstance(name, str) and name not in taken]
    check_expansion(text, len(dot))
    try:
        return formulaic.Formula(
            as_python(text, frame.columns), _context={"__formulaic_variables_available__": dot}
        )
    except (FormulaicError, SyntaxError, RecursionError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"The formula cannot be read at {text[:200]!r}: {reason}") from error


def _expressions(part: Any, method: str) -> set[str]:
    return {f.expr for term in part for f in term.factors if f.eval_method.value == method}


def _looked_up(part: Any) -> set[str]:
    return {part} if isinstance(part, str) else _expressions(part, "lookup")


def python_terms(parts: Iterable[Any]) -> Iterator[tuple[str, ast.Expression, dict[str, str]]]:
    """Each term that is Python code: its text, its tree, and the quoted columns' real names."""
    for part in parts:
        for text in () if isinstance(part, str) else sorted(_expressions(part, "python")):
            aliases: dict[str, str] = {}
            code = sanitize_variable_names(text, {}, aliases).strip()
            yield text, ast.parse(code, mode="eval"), aliases


def _variables(part: Any, frame: pd.DataFrame, bare: bool = True) -> set[str]:
    """The columns that a part reads. formulaic's own list leaves out those in center() and such."""
    found = _looked_up(part) if bare or isinstance(part, str) else set()
    for text, tree, aliases in python_terms([part]):
        nodes = list(ast.walk(tree))
        called = {id(node.func) for node in nodes if isinstance(node, ast.Call)}
        for node in nodes:
            match node:
                case ast.Name(id=word) if id(node) not in called:
                    name = aliases.get(word, word)
                    if name in frame.columns or name not in {*TRANSFORMS, *FUNCTIONS}:
                        found.add(name)
                case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                    found.add(name)
                case ast.BinOp(left=ast.Compare(), op=ast.Add(), right=ast.Compare()):
                    raise InputError(f"In {text}, + would mean 'or'. Multiply a comparison by 1.")
    return found


def _hint(error: Exception) -> str:
    if "NameError" in str(error):
        return f" The functions are NumPy's, as np.name, and {listing(sorted(FUNCTIONS), 20)}."
    return (
        " Put each comparison in brackets."
        if "truth value" in str(error) or "rand_" in str(error)
        else ""
    )


def _no_rows(frame: pd.DataFrame, names: list[str]) -> str:
    empty = [name for name in names if len(frame) and frame[name].isna().all()]
    cause = f"column {empty[0]!r} is missing on every row" if empty else "no row is complete"
    return f"Too few rows: {cause}. Supply rows with a value for everything in the formula."


def _groups(frame: pd.DataFrame, factors: tuple[str, ...]) -> Grouping | None:
    if len(factors) < 2:
        return group(frame[factors[0]], factors[0]) if factors else None
    present = frame[list(factors)].notna().all(axis=1)
    labels = pd.Series(list(zip(*(frame[name] for name in factors), strict=True)), dtype=object)
    return group(labels.where(present), ":".join(factors))


class _Rows:
    """Evaluates a formula's parts on the complete rows, so no other row sets a level or mean."""

    def __init__(
        self,
        frame: pd.DataFrame,
        variables: list[str],
        computed: set[str],
        complete: Bools,
        index: Any,
        levels: dict[str, list[Any]],
    ) -> None:
        coded = partial(factor_with, levels)
        self.functions = FUNCTIONS | ({"C": coded, "factor": coded} if levels else {})
        self.positions, self.count, self.index = np.flatnonzero(complete), len(frame), index
        columns = {}
        for name in variables:
            values = frame[name] if complete.all() else frame[name].iloc[self.positions]
            columns[name] = tables.for_formula(values, index, name in computed).reset_index(
                drop=True
            )
            if name in levels and isinstance(columns[name].dtype, pd.CategoricalDtype):
                columns[name] = with_levels(columns[name], levels[name])
            self._check(name, columns[name])
        self.frame = pd.DataFrame(columns, index=pd.RangeIndex(len(self.positions)), copy=False)

    def _row(self, place: int) -> str:
        return row_name(int(self.positions[place]), self.index)

    def _check(self, name: str, values: "pd.Series[Any]") -> None:
        if values.dtype.kind == "f" and np.isinf(values).any():
            raise InputError(
                f"Column {name!r} is infinite at {self._row(int(np.argmax(np.isinf(values))))}."
                " Correct the value, or make it missing to leave the row out."
            )
        if (
            isinstance(values.dtype, pd.CategoricalDtype)
            and len(values.cat.categories) > MAX_LEVELS
        ):
            raise InputError(
                f"Column {name!r} has {len(values.cat.categories):,} levels, and a factor may have"
                f" {MAX_LEVELS:,}. Make it numeric, or a grouping factor: (1 | {name})."
            )

    def _check_width(self, part: Any, role: str) -> None:
        """Interactions multiply their factors' levels."""

        def width(expression: str) -> int:
            named = AS_FACTOR.match(expression)
            values = self.frame.get(named[1].strip("`") if named else expression)
            if values is None or not (named or isinstance(values.dtype, pd.CategoricalDtype)):
                return 1
            return max(values.nunique() if named else len(values.cat.categories), 2) - 1

        total = sum(math.prod(width(factor.expr) for factor in term.factors) for term in part)
        if total > MAX_COLUMNS:
            raise InputError(
                f"The formula's {role} part has {total:,} columns or more, and may have"
                f" {MAX_COLUMNS:,}. Use fewer levels, or a grouping factor such as (1 | g)."
            )
        check_fits(
            24 * total * self.count,
            f"A design of {self.count:,} rows and {total:,} columns",
            "Use fewer terms, or a Dask table.",
        )

    def matrix(self, part: Any, role: str) -> tuple[Floats, list[str]]:
        self._check_width(part, role)
        try:
            with np.errstate(all="ignore"):  # reported below, with the row
                built = part.get_model_matrix(
                    self.frame, context=self.functions, na_action="ignore", output="numpy"
                )
            values = np.asarray(built, np.float64)
        except (FormulaicError, ValueError, TypeError) as error:
            raise InputError(f"The formula's {role} part failed: {error}{_hint(error)}") from error
        names = list(built.model_spec.column_names)
        for name, (_, state) in built.model_spec.encoder_state.items():
            if len(levels := state.get("categories", (0, 1))) == 1:
                raise InputError(
                    f"{name} has only one level, {levels[0]!r}, on the complete rows. Leave it out."
                )
        if not names:
            raise InputError(f"The formula's {role} part has no terms. Add one, or an intercept.")
        if not np.isfinite(values).all():
            row, at = np.argwhere(~np.isfinite(values))[0]
            raise InputError(
                f"{names[at]} is {'NaN' if np.isnan(values[row, at]) else 'infinite'} at"
                f" {self._row(row)}. Change the term, or make the value missing there."
            )
        return self.in_place(values), names

    def in_place(self, values: Floats) -> Floats:
        if len(values) == self.count:
            return values
        in_place = np.full((self.count, *values.shape[1:]), np.nan)
        in_place[self.positions] = values
        return in_place

    def numbers(self, part: Any, text: str) -> Floats:
        if isinstance(part, str):
            column = self.frame[part]
            if isinstance(column.dtype, pd.CategoricalDtype):
                raise InputError(
                    f"Column {part!r} must be numeric, but has {column.iloc[0]!r} at"
                    f" {self._row(0)}. Convert it to numbers."
                )
            return self.in_place(column.to_numpy(np.float64))
        values, names = self.matrix(part, repr(text))
        if len(names) == 2 and names[1].endswith("[True]"):  # as in I(y > 0)
            return values[:, 1]
        if len(names) > 1:
            raise InputError(f"{text} gives {len(names)} columns. It must give one, of numbers.")
        return values[:, 0]
