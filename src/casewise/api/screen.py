"""The `screen` call tests whether each unit moves the fit more than chance would."""

from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np

from casewise._errors import InputError
from casewise._options import check_choice, check_flag, check_integer, check_probability, check_rng
from casewise._runtime import Job
from casewise.core.capabilities import ROBUST_NULL, Capability
from casewise.core.fit import Fit, base_model_of
from casewise.influence.batches import check_options, screen_batch
from casewise.influence.contrasts import contrast_matrix, with_bound_targets
from casewise.influence.nulls.choice import choose_null_law
from casewise.influence.nulls.law import ScreenOptions
from casewise.influence.refit import needs_refits
from casewise.influence.robust.batches import screen_batch_robustly
from casewise.influence.robust.remote import model_bounds
from casewise.influence.robust.screening import masked, screen_robustly
from casewise.influence.screening import screen_units
from casewise.influence.survey_screen import allowing_for_design, without_weights
from casewise.influence.tail_screen import screen_by_tail
from casewise.influence.units import RESTRICTIONS, model_and_units
from casewise.results.screen import ScreenResult

MAX_REPLICATES = 10_000_000  # one unit's replicates are held, and drawn without a pause


def screen(
    fit: Fit,
    *,
    new: Any = None,
    by: Any = None,
    subsets: Any = None,
    contrasts: Any = None,
    null: str | None = None,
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
    fit : Fit
        A fitted model, of n input rows and p coefficients.
    new : table, tuple or dict, optional
        A batch of further rows, to test as additions to the fit in place of its own. A fit from a
        formula takes a table. Any other takes its fitting function's arrays, as ``(y, X)`` or a
        dict by name. Weights and the like that the fit had as arrays come last, as in
        ``(table, {"weights": w})``. `by` and `subsets` are then of the batch, whose clusters are
        all taken as new ones.
    by : str, array_like of shape (n,), ROWS or RESTRICTIONS, optional
        The units: the rows that share a value of this column, or of these labels; single rows; or
        the restrictions of a prior. The default is the model's clusters if it has any, else rows.
    subsets : sequence of array_like of int, optional
        In place of `by`, each unit's 0-based input positions. The sets may overlap.
    contrasts : str, sequence of str, dict, array_like of shape (p, k) or Target, optional
        Coefficient names, weights by name as in ``{"a": 1, "b": -1}``, or a matrix with a column
        for each contrast. The distances then measure only these. A target stands for its gradient,
        with the rows of any average held.
    null : {"model", "robust"}, optional
        "model" takes the model to be true. "robust" is for real data: it tests each unit against
        a clean fit, which outliers cannot mask, and against a tail learnt from the other units.
        The default is "model", but a fit from `from_equations` has no law and gets "robust".
    method : {"one-step", "refit"}, default "one-step"
        "refit" estimates everything again for each deletion, in each replicate.
    replicates : int, default 1000
        Draws from each unit's null law, for the robust and quantile columns. In memory they are
        drawn when one of those is first read. 0 leaves those out, apart from `quantile_raw`. A
        simulated p-value still draws what it needs.
    conditional : bool, default True
        False redraws each unit's covariates too, so that its null law depends on its size alone.
    alpha : float, default 0.05
        A unit is `flagged` if its adjusted p-value is at most this.
    adjust : {"fdr", "holm"}, default "fdr"
        Control the false discovery rate [1]_, or the chance of any false flag [2]_.
    rng : int or numpy.random.Generator, optional
        One seed gives one result. The result's ``options["rng"]`` repeats any run.
    threads : int, optional
        The most threads to use. The default is all that OpenMP offers. No result depends on it.
    progress : bool, optional
        Whether to show progress on standard error. The default does on a terminal, after 1 s.

    Returns
    -------
    ScreenResult
        A line for each unit. `size`, `cd`, `cooks_d`, `leverage`, `perturbation` and `status` are
        as in `deletion`. `null_mean` and `null_sd` are the moments of `cd` if the model is true,
        and `scaled` is `cd` standardised by them. `p_value`, `p_adjusted` and `flagged` give the
        verdict. The robust null gives a `RobustScreenResult`, and a fit on a Dask table gives a
        `DaskResult`.

    Notes
    -----
    The scaled distances are those of [3]_. In a Gaussian linear model the default p-value is exact,
    given the correlation structure, and draws nothing; for an independent row it is the t test of
    the studentised residual. In another family, a GLM's single row has the tail of its response's
    own law. Other p-values are simulated, where possible until a unit's tenth exceedance [4]_.

    A p-value assumes the model, and units chosen without looking at the response. Many small ones
    point to a wrong model, not to many bad units.

    The robust null starts from concentration steps [5]_, and takes back every unit that agrees.
    The units in the clean fit are tested by deletion from it, and the others as additions to it.
    The p-value is the larger of that and the learnt tail's. It needs ``method="one-step"``,
    ``conditional=True``, and units that share no row.

    A fit from `from_refit` has no null law. Under either `null`, each unit's refit is judged by a
    tail learnt from the others', and `scaled` is its distance over the median unit's.
    A fit with a survey design is screened without its sampling weights, and a unit of several rows
    must also stand out from the spread of the other units.

    Under either null, the rows that share a value far beyond the rest of its column, such as a code
    of 9999, are also tested together against a fit without them.

    References
    ----------
    .. [1] Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical
       and powerful approach to multiple testing. Journal of the Royal Statistical Society B 57,
       289-300.
    .. [2] Holm, S. (1979). A simple sequentially rejective multiple test procedure. Scandinavian
       Journal of Statistics 6, 65-70.
    .. [3] Zhu, H., Ibrahim, J. G. and Cho, H. (2012). Perturbation and scaled Cook's distance.
       Annals of Statistics 40, 785-811.
    .. [4] Besag, J. and Clifford, P. (1991). Sequential Monte Carlo p-values. Biometrika 78,
       301-304.
    .. [5] Rousseeuw, P. J. and Van Driessen, K. (2006). Computing LTS regression for large data
       sets. Data Mining and Knowledge Discovery 12, 29-45.

    Examples
    --------
    >>> import numpy as np, casewise as cw
    >>> x = np.arange(30.0)
    >>> y = x + np.sin(x) + 9 * (x == 20)
    >>> result = cw.screen(cw.fit_linear(y, np.column_stack([np.ones(30), x])), rng=0)
    >>> result.labels[result["flagged"]]
    array([20])

    Ten outliers that mask each other:

    >>> result = cw.screen(cw.fit("Y ~ X1 + X2 + X3", cw.datasets.hbk()), null="robust")
    >>> result.labels[result["flagged"]]
    array([0, 1, 2, 3, 4, 5, 6, 7, 8, 9])
    """
    model = base_model_of(fit)
    seed, key = seed_and_key(rng)
    refit, conditional = needs_refits(model, method), check_flag(conditional, "conditional")
    if null is None:
        is_plain = conditional and not refit and subsets is None and by is not RESTRICTIONS
        null = model.default_null if is_plain else "model"
    robust = check_choice(null, "null", ("model", "robust")) == "robust"
    if robust:
        model.require(ROBUST_NULL)
    if robust and (refit or not conditional):
        other = "method='refit'" if refit else "conditional=False"
        raise InputError(f"null='robust' cannot be used with {other}. Leave one of them out.")
    contrasts = with_bound_targets(fit, contrasts)
    settings = ScreenOptions(
        contrasts=contrast_matrix(fit, contrasts),
        refit=refit,
        replicates=check_integer(replicates, "replicates", 0, MAX_REPLICATES),
        law=choose_null_law(model, refit, conditional),
        alpha=check_probability(alpha, "alpha"),
        adjust=check_choice(adjust, "adjust", ("fdr", "holm")),
        key=key,
        conditional=conditional,
    )
    options = {
        "contrasts": contrasts,
        "null": null,
        "method": method,
        "replicates": settings.replicates,
        "conditional": conditional,
        "alpha": settings.alpha,
        "adjust": adjust,
        "rng": seed,
    }
    with Job(threads, progress) as job:
        if new is None:
            return _screen_own_units(fit, by, subsets, settings, options, job)
        check_options(refit, conditional)
        if not robust:
            return screen_batch(fit, new, by, subsets, settings, options, job)
        undrawn = replace(settings, replicates=0)
        learn = partial(_screen_own_units, fit, by, None, undrawn, options, job)
        return screen_batch_robustly(fit, new, by, subsets, settings, options, job, learn)


def _screen_own_units(
    fit: Fit, by: Any, subsets: Any, settings: ScreenOptions, options: dict[str, Any], job: Job
) -> ScreenResult:
    if not fit._model.can(Capability.IN_MEMORY):
        from casewise.dask_backend import screening

        return cast(ScreenResult, screening.screen(fit, by, subsets, settings, options, job))
    if fit._model.rerunner is not None:
        return screen_by_tail(fit, by, subsets, settings, options, job)
    if fit._unweighted is not None:
        plain = without_weights(fit)
        law = choose_null_law(plain._model, settings.refit, settings.conditional)
        result = _screen_own_units(plain, by, subsets, replace(settings, law=law), options, job)
        return allowing_for_design(result, *model_and_units(plain, by, subsets), settings, job)
    if options["null"] == "robust":
        return screen_robustly(fit, by, subsets, settings, options, job)
    return screen_units(fit, by, subsets, settings, options, job, masked, model_bounds)


def seed_and_key(rng: Any) -> tuple[int, int]:
    """Return an integer seed that repeats the run, and the key of the kernels' random streams."""
    generator = check_rng(rng)
    seed = int(rng) if isinstance(rng, int | np.integer) else int(generator.integers(2**53))
    return seed, int(np.random.SeedSequence(seed).generate_state(1, np.uint64)[0])
