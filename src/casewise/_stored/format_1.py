"""Format 1 names each class by its module, so the names that have moved must still be found.

`pickle` imports casewise before any module of it. From then on this finder stands in for the
modules that are gone, and lends the others the names that they have lost.
"""

import importlib
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module that has moved whole, and where it is now.
MOVED_MODULES = {
    f"casewise.{old}": new
    for old, new in {
        **{
            f"models.{name}": f"core.{name}"
            for name in (
                *("aliases", "arguments", "basis", "batches", "capabilities", "design", "family"),
                *("interface", "perturbations", "quasi", "sandwich"),
            )
        },
        "models.base": "core.fit",
        **{
            f"models.{name}": f"models.{name}.model"
            for name in ("crossover", "equicorrelation", "growth")
        },
        "influence.crossover": "models.crossover.influence",
        "influence.equicorrelation": "models.equicorrelation.influence",
        "influence.growth": "models.growth",
        **{
            f"influence.growth.{name}": f"models.growth.{name}"
            for name in ("hypotheses", "measures", "time_search")
        },
        "influence.growth.api": "models.growth.influence",
    }.items()
}
# For each module then, each name that has left it, and where that is now.
MOVED: dict[str, dict[str, str]] = {
    "casewise.models.protocol": {"Scale": "core.interface.Scale"},
    "casewise.models.glmm.model": {"Optimum": "models.glmm.optimum.GlmmSolution"},
    "casewise.models.mixed.factors": {"Factored": "models.mixed.factors.ClusterFactors"},
    "casewise.influence.nulls.recentred": {
        "ExponentialFamilyLaw": "models.glm.null_law.ExponentialFamilyLaw"
    },
    "casewise.dask_backend.screening": {
        name: f"dask_backend.p_values.{name}" for name in ("PartitionScreen", "_lines")
    },
    "casewise.frontends.formula": {"Agreed": "frontends.formula.DesignSchema"},
    "casewise.frontends.fit": {"fit": "api.fit.fit"},
    "casewise.influence.deletion": {"deletion": "api.deletion.deletion"},
    "casewise.influence.screen": {"screen": "api.screen.screen"},
    "casewise.frontends.partitioned": {},
    "casewise.frontends.partitioned.diagnostics": {
        "Local": "dask_backend.diagnostics.PartitionUnits",
        "Runner": "dask_backend.diagnostics.PartitionRunner",
        "_deleted": "dask_backend.diagnostics._deleted",
    },
    "casewise.frontends.partitioned.estimates": {
        "GlmEstimates": "dask_backend.estimates.GlmEstimates",
        "GlmStart": "dask_backend.estimates.GlmStart",
        "LinearEstimates": "dask_backend.estimates.LinearEstimates",
        "MixedEstimates": "dask_backend.estimates.MixedEstimates",
    },
    "casewise.frontends.partitioned.graph": {
        "Parts": "dask_backend.graph.Parts",
        "_listed": "dask_backend.graph._listed",
    },
    "casewise.frontends.partitioned.homes": {"_Mover": "dask_backend.shuffle._Shuffler"},
    "casewise.frontends.partitioned.model": {"DaskModel": "dask_backend.model.DaskModel"},
    "casewise.frontends.partitioned.places": {"Place": "dask_backend.places.Place"},
    "casewise.frontends.partitioned.screening": {
        "Found": "dask_backend.p_values.PartitionScreen",
        "_lines": "dask_backend.p_values._lines",
    },
    "casewise.frontends.partitioned.shards": {
        "Shard": "dask_backend.shards.Shard",
        "ShardMaker": "dask_backend.shards.ShardMaker",
    },
    "casewise.frontends.partitioned.source": {
        "Recipe": "dask_backend.source.DesignSpec",
        "SplitDesign": "dask_backend.source.PartitionedDesign",
    },
    "casewise.frontends.partitioned.table": {
        "DaskResult": "dask_backend.table.DaskResult",
        "Form": "dask_backend.table.ResultBuilder",
        "_Layout": "dask_backend.table._Layout",
    },
}


class _Lender(Loader):
    def __init__(self, real: Any) -> None:
        self.real = real

    def __getattr__(self, name: str) -> Any:  # such as get_source
        return getattr(vars(self).get("real"), name)

    def exec_module(self, module: ModuleType) -> None:
        def moved(name: str) -> Any:
            place = MOVED.get(module.__name__, {}).get(name)
            if place is None and module.__name__ in MOVED_MODULES and not name.startswith("__"):
                place = f"{MOVED_MODULES[module.__name__]}.{name}"
            if place is None:
                raise AttributeError(f"module {module.__name__!r} has no attribute {name!r}")
            home, _, new_name = place.rpartition(".")
            return getattr(importlib.import_module(f"casewise.{home}"), new_name)

        vars(module)["__getattr__"] = moved
        if self.real is not None:
            self.real.exec_module(module)


class _Finder(MetaPathFinder):
    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in MOVED and name not in MOVED_MODULES:
            return None
        others = (finder for finder in sys.meta_path if not isinstance(finder, _Finder))
        spec = next(filter(None, (finder.find_spec(name, path, target) for finder in others)), None)
        if spec is None or spec.loader is None:  # the second is a folder left by an upgrade
            return ModuleSpec(name, _Lender(None), is_package=True)
        spec.loader = _Lender(spec.loader)
        return spec


def install() -> None:
    sys.meta_path.insert(0, _Finder())
