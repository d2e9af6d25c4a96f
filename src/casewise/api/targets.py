"""The `contrast`, `effect` and `prediction` calls, which describe a number that a user reports."""

from collections.abc import Mapping, Set
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from casewise._arrays import as_vector, is_pandas
from casewise._errors import InputError
from casewise._options import check_choice
from casewise.core.fit import Fit, standard_errors
from casewise.core.functions import FunctionTarget
from casewise.core.predictions import predictor_of
from casewise.core.predictors import SCALES
from casewise.core.targets import BoundTarget, Target, aliased_error, coefficients_of, weighted_sum
from casewise.frontends.formula.coefficients import read_expression


@dataclass(frozen=True, eq=False, repr=False)
class Contrast(Target, tag="contrast"):
    spec: Any  # a dict or a list of weights, an expression, or a function
    name: str | None

    def __repr__(self) -> str:
        spec = getattr(self.spec, "__name__", None) or repr(self.spec)
        return f"casewise.contrast({spec}{f', name={self.name!r}' * (self.name is not None)})"

    def _bind(self, fit: Fit) -> list[BoundTarget]:
        spec, count = self.spec, len(fit.names)
        if isinstance(spec, str):
            expression = read_expression(spec, fit.names, self.name or " ".join(spec.split()))
            for place in np.setdiff1d(expression.places, fit._model.coordinates.kept):
                raise aliased_error(fit.names[place], "The contrast")
            return [expression.simplified(count)]
        if callable(spec):
            title, errors = getattr(spec, "__name__", ""), standard_errors(fit._model)
            name = self.name or (title if title.isidentifier() else "the contrast")
            target = FunctionTarget(name, spec, np.where(errors > 0, errors, 1.0))
            return [target.simplified(coefficients_of(fit))]
        if isinstance(spec, list):
            if len(spec) != count:
                raise InputError(
                    f"The contrast has {len(spec)} weights, and the fit has {count} coefficients."
                    " Give one for each of fit.names, or a dict of weights by name."
                )
            spec = dict(zip(fit.names, spec, strict=True))
        total = weighted_sum(fit, spec, "The contrast")
        return [replace(total, name=self.name or total.name)]


@dataclass(frozen=True, eq=False, repr=False)
class Average(Target, tag="effect or prediction"):
    variable: str | None  # None for a prediction
    at: dict[str, tuple[Any, ...]]
    scale: str
    over: str
    outcome: str | None = None

    def __repr__(self) -> str:
        at = {
            name: list(values) if len(values) > 1 else values[0] for name, values in self.at.items()
        }
        words = [repr(self.variable)] * (self.variable is not None) + [f"at={at!r}"] * bool(at)
        words += [f"scale={self.scale!r}"] * (self.scale != "response")
        words += [f"over={self.over!r}"] * (self.over != "rows")
        words += [f"outcome={self.outcome!r}"] * (self.outcome is not None)
        return f"casewise.{'prediction' if self.variable is None else 'effect'}({', '.join(words)})"

    def _bind(self, fit: Fit) -> list[BoundTarget]:
        has_columns = fit.formula is not None or getattr(fit._reader, "inputs", None) is not None
        if not has_columns:  # before the import below, which needs pandas
            predictor_of(fit._model)
            raise InputError(
                "Effects and predictions need a formula, and this fit was made from arrays. Use"
                " casewise.contrast or fit.predict(X), or fit the model with casewise.fit."
            )
        from casewise.api.effects import Binding

        return Binding(fit, self.variable, self.scale, self.over).targets(self.at, self.outcome)


def _average(
    variable: str | None, at: object, scale: object, over: object, outcome: object
) -> Average:
    if not isinstance(at, Mapping | None):
        raise InputError(f"at is a {type(at).__name__}. Pass a dict, as in at={{'visit': 7}}.")
    settings = {}
    for name, given in (at or {}).items():
        several = np.iterable(given) and not isinstance(given, str | bytes)
        values = list(given) if several else [given]
        if isinstance(given, Set | Mapping) or not values or any(map(np.ndim, values)):
            raise InputError(
                f"at gives {name!r} {given!r:.60}. Give it a value, or a list of them."
            )
        settings[name] = tuple(
            value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
            for value in values
        )
    scale, over = (
        check_choice(scale, "scale", SCALES),
        check_choice(over, "over", ("rows", "levels")),
    )
    return Average(variable, settings, scale, over, None if outcome is None else str(outcome))


