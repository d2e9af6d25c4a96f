# Least squares, generalised linear models and instruments.

regression_adapters <- function() {
  linear <- list(matrices = lm_matrices, estimates = lm_estimates, rows = frame_rows)
  list(
    lm = linear,
    aov = linear,
    mlm = linear,
    maov = linear,
    manova = linear,
    glm = list(
      matrices = glm_matrices,
      estimates = glm_estimates,
      stored_data = function(model) model$data
    ),
    gam = list(estimates = function(model) {
      coef <- stats::coef(model)
      c(glm_estimates(model), list(smooth = names(coef)[seq_along(coef) > model$nsdf]))
    }),
    negbin = list(package = "MASS", matrices = glm_matrices),
    ivreg = list(matrices = ivreg_matrices, estimates = lm_estimates, rows = frame_rows)
  )
}

# A model that keeps no frame has it built again by its own method.
frame_rows <- function(model, source) {
  if (is.data.frame(model[["model"]])) {
    return(rows_of_frame(model$model, model$na.action))
  }
  frame <- rebuilding(source, stats::model.frame(with_data(model, source)))
  if (!identical(as.integer(attr(frame, "na.action")), as.integer(model$na.action))) {
    needed_data(source, has_changed(source, "other rows are missing"))
  }
  c(rows_of_frame(frame), is_rebuilt = TRUE)
}

lm_estimates <- function(model) {
  if (inherits(model, "maov")) {
    class(model) <- c("mlm", "lm") # aov's vcov() knows only one response
  }
  vcov <- suppressWarnings(stats::vcov(model)) # it warns of a perfect fit, as the library does
  coef <- stats::coef(model)
  if (is.matrix(coef)) {
    titles <- paste(rep(response_names(model), each = nrow(coef)), rownames(coef), sep = ":")
    coef <- stats::setNames(c(coef), titles)
    dimnames(vcov) <- list(titles, titles)
  }
  df <- stats::df.residual(model)
  list(coef = coef, vcov = vcov, df = if (is_number(df)) df else Inf, tolerance = 1e-5)
}

response_names <- function(model) {
  titles <- colnames(model$coefficients) %||% character(ncol(model$coefficients))
  ifelse(nzchar(titles), titles, paste0("Y", seq_along(titles)))
}

# Returns the response, the design and the offset of a model whose frame is `rows$frame`.
regression_matrices <- function(model, rows, coef = stats::coef(model)) {
  terms <- stats::terms(model)
  design <- stats::model.matrix(terms, rows$frame, model$contrasts)
  c(
    design_of(design, coef, terms),
    list(y = as_response(rows$frame[[1]]), offset = stats::model.offset(rows$frame))
  )
}

# Stops if a model that keeps no frame has other linear predictors on today's data.
check_predictors <- function(rows, parts, coef, kept, tolerance = 1e-7) {
  coef <- if (is.matrix(coef)) coef[parts$names, , drop = FALSE] else coef[parts$names]
  check_unchanged(rows, parts$X %*% coef + (parts$offset %||% 0), kept, "fitted values", tolerance)
}

lm_matrices <- function(model, rows) {
  coef <- model$coefficients
  parts <- regression_matrices(model, rows, if (is.matrix(coef)) rowSums(coef) else coef)
  if (is.null(model[["model"]])) {
    check_predictors(rows, parts, coef, model$fitted.values)
    check_unchanged(rows, parts$y, model$fitted.values + model$residuals, "response")
  }
  c(parts, list(weights = model$weights, response = if (is.matrix(coef)) response_names(model)))
}

glm_estimates <- function(model) {
  tested <- suppressWarnings(summary(model))
  titles <- colnames(tested$coefficients %||% tested$p.table)
  list(
    coef = stats::coef(model),
    vcov = suppressWarnings(stats::vcov(model)),
    df = if ("t value" %in% titles) stats::df.residual(model) else Inf
  )
}

glm_matrices <- function(model, rows) {
  if (!is.null(model$method) && !identical(model$method, "glm.fit")) {
    unsupported("it has a fitting method of its own")
  }
  if (is.null(model$y)) {
    unsupported("it was fitted with y = FALSE")
  }
  parts <- regression_matrices(model, rows)
  if (is.null(model[["model"]])) {
    check_predictors(rows, parts, stats::coef(model), model$linear.predictors)
  }
  parts$y <- model$y
  family <- model$family
  is_counted <- startsWith(family$family, "Negative Binomial")
  if (is_counted && !inherits(model, "negbin")) {
    unsupported("casewise has no dispersion beside a negative binomial's shape")
  }
  if (is_counted) {
    family$family <- "nbinom2"
  }
  c(parts, family_of(family), list(weights = unless_all(model$prior.weights, 1)))
}

ivreg_matrices <- function(model, rows) {
  if (!is.null(model$method) && model$method != "OLS") {
    unsupported("casewise lacks robust two-stage estimates")
  }
  coef <- stats::coef(model)
  columns <- lapply(c(x = "regressors", z = "instruments"), function(part) {
    terms <- model$terms[[part]] %||% model$terms$regressors
    stats::model.matrix(terms, rows$frame, model$contrasts[[part]])
  })
  parts <- design_of(columns$x, coef, model$terms$regressors)
  parts[c("y", "offset", "weights")] <- list(rows$frame[[1]], model$offset, model$weights)
  if (is.null(model[["model"]])) {
    check_predictors(rows, parts, coef, model$fitted.values)
    check_unchanged(rows, parts$y, model$fitted.values + model$residuals, "response")
  }
  is_endogenous <- !parts$names %in% colnames(columns$z)
  if (!any(is_endogenous)) {
    return(parts)
  }
  order <- order(is_endogenous)
  parts[c("X", "names", "terms")] <- list(
    parts$X[, order, drop = FALSE],
    parts$names[order],
    parts$terms[order]
  )
  excluded <- columns$z[, !colnames(columns$z) %in% parts$names, drop = FALSE]
  c(parts, list(instruments = excluded, endogenous_columns = sum(is_endogenous)))
}
