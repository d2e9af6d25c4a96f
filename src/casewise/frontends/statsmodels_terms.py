"""Convert the random effects and variance components of a MixedLM to random terms."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise._grouping import group
from casewise.core.design import Term

LEVEL = re.compile(r"\[(?:T\.)?(.*?)\](?=:|$)")  # in a column such as C(class)[3]:x


def random_terms(model: Any) -> list[Term]:
    """Return the random terms on the model's rows, in the order of `cov_re` and then `vcomp`."""
    terms = []
    if model.k_re:
        names = [name.removesuffix(" Var") for name in model.data.exog_re_names or ()]
        if len(set(names)) != model.k_re:
            names = [f"z{j}" for j in range(model.k_re)]
        if model.k_vc and (model.exog_re[:, 0] == 1).all():  # statsmodels names it for the groups
            names[0] = "Intercept"
        groups = group(np.asarray(model.groups), "groups")
        terms.append(Term(groups, np.asarray(model.exog_re, float), tuple(names)))
    return terms + [_component(model, j) for j in range(model.k_vc)]


def _component(model: Any, place: int) -> Term:
    """Convert a variance component to a term with a level for each of its columns in each group."""
    spec, n = model.exog_vc, len(model.endog)
    name, codes, z, labels = str(spec.names[place]), np.empty(n, np.intp), np.empty(n), list[Any]()
    for k, label in enumerate(model.group_labels):
        matrix, rows = spec.mats[place][k], model.row_indices[label]
        matrix = matrix.toarray() if hasattr(matrix, "toarray") else np.asarray(matrix, float)
        if (np.count_nonzero(matrix, axis=1) > 1).any():
            raise InputError(
                f"In the variance component {name!r}, a row has several effects that share one"
                " variance. That is not supported: give each row one level, as 0 + C(level) does."
            )
        titles = list(map(str, spec.colnames[place][k]))
        levels = [":".join(LEVEL.findall(title)) or title for title in titles]
        levels = levels if len(set(levels)) == len(levels) else titles
        codes[rows], z[rows] = len(labels) + np.abs(matrix).argmax(axis=1), matrix.sum(axis=1)
        group_label = label.item() if isinstance(label, np.generic) else label
        labels += levels if model.n_groups == 1 else [(group_label, level) for level in levels]
    groups = group(codes, name)
    groups = replace(groups, labels=np.fromiter(labels, object, len(labels))[groups.labels])
    return Term(groups) if (z == 1).all() else Term(groups, z[:, None], (name,))
