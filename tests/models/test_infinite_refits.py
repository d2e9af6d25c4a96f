"""A refit keeps its finite estimates when a deletion makes some other coefficient infinite."""

import numpy as np
import pandas as pd
import pytest
from support import close, doubts_allowed

import casewise as cw

# Each model's formula, its options, and the coefficients of x and of the rare group.
MODELS = {
    "logistic": ("yes ~ x + rare", {"family": "binomial"}, "x", "rare"),
    "cox": ("Surv(time, yes) ~ x + rare", {}, "x", "rare"),
    "weibull": ("Surv(time, yes) ~ x + rare", {"family": "weibull"}, "x", "rare"),
    "ordinal": ("grade ~ x + rare", {"family": "ordinal"}, "x", "rare"),
    "multinomial": ("choice ~ x + rare", {"family": "multinomial"}, "1:x", "2:rare"),
    "zero-inflated": ("count ~ x + rare", {"family": "poisson", "zero": "~ 1"}, "x", "rare"),
}
ON_EQUATIONS = ["weibull", "ordinal", "multinomial", "zero-inflated"]


def table():
    """Of the rare group's six rows, only the first has an event, a count or the top level."""
    rng = np.random.default_rng(0)
    x, rows = rng.normal(size=60), np.arange(60)
    data = pd.DataFrame({"x": x, "rare": 1 * (rows < 6), "time": rng.exponential(np.exp(x / 2))})
    data["yes"], data["grade"], data["choice"] = rng.integers([2, 3, 3], size=(60, 3)).T
    data["count"] = rng.poisson(np.exp(1 + x / 2)) * (rng.random(60) < 0.7)
    data.loc[:5, ["yes", "grade", "count"]] = 0
    data.loc[:5, "choice"] = rows[:6] % 2
    data.loc[0, ["yes", "grade", "choice", "count"]] = 1, 2, 2, 1
    return data


def fitted(name, data, **more):
    with doubts_allowed():
        return cw.fit(MODELS[name][0], data, **MODELS[name][1], **more)


@pytest.mark.parametrize("vcov", [None, "HC1"])
@pytest.mark.parametrize("name", MODELS)
def test_a_finite_target_keeps_its_line(name, vcov):
    (finite, infinite), data = MODELS[name][2:], table()
    fit, refit = fitted(name, data, vcov=vcov), fitted(name, data[1:], vcov=vcov)
    assert (fit.converged, refit.converged) == (True, False)
    found, place = cw.leave_one_out(fit, finite), fit.names.index(finite)
    close([found["estimate"][0], found["se"][0]], [refit.coef[place], refit.se[place]], 1e-5)
    assert cw.leave_one_out(fit, infinite)["status"][0] == "not estimable"


@pytest.mark.parametrize("name", MODELS)
def test_an_infinite_coefficient_has_no_change(name):
    (finite, infinite), fit = MODELS[name][2:], fitted(name, table())
    assert cw.deletion(fit, method="refit")["status"][0] != "ok"
    changes = cw.deletion(fit, method="refit", contrasts=finite).dfbeta[0]
    assert np.array(fit.names)[np.isnan(changes)].tolist() == [infinite]


@pytest.mark.parametrize("name", ON_EQUATIONS)
def test_a_separated_fit_has_refits_for_its_finite_coefficients_alone(name):
    (finite, infinite), data = MODELS[name][2:], table()[1:]
    fit = fitted(name, data)
    found, place = cw.leave_one_out(fit, finite), fit.names.index(finite)
    assert set(found["status"]) == {"ok"}
    close(found["estimate"][20], fitted(name, data.drop(index=21)).coef[place], 1e-6)
    assert set(cw.leave_one_out(fit, infinite)["status"]) == {"not estimable"}
    changes = cw.deletion(fit, subsets=[[20]], method="refit").dfbeta[0]
    assert np.array(fit.names)[np.isnan(changes)].tolist() == [infinite]
    audited = cw.audit(fit, targets=[finite, infinite])
    assert list(audited.labels) == [finite, infinite]
    assert "its estimate is infinite" in str(audited.skipped)
    assert [unit is None for unit in audited["top_unit"]] == [False, True]
    with pytest.warns(cw.FitWarning, match="is infinite, so no set can be confirmed"):
        assert not cw.overturn(fit, infinite).found
