"""A time limit is kept, and a robust screen that meets it returns what it has. No test is timed."""

import time

import numpy as np
import pandas as pd
import pytest
from support import close

import casewise as cw
from casewise._runtime import Job, OutOfTimeError, stopping_at
from casewise.core.operators import DeletionOperator
from casewise.influence.leave_one_out import partial_leverages
from casewise.influence.robust.refit import MemoryRefitter
from casewise.influence.robust.start import Start
from casewise.influence.units import choose_units

CUT = "cut short by the time limit"


@pytest.fixture
def slowed(monkeypatch):
    """Stops the clock, but for a method whose calls, from the one given on, never end."""
    clock = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: clock[0])

    def slow(owner, name, first=0):
        method, calls = getattr(owner, name), []

        def endless(*given):
            calls.append(name)
            while len(calls) > first:
                clock[0] += 0.125
                Job().report("working", 0)
            return method(*given)

        monkeypatch.setattr(owner, name, endless)
        return clock

    return slow


def counts(wild=0):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(400)
    y = rng.poisson(np.exp(1 + x / 2))
    y[:wild] += 40
    return cw.fit("y ~ x", pd.DataFrame({"x": x, "y": y}), family="poisson")


@pytest.mark.parametrize(("owner", "name"), [(MemoryRefitter, "attempt"), (Start, "of")])
def test_an_audit_keeps_a_screen_that_is_cut_short_and_says_so(slowed, owner, name):
    fit, clock = counts(wild=3), slowed(owner, name)
    with pytest.warns(cw.FitWarning, match=CUT):
        result = cw.audit(fit, time_limit=60)
    assert 18 < clock[0] < 19
    assert sorted(result.screen.flagged().positions) == [0, 1, 2]
    close(result.screen.clean_coef, fit.coef, 1e-12)
    assert "time ran out: part of the search for masked units" in " ".join(result.skipped)
    assert CUT in " ".join(str(result).split())
    assert not fit._robust_laws  # which would judge later batches


def test_a_screen_that_is_cut_short_uses_the_last_clean_fit(slowed):
    fit = cw.fit("Y ~ X1 + X2 + X3", cw.datasets.hbk())
    slowed(MemoryRefitter, "attempt", 1)
    with pytest.warns(cw.FitWarning, match=f"{CUT}, so the screen uses an earlier one"):
        screen = cw.audit(fit).screen
    assert set(screen.flagged().positions) >= set(range(10))
    assert not screen["in_clean_fit"][:10].any()


def test_a_screen_with_no_time_to_test_its_units_returns_nothing(slowed):
    fit, clock = counts(wild=3), slowed(MemoryRefitter, "attempt")
    with stopping_at(clock[0] + 0.1), pytest.raises(OutOfTimeError):
        cw.screen(fit, null="robust", rng=0)


def test_the_leverages_of_a_wide_model_look_at_the_clock_between_few_matrices(monkeypatch):
    rng, sizes = np.random.default_rng(0), []
    data = pd.DataFrame({"y": rng.integers(3, size=1500), "level": np.arange(1500) % 60})
    model = cw.fit("y ~ C(level)", data, family="ordinal")._model
    terms = DeletionOperator.cluster_terms

    def counting(operator, clusters, job):
        sizes.append(len(clusters))
        return terms(operator, clusters, job)

    monkeypatch.setattr(DeletionOperator, "cluster_terms", counting)
    partial_leverages(model, choose_units(model, None), np.eye(model.scale.rank)[0], Job())
    assert sum(sizes) == 1500
    assert max(sizes) * model.scale.rank**2 < 1e6
