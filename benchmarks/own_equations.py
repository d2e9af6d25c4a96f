"""The time and peak memory of `from_equations` at a million rows, checked against real refits.

Usage: python own_equations.py [--publish] [rows ...]
"""

import json
import resource
import subprocess
import sys
import time

import numpy as np
from estimators import doubly_robust, michaelis_menten, observed_study, rates
from publish import machine, publish, table

import casewise as cw

MODELS = {
    "Michaelis-Menten curve, p = 2": (michaelis_menten, [10, 2], rates),
    "Doubly robust effect, p = 10": (doubly_robust, np.zeros(10), observed_study),
}


def measured(name, rows):
    """Run in a process of its own, so that the peak memory is this model's."""
    function, start, make = MODELS[name]
    data, seconds = make(rows, np.random.default_rng(0)), []

    def timed(call):
        began = time.process_time()
        result = call()
        seconds.append(time.process_time() - began)
        return result

    fit = timed(lambda: cw.from_equations(function, start, data, threads=1))
    timed(lambda: cw.deletion(fit, threads=1).dfbeta)
    refits = timed(lambda: cw.leave_one_out(fit, fit.names[-1], threads=1))
    peak, gaps = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3, []
    assert set(refits["status"]) == {"ok"}
    for row in np.argsort(np.abs(refits["estimate"] - fit.coef[-1]))[[-rows // 1000, -1]]:
        rest = {key: np.delete(values, row, axis=0) for key, values in data.items()}
        real = cw.from_equations(function, fit.coef, rest, threads=1)
        gaps += [refits["estimate"][row] - real.coef[-1], refits["se"][row] - real.se[-1]]
    cells = [f"{each:.2g}" if each < 10 else f"{each:.0f}" for each in seconds]
    return [name, f"{rows:,}", *cells, f"{peak:,.0f}", f"{np.abs(gaps).max() / fit.se[-1]:.0e}"]


def in_a_process(name, rows):
    command = [sys.executable, __file__, "--one", name, str(rows)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        sys.exit(print(json.dumps(measured(sys.argv[2], int(sys.argv[3])))))
    sizes = [int(own) for own in sys.argv[1:] if own.isdigit()] or [100_000, 1_000_000]
    header = ["Model", "Rows", "Fit, s", "`deletion`, s", "`leave_one_out`, s", "Peak MB", "Gap"]
    results = table(header, [in_a_process(name, rows) for name in MODELS for rows in sizes])
    if "--publish" in sys.argv:
        publish("performance.md", "own_equations", results, f"Measured on one of {machine()}.")
    else:
        print(results)
