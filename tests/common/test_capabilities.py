"""A model does what it declares, and refuses the rest in its own words."""

import dataclasses
import importlib
import pkgutil
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from support import close

import casewise as cw
from casewise.core.capabilities import FEATURES, NEW_BATCHES, REFITS, SETS, Capability
from casewise.core.interface import BaseModel, Model
from casewise.influence.nulls.law import MeanOnly
from common.calls import clusters, feature_calls, gathered, on_models, results_of
from common.registry import BUILT_IN, ENTRIES

METHODS = {
    Capability.IN_MEMORY: ["sample", "clusters", "variance_names"],
    Capability.NULL_LAW: ["null_law"],
    Capability.EXACT_STEP: [],
    Capability.REFIT: ["fit_without"],
    Capability.VARIANCE_SCORES: [],  # the default stands for a model with no variance to estimate
    Capability.PERTURBATIONS: ["perturbation"],
    Capability.RESTRICTIONS: ["of_restrictions"],
    Capability.TRIMMING: ["evaluate_at"],
    Capability.BATCHES: ["evaluate_batch"],
    Capability.SATTERTHWAITE: ["satterthwaite_df"],
    Capability.RERUNS: ["rerunner"],
}


@cache
def models_at_work(entry):
    """Find a model of each class that a screen makes: also a partition's, a prior's and a law's."""
    fitted = entry.fitted._model
    seen, made = {type(fitted): fitted}, BaseModel.__post_init__

    def watched(model):
        seen.setdefault(type(model), model)
        made(model)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(BaseModel, "__post_init__", watched)
        gathered(cw.screen(entry.fitted, replicates=0, rng=0))
        if Capability.RESTRICTIONS in entry.capabilities:
            cw.deletion(entry.fitted, by=cw.RESTRICTIONS)
    return seen


def is_abstract(kind, name):
    return getattr(getattr(kind, name, None), "__isabstractmethod__", False)


def descendants(kind):
    return {own for child in kind.__subclasses__() for own in (child, *descendants(child))}


def test_every_model_of_the_package_has_an_entry():
    for module in pkgutil.walk_packages(cw.__path__, "casewise."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    concrete = {
        kind
        for kind in descendants(BaseModel)
        if kind.__module__.startswith("casewise.")
        and (
            hasattr(kind, "capabilities")
            or (dataclasses.is_dataclass(kind) and not kind.__subclasses__())
        )
    }
    assert concrete
    assert concrete - {kind for entry in ENTRIES for kind in models_at_work(entry)} == set()


def test_entries_of_one_title_have_the_same_features():
    rows = {(e.title, *(feature.is_open(e.capabilities) for feature in FEATURES)) for e in ENTRIES}
    assert len(rows) == len({entry.title for entry in ENTRIES})


@pytest.mark.parametrize("capability", Capability)
def test_every_capability_is_checked_on_some_model(capability):
    assert capability in METHODS
    assert any(capability in entry.capabilities for entry in ENTRIES)


@on_models()
def test_declared_capabilities_have_their_methods(entry):
    model = entry.fitted._model
    assert model.can(Capability.IN_MEMORY) == isinstance(model, Model)
    models = [own for own in models_at_work(entry).values() if isinstance(own, Model)]
    assert models
    for model in models:
        needed = [name for capability in model.capabilities for name in METHODS[capability]]
        assert not [name for name in dir(model) if is_abstract(type(model), name)]
        assert not (model.can(Capability.NULL_LAW) and isinstance(model.null_law, MeanOnly))
        if model.can(Capability.REFIT) and not model.can(Capability.EXACT_STEP):
            needed += ["compare", *["fit_simulated"] * model.can(Capability.NULL_LAW)]
        for name in needed:
            inherited = hasattr(Model, name) and getattr(type(model), name) is getattr(Model, name)
            assert not inherited, f"{type(model).__name__} lacks {name}"
            getattr(model, name)


@pytest.mark.parametrize("feature", FEATURES, ids=lambda feature: feature.title.replace("`", ""))
@on_models()
def test_a_feature_works_or_is_refused(entry, feature):
    fit = entry.fitted
    calls = feature_calls(entry, fit, entry.rows)[feature]
    if feature.is_open(entry.capabilities):
        for name in calls:
            result = results_of(entry)[name]
            assert len(result)
            assert "status" not in result or set(result["status"]) == {"ok"}
            p_values = ["p_value"] * (name != "batch" or entry.has_p_values)
            for column in {"cd", *p_values, "estimate", "curvature"} & set(result):
                assert np.isfinite(result[column]).all()
        return
    others = {
        SETS: [lambda: cw.all_subsets(fit, 2), lambda: cw.screen(fit, subsets=[[0]])],
        REFITS: [lambda: cw.screen(fit, method="refit")],
    }
    for call in (*calls.values(), *others.get(feature, ())):
        with pytest.raises(cw.InputError) as refused:
            call()
        of_design = feature is NEW_BATCHES and entry.vcov and entry.vcov.why_no_batches
        assert str(refused.value) == (of_design or fit._model.refusal(feature))


@on_models()
def test_there_are_p_values_just_where_there_is_a_null_law(entry):
    for name in ("screen of rows", "screen of clusters"):
        result = results_of(entry)[name]
        if entry.has_p_values:
            assert ((result["p_value"] > 0) & (result["p_value"] <= 1)).all()
        else:
            assert np.isnan(result["p_value"]).all()
            assert "no p-values" in " ".join(str(result).split())


@on_models(REFITS)
def test_a_screen_by_refits_has_the_refits_distances(entry):
    by = clusters(entry.fitted, entry.rows, "site")
    result = gathered(cw.screen(entry.fitted, by=by, method="refit", replicates=2, rng=0))
    close(result["cd"], results_of(entry.screened)["refits"]["cd"], 1e-10)
    assert (result["null_mean" if entry.has_scores else "scaled"] > 0).all()


def capability_table():
    def p_values(title):
        entries = [entry for entry in BUILT_IN if entry.title == title]
        if not entries[0].has_scores:
            return "By a learnt tail"
        laws = [entry.null_law for entry in entries if Capability.NULL_LAW in entry.capabilities]
        if not laws and entries[0].has_p_values:
            return "Learnt"
        if any(law.is_normal and not law.is_exact for law in laws):
            return "Approximate"
        exact = {law.is_exact for law in laws}
        words = {(): "", (True,): "Exact", (False,): "Simulated"}
        return words.get(tuple(exact), "Exact if Gaussian, else simulated")

    rows = {
        entry.title: [
            p_values(entry.title),
            *("Yes" * feature.is_open(entry.capabilities) for feature in FEATURES),
        ]
        for entry in BUILT_IN
    }
    header = ["Model", "`screen`'s p-values", *(feature.title for feature in FEATURES)]
    lines = [header, ["---"] * len(header), *([title, *cells] for title, cells in rows.items())]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def test_the_manuals_table_is_the_capabilities():
    page = (Path(__file__).parents[2] / "docs" / "limits.md").read_text("utf-8")
    assert f"\n\n{capability_table()}\n\n" in page, f"It should be:\n{capability_table()}"
