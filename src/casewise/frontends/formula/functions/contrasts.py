"""Turn a factor's levels into columns. The matrices and their names come from formulaic."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from formulaic.transforms import contrasts as formulaic

from casewise._errors import listing
from casewise._types import Floats
from casewise.frontends.formula import vectors
from casewise.frontends.formula.functions.calls import FUNCTIONS, Function
from casewise.frontends.formula.vectors import TermError, Vector, level_text

MAX_POLYNOMIAL_LEVELS = 95  # as in R, beyond which the columns are rounding error
# Each kind of contrast has formulaic's class, and its options in positional order.
KINDS: dict[str, tuple[Any, tuple[str, ...]]] = {
    "treatment": (formulaic.TreatmentContrasts, ("base",)),
    "SAS": (formulaic.SASContrasts, ("base",)),
    "sum": (formulaic.SumContrasts, ()),
    "helmert": (formulaic.HelmertContrasts, ("reverse", "scale")),
    "poly": (formulaic.PolyContrasts, ("scores",)),
    "diff": (formulaic.DiffContrasts, ("backward",)),
}
NAMES = {f"contr.{kind}": kind for kind in KINDS} | {
    kind.title(): kind for kind in KINDS if kind != "SAS"
}


@dataclass(frozen=True)
class Contrast:
    """A choice of coding. It becomes a matrix once the levels on the rows used are known."""

    kind: str
    given: tuple[Vector, ...] = ()
    options: dict[str, Vector] = field(default_factory=dict)
    counts_levels: bool = False  # R's contr.treatment(3) is for three levels; Treatment(3) is not
    base_position: int | None = None  # from 1, among all the levels, as R has it
    how_many: int | None = None
    custom: Any = None  # a matrix or a dict from Python, or one of formulaic's objects


TREATMENT, POLYNOMIAL = Contrast("treatment"), Contrast("poly")


@dataclass(frozen=True)
class Coding:
    """A factor's columns. Level k has the row matrix[k], or each column marks one of `marked`."""

    suffixes: list[str]
    marked: list[int]
    matrix: Floats | None = None


def _enter(name: str, kind: str) -> None:
    def choose(*given: Vector, **options: Vector) -> Contrast:
        return Contrast(kind, given, options, counts_levels=name.startswith("contr."))

    FUNCTIONS[name] = Function(choose)


for _name, _kind in NAMES.items():
    _enter(_name, _kind)


def as_contrast(value: Any) -> Contrast:
    if isinstance(value, Contrast):
        return value
    if isinstance(value, type) and issubclass(value, formulaic.Contrasts):
        value = value()
    if not isinstance(value, Vector):
        return Contrast("custom", custom=value)
    name = vectors.as_word(value, "a contrast") if value.labelled else "a matrix"
    if name not in NAMES:
        raise TermError(f"the contrasts are {listing(NAMES, 6)}, and not {name}")
    return Contrast(NAMES[name])


def coding(contrast: Contrast, levels: list[Any], all_levels: list[Any], reduced: bool) -> Coding:
    """Code the `levels` on the rows used. A coding that is not `reduced` spans the intercept."""
    if not reduced and contrast.custom is None:
        return Coding([f"[{level}]" for level in levels], list(range(len(levels))))
    try:
        chosen = _resolved(contrast, levels, all_levels)
        names = list(chosen.get_coding_column_names(levels, reduced_rank=reduced))
        form = chosen.get_factor_format(levels, reduced_rank=reduced)
        suffixes = [form.format(name="", field=name) for name in names][: contrast.how_many]
        if isinstance(chosen, formulaic.TreatmentContrasts):
            place = {level: k for k, level in enumerate(levels)}
            return Coding(suffixes, [place[name] for name in names][: contrast.how_many])
        matrix = np.asarray(chosen.get_coding_matrix(levels, reduced_rank=reduced), float)
    except TermError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise TermError(f"the contrast does not fit {len(levels)} levels ({error})") from None
    if not np.isfinite(matrix).all():
        raise TermError("the contrast has an entry that is not finite")
    return Coding(suffixes, [], matrix[:, : contrast.how_many])


def _resolved(contrast: Contrast, levels: list[Any], all_levels: list[Any]) -> Any:
    if isinstance(contrast.custom, formulaic.Contrasts):
        return contrast.custom
    if contrast.custom is not None:
        return formulaic.CustomContrasts(contrast.custom)
    if contrast.kind == "poly" and len(levels) > MAX_POLYNOMIAL_LEVELS:
        raise TermError(
            f"polynomial contrasts take {MAX_POLYNOMIAL_LEVELS} levels. Use"
            " factor(x, ordered = FALSE)"
        )
    kind, names = KINDS[contrast.kind]
    options = _options(contrast := _as_in_r(contrast, len(all_levels)), names)
    base = vectors.as_word(vectors.as_text(options["base"]), "base") if "base" in options else None
    if contrast.base_position is not None:
        if contrast.kind != "treatment" or contrast.base_position > len(all_levels):
            raise TermError(f"base is for contr.treatment, and from 1 to {len(all_levels)}")
        base = level_text(all_levels[contrast.base_position - 1])
    if base is not None:
        by_text = {level_text(level): level for level in levels}
        if set(levels) == {0, 1}:  # a logical's levels go by either name
            by_text = {"FALSE": 0, "TRUE": 1, "0": 0, "1": 1}
        if base not in by_text:
            raise TermError(f"the base {base!r} is not among the levels used, {listing(levels)}")
        return kind(base=by_text[base])
    if "scores" in options:
        return kind(scores=vectors.as_numbers(options["scores"], "scores").tolist())
    return kind(**{name: vectors.as_flag(value, name) for name, value in options.items()})


def _as_in_r(contrast: Contrast, count: int) -> Contrast:
    """Interpret R's arguments: first the number of levels, and then a base by its position."""
    options, given = dict(contrast.options), list(contrast.given)
    first = options.pop("n") if "n" in options else given.pop(0) if given else None
    if not contrast.counts_levels or first is None or first.labelled:
        return contrast
    if first.kind != "number" or first.values.tolist() != [count]:
        return contrast
    if contrast.kind == "treatment" and (given or "base" in options):
        position = vectors.as_count(
            options.pop("base") if "base" in options else given.pop(0), "base", 1, count
        )
        contrast = replace(contrast, base_position=position)
    return replace(contrast, given=tuple(given), options=options)


def _options(contrast: Contrast, names: tuple[str, ...]) -> dict[str, Vector]:
    options = {
        {"reference": "base"}.get(key, key): value for key, value in contrast.options.items()
    }
    if len(contrast.given) > len(names) or not set(options) <= set(names[len(contrast.given) :]):
        raise TermError(f"contr.{contrast.kind} takes {listing(names) or 'no option'}")
    return dict(zip(names, contrast.given, strict=False)) | options
