# The linear mixed models and correlated errors of nlme.

nlme_adapters <- function() {
  shared <- list(package = "nlme", rows = nlme_rows)
  list(
    lme = c(
      shared,
      list(
        matrices = lme_matrices,
        estimates = lme_estimates,
        stored_data = function(model) model$data,
        clusters = function(model, rows) as.list(model$groups[1])
      )
    ),
    glmmPQL = list(stored_data = function(model) NULL), # it keeps only its working table
    gls = c(shared, list(matrices = gls_matrices, estimates = gls_estimates, clusters = gls_groups))
  )
}

nlme_rows <- function(model, source) {
  fitted <- model$fitted
  labels <- if (is.matrix(fitted)) rownames(fitted) else names(fitted)
  if (is.null(labels)) usual_rows(model, source) else lines_of(labels, model$na.action)
}

lme_estimates <- function(model) {
  coef <- nlme::fixef(model)
  rows <- model$dims$N
  # Under ML, summary() rescales the errors, and vcov() does not.
  factor <- if (model$method == "ML") rows / (rows - length(coef)) else 1
  list(coef = coef, vcov = model$varFix * factor, df = model$fixDF$X, loglik = model$logLik)
}

gls_estimates <- function(model) {
  df <- model$dims$N - model$dims$p
  # With no correlation it is least squares, whose log-likelihood is not the restricted one.
  loglik <- if (!is.null(model$modelStruct$corStruct)) model$logLik
  list(coef = stats::coef(model), vcov = model$varBeta, df = df, loglik = loglik)
}

gls_groups <- function(model, rows) {
  if (!is.null(model$groups)) {
    name <- one_line(nlme::getGroupsFormula(model$modelStruct$corStruct)[[2]])
    stats::setNames(list(model$groups), name %||% "group")
  }
}

# nlme keeps no model frame, so the design is built from its terms as its own predict() builds it.
nlme_matrices <- function(model, rows, table, coef, predicted) {
  if (isTRUE(attr(model$modelStruct, "fixedSigma"))) {
    unsupported("its residual variance is fixed")
  }
  terms <- stats::terms(model)
  rebuilding(rows, {
    frame <- stats::model.frame(terms, table, drop.unused.levels = TRUE)
    contrasts <- model$contrasts[intersect(names(model$contrasts), names(frame))]
    design <- stats::model.matrix(terms, frame, if (length(contrasts)) contrasts)
    parts <- c(design_of(design, coef, terms), list(y = frame[[1]], reml = model$method == "REML"))
    check_predictors(rows, parts, coef, predicted)
  })
  check_unchanged(rows, parts$y, predicted + as.matrix(model$residuals)[, 1], "response")
  c(parts, list(errors = if (!parts$reml) "n/(n-p)"))
}

nlme_table <- function(model, rows) {
  if (is.null(needed_data(rows)) || !is.null(rows$variables)) {
    unsupported("its variables are in no data frame")
  }
  droplevels(table_on(rows, rows$used))
}

# A variance in proportion to a covariate is a prior weight. Any other is estimated.
fixed_weights <- function(variances, table, rows) {
  if (is.null(variances)) {
    return(NULL)
  }
  if (!inherits(variances, "varFixed")) {
    unsupported("casewise lacks the variance function ", class(variances)[1])
  }
  rebuilding(rows, 1 / abs(eval(stats::formula(variances)[[2]], table, rows$home)))
}

lme_matrices <- function(model, rows) {
  structures <- model$modelStruct
  if (!is.null(structures$corStruct)) {
    unsupported("casewise lacks correlated errors beside random effects")
  }
  table <- nlme_table(model, rows)
  weights <- fixed_weights(structures$varStruct, table, rows)
  parts <- nlme_matrices(model, rows, table, nlme::fixef(model), model$fitted[, 1])
  effects <- rebuilding(rows, stats::model.matrix(structures$reStruct, table, model$contrasts))
  widths <- attr(effects, "ncols")
  levels <- names(model$groups)
  random <- lapply(seq_along(levels), function(depth) {
    place <- match(levels[depth], names(widths))
    columns <- sum(widths[seq_len(place - 1)]) + seq_len(widths[[place]])
    groups <- labelled(paste(levels[seq_len(depth)], collapse = "/"), model$groups[[depth]])
    lme_terms(structures$reStruct[[place]], groups, effects[, columns, drop = FALSE])
  })
  c(parts, list(random = unlist(random, recursive = FALSE), weights = weights, df = "containment"))
}

lme_terms <- function(covariance, groups, slopes) {
  names <- nlme::Names(covariance)
  if (inherits(covariance, "pdBlocked")) {
    blocks <- lapply(unclass(covariance), function(block) {
      lme_terms(block, groups, slopes[, match(nlme::Names(block), names), drop = FALSE])
    })
    return(unlist(blocks, recursive = FALSE))
  }
  kind <- class(covariance)[1]
  if (length(names) > 1 && !kind %in% c("pdLogChol", "pdSymm", "pdNatural", "pdDiag")) {
    unsupported("casewise lacks the covariance structure ", kind)
  }
  split_term(groups, slopes, names, kind == "pdDiag")
}

gls_matrices <- function(model, rows) {
  structures <- model$modelStruct
  table <- nlme_table(model, rows)
  errors <- gls_errors(structures$corStruct, structures$varStruct, model, table, rows)
  parts <- nlme_matrices(model, rows, table, stats::coef(model), model$fitted)
  if (is.null(errors$correlation)) {
    parts$reml <- parts$errors <- NULL
  } # it is least squares
  c(parts, errors, df = "residual")
}

gls_errors <- function(correlations, variances, model, table, rows) {
  if (is.null(correlations)) {
    return(list(weights = fixed_weights(variances, table, rows)))
  }
  if (isTRUE(attr(correlations, "fixed"))) {
    unsupported("its correlation is fixed")
  }
  kind <- class(correlations)[1]
  if (kind == "corARMA" && attr(correlations, "p") == 1 && attr(correlations, "q") == 0) {
    kind <- "corAR1"
  }
  known <- c(corAR1 = "ar1", corCompSymm = "exchangeable", corSymm = "unstructured")
  correlation <- library_name(kind, known, "correlation structure")
  groups <- gls_groups(model, rows)
  covariate <- nlme::getCovariateFormula(stats::formula(correlations))[[2]]
  times <- if (length(all.vars(covariate))) {
    rebuilding(rows, eval(covariate, table, rows$home))
  } else {
    stats::ave(seq_len(nrow(table)), groups[[1]] %||% rep(1, nrow(table)), FUN = seq_along)
  }
  if (correlation == "unstructured") {
    check_variance_by_time(variances, times, table, rows)
  }
  list(
    correlation = correlation,
    groups = labelled(names(groups), groups[[1]]),
    times = if (correlation != "exchangeable") as.numeric(times),
    weights = if (correlation != "unstructured") fixed_weights(variances, table, rows)
  )
}

# The library's unstructured covariance gives each time a variance of its own.
check_variance_by_time <- function(variances, times, table, rows) {
  strata <- if (inherits(variances, "varIdent") && is.null(attr(variances, "fixed"))) {
    rebuilding(rows, nlme::getGroups(table, stats::formula(variances)))
  }
  count <- length(unique(times))
  if (nlevels(strata) != count || length(unique(paste(strata, times))) != count) {
    unsupported("casewise has corSymm only with a varIdent for each time")
  }
}
