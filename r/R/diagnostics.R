#' Ask whether a model's findings hold
#'
#' `audit()` says whether each test can be trusted, how few units would overturn each finding, and
#' whether any unit stands apart.
#'
#' @param model A fitted model, or what [casewise()] returned. That page lists the classes.
#'   `audit()` also takes the fits of [limma, edgeR and DESeq2][many-responses].
#' @param targets The numbers that you publish: see [targets]. The default is every coefficient but
#'   the intercept and those of a factor with many levels.
#' @param by The units to delete: a column's name, such as `"centre"` or `"centre:visit"`; a label
#'   for each row; or `".rows"`. The default is the model's clusters if it has any, and otherwise
#'   its rows.
#' @param data The table that the model was fitted to, if that has changed or gone.
#' @param df `"satterthwaite"` for those degrees of freedom in a linear model with random effects or
#'   correlated errors, or `"normal"` for a z test. The default is the model's own test.
#' @param null_value The value that each test is against, such as a margin of non-inferiority.
#' @param alpha The level of each test, and the false discovery rate of any flags.
#' @param time_limit The seconds that the audit may take. It lists any step that it cuts short.
#' @param seed A whole number that repeats the simulations. By default R's random stream gives one,
#'   so that [set.seed()] governs them.
#' @return A [result][casewise-results] with a line for each target. Its columns are `estimate`,
#'   `se`, `df`, `lower`, `upper` and `p_value`; `top_unit`, which moves the estimate most;
#'   `sign_size` and `significance_size`, of the smallest sets found that change those, with the
#'   proved `sign_bound` and `significance_bound`; and others that the library's manual explains.
#'   `$flagged` has the units that stand apart, `$screen` a line for every unit, and `$sets` the
#'   members of each set.
#' @examplesIf has_casewise()
#' model <- lm(sr ~ pop15 + pop75 + dpi + ddpi, LifeCycleSavings)
#' result <- audit(model, "ddpi")
#' result
#' result$sets
#' @export
audit <- function(
  model,
  targets = NULL,
  by = NULL,
  data = NULL,
  df = NULL,
  null_value = 0,
  alpha = 0.05,
  time_limit = 60,
  seed = NULL
) {
  if (has_many_responses(model)) {
    options <- list(
      df = df,
      null_value = null_value,
      alpha = alpha,
      time_limit = seconds(time_limit)
    )
    return(audit_many(model, targets, by, data, options, match.call()))
  }
  seed <- chosen_seed(seed)
  task <- prepare_task(model, targets, by, data, df, match.call(), parent.frame(), described = TRUE)
  result <- run_task(
    task,
    "audit",
    list(
      targets = task$targets,
      df = task$df,
      null_value = null_value,
      alpha = alpha,
      time_limit = seconds(time_limit),
      rng = seed
    )
  )
  audit_result(result, task, seed)
}

#' Estimate a target again without each unit
#'
#' `leave_one_out()` gives the usual table of sensitivity: the analysis without each centre, subject
#' or row. Each line equals a real refit, with any variances and robust errors estimated again.
#'
#' @inheritParams audit
#' @param target One number that you publish: see [targets].
#' @param alpha The intervals cover `1 - alpha`.
#' @return A [result][casewise-results] with a line for each unit. Its columns are the unit's label,
#'   `estimate`, `se`, `df`, `lower`, `upper`, `p_value`, the unit's `size` and a `status`. `$full`
#'   has the same numbers with all the units.
#' @examplesIf has_casewise()
#' model <- glm(ncases / (ncases + ncontrols) ~ unclass(alcgp), binomial, esoph,
#'   weights = ncases + ncontrols
#' )
#' result <- leave_one_out(model, "unclass(alcgp)", by = "agegp")
#' result
#' plot(result)
#' @export
leave_one_out <- function(
  model,
  target,
  by = NULL,
  data = NULL,
  df = NULL,
  null_value = 0,
  alpha = 0.05
) {
  task <- prepare_task(model, one_target(target), by, data, df, match.call(), parent.frame())
  result <- run_task(
    task,
    "leave_one_out",
    list(
      target = only_target(task),
      df = task$df,
      null_value = null_value,
      alpha = alpha
    )
  )
  made <- unit_result(result, task, "casewise_leave_one_out")
  made$table <- made$table[c(1, order(names(made$table)[-1] %in% c("size", "status")) + 1)]
  made$full <- unlist(reticulate::py_to_r(result$full))
  made
}

