"""Progress, interruption, memory, threads and imports."""

import copy
import gc
import os
import signal
import subprocess
import sys
import textwrap
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest
import threadpoolctl
from statsmodels.stats.multitest import multipletests
from support import close, doubts_allowed, same_tables, study

import casewise as cw
from casewise._memory import available_bytes
from casewise.influence.ranks import adjust_p_values, rejected

SETUP = """
import numpy as np, casewise as cw
rng = np.random.default_rng(0)
groups = np.arange(400_000) // 4
X = rng.standard_normal((len(groups), 3))
y = X[:, 0] + rng.standard_normal(100_000)[groups] + rng.standard_normal(len(X))
fit = cw.fit_mixed(y, X, groups)
"""


def python(code):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)


@pytest.mark.skipif(os.name != "posix", reason="Windows sends Ctrl-C only to a whole console.")
@pytest.mark.parametrize(
    "call",
    [
        "cw.screen(fit, replicates=10**6, progress=True).to_pandas()",
        "cw.deletion(fit, method='refit', progress=True)",
    ],
)
def test_ctrl_c_ends_a_call_that_would_take_an_hour(call):
    code = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)" + SETUP + call
    with subprocess.Popen([sys.executable, "-c", code], stderr=subprocess.PIPE) as child:
        try:
            seen = b""
            while b"replicates" not in seen and b"refitting" not in seen and child.poll() is None:
                seen += child.stderr.read1()
            child.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in child.communicate(timeout=60)[1]
        finally:
            child.kill()


