"""Fits and diagnostics on a Dask table. Importing this package does not import Dask."""


def is_dask(data: object) -> bool:
    return hasattr(type(data), "__dask_graph__") and hasattr(data, "columns")
