"""Whether each unit moves the fit more than chance would for a unit like it."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np

from casewise._options import (
    check_choice,
    check_flag,
    check_integer,
    check_probability,
    check_rng,
)
from casewise._runtime import Job
from casewise.influence.contrasts import contrast_matrix, measured
from casewise.influence.nulls.bootstrap import standardise
from casewise.influence.nulls.law import Question
from casewise.influence.ranks import adjust_p_values, rejected, share_of_others_up_to
from casewise.influence.refit import needs_refits
from casewise.influence.report import Lazy, about, basic_columns, on_all_lines
from casewise.influence.units import model_and_units
from casewise.influence.verdicts import screened_lazily
from casewise.models.base import Fit, partitions_of
from casewise.results.screen import ScreenResult

MAX_REPLICATES = 10_000_000  # one unit's replicates are held, and drawn without a pause


def screen(
    fit: Fit,
    *,
    by: Any = None,
    subsets: Any = None,
    contrasts: Any = None,
    method: str = "one-step",
    replicates: int = 1000,
    conditional: bool = True,
    alpha: float = 0.05,
    adjust: str = "fdr",
    rng: int | np.random.Generator | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> ScreenResult:
    """Find the units whose Cook's distance is large for their size and covariates.

    Parameters
    ----------
    fit, by, subsets, contrasts, threads, progress
        As in `deletion`.
    method
        "refit" estimates everything again for each deletion, in each replicate.
    replicates
        Draws from each unit's null law, for the robust and quantile columns. 0 leaves those
        columns out. A Gaussian model's `p_value` is exact, and needs none.
    conditional
        False redraws each unit's covariates too, so that its null law depends on its size alone.
    alpha
        A unit is `flagged` if its adjusted p-value is at most this.
    adjust
        "fdr" controls the false discovery rate, and "holm" the chance of any false flag.
    rng
        A seed or a generator. One seed gives one result, on any number of threads.

    Examples
    --------
    >>> import numpy as np, casewise as cw
    >>> x = np.arange(30.0)
    >>> y = x + np.sin(x) + 9 * (x == 20)
    >>> result = cw.screen(cw.fit_linear(y, np.column_stack([np.ones(30), x])), rng=0)
    >>> result.labels[result["flagged"]]
    array([20])
    """
    partitions = partitions_of(fit)
    seed, key = _seed_and_key(rng)
    question = Question(
        contrasts=contrast_matrix(fit, contrasts),
        refit=needs_refits(fit._model, method),
        replicates=check_integer(replicates, "replicates", 0, MAX_REPLICATES),
        conditional=check_flag(conditional, "conditional"),
        alpha=check_probability(alpha, "alpha"),
        adjust=check_choice(adjust, "adjust", ("fdr", "holm")),
        key=key,
    )
    options = {
        "contrasts": contrasts,
        "method": method,
        "replicates": question.replicates,
        "conditional": question.conditional,
        "alpha": question.alpha,
        "adjust": adjust,
        "rng": seed,
    }
    with Job(threads, progress) as job:
        if partitions is not None:
            return cast(ScreenResult, partitions.screen(fit, by, subsets, question, options, job))
        model, units = model_and_units(fit, by, subsets)
        status, found = screened_lazily(model, units, question, job)
    among = {
        "p_adjusted": lambda: adjust_p_values(found["p_value"](), adjust),
        "flagged": lambda: rejected(found["p_value"](), adjust, question.alpha),
        "quantile_raw": lambda: share_of_others_up_to(found["cd"]()),
    }
    values = screen_columns(found, among, measured(model, question.contrasts))
    return ScreenResult._of(on_all_lines(units, status, values), about(fit, units, options))


def screen_columns(
    found: Mapping[str, Lazy], among: Mapping[str, Lazy], count: int
) -> dict[str, Lazy]:
    """In their order. `among` has those that rank a unit among all the others."""
    cd, mean, sd = found["cd"], found["null_mean"], found["null_sd"]
    first = basic_columns(cd, found["leverage"], count) | {
        "null_mean": mean,
        "null_sd": sd,
        "scaled": lambda: standardise(cd(), mean(), sd()),
        "p_value": found["p_value"],
    }
    return {**first, **among, **found}


def _seed_and_key(rng: Any) -> tuple[int, int]:
    """A whole-number seed that repeats the run, whatever `rng` was, and the kernels' key."""
    generator = check_rng(rng)
    seed = int(rng) if isinstance(rng, int | np.integer) else int(generator.integers(2**53))
    return seed, int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