def test_progress_goes_to_standard_error_and_only_on_request(capsys):
    fit = study(0).mixed()
    cw.screen(fit)
    assert capsys.readouterr() == ("", "")
    cw.screen(fit, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "casewise: deleting" in err
    assert err.endswith(" \r")


def test_replicates_that_were_put_off_show_their_progress(capsys):
    result = cw.screen(study(0).mixed(), progress=True)
    assert "replicates" not in capsys.readouterr().err
    result["null_median"]
    assert "casewise: replicates" in capsys.readouterr().err


def test_memory_does_not_grow_with_the_replicates():
    fit = study(1, clusters=2000).mixed()

    def peak(replicates):
        tracemalloc.start()
        dict(cw.screen(fit, replicates=replicates))
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(10_000) < peak(100) + 1_000_000  # the draws themselves are 160 MB


def test_calls_from_several_python_threads():
    data = study(2, clusters=1500)
    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(
            lambda _: copy.copy(cw.screen(cw.fit_mixed(data.y, data.X, data.groups), rng=0)),
            range(6),
        )
    for other in others:
        same_tables(other, first, 0)
    assert threadpoolctl.threadpool_info()[: len(before)] == before


@pytest.mark.parametrize("start", ["fork", "spawn"] if hasattr(os, "fork") else ["spawn"])
def test_a_pool_after_a_threaded_call(start):
    finished = python(
        SETUP
        + textwrap.dedent(f"""
        import functools, multiprocessing
        run = functools.partial(cw.screen, replicates=10, rng=0)
        here = run(fit)
        with multiprocessing.get_context("{start}").Pool(1) as pool:
            there = pool.apply(run, [fit])
        print(all(np.array_equal(here[name], there[name]) for name in here))
        """)
    )
    assert finished.stdout.strip() == "True", finished.stderr


def test_the_base_install_needs_and_loads_no_extra():
    finished = python("""
        import sys
        sys.modules.update(dict.fromkeys(["pandas", "formulaic", "pyarrow", "matplotlib", "dask"]))
        from casewise.cli import main
        print(main(["demo"]), main(["screen", "data.csv", "y ~ x"]))
    """)
    assert "stand apart" in finished.stdout
    assert finished.stdout.endswith("0 2\n")
    assert finished.stderr.count("\n") == 1
    assert 'pip install ".[tables]"' in finished.stderr


def test_repeated_calls_do_not_grow_memory():
    """By the process's own size, which counts what the kernels allocate too."""
    data, process = study(3, clusters=30), psutil.Process()

    def calls(count):
        for seed in range(count):
            fit = cw.fit_mixed(data.y, data.X, data.groups)
            dict(cw.screen(fit, replicates=0 if seed % 10 else 20, rng=seed))
        gc.collect()
        # It holds on to a varying number of names.
        (getattr(sys, "_clear_internal_caches", None) or sys._clear_type_cache)()
        return process.memory_info().rss, sys.getallocatedblocks()

    # A leak grows in every round. The system's huge pages can add to the size in any one.
    growth = np.diff([calls(100), calls(1000), calls(1000)], axis=0)
    assert growth[:, 0].min() < 1_000_000
    assert growth[:, 1].max() < 500


@pytest.mark.parametrize("model", ["mixed", "pairs", "gaussian", "poisson"])
def test_a_fit_and_its_screening_need_at_most_twice_the_design(model):
    rng, groups = np.random.default_rng(0), np.arange(1_000_000) // (2 if model == "pairs" else 10)
    X = rng.standard_normal((len(groups), 10))
    y = rng.poisson(rng.uniform(1, 3, groups[-1] + 1)[groups]).astype(float)
    cw.screen(cw.fit_glm(y[:99], X[:99], "poisson"), replicates=0)  # loads the modules
    tracemalloc.start()
    with doubts_allowed():
        fit = cw.fit_mixed(y, X, groups) if model in ("mixed", "pairs") else cw.fit_glm(y, X, model)
    cw.screen(fit)["flagged"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert X.nbytes < peak < 2 * X.nbytes


@pytest.mark.parametrize("family", ["gaussian", "gamma", "mixed"])
def test_chunks_change_no_column(family, monkeypatch):
    data = study(4, clusters=300)
    data.y[[3, 500]], data.X[900, 1] = np.nan, 1e5 if family != "gamma" else 4
    fit = data.mixed() if family == "mixed" else cw.fit_glm(np.abs(data.y) + 9, data.X, family)
    replicates = 99 * (family == "gaussian")
    whole = cw.screen(fit, replicates=replicates, rng=0)
    monkeypatch.setattr("casewise.influence.screening.LEAST_CHUNK", 50)
    same_tables(cw.screen(fit, replicates=replicates, rng=0), whole, 1e-13)


@pytest.mark.parametrize("adjust", ["fdr", "holm"])
def test_a_long_adjustment_and_its_flags(adjust):
    p_values = np.random.default_rng(0).random(200_000) ** 8
    expected = multipletests(p_values, method={"fdr": "fdr_bh", "holm": "holm"}[adjust])
    close(adjust_p_values(p_values, adjust), expected[1], 1e-12)
    np.testing.assert_array_equal(rejected(p_values, adjust, 0.05), expected[0])


@pytest.mark.parametrize("adjust", ["fdr", "holm"])
@pytest.mark.parametrize("count", [0, 1, 2, 50, 140_000])
def test_adjusting_ties_gaps_and_the_edges_of_bins(adjust, count):
    rng = np.random.default_rng(count)
    p_values = np.where(
        rng.random(count) < 0.5, rng.random(count) ** 3, rng.integers(9, size=count) / 8
    )
    p_values[rng.random(count) < 0.1] = np.nan
    expected, known = p_values.copy(), ~np.isnan(p_values)
    if known.any():
        order = np.flatnonzero(known)[np.argsort(p_values[known])]
        ordered, ranks = p_values[order], np.arange(1, len(order) + 1)
        if adjust == "holm":
            expected[order] = np.maximum.accumulate(ordered * ranks[::-1]).clip(max=1)
        else:
            expected[order] = np.minimum.accumulate((ordered * (len(order) / ranks))[::-1])[::-1]
    np.testing.assert_array_equal(adjust_p_values(p_values, adjust), expected)


def test_the_system_says_how_much_memory_there_is():
    assert 2**20 < available_bytes() <= psutil.virtual_memory().total


def test_work_that_cannot_fit_is_refused_with_its_size():
    rows = 10**11
    with pytest.raises(cw.InputError, match="rows and 10 columns needs 11,200.0 GB"):
        cw.fit_linear(np.broadcast_to(1.0, rows), np.broadcast_to(1.0, (rows, 10)))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_a_fit_is_freed_without_the_garbage_collector(family):
    """A reference cycle would keep its rows, and the next fit would need fresh memory."""
    rng = np.random.default_rng(0)
    gc.disable()
    try:
        fit = cw.fit_glm(rng.poisson(3, 50), np.vander(rng.uniform(size=50), 2), family)
        model = weakref.ref(fit._model)
        assert len(cw.deletion(fit)["student_resid"]) == len(cw.screen(fit, rng=0)["p_value"])
        del fit
        assert model() is None
    finally:
        gc.enable()
