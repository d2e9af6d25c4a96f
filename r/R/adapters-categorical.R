# Ordinal and multinomial responses, and counts with too many zeros.

categorical_adapters <- function() {
  list(
    clm = list(package = "ordinal", matrices = clm_matrices, rows = frame_rows),
    polr = list(
      package = "MASS",
      matrices = polr_matrices,
      estimates = polr_estimates,
      rows = frame_rows
    ),
    multinom = list(
      package = "nnet",
      matrices = multinom_matrices,
      estimates = multinom_estimates,
      rows = frame_rows
    ),
    zeroinfl = list(package = "pscl", matrices = zeroinfl_matrices, rows = frame_rows)
  )
}

ordinal_links <- c(logit = "logit", logistic = "logit", probit = "probit", cloglog = "cloglog")

# The library takes the intercept's column, and puts thresholds in its place.
ordinal_matrices <- function(model, rows, coef, link, contrasts = model$contrasts) {
  link <- library_name(link, ordinal_links, "ordinal link")
  model$contrasts <- contrasts
  parts <- regression_matrices(model, rows, c(`(Intercept)` = 0, coef))
  parts$y <- rows$frame[[1]]
  c(parts, list(family = "ordinal", link = link, weights = stats::model.weights(rows$frame)))
}

clm_matrices <- function(model, rows) {
  if (!is.null(model$S.terms) || !is.null(model$nom.terms)) {
    unsupported("casewise lacks scale and nominal effects")
  }
  if (model$threshold != "flexible") {
    unsupported("casewise lacks ", model$threshold, " thresholds")
  }
  if (identical(model$control$sign.location, "positive")) {
    unsupported("its signs are reversed")
  }
  ordinal_matrices(model, rows, model$beta, model$link)
}

# Without a Hessian, vcov() fits the model again.
polr_estimates <- function(model) {
  vcov <- if (is.null(model$Hessian)) attempt(stats::vcov(model)) else stats::vcov(model)
  list(
    coef = c(model$coefficients, model$zeta),
    vcov = vcov,
    df = Inf,
    loglik = -model$deviance / 2
  )
}

polr_matrices <- function(model, rows) {
  parts <- ordinal_matrices(model, rows, model$coefficients, model$method)
  if (is.null(model[["model"]])) {
    check_predictors(rows, parts, c(`(Intercept)` = 0, model$coefficients), model$lp)
  }
  parts
}

multinom_estimates <- function(model) {
  coef <- stats::coef(model)
  if (is.matrix(coef)) {
    titles <- paste(rep(rownames(coef), each = ncol(coef)), colnames(coef), sep = ":")
    coef <- stats::setNames(c(t(coef)), titles)
  }
  list(coef = coef, vcov = attempt(stats::vcov(model)), df = Inf, loglik = -model$deviance / 2)
}

multinom_matrices <- function(model, rows) {
  response <- rows$frame[[1]]
  if (is.matrix(response) || !is.null(model$call$summ)) {
    unsupported("its rows hold several cases")
  }
  if (model$decay != 0) {
    unsupported("casewise lacks a penalty in a multinomial model")
  }
  names <- model$vcoefnames
  parts <- regression_matrices(model, rows, stats::setNames(seq_along(names), names))
  parts$y <- droplevels(as.factor(response))
  seen <- as.matrix(model$fitted.values + model$residuals)
  check_unchanged(rows, parts$y == utils::tail(model$lev, 1), seen[, ncol(seen)], "response")
  if (!is.null(rows[["data"]])) {
    chances <- rebuilding(rows, stats::predict(model, table_on(rows, rows$used), type = "probs"))
    check_unchanged(rows, chances, model$fitted.values, "fitted values")
  }
  # With two levels, R leaves the level out of the coefficients' names.
  renamed <- if (ncol(seen) == 1) as.list(stats::setNames(names, paste0(model$lev[2], ":", names)))
  c(
    parts,
    list(family = "multinomial", weights = unless_all(c(model$weights), 1), renamed = renamed)
  )
}

zeroinfl_matrices <- function(model, rows) {
  if (model$link != "logit") {
    unsupported("casewise has only the logit link for the zeros")
  }
  if (any(model$offset$zero != 0)) {
    unsupported("casewise lacks an offset for the zeros")
  }
  designs <- lapply(c(count = "count", zero = "zero"), function(part) {
    stats::model.matrix(
      stats::delete.response(model$terms[[part]]),
      rows$frame,
      model$contrasts[[part]]
    )
  })
  parts <- design_of(designs$count, model$coefficients$count, model$terms$count)
  parts$names <- paste0("count_", parts$names)
  with_zero_columns(
    c(
      parts,
      list(
        y = rows$frame[[1]],
        offset = model$offset$count,
        weights = model$weights,
        family = if (model$dist == "poisson") "poisson" else "negative_binomial",
        shape = if (model$dist == "geometric") 1
      )
    ),
    designs$zero,
    "zero_"
  )
}

with_zero_columns <- function(parts, design, prefix) {
  names <- paste0(prefix, colnames(design))
  parts$X <- cbind(parts$X, design)
  parts$names <- c(parts$names, names)
  if (!is.null(parts$terms)) {
    parts$terms <- c(parts$terms, paste0(prefix, attr(design, "assign")))
  }
  c(parts, list(zero_columns = length(names), renamed = list(`log(shape)` = "Log(theta)")))
}
