"""The options that name a column or give an expression of columns, such as weights="1 / se^2"."""

from collections.abc import Collection
from typing import Any

import numpy as np

from casewise._arrays import as_floats, check_order, is_pandas, shared_index
from casewise._errors import InputError, suggestion
from casewise._options import option_column
from casewise._types import Floats
from casewise.frontends.formula import names, syntax
from casewise.frontends.formula.algebra import Variable
from casewise.frontends.formula.parser import parse_expression


def as_expression(text: str) -> syntax.Node | None:
    """Parse the text as an expression, or return None if it can only be a column's name."""
    # fixest writes weights = ~w. That ~ starts a formula, and is not Python's "not".
    one_sided = text.lstrip().startswith("~")
    try:
        node = parse_expression(text.lstrip().removeprefix("~"))
    except InputError:
        return None
    return None if isinstance(node, syntax.Name) and not (node.quoting or one_sided) else node


def option_variable(text: str, option: str, columns: Collection[Any]) -> Variable | None:
    """Return what an option computes, or None if it names a column. An exact name always wins."""
    if option_column(text, option, columns) in columns:
        return None
    if (node := as_expression(text)) is not None:
        return Variable.of(node, columns)
    advice = suggestion(text, columns)
    try:
        parse_expression(text)
    except InputError as error:
        advice += str(error).replace("The formula", " As an expression, it", 1)
    raise InputError(f"{option} names {text!r:.200}, which is not a column of the data. {advice}")


def option_columns(text: str, option: str, columns: Collection[Any]) -> list[str]:
    """Return the columns that an option reads."""
    if (variable := option_variable(text, option, columns)) is None:
        return [option_column(text, option, columns)]
    return names.columns_in(variable.node, columns)


def sampling_matrix(variances: Any, rows: int, index: Any) -> Any:
    """Return the variances as a sparse matrix, or None unless they were given as a matrix."""
    from scipy import sparse

    listed = isinstance(variances, list | tuple) and len(variances) > 0
    shape = (len(variances), *np.shape(variances[0])) if listed else getattr(variances, "shape", ())
    if len(shape) < 2 or (shape[1:] == (1,) and not sparse.issparse(variances)):
        return None
    if shape != (rows, rows):
        raise InputError(
            f"variances has shape {shape}, and the data have {rows:,} rows. Pass a variance for"
            " each row, or a matrix with a row and a column for each. scipy.linalg.block_diag"
            " joins the studies' own matrices into one."
        )
    if is_pandas(variances):
        shared_index(index, variances=variances)
        check_order(variances, "variances", None, variances.index)
    matrix: Any = variances if sparse.issparse(variances) else as_floats(variances, "variances")
    return sparse.csr_array(matrix, dtype=float)


def known_variances(matrix: Any) -> Floats:
    """Return the diagonal. As in metafor, it is missing for two rows whose covariance is."""
    variances, entries = np.array(matrix.diagonal()), matrix.tocoo()
    unknown = np.isnan(entries.data) & ~np.isnan(variances[entries.row] + variances[entries.col])
    variances[np.append(entries.row[unknown], entries.col[unknown])] = np.nan
    return variances