def contrast(spec: Any, *, name: str | None = None) -> Target:
    """Describe a function of a fit's coefficients, such as a difference or a ratio.

    Parameters
    ----------
    spec : dict, array_like of shape (p,), str or callable
        Weights by name, as in ``{"a": 1, "b": -1}``; a weight for each coefficient; an expression
        of their names, such as ``"wt / hp"``; or a function that takes an array in the order of
        ``fit.names``, and returns a number.
    name : str, optional
        What results call the target. The default is the sum or the expression itself.

    Returns
    -------
    Target
        For `estimate`, `leave_one_out`, `overturn` and `audit`, or the `contrasts` of a diagnostic.

    Notes
    -----
    An expression has numbers, ``+ - * / ^``, and the functions abs, exp, log, log10, log2, plogis,
    pnorm and sqrt. No Python in it is run. A whole name such as ``factor(g)[T.2]`` needs no quotes,
    and any name may be in backquotes.

    The error is the delta method's [1]_. A linear contrast, however it is written, keeps exact
    deletion and the proved bound of `overturn`.

    References
    ----------
    .. [1] Oehlert, G. W. (1992). A note on the delta method. The American Statistician 46, 27-29.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit("distance ~ age + Sex + (1 | Subject)", cw.datasets.dental())
    >>> years_ahead = cw.contrast("Sex[T.Male] / age")
    >>> cw.estimate(fit, years_ahead)["estimate"].round(2)
    array([3.52])
    """
    if not isinstance(name, str | None):
        raise InputError(f"name is {name!r:.60}. Pass text.")
    if is_pandas(spec) and spec.ndim == 1 and spec.index.inferred_type == "string":
        spec = dict(zip(spec.index, spec, strict=True))
    if isinstance(spec, Mapping):
        spec = dict(zip(spec, as_vector(list(spec.values()), "spec").tolist(), strict=True))
    elif not isinstance(spec, str) and not callable(spec):
        spec = as_vector(spec, "spec").tolist()
    return Contrast(spec, name)


def effect(
    variable: str,
    *,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
    over: str = "rows",
    outcome: str | None = None,
) -> Target:
    """Describe the mean change in a formula's prediction when one variable changes.

    Parameters
    ----------
    variable : str
        A column of the data. A factor gives each level less the first, so one target for each. A
        number that is 0 or 1 gives 1 less 0, and any other number gives the slope.
    at : dict, optional
        Values at which to hold columns. A list gives one target for each value. For `variable`
        itself, a list gives each value less the first, and one number gives the slope there.
    scale : {"response", "link"}, default "response"
        Whether the change is in the mean, or in the linear predictor.
    over : {"rows", "levels"}, default "rows"
        "rows" averages over the fit's rows. Under a survey design each counts by its sampling
        weight, and otherwise once whatever its weight. "levels" weighs the other factors' levels
        equally, with each number at its mean.
    outcome : str, optional
        One response of a ``cbind``, or one level of an ordinal or multinomial response. The
        default gives a target for each.

    Returns
    -------
    Target
        For `estimate`, `leave_one_out`, `overturn` and `audit`, or the `contrasts` of a diagnostic.

    Notes
    -----
    The default is the average marginal effect [1]_. Random effects are 0. An ordinal model gives a
    target for the chance of each level. A Cox model, or one with absorbed effects, has effects only
    on the link scale, which for a linear model is that of the response.

    A deleted unit's rows leave any average, including the means of ``over="levels"``. Knots,
    centres and levels stay those of the full fit.

    References
    ----------
    .. [1] Arel-Bundock, V., Greifer, N. and Heiss, A. (2024). How to interpret statistical models
       using marginaleffects for R and Python. Journal of Statistical Software 111(9), 1-32.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit("distance ~ factor(age) * Sex + (1 | Subject)", cw.datasets.dental())
    >>> result = cw.estimate(fit, cw.effect("Sex", at={"age": 14}))
    >>> result.labels.tolist(), result["estimate"].round(2)
    (['Sex: Male - Female at age = 14'], array([3.38]))
    """
    if not isinstance(variable, str):
        raise InputError(f"variable is {variable!r:.60}. Pass the name of one column.")
    return _average(variable, at, scale, over, outcome)


def prediction(
    *,
    at: Mapping[str, Any] | None = None,
    scale: str = "response",
    over: str = "rows",
    outcome: str | None = None,
) -> Target:
    """Describe the mean of a formula's predictions, with some columns held at chosen values.

    Parameters
    ----------
    at : dict, optional
        Values at which to hold columns. A list gives one target for each value.
    scale : {"response", "link"}, default "response"
        Whether to average the mean, or the linear predictor.
    over : {"rows", "levels"}, default "rows"
        "rows" averages over the fit's rows. Under a survey design each counts by its sampling
        weight, and otherwise once whatever its weight. "levels" weighs the other factors' levels
        equally, with each number at its mean.
    outcome : str, optional
        One response of a ``cbind``, or one level of an ordinal or multinomial response. The
        default gives a target for each.

    Returns
    -------
    Target
        For `estimate`, `leave_one_out`, `overturn` and `audit`, or the `contrasts` of a diagnostic.

    Notes
    -----
    With ``over="levels"`` this is the estimated marginal mean [1]_. Random effects are 0. An
    ordinal model gives a target for the chance of each level. A Cox model, or one with absorbed
    effects, has no prediction.

    References
    ----------
    .. [1] Searle, S. R., Speed, F. M. and Milliken, G. A. (1980). Population marginal means in the
       linear model: an alternative to least squares means. The American Statistician 34, 216-221.

    Examples
    --------
    >>> import casewise as cw
    >>> fit = cw.fit("distance ~ age * Sex + (1 | Subject)", cw.datasets.dental())
    >>> cw.estimate(fit, cw.prediction(at={"age": [8, 14]}, over="levels"))["estimate"].round(2)
    array([21.91, 25.7 ])
    """
    return _average(None, at, scale, over, outcome)
