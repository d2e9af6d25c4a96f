"""Whether each unit moves the fit more than chance would for a unit like it."""

from functools import cache
from typing import Any

import numpy as np

from casewise._errors import InputError
from casewise._options import (
    check_choice,
    check_flag,
    check_integer,
    check_probability,
    check_rng,
)
from casewise._runtime import Job
from casewise.influence.contrasts import basis_for, contrast_matrix
from casewise.influence.nulls import whole_sample
from casewise.influence.nulls.bootstrap import standardise
from casewise.influence.nulls.by_size import verdicts_by_size
from casewise.influence.nulls.exact import exact_verdicts
from casewise.influence.nulls.law import Screening, Verdicts
from casewise.influence.nulls.recentred import recentred_verdicts
from casewise.influence.ranks import adjust_p_values, share_of_others_up_to
from casewise.influence.refit import needs_refits, refit_all
from casewise.influence.report import Lazy, about, basic_columns, on_all_lines
from casewise.influence.solve import solve
from casewise.influence.units import model_and_units
from casewise.models.base import Fit
from casewise.models.protocol import SampleSimulator, UnitSimulator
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
    model, units = model_and_units(fit, by, subsets)
    replicates = check_integer(replicates, "replicates", 0, MAX_REPLICATES)
    alpha = check_probability(alpha, "alpha")
    check_choice(adjust, "adjust", ("fdr", "holm"))
    conditional = check_flag(conditional, "conditional")
    refit = needs_refits(model, method)
    seed, key = _seed_and_key(rng)
    with Job(threads, progress) as job:
        matrix = contrast_matrix(fit, contrasts)
        basis = basis_for(model, matrix)
        solved = solve(model, units, basis, job, weights=True)
        status, cd = solved.status, model.scale.divisor * solved.distance
        if refit:
            status, refitted = refit_all(model, units, basis, solved, job)
            cd = refitted["cd"]
        task = Screening(
            model, units, matrix, basis, solved, cd, replicates, alpha, adjust, key, job
        )
        verdicts = _verdicts(task, refit, conditional)

    mean, sd, drawn = verdicts.mean, verdicts.sd, verdicts.drawn
    p_value = np.clip(verdicts.p_value, np.finfo(float).tiny, 1.0)
    adjusted = cache(lambda: adjust_p_values(p_value, adjust))
    count = fit.rank if basis is None else basis.shape[1]
    values: dict[str, Lazy] = basic_columns(cd.view, solved.leverage.view, count) | {
        "null_mean": mean.view,
        "null_sd": sd.view,
        "scaled": lambda: standardise(cd, mean, sd),
        "p_value": p_value.view,
        "p_adjusted": adjusted,
        "flagged": lambda: adjusted() <= alpha,
        "quantile_raw": lambda: share_of_others_up_to(cd),
        **{name: column.view for name, column in drawn.items()},
    }
    options = {
        "contrasts": contrasts,
        "method": method,
        "replicates": replicates,
        "conditional": conditional,
        "alpha": alpha,
        "adjust": adjust,
        "rng": seed,
    }
    return ScreenResult._of(on_all_lines(units, status, values), about(fit, units, options))


def _seed_and_key(rng: Any) -> tuple[int, int]:
    """A whole-number seed that repeats the run, whatever `rng` was, and the kernels' key."""
    generator = check_rng(rng)
    seed = int(rng) if isinstance(rng, int | np.integer) else int(generator.integers(2**53))
    return seed, int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


def _verdicts(task: Screening, refit: bool, conditional: bool) -> Verdicts:
    model = task.model
    if refit or isinstance(model, SampleSimulator):
        way = whole_sample.by_refitting if refit else whole_sample.by_simulated_scores
        return whole_sample.whole_sample_verdicts(task, way(task), conditional)
    if not model.gaussian and not isinstance(model, UnitSimulator):
        if not conditional:
            raise InputError("conditional=False needs replicates. Give from_scores a simulate=.")
        unknown = np.full(len(task.cd), np.nan)
        return Verdicts(task.weight_sums(1), unknown, unknown, {})
    if not conditional:
        return verdicts_by_size(task)
    return exact_verdicts(task) if model.gaussian else recentred_verdicts(task)
