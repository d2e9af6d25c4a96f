"""Pickles of every released format still open, print, and give their answers.

`write.py` writes them. Never rewrite one.
"""

import gzip
import io
import pickle
import re
from dataclasses import dataclass
from operator import attrgetter
from pathlib import Path
from typing import ClassVar

import dask
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, doubts_allowed, same_tables, study

import casewise as cw
from casewise import _stored
from casewise._stored import arrays
from stored import write

FOLDER = Path(__file__).parent


def same_again(again, stored, rtol=1e-9):
    """Compare to the digits that the stored numbers have on any processor and with any compiler."""
    if "null_mean" in stored.columns:
        rtol = max(rtol, 1e-5)  # the draws are in single precision
    elif re.match(r"Mixed model \(.* link", str(stored)):
        rtol = max(rtol, 1e-8)  # a GLMM's information was stored from central differences
    same_tables(again, stored, rtol)


def opened(path):
    return pickle.loads(gzip.decompress(path.read_bytes()))


@pytest.fixture(autouse=True)
def in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def same_print(printed, stored):
    """A fit prints all that it did. It has gained columns since, and words its test anew."""
    (heading, cells, rest), before = printed.split("\n\n", 2), stored.split("\n\n", 2)
    assert heading == before[0]
    for line, old in zip(cells.splitlines()[1:], before[1].splitlines()[1:], strict=True):
        assert line.split()[:3] == old.split()[:3]
        assert set(old.split()) <= set(line.split())
    assert rest.endswith(re.sub(r"^Standard errors: .*\n", "", before[2]))


def same_audit(audit, stored):
    """An audit holds every number that it printed. Its verdict is worded anew."""
    (heading, *_, cells), printed = stored.split("\n\n"), str(audit)
    assert printed.startswith(heading)
    for line, old in enumerate(cells.splitlines()[1:]):
        name, *numbers = old.split()[:5]
        assert name == audit.labels[line]
        assert numbers[0] in printed
        for column, text in zip(("estimate", "se", "se_jackknife"), numbers, strict=False):
            assert audit[column][line] == pytest.approx(float(text), rel=5e-3)
        for goal in ("sign", "significance"):
            assert f"{audit[f'{goal}_size'][line]:.0f}" in old.split()
            assert f"{audit[f'{goal}_size'][line]:.0f} " in printed
    assert audit.to_html()


def check(content):
    for name, case in content["cases"].items():
        same_print(str(case["fit"]), case["printed"])
        again = write.diagnostics(case["fit"], name)
        assert again.keys() == case["results"].keys()
        for title, result in case["results"].items():
            assert (str(result), write.digest(result)) == case["texts"][title], (name, title)
            assert result.to_json()
            same_again(again[title], result, 1e-6 if title in ("refit", "local") else 1e-9)
    for own, printed in content.get("others", ()):
        if isinstance(own, cw.AuditResult) and "moved most by" in printed:  # an earlier wording
            same_audit(own, printed)
        else:
            assert str(own) == printed
    for fit, result, printed, of_batch in content.get("batches", ()):
        assert str(result) == printed
        for again, own in zip(write.batch_results(fit), of_batch, strict=True):
            same_again(again, own)
    for lazy, computed in content.get("on workers", ()):
        assert str(lazy).split("\n\n")[:2] == str(computed).split("\n\n")[:2]
        assert lazy.top(12).positions.tolist() == computed.top(12).positions.tolist()
        same_again(lazy.compute(), computed)


def skip_unless_readable(path):
    library, version = (path.name.removesuffix(".pickle.gz") + "_").split("_")[2:4]
    # How their own objects are pickled is for those libraries to keep.
    if library == "pandas" and int(pd.__version__.partition(".")[0]) < int(version):
        pytest.skip(f"its tables were pickled by pandas {version}")
    if library == "dask" and dask.__version__ != version:
        pytest.skip(f"its graphs were pickled by Dask {version}")


@pytest.mark.parametrize("path", sorted(FOLDER.glob("format_*_*.gz")), ids=lambda path: path.name)
def test_a_released_format(path):
    skip_unless_readable(path)
    check(opened(path))


def test_the_first_pickle():
    fits, results, others = opened(FOLDER / "format_1.pickle.gz")
    for fit, deleted in fits:
        same_tables(cw.deletion(fit), deleted)
        assert fit.names[0] in str(fit)
        assert len(cw.screen(fit, replicates=0)) == len(deleted)
    for result in results:
        assert len(result.to_csv().splitlines()) == len(result) + 1
        assert result.to_json()
        assert str(result)
    assert others[-1].scan()["information_loss"] == pytest.approx(0.5)


def test_the_present_objects():
    for _, content in write.contents():
        check(pickle.loads(pickle.dumps(content)))


