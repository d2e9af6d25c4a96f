"""A table for the tests of fits that are taken over, and what those tests share."""

import warnings

import numpy as np
import pandas as pd
import pytest

import casewise as cw


@pytest.fixture(autouse=True)
def only_casewise_may_warn():
    """The other libraries' warnings are ignored, and an unexpected one of casewise's fails."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", category=cw.FitWarning)
        warnings.filterwarnings("error", module="casewise")
        yield


def firms():
    """Twenty firms in four states over six years, in a shuffled order."""
    rng, n = np.random.default_rng(0), 120
    number, year = np.repeat(np.arange(20), 6), np.tile(np.arange(6), 20)
    x, z, noise, shared = rng.standard_normal((4, n))
    price = z + shared
    y = 0.3 * x + price + number % 3 + noise + shared
    columns = {
        "firm": [f"firm {k}" for k in number],
        "number": number,
        "state": np.array(["north", "south", "east", "west"])[number % 4],
        "year": year,
        "kind": rng.integers(3, size=n),
        "x": x,
        "z": z,
        "price": price,
        "y": y,
        "w": rng.uniform(0.5, 2, n),
        "count": rng.poisson(np.exp(1 + 0.3 * x + number % 3 / 3) * rng.gamma(8, 1 / 8, n)),
        "event": (y > 1).astype(int),
        "amount": rng.gamma(9, np.exp(0.1 * x) / 9),
        "time": rng.exponential(np.exp(-0.3 * x)).round(1) + 0.1,
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=0).reset_index(drop=True)


def taken_over(results):
    """The casewise fit, after checking that its notes were given as one warning."""
    is_pyfixest = type(results).__module__.startswith("pyfixest")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", cw.FitWarning)
        fit = cw.from_pyfixest(results) if is_pyfixest else cw.from_statsmodels(results)
    assert [str(warning.message) for warning in caught] == [" ".join(fit.notes)] * bool(fit.notes)
    return fit
