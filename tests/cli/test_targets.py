"""Targets from the shell."""

import pandas as pd
import pytest
from support import ORACLE, close, r_data

import casewise as cw
from casewise.cli import main

FORMULA = "mpg ~ wt * factor(cyl) + hp"
MODEL = [str(ORACLE / "data" / "mtcars.csv"), FORMULA]
FLAGS = ["--effect", "cyl", "--at", "cyl=8,4", "--at", "wt=3"]
EFFECT = cw.effect("cyl", at={"cyl": [8, 4], "wt": 3})


@pytest.mark.parametrize(
    ("words", "column", "call"),
    [
        (["estimate", *FLAGS], "se", lambda fit: cw.estimate(fit, EFFECT)),
        (["estimate"], "se", cw.estimate),
        (
            ["estimate", "--prediction", "--over", "levels", "--null-value", "20"],
            "p_value",
            lambda fit: cw.estimate(fit, cw.prediction(over="levels"), null_value=20),
        ),
        (["leave-one-out", *FLAGS], "p_value", lambda fit: cw.leave_one_out(fit, EFFECT)),
        (
            ["deletion", "--contrast", "wt / hp"],
            "target_without",
            lambda fit: cw.deletion(fit, contrasts=cw.contrast("wt / hp")),
        ),
        (["screen", *FLAGS], "cd", lambda fit: cw.screen(fit, contrasts=EFFECT)),
        (["subsets", "--size", "2", *FLAGS], "cd", lambda fit: cw.search(fit, 2, contrasts=EFFECT)),
        (
            ["overturn", "--effect", "wt", "--null-value", "-3"],
            "estimate",
            lambda fit: cw.overturn(fit, cw.effect("wt"), null_value=-3),
        ),
    ],
)
def test_a_command_equals_its_call(words, column, call, tmp_path):
    output = tmp_path / "out.csv"
    assert main([words[0], *MODEL, *words[1:], "--output", str(output)]) == 0
    expected = call(cw.fit(FORMULA, r_data("mtcars")))[column]
    assert len(expected)
    close(pd.read_csv(output)[column], expected, 1e-8)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["overturn"], "Give one target"),
        (["leave-one-out", "--coefficient", "wt", "--prediction"], "Give one target"),
        (["deletion", "--at", "wt=3"], "--at needs --effect"),
        (["deletion", "--contrast", "Wt"], "Did you mean 'wt'"),
    ],
)
def test_refusals(words, message, capsys):
    assert main([words[0], *MODEL, *words[1:]]) == 2
    assert message in capsys.readouterr().err
