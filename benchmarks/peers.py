"""Running R as a peer."""

import json
import shutil
import subprocess

import pandas as pd
import pytest


def run_r(code, *packages):
    """The value of the R code's last expression, through JSON."""
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    loading = "".join(
        f"if (!suppressMessages(require({name}))) quit(status = 77)\n"
        for name in ("jsonlite", *packages)
    )
    script = f"{loading}cat(toJSON({{{code}}}, digits = NA, auto_unbox = TRUE))"
    done = subprocess.run(["Rscript", "-"], input=script, capture_output=True, text=True)
    if done.returncode == 77:
        pytest.skip(f"R lacks one of jsonlite, {', '.join(packages)}")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def r_table(name, package):
    return pd.DataFrame(run_r(f"as.data.frame({name})", package))


def timed_in_r(setup, work, answer, *packages, warm_up=False):
    """A self-timed peer. `answer` may use `value`, which is what `work` gave."""
    code = f"""{setup}
        {work if warm_up else ""}
        taken <- system.time(value <- {work})[["elapsed"]]
        list(taken, {answer})"""
    return lambda: run_r(code, *packages)


R_PEERS = (
    "lme4", "nlme", "glmmTMB", "mmrm", "MASS", "survival", "metafor", "robustbase", "fixest",
    "nnet", "ordinal", "pscl", "geepack", "limma", "edgeR", "reticulate",
)  # fmt: skip


def r_versions():
    """Return the versions of R, and of those of its peers that are installed."""
    code = f"""known <- installed.packages()[, "Version"]
        as.list(c(R = format(getRversion()), known[intersect(c{R_PEERS}, names(known))]))"""
    try:
        return run_r(code)
    except pytest.skip.Exception:
        return {}
