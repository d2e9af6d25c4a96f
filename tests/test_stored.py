"""Pickles of every released format still open, and still give their answers.

`python tests/test_stored.py` writes the file of the present format. Never rewrite an older one.
"""

import gzip
import pickle
from pathlib import Path

import numpy as np
import pytest
from support import same_tables, study

import casewise as cw
from casewise._stored import PICKLE_FORMAT

FOLDER = Path(__file__).parent / "stored"


def everything():
    """From arrays alone, as the layout of a pandas pickle is for pandas to keep."""
    data = study(0, clusters=14, sizes=(2, 4), spread=2)
    y, X, groups, counts = data.y, data.X, data.groups, np.abs(data.y).round()
    wide, trial = (
        y[:36].reshape(12, 3),
        (np.arange(24) // 2, np.arange(24) % 2, np.tile([0, 1, 1, 0], 6)),
    )
    fits = [
        data.linear(),
        data.linear(restrictions={"x1": (1, 0.5)}),
        data.mixed(),
        cw.fit_glm(counts, X, "poisson"),
        cw.fit_mixed(counts, X, groups, family="poisson"),
        *(cw.fit_gls(y, X, correlation=name, groups=groups) for name in ("exchangeable", "ar1")),
        cw.fit_gls(y, X, correlation=np.eye(len(y)) + 1),
        cw.fit_gls(
            wide.ravel(), np.ones(36), correlation="unstructured", groups=np.arange(36) // 3
        ),
        cw.from_scores(y - y.mean(), np.ones((len(y), 1, 1))),
        growth := cw.fit_growth(wide, np.ones(12), np.vander(range(3), 2)),
        crossover := cw.fit_crossover(y[:24] + 10 * trial[0] + 20, *trial, reference=0),
        equal := cw.fit_equicorrelation(wide),
    ]
    results = [
        cw.screen(fits[2], rng=0).top(3),
        cw.search(fits[0], 2),
        cw.overturn(fits[0], "x1"),
        cw.local_influence(fits[0], "covariates"),
        growth.search_times(1),
        crossover.perturb(),
        crossover.equivalence(),
        equal.influence(),
    ]
    design = cw.growth_design(np.ones(5), np.ones(3), np.eye(3))
    others = [growth.test(), growth.delete([0]), equal.test(), design]
    return [(fit, cw.deletion(fit)) for fit in fits], results, others


def check(stored):
    fits, results, others = stored
    for fit, deleted in fits:
        same_tables(cw.deletion(fit), deleted)
        assert fit.names[0] in str(fit)
        assert len(cw.screen(fit, replicates=0)) == len(deleted)
    for result in results:
        assert len(result.to_csv().splitlines()) == len(result) + 1
        assert result.to_json()
        assert str(result)
    assert others[-1].scan()["information_loss"] == pytest.approx(0.5)


@pytest.mark.parametrize("version", range(1, PICKLE_FORMAT + 1))
def test_a_released_format(version):
    check(pickle.loads(gzip.decompress((FOLDER / f"format_{version}.pickle.gz").read_bytes())))


def test_the_present_objects():
    check(pickle.loads(pickle.dumps(everything())))


def test_a_newer_format_is_refused_by_name(monkeypatch):
    stored = pickle.dumps(study(0).linear())
    monkeypatch.setattr("casewise._stored.PICKLE_FORMAT", 0)
    with pytest.raises(ValueError, match="Upgrade casewise"):
        pickle.loads(stored)


if __name__ == "__main__":
    FOLDER.mkdir(exist_ok=True)
    with open(FOLDER / f"format_{PICKLE_FORMAT}.pickle.gz", "xb") as file:
        file.write(gzip.compress(pickle.dumps(everything(), 4), mtime=0))
