# The Cox and parametric models of survival.

survival_adapters <- function() {
  shared <- list(
    package = "survival",
    rows = survival_rows,
    estimates = survival_estimates,
    clusters = survival_clusters
  )
  cox <- c(shared, matrices = cox_matrices)
  list(coxph = cox, clogit = cox, survreg = c(shared, matrices = survreg_matrices))
}

has_time_transform <- function(model) length(attr(stats::terms(model), "specials")$tt) > 0

# The frame of a model with tt() has a row for each subject at each event.
survival_rows <- function(model, source) {
  if (has_time_transform(model)) usual_rows(model, source) else frame_rows(model, source)
}

survival_estimates <- function(model) {
  coef <- stats::coef(model)
  if (!length(coef)) {
    abort("This model has no covariate, and so no coefficient.")
  }
  vcov <- stats::vcov(model)
  scales <- grep("^Log\\(scale", colnames(vcov), value = TRUE)
  if (length(scales)) {
    coef[scales] <- log(model$scale)
  }
  list(coef = coef, vcov = vcov, df = Inf)
}

survival_strata <- function(model, rows) {
  columns <- attr(stats::terms(model), "specials")$strata
  if (length(columns) > 1) {
    return(survival::strata(rows$frame[columns], shortlabel = TRUE))
  }
  if (length(columns)) rows$frame[[columns]]
}

strata_name <- function(model, rows) {
  paste(names(rows$frame)[attr(stats::terms(model), "specials")$strata], collapse = ":")
}

survival_clusters <- function(model, rows) {
  if (inherits(model, "clogit")) {
    # The matched sets are named as in the data, so that `by` cannot take them for another column.
    sets <- survival_strata(model, rows)
    name <- sub("^(survival::)?strata\\(([^(),]*)\\)$", "\\2", strata_name(model, rows))
    if (!is.null(sets)) {
      levels(sets) <- sub(paste0(name, "="), "", levels(sets), fixed = TRUE)
    }
    return(stats::setNames(list(sets), name))
  }
  subject <- model$call$cluster %||% model$call$id
  if (!is.null(subject)) {
    kept <- rows$frame[["(cluster)"]] %||% rows$frame[["(id)"]]
    stats::setNames(list(kept %||% call_variable(subject, rows)), one_line(subject))
  }
}

# Returns what both models share. Their errors are robust if they kept the others as naive.var.
survival_matrices <- function(model, rows, design) {
  times <- rows$frame[[1]]
  if (!is.null(model$y)) {
    check_unchanged(rows, times, model$y, "times")
    times <- model$y # in which coxph has tied the times that differ only by rounding
  }
  groups <- survival_clusters(model, rows)
  c(
    design_of(design, stats::coef(model)),
    list(
      y = unclass(times),
      type = attr(times, "type"),
      offset = stats::model.offset(rows$frame),
      weights = stats::model.weights(rows$frame),
      groups = labelled(names(groups), groups[[1]]),
      vcov = if (is.null(model$naive.var)) {
        "iid"
      } else if (is.null(groups)) {
        "HC0"
      }
    )
  )
}

cox_matrices <- function(model, rows) {
  if (has_time_transform(model)) {
    unsupported("casewise lacks tt() terms")
  }
  if (!is.null(model$call$init)) {
    unsupported("it has starting values, which a refit must use too")
  }
  design <- rebuilding(rows, stats::model.matrix(model, data = rows$frame))
  parts <- survival_matrices(model, rows, design)
  parts$terms <- rep(names(model$assign), lengths(model$assign))[!is.na(stats::coef(model))]
  centred <- function(values) values - mean(values)
  predictors <- parts$X %*% stats::coef(model)[parts$names] + (parts$offset %||% 0)
  check_unchanged(rows, centred(predictors), centred(model$linear.predictors), "fitted values")
  times <- parts$y
  strata <- survival_strata(model, rows)
  events <- times[, ncol(times)] == 1
  parts$y <- times[, ncol(times) - 1]
  has_ties <- anyDuplicated(paste(strata[events], parts$y[events]))
  if (model$method == "exact" && has_ties) {
    unsupported("casewise lacks the exact method for ties")
  }
  parts$survival <- list(
    status = times[, ncol(times)],
    start = if (parts$type == "counting") times[, 1],
    strata = labelled(strata_name(model, rows), strata)
  )
  parts$type <- NULL
  c(parts, ties = if (model$method == "breslow") "breslow" else "efron")
}

survreg_matrices <- function(model, rows) {
  known <- c(
    weibull = "weibull",
    exponential = "exponential",
    rayleigh = "weibull",
    lognormal = "lognormal",
    loggaussian = "lognormal",
    loglogistic = "loglogistic"
  )
  if (!is.character(model$dist)) {
    unsupported("it has a distribution of its own")
  }
  family <- library_name(model$dist, known, "survival distribution")
  design <- rebuilding(rows, stats::model.matrix(model, data = rows$frame))
  parts <- survival_matrices(model, rows, design)
  check_predictors(rows, parts, stats::coef(model), model$linear.predictors)
  times <- parts$y
  status <- times[, ncol(times)]
  strata <- survival_strata(model, rows)
  parts$y <- times[, 1]
  parts$survival <- list(
    status = if (parts$type == "left") 2 - status else status,
    end = if (parts$type != "right") ifelse(status == 3, times[, 2], times[, 1]),
    strata = labelled(strata_name(model, rows), strata)
  )
  parts$type <- NULL
  scales <- grep("^Log\\(scale", colnames(stats::vcov(model)), value = TRUE)
  own <- paste0("log(scale)", if (!is.null(strata)) sprintf("[%s]", levels(droplevels(strata))))
  c(
    parts,
    list(
      family = family,
      shape = if (!length(scales) && family != "exponential") 1 / model$scale,
      renamed = if (length(scales)) as.list(stats::setNames(scales, own))
    )
  )
}
