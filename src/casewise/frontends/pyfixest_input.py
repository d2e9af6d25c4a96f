"""Read the data in a pyfixest result, without importing pyfixest."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from casewise import _status
from casewise._errors import OTHER_MODELS, InputError
from casewise._grouping import Grouping, group
from casewise._types import Ints
from casewise.core.design import Design, Source, prepare
from casewise.frontends.caller import callers_variables

LEAST_VERSION = (0, 50)
# Of event_study's estimators, these two are plain least squares, and did2s is not.
EVENT_STUDIES = ("twfe", "saturated")
METHODS = ("feols", "fepois", *EVENT_STUDIES)
OTHER_METHODS = {
    "did2s": "Its response holds the residuals of a first stage, which every deletion would change."
    " For two-way fixed effects, fit with pyfixest.feols.",
    "compression": "Each of its rows is a mean of several. Fit without use_compression=True.",
    "feglm-gaussian": "Fit with pyfixest.feols.",
    "feglm-logit": "Use casewise.fit with family='binomial', and factor() for each fixed effect.",
    "feglm-probit": "Use casewise.fit with family='binomial' and link='probit', and factor() for"
    " each fixed effect.",
}


@contextmanager
def private_attributes() -> Iterator[None]:
    """Report a missing private attribute of pyfixest as an unsupported version.

    pyfixest has no public access to its columns, and any version may move them.
    """
    try:
        yield
    except AttributeError as error:
        raise InputError(
            f"results lacks {error.name}, so it comes from a version of pyfixest that casewise"
            " cannot read. Use casewise.fit."
        ) from error


def check_results(results: Any) -> None:
    """Refuse whatever is not one plain least-squares or Poisson fit, with all its data."""
    kind = type(results)
    if not kind.__module__.startswith("pyfixest.") or not hasattr(results, "_coefnames"):
        take_one = " Take one with fetch_model(0)." * (kind.__name__ == "FixestMulti")
        raise InputError(
            f"results is a {kind.__name__}. Pass one model that pyfixest.feols or pyfixest.fepois"
            f" returned.{take_one}"
        )
    version = sys.modules["pyfixest"].__version__
    if () < tuple(map(int, re.findall(r"\d+", version))) < LEAST_VERSION:
        raise InputError(
            f"This is pyfixest {version}, and casewise needs version"
            f" {'.'.join(map(str, LEAST_VERSION))} or later. Upgrade it, and fit the model again."
        )
    method = "compression" if kind.__name__ == "FeolsCompressed" else results._method
    if method not in METHODS:
        advice = OTHER_METHODS.get(method, "casewise takes over feols and fepois fits only.")
        raise InputError(f"A {method} fit is not supported. {advice} {OTHER_MODELS}")
    if results._lean or not results._store_data:
        option = "lean=True" if results._lean else "store_data=False"
        raise InputError(f"results has not kept its data. Fit without {option}.")
    if results._X_is_empty:
        raise InputError("results has fixed effects alone. Add a covariate before the bar.")
    if results._has_weights and results._weights_type != "aweights":
        raise InputError(
            "Frequency weights are not supported, as such a row is several cases. Repeat the rows,"
            " or use weights_type='aweights' if a row is a mean."
        )
    if (split := results._sample_split_var) is not None:
        if (results._data[split].astype(object) == results._sample_split_value).all():
            raise InputError(
                f"results is of one part of a split by {split}, and does not say which rows those"
                " were. Select the rows yourself, and fit without split or fsplit."
            )
        _check_no_gaps(results, split, "fsplit", "Fit without fsplit.")
    if method in EVENT_STUDIES:
        advice = f"Give every row a value of {results._idname}, or fit with pyfixest.feols."
        _check_no_gaps(results, results._idname, "event_study", advice)


def _check_no_gaps(results: Any, name: str, option: str, advice: str) -> None:
    """Refuse the fit unless the column is known to have had no missing values.

    pyfixest drops such rows without a record. Only the column's type, or the original table among
    the caller's variables, can show that there were none.
    """
    kept = results._data[name]
    if isinstance(kept.dtype, np.dtype) and kept.dtype.kind in "iub":
        return
    gaps = [
        table[name].hasnans
        for variables in callers_variables()
        for table in variables.values()
        if type(table) is type(results._data)
        and list(table.columns).count(name) == 1
        and table[name].count() == _row_count(results)
        and table[name].dropna().iloc[kept.index].tolist() == kept.tolist()
    ]
    if not gaps or any(gaps):
        raise InputError(
            f"{option} drops any row that has no {name}, and renumbers the others without a record."
            f" That may have happened here, so casewise cannot tell which row is which. {advice}"
        )


def _row_count(results: Any) -> int:
    return len(results._Y_untransformed) + len(results._na_index)


def design_of(results: Any, threads: int) -> tuple[Design, Ints]:
    """Return a design with every row of the original table, and the used row that each copies.

    No term is evaluated again, as one such as scale(x) depends on rows that pyfixest has dropped.
    """
    table, response = results._data, results._Y_untransformed.iloc[:, 0]
    # Each dropped row keeps its place, as a copy of a used row with no response.
    copies, y = np.zeros(_row_count(results), np.intp), np.full(_row_count(results), np.nan)
    copies[table.index], y[response.index] = np.arange(len(table)), response
    copies = np.maximum.accumulate(copies)

    def placed(frame: Any) -> Any:
        return None if frame is None else frame.iloc[copies].reset_index(drop=True)

    X, stages = _covariates(results), {}
    if results._is_iv:
        exogenous = [name for name in X if name in results._coefnames_z]
        endogenous = [name for name in X if name not in exogenous]
        excluded = [name for name in results._coefnames_z if name not in exogenous]
        X = X[exogenous + endogenous]
        stages = {"instruments": placed(results._Zd[excluded]), "endogenous": len(endogenous)}
    whole = placed(table)
    design = prepare(
        y, placed(X), absorb=_factors(results, copies), **stages,
        weights=placed(results._weights_df),
        offset=placed(getattr(results, "_offset_df", None)),  # which version 0.50 lacks
        source=Source(results._fml, results._depvar, whole.index, whole), threads=threads,
    )  # fmt: skip
    separated = ~np.isin(design.sample.positions, table.index)
    return design.without(separated, _status.SEPARATED), copies


def _covariates(results: Any) -> Any:
    """Return pyfixest's demeaned columns, which give the same model as the original ones.

    However early its iterations stop, demeaning takes off only a combination of the fixed effects.
    """
    import pandas as pd

    if results._method == "fepois":  # which keeps them times the roots of its working weights
        return pd.DataFrame(results._X / np.sqrt(results._weights), columns=results._coefnames)
    return results._Xd[results._coefnames]


def _factors(results: Any, copies: Ints) -> dict[str, Grouping]:
    """Return the fixed effects in the formula's order, labelled as casewise.fit labels them."""
    if results._fe is None:
        return {}
    # pyfixest holds them in the order of a set, under names such as __fixed_effect__(state_year).
    held = [name.partition("(")[2][:-1] for name in results._k_fe.index]
    written = [term.strip() for term in results._fixef.split("+")]
    spelling_of = {term.replace("^", "_"): term for term in written}
    codes_of, factors = dict(zip(held, np.asarray(results._fe).T, strict=True)), {}
    for key in dict.fromkeys(key for key in [*spelling_of, *sorted(held)] if key in codes_of):
        name = spelling_of.get(key, key).replace("`", "")
        levels, parts = group(codes_of[key], name), name.split("^")
        labels = levels.labels  # pyfixest's codes, for a factor that is computed in the formula
        if all(part in results._data for part in parts):
            firsts = results._data[parts].iloc[np.unique(levels.codes, return_index=True)[1]]
            combinations = firsts.itertuples(index=False, name=None)
            labels = (
                firsts[name].to_numpy() if len(parts) == 1 else np.fromiter(combinations, object)
            )
        factors[name] = replace(levels, codes=levels.codes[copies], labels=labels)
    return factors
