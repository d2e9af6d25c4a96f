"""The text with which a report explains its kind of result and its columns."""

NO_REASON_TO_DELETE = (
    "Influence is no proof of an error, and no reason to delete a unit. Check its data, and report"
    " the fit with and without it."
)
CHOSEN = "The units were chosen for their effect, so the usual tests do not hold without them."
HELD = "Distances hold any variances and correlations at their estimates, unless refitted."
# What a report says of the units that have no value, by their status.
LOST = {
    "not estimable": "Not estimable, and so not ranked: {}. The other data alone cannot give the"
    " estimates, as happens at a leverage of 1. Such a unit can matter more than any that is"
    " ranked.",
    "not converged": "Not converged, and so not ranked: {}. Such a unit can matter more than any"
    " that is ranked.",
    "failed": "Failed, and so not ranked: {}. The estimator raised an error without it. Such a unit"
    " can matter more than any that is ranked.",
}

# Each kind's title, the call that gives it, and its caveats.
KINDS = {
    "audit": (
        "Do the findings hold?",
        "casewise.audit",
        (
            CHOSEN,
            "No test can tell heavy tails from outliers that continue them. Either makes a finding"
            " more fragile than normal errors would.",
        ),
    ),
    "audit_of_many": (
        "Which discoveries rest on one sample?",
        "casewise.audit",
        ("A unit is judged by the others, so several alike can hide each other.",),
    ),
    "units_of_many": (
        "Which samples drive the discoveries?",
        "casewise.audit",
        ("A unit is judged by the others, so several alike can hide each other.",),
    ),
    "screen": (
        "Which units move the fit more than chance would?",
        "casewise.screen",
        (
            "The p-values assume the model. Heavy tails, unequal variances or a missing term flag"
            " too many units.",
            "Each unit is deleted alone, so several alike can hide each other.",
        ),
    ),
    "robust screen": (
        "Which units stand apart from the others?",
        "casewise.screen",
        (
            "Distances are from a clean fit, of the units that agree with each other. More than"
            " half must.",
        ),
    ),
    "tail screen": (
        "Which units move the estimates far more than the others do?",
        "casewise.screen",
        ("Each unit is deleted alone, so several alike can hide each other.",),
    ),
    "deletion": (
        "How far does each unit move the fit?",
        "casewise.deletion",
        ("A distance grows with a unit's size, and has no fixed cut-off.", HELD),
    ),
    "estimate": ("What are the estimates?", "casewise.estimate", ()),
    "leave_one_out": ("Does the finding rest on one unit?", "casewise.leave_one_out", ()),
    "in_common": (
        "What do the units have in common?",
        "the result's in_common",
        ("A condition describes the units. It is no test, and need not be the cause.",),
    ),
    "search": ("Which sets together move the fit most?", "casewise.search", (HELD,)),
    "overturn": ("What would overturn the finding?", "casewise.overturn", (CHOSEN,)),
    "local_influence": (
        "Which small changes move the fit most?",
        "casewise.local_influence",
        ("These are rates of change at the fit. A large change may act otherwise.",),
    ),
    "growth": (
        "Which measurements drive the growth curves?",
        "the fit's scan or search_times",
        ("The covariance over time is held at its estimate.",),
    ),
    "perturbation": (
        "Which subjects drive the cross-over trial?",
        "the fit's perturb",
        ("The changes depend on the weight chosen; compare subjects, not trials.",),
    ),
    "equivalence": (
        "Does one subject decide the equivalence verdict?",
        "the fit's equivalence",
        ("The verdict with all subjects is the trial's. The others only test its sensitivity.",),
    ),
    "equicorrelation": (
        "Which rows drive the common correlation?",
        "the fit's influence",
        ("The test assumes normal data.",),
    ),
}

COLUMNS = {
    "target_change": "the target, less its value without the unit",
    "target_without": "the target without the unit",
    "size": "how many rows, or times, are deleted",
    "cd": "the squared change in the estimates, in standard errors",
    "cooks_d": "Cook's distance: the mean squared change in the estimates, in standard errors",
    "leverage": "the share of the information that the unit holds, counted in parameters",
    "total_leverage": "the unit's hat values in the whole model, with the absorbed effects",
    "first_stage_f": "the least first-stage F without the unit, for errors of equal variance",
    "tau2_without": "the variance between studies, or of all random terms, without the unit",
    "mdffits": "Cook's distance with the errors estimated without the unit",
    "covratio": "above 1, the estimates are less precise without the unit",
    "scaled": "how many standard deviations the distance lies above that of a like unit",
    "times the median": "how far the unit moves the estimates, for its size, over the median unit",
    "p_value": "the chance of so large a distance for a like unit, under the null law",
    "p_value_model": "that chance by the full fit, if the model holds",
    "p_adjusted": "the same, allowing for the number of units screened",
    "flagged": "whether p_adjusted is at most the chosen level",
    "raw rank": "by Cook's distance",
    "scaled rank": "by the scaled distance",
    "synergy": "the set's distance over the sum of its members' own",
    "estimate": "the coefficient once this unit and those above it are removed",
    "se": "its standard error",
    "direction": "the unit's part in the joint change that moves the fit most",
    "curvature": "how fast the fit moves as this unit alone is changed",
    "conformal": "the same on a scale from 0 to 1",
    "slope": "how fast the likelihood changes with this unit",
    "distance": "how far the curves move, relative to the variation between subjects",
    "information_loss": "the mean relative gain in the coefficients' variances",
    "trace_loss": "the relative gain in the sum of those variances",
    "resid_sum": "the sum of the subject's two residuals",
    "resid_diff": "their difference",
    "vre": "the residual variance with the subject weighted, over the original",
    "vrr": "the same for the variance between subjects",
    "likelihood_displacement": "twice the log-likelihood lost at the changed estimates",
    "ratio_without": "test over reference without the subject",
    "lower_without": "the lower end of its interval",
    "upper_without": "the upper end",
    "changes_verdict": "whether the verdict differs without the subject",
    "sif_variance": "the fall in the variance without the row, times the number of other rows",
    "sif_correlation": "the same for the correlation",
    "sif_test": "the same for the test's likelihood ratio",
    "statistic_without": "the test's statistic without the row",
    "p_value_without": "its p-value",
}

# The columns of an audit of many responses, some of which have another meaning above.
OF_MANY = {
    "p_adjusted": "the least false discovery rate at which the line is a hit, or stands apart",
    "p_adjusted_worst": "the largest adjusted p-value when the analysis is run without one unit",
    "worst_unit": "the unit without which that happens",
    "significance_size": "the fewest units found that take the p-value past the threshold",
    "hits": "how many there are without the unit",
    "hits_lost": "the hits that need the unit",
    "hits_gained": "the responses that are hits only without it",
    "cause": "the measure by which it stands apart",
}