def test_an_older_mixed_fit_has_its_terms_and_df():
    with doubts_allowed():
        cases, again = opened(FOLDER / "format_1_arrays.pickle.gz")["cases"], write.from_arrays()
    for name in ("mixed", "poisson mixed"):
        (term,), (expected,) = cases[name]["fit"].random_terms, again[name].random_terms
        assert (term.group, term.names) == (expected.group, expected.names)
        np.testing.assert_allclose(term.effects, expected.effects, 0, 1e-6)
    close(cases["mixed"]["fit"].satterthwaite_df, again["mixed"].satterthwaite_df, 1e-6)


def test_a_newer_format_is_refused_by_name(monkeypatch):
    stored = pickle.dumps(cw.fit_linear([1, 3, 2], [1, 1, 1]))
    monkeypatch.setattr("casewise._stored.PICKLE_FORMAT", 0)
    with pytest.raises(ValueError, match="Upgrade casewise"):
        pickle.loads(stored)


def test_a_pickle_names_one_class_of_ours():
    named = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    content = opened(FOLDER / "format_1_arrays.pickle.gz")["cases"]
    Listing(io.BytesIO(pickle.dumps(content))).load()
    assert {name for name in named if name.startswith("casewise")} == {"casewise._stored.Stored"}


def test_a_class_may_move_and_a_field_be_renamed(monkeypatch):
    for name in cw.__all__:  # or an unknown tag would load them into the stand-in
        getattr(cw, name)
    monkeypatch.setattr(_stored, "_BY_TAG", {})

    @dataclass(frozen=True)
    class Before(_stored.Stored, tag="example"):
        old: int
        spare: int

    stored = pickle.dumps(Before(1, 2))
    with pytest.raises(TypeError, match="belongs to"):
        type("Rival", (_stored.Stored,), {}, tag="example")
    _stored._BY_TAG.clear()
    with pytest.raises(ValueError, match="holds a 'example'"):
        pickle.loads(stored)

    @dataclass(frozen=True)
    class After(_stored.Stored, tag="example"):
        new: int
        added: int = 3
        _renamed: ClassVar = {"old": "new", "spare": None}

    assert pickle.loads(stored) == After(1, 3)


@pytest.mark.parametrize(
    ("part", "name", "change", "message"),
    [
        ("data", "z", lambda z: z[1:], "does not fit the rest"),
        ("data", "_factors", lambda factors: factors[:, :, 1:], "factors does not fit"),
        ("data", "rows", lambda rows: rows.astype(np.float32), "rows is of the wrong type"),
        ("data", "members", lambda members: None, "members is of the wrong type"),
        ("data.members", "rows", lambda rows: rows + 1, "members.rows does not fit"),
        ("data.members", "offsets", lambda offsets: offsets[::-1], "offsets do not fit"),
        ("sample", "positions", lambda positions: positions - 1, "positions does not fit"),
        ("clusters", "labels", lambda labels: labels[1:], "a code has no label"),
        ("scale", "rank", lambda rank: rank + 1, "does not fit the rest"),
    ],
)
def test_a_damaged_pickle_is_refused(part, name, change, message):
    fit = study(0, clusters=30).mixed()
    owner = attrgetter(part)(fit._model)
    vars(owner)[name] = change(getattr(owner, name))
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        pickle.loads(pickle.dumps(fit))


@given(
    st.lists(st.integers(-(2**63), 2**63 - 1) | st.integers(-130, 130), min_size=2, max_size=4),
    st.booleans(),
)
@settings(max_examples=300)
def test_packing_loses_nothing(values, in_steps):
    array = np.resize(np.array(values, np.intp), 70)
    array = array[0] + array[1] * np.arange(70) if in_steps else array
    plain, packed = arrays.pack({"own": array})
    np.testing.assert_array_equal((plain | arrays.unpack(packed))["own"], array, strict=True)


def test_little_but_the_rows_is_stored():
    rng, n = np.random.default_rng(0), 20_000
    X, groups = rng.standard_normal((n, 3)), np.arange(n) // 10
    fit = cw.fit_gls(rng.standard_normal(n), X, correlation="ar1", groups=groups)
    cw.deletion(fit)["cd"]
    rows_and_times = 8 * n * 5
    assert len(pickle.dumps(fit)) < 1.15 * rows_and_times


@pytest.mark.parametrize("name", ["format_1_arrays", "format_2_arrays"])
def test_a_fit_from_before_batches_says_to_fit_again(name):
    for case in opened(FOLDER / f"{name}.pickle.gz")["cases"].values():
        with pytest.raises(cw.InputError, match="Fit the model again"):
            cw.screen(case["fit"], new=([1.0], [[1.0]]))
