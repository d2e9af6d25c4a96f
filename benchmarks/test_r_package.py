"""The R package, timed inside R with its handover, against what an R user would run instead."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import casewise as cw

SCRIPT = Path(__file__).with_name("r_package.R")
# Each race's name in the script, its work, its peer, and its target.
RACES = [
    ("exam", "`lmer` on Exam, 65 schools", "`lme4::influence`", 300),
    ("exam_tested", "`lmer` on Exam, with lmerTest's degrees of freedom", "An `update` loop", None),
    ("panel", "`feols` on base_did, 108 clusters of its errors", "An `update` loop", 50),
    ("panel_rows", "`feols` on base_did, 1,080 rows", "An `update` loop", 50),
    ("trade", "`feols` on trade, 210 pairs of 38,325 rows", "An `update` loop", 50),
    ("lung", "`coxph` on lung, 227 patients", "An `update` loop", 50),
    ("rotterdam", "`coxph` on rotterdam, 2,982 patients", "An `update` loop", 50),
    ("fev", "`mmrm` on fev_data, 197 patients", "An `update` loop", 50),
    ("recidivism", "`rma.mv` on 100 effects, 17 studies", "An `update` loop", 50),
    ("generation", "`rma.mv` on 1,653 effects, 126 articles", "An `update` loop", 50),
]
HANDOVERS = ["lm", "glm", "feols", "coxph", "lmer"]


def in_r(name, folder):
    """Return the times of both sides, and the largest gap between their answers."""
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    pd.DataFrame(cw.datasets.exam()).to_csv(exam := folder / "exam.csv", index=False)
    done = subprocess.run(
        ["Rscript", SCRIPT, name, sys.executable, exam], capture_output=True, text=True
    )
    if done.returncode == 77:
        pytest.skip("R lacks the casewise package, or one whose models it races")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(("name", "work", "peer", "target"), RACES, ids=[r[0] for r in RACES])
def test_leave_one_out(timed_race, tmp_path, name, work, peer, target):
    result = in_r(name, tmp_path)
    assert result["gap"] < 0.01  # standard errors
    timed_race(f"From R, `leave_one_out`: {work}", result["ours"], peer, result["theirs"], target)


@pytest.mark.parametrize("name", HANDOVERS)
def test_handover(timed_race, tmp_path, name):
    result = in_r(name, tmp_path)
    assert result["gap"] == 0  # it is 1 if R refits the model
    work = f"From R, the handover of `{name}`, 1e6 x 10"
    timed_race(work, result["ours"], "R's own fit", result["theirs"], 1)
