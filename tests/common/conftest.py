import dask
import pytest


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    """No time goes on the smallest overturning set, or on the digits of a small p-value."""
    monkeypatch.setattr("casewise.influence.overturning.smallest.REFIT_BUDGET", 0)
    monkeypatch.setattr("casewise.influence.overturning.by_refits.SHORTLIST", 2)
    monkeypatch.setattr("casewise.influence.nulls.by_size.MOST_DRAWS", 200)
    with dask.config.set(scheduler="synchronous"):
        yield
