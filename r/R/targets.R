#' The number that you publish
#'
#' A *target* is the number that [audit()], [leave_one_out()], [overturn()] or [screen_units()]
#' examines. It can be any of these, or a list of them, whose names then name the targets.
#'
#' | Target | Example |
#' |---|---|
#' | A coefficient, by R's name | `"factor(cyl)6"` |
#' | Weights by coefficient | `c("factor(cyl)8" = 1, "factor(cyl)6" = -1)` |
#' | Means or contrasts from emmeans | `pairs(emmeans(model, "arm", at = list(visit = "4")))` |
#' | Comparisons, slopes or predictions from marginaleffects | `avg_comparisons(model)` |
#'
#' Each target is tested as the model tests its coefficients, with no adjustment for multiple tests.
#' An emmeans target is on the scale of the linear predictor, and its grid stays that of the full
#' fit. With a t test from emmeans, an `lmer` model gets Satterthwaite's degrees of freedom.
#'
#' A deleted unit's rows leave a marginaleffects average if its `newdata` has only rows that the
#' model used, such as the treated. Any other `newdata` stays whole, and the result says so. The
#' target is the estimate before any `transform`. The library computes mean differences, slopes and
#' predictions, and keeps a step such as `"sd"` at its size in the full fit. For a ratio, a
#' `hypothesis`, another `vcov`, or an effect that depends on the predicted random effects, R refits
#' the model and calls marginaleffects again.
#'
#' @name targets
#' @examplesIf has_casewise() && requireNamespace("marginaleffects", quietly = TRUE)
#' model <- glm(case ~ spontaneous + induced + age, binomial, infert)
#' leave_one_out(model, c(spontaneous = 1, induced = -1), by = "stratum")
#' audit(model, marginaleffects::avg_comparisons(model, variables = "spontaneous"))
NULL

# Each target has a name. A linear one has `weights` and a `constant`, and any other has `rerun`.
# Its `notes` tell the user where it differs from what another package printed.
as_targets <- function(x, given, caller) {
  targets <- read_targets(x, given, caller)
  if (!length(targets)) {
    abort("The list of targets is empty. Give at least one.")
  }
  if (twice <- anyDuplicated(target_names(targets))) {
    abort(
      "Two targets are called ",
      quoted(targets[[twice]]$name),
      ". Leave one out, or give them in a ",
      "list with names."
    )
  }
  targets
}

target_names <- function(targets) vapply(targets, `[[`, "", "name")

read_targets <- function(x, given, caller) {
  if (inherits(given, "emm_list")) {
    given <- given[[length(given)]]
  }
  if (inherits(given, "emmGrid")) {
    return(emmeans_targets(x, given))
  }
  if (inherits(given, c("comparisons", "slopes", "predictions"))) {
    return(effect_targets(x, given, caller))
  }
  if (is.character(given) && !anyNA(given)) {
    return(lapply(unname(given), function(name) linear_target(x, stats::setNames(1, name))))
  }
  if (is.numeric(given) && !is.null(names(given)) && !anyDuplicated(names(given))) {
    return(list(linear_target(x, given)))
  }
  if (!is.list(given) || is.object(given)) {
    abort(
      "A target must be a coefficient's name, weights that are named by coefficients, a result ",
      "of emmeans before summary(), or comparisons, slopes or predictions from marginaleffects. ",
      "See ?casewise::targets."
    )
  }
  named <- function(part, name) {
    lapply(targets <- read_targets(x, part, caller), function(target) {
      if (nzchar(name)) {
        target$name <- if (length(targets) > 1) paste0(name, ": ", target$name) else name
      }
      target
    })
  }
  unlist(Map(named, unname(given), names(given) %||% character(length(given))), recursive = FALSE)
}

