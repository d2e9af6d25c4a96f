"""Many responses. casewise's side includes every single deletion of every response."""

from functools import partial

import numpy as np
import pytest
from peers import timed_in_r

import casewise as cw

ROWS, RESPONSES, LOOPED = 100, 20_000, 100
GROUPS = np.arange(ROWS) // 4
X = np.column_stack(
    [np.ones(ROWS), np.random.default_rng(0).normal(size=(ROWS, 4)), np.arange(ROWS) % 2]
)


def problem(model, count=RESPONSES):
    """Return the responses, of which a tenth have an effect, and the options that fit them."""
    rng = np.random.default_rng(1)
    effects = X[:, -1:] * rng.normal(size=count) * (rng.random(count) < 0.1)
    if model.endswith("counts"):
        shapes, means = rng.uniform(2, 20, count), np.exp(rng.uniform(1, 7, count) + effects / 2)
        counts = rng.negative_binomial(shapes, shapes / (shapes + means)).astype(float)
        return counts, {"family": "negative_binomial", "shape": shapes}
    Y = effects + rng.normal(size=effects.shape) * rng.gamma(8, 1 / 8, count)
    if model == "intercept":
        return Y + rng.normal(size=(ROWS // 4, count))[GROUPS], {"groups": GROUPS}
    weights = {"weights": rng.uniform(0.5, 2, Y.shape)} if model == "voom" else {}
    return Y, {"moderated": True} | weights


def audited(Y, options, column):
    result = cw.audit(cw.fit_many(Y, X, **options), targets="x5")
    result[column]
    return result


def in_r(folder, **arrays):
    """Return R code that reads these arrays. A matrix comes transposed, as limma wants it."""
    lines = []
    for name, values in arrays.items():
        np.ascontiguousarray(values, float).tofile(folder / name)
        read = f'readBin("{folder / name}", "double", {np.size(values)})'
        lines.append(
            f"{name} <- " + (read if np.ndim(values) == 1 else f"matrix({read}, {values.shape[1]})")
        )
    return "\n".join(lines)


LIMMA = "limma's `lmFit` and `eBayes`, once"
DELETIONS, VERDICTS = "p_value_worst", "p_adjusted_worst"
LINEAR, COUNTS = "Moderated linear models", "Negative binomial models with given shapes"
RACES = [
    ("linear", DELETIONS, LINEAR, LIMMA, 3),
    ("linear", VERDICTS, LINEAR, LIMMA, None),
    ("voom", VERDICTS, f"{LINEAR} with a weight for each cell", LIMMA, 10),
    ("counts", VERDICTS, COUNTS, "edgeR's `glmFit`, once", 4),
    (
        "bare counts",
        VERDICTS,
        COUNTS,
        "The same with `prior.count = 0`, which spares it a fit",
        None,
    ),
    ("intercept", VERDICTS, "Random intercepts of 25 groups", "A loop of `lmer`, from 100", 500),
]
PEERS = {
    "linear": ("eBayes(lmFit(Y, t(X)))", "value$coefficients[, 6]", "limma"),
    "voom": ("eBayes(lmFit(Y, t(X), weights = weights))", "value$coefficients[, 6]", "limma"),
    "counts": (
        "glmFit(Y, t(X), dispersion = 1 / shape, offset = 0)",
        "value$unshrunk.coefficients[, 6]",
        "edgeR",
    ),
    "bare counts": (
        "glmFit(Y, t(X), dispersion = 1 / shape, offset = 0, prior.count = 0)",
        "value$coefficients[, 6]",
        "edgeR",
    ),
    "intercept": (
        f"apply(Y[1:{LOOPED}, ], 1, function(y) "
        "fixef(suppressMessages(lmer(y ~ 0 + t(X) + (1 | groups)))))",
        "value[6, ]",
        "lme4",
    ),
}


@pytest.mark.parametrize(
    ("model", "column", "work", "peer", "target"), RACES, ids=[f"{r[0]}-{r[1]}" for r in RACES]
)
def test_every_deletion_beside_one_fit(race, tmp_path, model, column, work, peer, target):
    Y, options = problem(model)
    arrays = {name: value for name, value in options.items() if np.ndim(value)}
    adjusted = ", with every rerun's adjusted p-values" * (column == VERDICTS)
    result, theirs = race(
        f"{work}, 100 x 20,000: every deletion{adjusted}",
        partial(audited, Y, options, column),
        peer,
        timed_in_r(in_r(tmp_path, Y=Y, X=X, **arrays), *PEERS[model], warm_up=True),
        target,
        tenfold=partial(audited, *problem(model, 10 * RESPONSES), column),
        self_timed=True,
        share=LOOPED / RESPONSES if model == "intercept" else 1,
        rounds=11,
    )
    assert (
        np.max(np.abs(result["estimate"][: len(theirs)] - theirs) / result["se"][: len(theirs)])
        < 0.01
    )


def test_the_whole_audit_of_leukaemia(race, tmp_path):
    data = cw.datasets.leukaemia()
    Y, design = data["expression"], np.column_stack([np.ones(79), data["bcr_abl"]])

    def whole(responses):
        result = cw.audit(cw.fit_many(responses, design, moderated=True))
        dict(result), dict(result.units), str(result)
        return [result["hit"].sum(), result["fragile"].sum()]

    rerun = """sapply(0:79, function(gone) {
        kept <- 1:79 != gone
        p.adjust(eBayes(lmFit(Y[, kept], t(X)[kept, ]))$p.value[, 2], "BH") <= 0.05
    })"""
    counts = "c(sum(value[, 1]), sum(value[, 1] & rowSums(!value) > 0))"
    ours, theirs = race(
        "The whole `audit` of the leukaemia data, 79 x 12,625, with every column",
        partial(whole, Y),
        "limma, again without each sample",
        timed_in_r(in_r(tmp_path, Y=Y, X=design), rerun, counts, "limma"),
        20,
        tenfold=partial(whole, np.tile(Y, 10)),
        self_timed=True,
    )
    assert ours == theirs == [183, 43]
