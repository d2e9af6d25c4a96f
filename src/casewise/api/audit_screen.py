"""The steps of an audit that find which units stand apart, and the estimates without them."""

import numpy as np

from casewise.api.audit_state import OUT_OF_TIME, Audit, Skipped
from casewise.api.screen import screen
from casewise.core import capabilities
from casewise.core.capabilities import Capability
from casewise.core.fit import model_of
from casewise.core.operators import one_unit, single_rows
from casewise.core.targets import coefficients_of
from casewise.influence.contrasts import contrast_span
from casewise.influence.one_step import one_step
from casewise.influence.refit import refit_or_status
from casewise.influence.reruns import values_without
from casewise.results.robust import STATISTIC
from casewise.results.verdict import beyond_a_gap

MANY_UNITS = 200  # from which the robust screen learns a heavy tail well enough to be believed
CODE_ADVICE = "Check that it is not a code for a missing value."


def screen_units(audit: Audit) -> None:
    audit.check(capabilities.ROBUST_NULL)
    options = {name: audit.options[name] for name in ("alpha", "rng")}
    # On Dask it is not known beforehand which coefficients a deletion loses, so try twice.
    for lines in [_estimable_lines(audit)] if audit.in_memory else [None, range(len(audit.names))]:
        names = None if lines is None else [audit.names[line] for line in lines]
        plain = names is None or set(names) <= set(audit.fit.names)
        contrasts = names if plain else audit.gradients[list(lines or ())].T
        result = screen(
            audit.fit, by=audit.by, contrasts=contrasts, null="robust", **options, **audit.running
        )
        flagged = result.flagged()
        whole = result if audit.in_memory else flagged
        if screened := whole._totals()["screened"]:
            break
    audit.facts |= {"flagged": flagged, "doubts": whole._about.notes, "screened_for": names}
    audit.facts |= {"screened": screened, "causes": whole._about.facts["causes"]}
    if not screened:
        raise Skipped(f"no {audit.units.noun} has a p-value")
    audit.screen, told = whole, whole._about.facts
    if told.get("cut_short"):
        audit.skipped.append(("part of the search for masked units", None, OUT_OF_TIME))
    if audit.in_memory and audit.facts["causes"]:
        audit.facts["remedies"] = _robust_errors(audit)
    audit.facts["mass_advice"] = told.get("mass_advice", "")
    if told.get("harmful_values"):
        audit.facts["harmful_values"] = f"{told['harmful_values']} {CODE_ADVICE}"
    elif audit.in_memory and screened < MANY_UNITS:
        statistics, alpha = whole._value(STATISTIC), audit.wald.alpha
        audit.facts["beyond_heavy_tails"] = beyond_a_gap(statistics, flagged.positions, alpha)


def _robust_errors(audit: Audit) -> dict[str, str]:
    """Return a `vcov` that this fit would accept, and one that is clustered by its units."""
    model, units, remedies = model_of(audit.fit), audit.units, {}
    if model.can(Capability.RESTRICTIONS):  # a prior's rows have no robust errors
        return {}
    if units.noun != "row" and not audit.in_no_unit and audit.independent:
        column = repr(units.name) if units.name != units.noun else "labels"
        remedies = dict.fromkeys(("any", "units"), f"{{'CRV1': {column}}}")
    if model.independent(single_rows(model.n_obs)):
        remedies["any"] = "'HC3'"
    return remedies


def _estimable_lines(audit: Audit) -> list[int] | None:
    """Return the lines whose targets to screen, or None to screen all the coefficients.

    A unit with its own dummy or trend has no distance on all the coefficients together. It is
    still worth screening if it has more rows than the coefficients that it alone informs.
    """
    model, units = model_of(audit.fit), audit.units
    if (units.sizes == 1).all():
        return None
    solved = one_step(model, units, None, audit.job)
    spare_rows = units.sizes - solved.lost_rank()
    remainders = [
        rest for unit, rest in solved.remainders.items() if rest.lost.size and spare_rows[unit] > 0
    ]
    spans = [audit.span(line) for line in range(audit.lines.leading)]
    lines = [
        line for line, span in enumerate(spans) if all(rest.keeps(span) for rest in remainders)
    ]
    return lines if remainders and lines else None


def estimate_without_flagged(audit: Audit) -> None:
    flagged, fit = audit.facts["flagged"], audit.fit
    if not len(flagged):
        audit.columns["estimate_without_flagged"] = audit.columns["estimate"].copy()
        return
    audit.check(capabilities.SETS)
    model = model_of(fit)
    gone = np.sort(audit.units.take(audit.units.live.searchsorted(flagged.positions)).rows)
    if model.rerunner is not None:
        audit.facts["refitted"] = True
        for line, target in enumerate(audit.targets):
            value = values_without(model.rerunner, target, one_unit(gone), audit.job)[1][0]
            audit.columns["estimate_without_flagged"][line] = value
        if np.isnan(audit.columns["estimate_without_flagged"]).any():
            raise Skipped("the model cannot be fitted without them")
        return
    rest, before = model.operator.reduced_fit(gone, audit.job), model.coordinates
    changes = -before.resid_norm * before.to_coef() @ rest.step
    audit.facts["refitted"] = model.can(Capability.REFIT)
    if audit.facts["refitted"]:
        refit = refit_or_status(model, gone, rest.kept_directions(), audit.job)
        if isinstance(refit, int):
            raise Skipped("the model cannot be fitted without them")
        changes = refit.coordinates.coef() - before.coef()
    coef, positions = (
        coefficients_of(fit) + np.nan_to_num(changes),
        np.delete(model.sample.positions, gone),
    )
    for line, target in enumerate(audit.targets):
        value, gradient = target.at(coef, positions)
        if rest.keeps(contrast_span(model, gradient[before.kept, None])):
            audit.columns["estimate_without_flagged"][line] = value
        else:
            why = "they alone inform it"
            audit.skipped.append(("the estimate without the flagged units", audit.names[line], why))