linear_target <- function(x, weights, name = NULL, constant = 0) {
  if (!all(is.finite(weights)) || all(weights == 0)) {
    abort("A target needs finite weights, of which at least one is not zero.")
  }
  for (unknown in setdiff(names(weights), x$names)) {
    if (unknown %in% x$estimates$smooth) {
      abort(
        quoted(unknown),
        " belongs to a smooth, whose basis changes in each refit. For the smooth's effect, use ",
        "marginaleffects."
      )
    }
    if (unknown %in% names(x$estimates$coef)) {
      abort(quoted(unknown), " is aliased, and so has no estimate. Choose another target.")
    }
    near <- if (nzchar(unknown)) agrep(unknown, x$names, value = TRUE, ignore.case = TRUE)
    abort(
      quoted(unknown),
      " is not a coefficient of the model. ",
      if (length(near)) "The nearest names are " else "The names are ",
      quoted(if (length(near)) near else x$names, 20),
      "."
    )
  }
  weights <- weights[weights != 0]
  if (length(weights) > 1 && isTRUE(attr(x$estimates$vcov, "is_partial"))) {
    abort("This model gives no covariances of its coefficients. Choose one coefficient.")
  }
  sizes <- ifelse(abs(weights) == 1, "", paste(signif(abs(weights), 6), "* "))
  sum <- paste0(ifelse(weights < 0, "- ", "+ "), sizes, names(weights), collapse = " ")
  list(
    name = name %||% sub("^- ", "-", sub("^\\+ ", "", sum)),
    weights = weights,
    constant = constant
  )
}

emmeans_targets <- function(x, grid) {
  # A nested design's grid hides the cells that do not exist.
  shown <- grid@misc$display
  shown <- if (length(shown) == nrow(grid@grid)) which(shown) else seq_len(nrow(grid@grid))
  weights <- grid@linfct[shown, , drop = FALSE]
  coef <- x$estimates$coef
  if (is.null(colnames(weights)) && ncol(weights) == length(coef)) {
    colnames(weights) <- names(coef)
  }
  own <- unname(coef[colnames(weights)])
  is_same <- length(own) == length(grid@bhat) && isTRUE(all.equal(own, unname(grid@bhat), 1e-6))
  if (!is_same) {
    abort(
      "The emmeans result is not a weighted sum of this model's coefficients. Make it from this ",
      "model, and without regrid(). For an effect on the response's scale, use marginaleffects."
    )
  }
  about <- grid@grid[shown, !grepl("^\\..*\\.$", names(grid@grid)), drop = FALSE]
  cells <- Map(
    function(name, values) {
      if (name == "contrast" || name == "1") as.character(values) else paste(name, "=", values)
    },
    names(about),
    about
  )
  names <- do.call(paste, c(unname(cells), sep = ", "))
  tested <- summary(grid, infer = FALSE, by = NULL, type = "link")
  if (anyNA(tested$SE)) {
    abort(quoted(names[is.na(tested$SE)]), " cannot be estimated. Leave that out of the target.")
  }
  errors <- sqrt(diag(grid@V))
  if (
    is.null(x$vcov) &&
      !isTRUE(all.equal(
        errors,
        sqrt(diag(x$estimates$vcov))[colnames(weights)[!is.na(own)]],
        0.01,
        check.attributes = FALSE
      ))
  ) {
    warn("emmeans has other standard errors than the model. The tests here use the model's.")
  }
  constants <- grid@grid$.offset.[shown] %||% numeric(nrow(weights))
  notes <- c(
    if (!is.null(grid@misc$tran) && (grid@misc$predict.type %||% "link") != "link") {
      "Each target is on the scale of the linear predictor, and not on that of the response."
    },
    if (length(shown) > 1 && (grid@misc$adjust %||% "none") != "none") {
      "Unlike emmeans, these tests have no adjustment for multiple comparisons."
    }
  )
  lapply(seq_along(names), function(line) {
    row <- stats::setNames(weights[line, ], colnames(weights))[!is.na(own)]
    row[abs(row) < 1e-12 * max(abs(row))] <- 0
    c(
      linear_target(x, row[row != 0], names[line], constants[line]),
      list(is_grid = TRUE, has_t_test = is.finite(tested$df[line]), notes = notes)
    )
  })
}

# Returns the library's form of a target, or NULL if only R can compute it.
python_target <- function(target, x, handed) {
  py <- backend()
  if (!is.null(target$rerun)) {
    return(python_effect(target, x, handed))
  }
  if (identical(unname(target$weights), 1) && identical(names(target$weights), target$name)) {
    return(target$name)
  }
  if (target$constant == 0) {
    return(py$contrast(as.list(target$weights), name = target$name))
  }
  row <- in_library_order(t(target$weights), handed)
  py$comparison(row, offset = array(target$constant), grid = TRUE, name = target$name)
}

# Gives a matrix a column for each of the library's coefficients, in their order.
in_library_order <- function(design, handed) {
  names <- unlist(reticulate::py_to_r(handed$fit$names))
  wide <- matrix(0, nrow(design), length(names))
  wide[, match(colnames(design), names)] <- design
  wide
}
