"""The diagnostics, as calls that any model can be put through."""

from functools import cache

import numpy as np
import pytest

import casewise as cw
from casewise._runtime import Job
from casewise.core import capabilities
from casewise.core.capabilities import Capability
from casewise.influence.units import choose_units
from common.batches import as_batch
from common.registry import ENTRIES

DRAWS = {"replicates": 40, "rng": 0}


def on_models(*needs):
    """Run a test on each entry that has these capabilities, features and true attributes."""

    def meets(entry, need):
        if isinstance(need, str):
            return getattr(entry, need)
        offered = entry.capabilities
        return need in offered if isinstance(need, Capability) else need.is_open(offered)

    chosen = [entry for entry in ENTRIES if all(meets(entry, need) for need in needs)]
    return pytest.mark.parametrize("entry", chosen, ids=lambda entry: entry.name)


def gathered(result):
    return result.compute() if isinstance(result, cw.DaskResult) else result


def clusters(fit, rows, column="g"):
    """For `by=`."""
    return rows[column] if fit._model.can(Capability.IN_MEMORY) else column


def separates(fit, by):
    return fit._model.separates(choose_units(fit._model, by).whole())


def adds_up(fit, by):
    """Whether a search can take these units."""
    model = fit._model
    members = choose_units(model, by).whole()
    return model.operator.approximately_additive or bool(model.separating(members, Job()))


def weakest(fit):
    return fit.names[np.argmin(np.abs(fit.coef / fit.se))]


def plain_calls(fit, rows):
    return {
        "deletion": lambda: cw.deletion(fit),
        "audit": lambda: cw.audit(
            fit, coefficients=weakest(fit), by=clusters(fit, rows), time_limit=None
        ),
        "deletion of rows": lambda: cw.deletion(fit, by=cw.ROWS, contrasts=fit.names[1:]),
        "screen of rows": lambda: cw.screen(fit, by=cw.ROWS, null="model", **DRAWS),
        "screen of clusters": lambda: cw.screen(fit, by=clusters(fit, rows), null="model", **DRAWS),
    }


def feature_calls(entry, fit, rows):
    """Each feature's calls, open or not. Those that need independent units may be left out."""
    model, by, sites = fit._model, clusters(fit, rows), clusters(fit, rows, "site")
    sets = [np.flatnonzero(rows.id % 9 == k) for k in range(3)]
    apart = not model.can(Capability.IN_MEMORY) or adds_up(fit, by)
    schemes = model.schemes if model.can(Capability.PERTURBATIONS) else ["weights"]

    # The clusters are too few to learn a tail from, so their p-values need the model's law.
    robust_clusters = {"robust clusters": lambda: cw.screen(fit, by=by, null="robust", **DRAWS)}

    def if_apart(**calls):
        return calls if apart else {}

    return {
        capabilities.SETS: {
            "subsets": lambda: cw.deletion(fit, subsets=sets),
            **if_apart(search=lambda: cw.search(fit, 2, top=3, by=by)),
        },
        capabilities.REFITS: {"refits": lambda: cw.deletion(fit, by=sites, method="refit")},
        capabilities.ALL_PARAMETERS: {"all": lambda: cw.deletion(fit, parameters="all")},
        capabilities.UNCONDITIONAL: {
            "by size": lambda: cw.screen(fit, by=by, conditional=False, **DRAWS)
        },
        capabilities.ROBUST_NULL: {
            "robust rows": lambda: cw.screen(fit, by=cw.ROWS, null="robust", **DRAWS),
            **(robust_clusters if entry.has_p_values else {}),
        },
        capabilities.OVERTURN: {"overturn": lambda: cw.overturn(fit, weakest(fit), by=by)},
        capabilities.SATTERTHWAITE_TESTS: {
            "t test": lambda: cw.overturn(fit, weakest(fit), by=by, df="satterthwaite")
        },
        capabilities.LOCAL_INFLUENCE: {
            f"local {scheme}": lambda scheme=scheme: cw.local_influence(fit, scheme)
            for scheme in schemes
        },
        capabilities.BY_RESTRICTIONS: {
            "restrictions": lambda: cw.deletion(fit, by=cw.RESTRICTIONS),
            "screen of restrictions": lambda: cw.screen(fit, by=cw.RESTRICTIONS, **DRAWS),
        },
        capabilities.NEW_BATCHES: {
            "batch": lambda: cw.screen(fit, new=as_batch(entry, rows, fit), null="model", **DRAWS)
        },
    }


def all_results(entry, fit, rows):
    calls = plain_calls(fit, rows)
    for feature, own in feature_calls(entry, fit, rows).items():
        calls |= own if feature.is_open(entry.capabilities) else {}
    return {name: gathered(call()) for name, call in calls.items()}


@cache
def results_of(entry):
    return all_results(entry, entry.fitted, entry.rows)
