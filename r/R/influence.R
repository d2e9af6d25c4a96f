#' R's usual measures of influence, for any model
#'
#' These methods take what [casewise()] returns. They give a value for each of the model's clusters
#' if it has any, and otherwise for each row that `na.exclude` would keep.
#'
#' For a linear model they equal R's own. For a GLM, so do `cooks.distance()` and `hatvalues()`, but
#' `dfbeta()` takes a scoring step where R's takes deviance residuals, and so is nearer to a refit.
#' A unit's hat value is its share of the information on the coefficients, times their number.
#'
#' @param model,x What [casewise()] returned.
#' @inheritParams audit
#' @param method `"one-step"` holds any variances at their estimates, and takes one step from the
#'   fit, which is exact for least squares. `"refit"` fits the model again. A model that R refits
#'   always has real refits.
#' @param ... For `plot()`, graphical parameters.
#' @return `cooks.distance()` and `hatvalues()` give a named vector. `dfbeta()` gives a matrix of
#'   the estimates less those without each unit, and `dfbetas()` gives that in standard errors.
#'   `augment()` gives the data with the `.cooksd`, `.hat` and `.status` of each row's unit.
#'   `tidy()` gives the coefficients with their tests.
#' @examplesIf has_casewise() && requireNamespace("survival", quietly = TRUE)
#' cw <- casewise(survival::coxph(survival::Surv(time, status) ~ age + ph.ecog, survival::lung))
#' head(sort(cooks.distance(cw), decreasing = TRUE))
#' head(dfbetas(cw, by = "inst", method = "refit"))
#' plot(cw)
#' @name casewise-influence
NULL

deletions <- function(x, by, method, call) {
  task <- prepare_task(x, NULL, by, NULL, NULL, call, emptyenv())
  result <- run_task(task, "deletion", list(method = method))
  units <- units_of(task, reticulate::py_to_r(backend()$summary(result)["unit_name"]))
  lines <- unit_lines(units, x$rows, task$handed$lines, result)
  list(result = result, task = task, units = units, labels = lines$labels, places = lines$places)
}

deletion_column <- function(deleted, name) {
  values <- as_column(in_python(reticulate::py_to_r(deleted$result[name])))[deleted$places]
  stats::setNames(values, as.character(deleted$labels))
}

deletion_matrix <- function(deleted, name) {
  values <- in_python(reticulate::py_to_r(reticulate::py_get_attr(deleted$result, name)))
  names <- unlist(reticulate::py_to_r(deleted$result$names))
  ordered <- union(deleted$task$x$names, names)
  values <- values[deleted$places, match(ordered, names), drop = FALSE]
  structure(as_column(values), dimnames = list(as.character(deleted$labels), ordered))
}

#' @rdname casewise-influence
#' @importFrom stats cooks.distance
#' @export
cooks.distance.casewise <- function(model, by = NULL, method = "one-step", ...) {
  deletion_column(deletions(model, by, method, match.call()), "cooks_d")
}

#' @rdname casewise-influence
#' @importFrom stats dfbeta
#' @export
dfbeta.casewise <- function(model, by = NULL, method = "one-step", ...) {
  deletion_matrix(deletions(model, by, method, match.call()), "dfbeta")
}

#' @rdname casewise-influence
#' @importFrom stats dfbetas
#' @export
dfbetas.casewise <- function(model, by = NULL, method = "one-step", ...) {
  deletion_matrix(deletions(model, by, method, match.call()), "dfbetas")
}

#' @rdname casewise-influence
#' @importFrom stats hatvalues
#' @export
hatvalues.casewise <- function(model, by = NULL, ...) {
  if (!is.null(model$reason)) {
    abort(
      "A model that R refits has no hat values, because only its refits are known. Use dfbetas()."
    )
  }
  deleted <- deletions(model, by, "one-step", match.call())
  deletion_column(deleted, hat_column(deleted))
}

# With absorbed effects, R's hat values are those of the whole model.
hat_column <- function(deleted) {
  columns <- unlist(reticulate::py_to_r(deleted$result$columns))
  intersect(c("total_leverage", if (is.null(deleted$task$x$reason)) "leverage"), columns)[1]
}

#' @rdname casewise-influence
#' @export
augment.casewise <- function(x, by = NULL, method = "one-step", ...) {
  deleted <- deletions(x, by, method, match.call())
  table <- in_python(unit_table(deleted$result, deleted$task, deleted$units))
  columns <- c(cooksd = "cooks_d", hat = hat_column(deleted), status = "status")
  columns <- columns[!is.na(columns)]
  table <- stats::setNames(table[c(1, match(columns, names(table)))], c("unit", names(columns)))
  with_unit_columns(x$rows, deleted$units, table)
}

#' @rdname casewise-influence
#' @export
tidy.casewise <- function(x, ...) {
  task <- prepare_task(x, NULL, NULL, NULL, NULL, match.call(), emptyenv())
  result <- in_python(backend()$estimate(task$handed$fit, as.list(x$names)))
  tidy.casewise_result(list(table = as_table(x$names, "target", columns_of(result))))
}

#' @rdname casewise-influence
#' @export
plot.casewise <- function(x, by = NULL, method = "one-step", ...) {
  deleted <- deletions(x, by, method, match.call())
  distances <- deletion_column(deleted, "cooks_d")
  plot_by_place(distances, deleted$labels, deleted$units$name, "Cook's distance", integer(), ...)
  invisible(x)
}
