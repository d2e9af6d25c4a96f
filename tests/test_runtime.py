"""Progress, interruption, memory, threads and imports."""

import signal
import subprocess
import sys
import textwrap
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import pytest
import threadpoolctl
from support import same_tables, study

import casewise as cw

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


@pytest.mark.parametrize(
    "call",
    [
        "cw.screen(fit, replicates=10**6, progress=True)",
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


def test_memory_does_not_grow_with_the_replicates():
    fit = study(1, clusters=2000).mixed()

    def peak(replicates):
        tracemalloc.start()
        cw.screen(fit, replicates=replicates)
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    assert peak(10_000) < peak(100) + 1_000_000  # the draws themselves are 160 MB


def test_calls_from_several_python_threads():
    data = study(2, clusters=1500)
    before = threadpoolctl.threadpool_info()
    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(
            lambda _: cw.screen(cw.fit_mixed(data.y, data.X, data.groups), rng=0), range(6)
        )
    for other in others:
        same_tables(other, first, 0)
    assert threadpoolctl.threadpool_info()[: len(before)] == before


@pytest.mark.parametrize("start", ["fork", "spawn"])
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
    assert "raw rank" in finished.stdout
    assert finished.stdout.endswith("0 2\n")
    assert finished.stderr.count("\n") == 1
    assert 'pip install ".[tables]"' in finished.stderr