#' Find the fewest units that overturn a finding
#'
#' `overturn()` searches for a small set of units whose removal changes a target's sign or its
#' significance. A refit confirms the set. For least squares, and for logistic, Poisson and Cox
#' models, it can also prove how few could do so.
#'
#' @inheritParams leave_one_out
#' @param goal `"sign"`; `"significance"`, which is lost or gained; or `"reverse"`, which is
#'   significance with the other sign.
#' @param alpha The level of the test.
#' @param time_limit Seconds to spend on a smaller set or a better proof. The default is quick.
#' @return A [result][casewise-results] with a line for each unit removed, in order, and the
#'   `estimate` and `se` once it has gone. `$found` tells whether there is a set, `$lower_bound` how
#'   few could do it, and `$minimal` whether the set is proved to be the smallest.
#' @examplesIf has_casewise()
#' model <- lm(sr ~ pop15 + pop75 + dpi + ddpi, LifeCycleSavings)
#' overturn(model, "pop15", goal = "significance")
#' @export
overturn <- function(
  model,
  target,
  by = NULL,
  goal = "sign",
  data = NULL,
  df = NULL,
  null_value = 0,
  alpha = 0.05,
  time_limit = NULL
) {
  task <- prepare_task(
    model,
    one_target(target),
    by,
    data,
    df,
    match.call(),
    parent.frame(),
    described = TRUE
  )
  result <- run_task(
    task,
    "overturn",
    list(
      coefficient = only_target(task),
      goal = goal,
      df = task$df,
      null_value = null_value,
      alpha = alpha,
      time_limit = seconds(time_limit)
    )
  )
  overturn_result(result, task)
}

#' Find the units that move a fit more than chance would
#'
#' `screen_units()` compares each unit's Cook's distance with those of units of its size and
#' covariates, and flags those that are too large.
#'
#' @inheritParams audit
#' @param targets The [targets] whose change is measured. The default is all the coefficients.
#' @param null `"model"` assumes the model. `"robust"` allows for heavy tails, and for outliers that
#'   hide each other. The default is the first, if the model can be simulated.
#' @param alpha The false discovery rate of the flags.
#' @param adjust `"holm"` makes `alpha` the chance of any false flag.
#' @param replicates How many simulations to draw for each unit, where those are needed.
#' @return A [result][casewise-results] with a line for each unit. Its columns include `cooks_d`,
#'   `p_value`, `p_adjusted`, `flagged` and `status`. `$flagged` has the flagged units' labels.
#' @examplesIf has_casewise()
#' result <- screen_units(lm(stack.loss ~ ., stackloss), null = "robust")
#' result
#' plot(result)
#' @export
screen_units <- function(
  model,
  targets = NULL,
  by = NULL,
  data = NULL,
  null = NULL,
  alpha = 0.05,
  adjust = "fdr",
  replicates = 1000,
  seed = NULL
) {
  seed <- chosen_seed(seed)
  task <- prepare_task(
    model,
    targets,
    by,
    data,
    NULL,
    match.call(),
    parent.frame(),
    described = TRUE
  )
  result <- run_task(
    task,
    "screen",
    list(
      contrasts = task$targets,
      null = null,
      alpha = alpha,
      adjust = adjust,
      replicates = whole_number(replicates, "replicates"),
      rng = seed
    )
  )
  made <- unit_result(result, task, "casewise_screen", seed)
  made$flagged <- as_r_labels(labels_of(result$flagged()), made$units, task$handed$lines)
  made
}

one_target <- function(target) {
  if (missing(target) || is.null(target)) {
    abort("Give `target`, such as a coefficient's name.")
  }
  target
}

only_target <- function(task) {
  if (length(task$target_names) > 1) {
    abort(
      "`target` stands for ",
      length(task$target_names),
      " targets: ",
      quoted(task$target_names),
      ". Give one of them, as in target[1], target$contrasts[1] or target[1, ]."
    )
  }
  task$targets[[1]]
}
