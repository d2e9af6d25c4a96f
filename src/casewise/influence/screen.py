"""Whether each unit moves the fit more than chance would for a unit like it."""

from functools import cache
from typing import Any

import numpy as np

from casewise._options import check_choice, check_integer, check_probability, check_rng
from casewise._runtime import Job
from casewise._types import Floats
from casewise.influence.bootstrap import bootstrap, standardise
from casewise.influence.contrasts import contrast_basis
from casewise.influence.exact_null import ExactNull
from casewise.influence.ranks import adjust_p_values, share_of_others_up_to
from casewise.influence.report import Lazy, about, basic_columns, on_all_lines
from casewise.influence.solve import solve
from casewise.influence.units import choose_units
from casewise.models.base import Fit, model_of
from casewise.results.screen import ScreenResult

MAX_REPLICATES = 10_000_000  # one unit's replicates are held, and drawn without a pause


def screen(
    fit: Fit,
    *,
    by: Any = None,
    subsets: Any = None,
    contrasts: Any = None,
    replicates: int = 1000,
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
    replicates
        Draws from each unit's null law, for the robust and quantile columns. 0 leaves those
        columns out. A Gaussian model's `p_value` is exact, and needs none.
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
    model = model_of(fit)
    replicates = check_integer(replicates, "replicates", 0, MAX_REPLICATES)
    alpha = check_probability(alpha, "alpha")
    check_choice(adjust, "adjust", ("fdr", "holm"))
    seed, key = _seed_and_key(rng)
    units = choose_units(model, by, subsets)
    with Job(threads, progress) as job:
        basis = contrast_basis(fit, contrasts)
        solved = solve(model, units, basis, job, weights=True)
        assert solved.weights is not None
        assert solved.weight_offsets is not None
        null = ExactNull(
            solved.weights, solved.weight_offsets, model.scale, solved, units.sizes == 1
        )
        cd, mean, sd = model.scale.divisor * solved.distance, null.mean(), null.sd()
        p_value = null.upper_tail(job)
        if replicates == 0:
            drawn = {}
        elif null.several_weights.any():
            drawn = bootstrap(null, cd, mean, sd, replicates, key, job)
        else:
            drawn = _closed_forms(null, cd, sd, p_value)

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
        "replicates": replicates,
        "alpha": alpha,
        "adjust": adjust,
        "rng": seed,
    }
    return ScreenResult._of(on_all_lines(units, solved.status, values), about(fit, units, options))


def _seed_and_key(rng: Any) -> tuple[int, int]:
    """A whole-number seed that repeats the run, whatever `rng` was, and the kernels' key."""
    generator = check_rng(rng)
    seed = int(rng) if isinstance(rng, int | np.integer) else int(generator.integers(2**53))
    return seed, int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])


def _closed_forms(null: ExactNull, cd: Floats, sd: Floats, p_value: Floats) -> dict[str, Floats]:
    """Units of one weight all have one law but for its scale, so pooling changes nothing."""
    median, mstd = null.beta_median_and_mstd()
    pooled = np.where(sd > 0, 1 - p_value, np.nan)
    return {
        "null_median": median,
        "null_mstd": mstd,
        "scaled_robust": standardise(cd, median, mstd),
        "quantile_own": np.where(sd == 0, 1.0, pooled),
        "quantile_pooled": pooled,
        "quantile_pooled_robust": pooled,
    }
