# The panels, instruments and generalised linear models of fixest.

fixest_adapters <- function() {
  list(
    fixest = list(
      package = "fixest",
      matrices = fixest_matrices,
      estimates = fixest_estimates,
      rows = fixest_rows,
      refitter = fixest_refitter,
      home = function(model) model$call_env,
      stored_data = function(model) model[["data"]],
      clusters = function(model, rows) NULL
    ),
    fixest_multi = list(home = function(model) {
      abort("`model` holds several models. Give one of them, as in model[[1]].")
    })
  )
}

fixest_rows <- function(model, source) {
  data <- needed_data(source)
  if (!is.data.frame(data)) {
    abort("This model has no data frame. Fit it with a formula and `data`.")
  }
  if (nrow(data) != model$nobs_origin) {
    needed_data(source, has_changed(source, "its rows differ"))
  }
  # fixest records each step that chose rows, and each that removed some.
  used <- at <- seq_len(nrow(data))
  for (step in model$obs_selection) {
    used <- used[step]
    if (all(step > 0)) at <- used
  }
  rows <- list(labels = attr(data, "row.names")[at], used = seq_along(at), at = at)
  if (length(at) > length(used)) {
    rows$used <- match(used, at)
    # fixest also leaves out singletons and perfect fits, of which the library need not hear.
    columns <- as.data.frame(data)[intersect(all.vars(stats::formula(model)), names(data))]
    rows$handed <- sort(union(rows$used, which(!stats::complete.cases(columns)[at])))
  }
  rows
}

fixest_estimates <- function(model) {
  if (isTRUE(model$onlyFixef)) {
    abort("This model has only fixed effects, and so no coefficient.")
  }
  vcov <- suppressWarnings(stats::vcov(model, attr = TRUE))
  coef <- stats::coef(model)
  table <- fixest::coeftable(model)
  if (!all(names(coef) %in% rownames(vcov))) {
    # The aggregates of sunab() have errors, and no covariances.
    vcov <- structure(diag(table[, 2]^2, nrow(table)), df.t = attr(vcov, "df.t"), is_partial = TRUE)
    dimnames(vcov) <- list(names(coef), names(coef))
  }
  df <- if ("t value" %in% colnames(table)) attr(vcov, "df.t") else Inf
  list(coef = coef, vcov = vcov, df = df, tolerance = if (model$method_type == "feols") 1e-3)
}

fixest_matrices <- function(model, rows) {
  if (isTRUE(model$lean)) {
    unsupported("it was fitted with lean = TRUE")
  }
  if (!identical(names(stats::coef(model)), names(model$coefficients))) {
    unsupported("casewise lacks fixest's aggregated coefficients")
  }
  if (!is.null(model$slope_flag)) {
    unsupported("casewise absorbs no varying slopes")
  }
  if (!is.null(model$NL.fml) || isTRUE(model$iv_stage == 1)) {
    unsupported("casewise lacks fixest's nonlinear terms and first stages")
  }
  absorbed <- lapply(model$fixef_id, function(codes) {
    structure(as.integer(codes), levels = attr(codes, "fixef_names"), class = "factor")
  })
  family <- fixest_family(model)
  if (length(absorbed) && !family$family %in% c("gaussian", "poisson", "quasipoisson")) {
    unsupported("casewise absorbs effects only in linear and Poisson models")
  }
  errors <- fixest_errors(model, rows, absorbed)
  if (model$method_type != "feols") {
    if (is.null(errors$vcov)) {
      errors$errors <- "(n-1)/(n-p)"
    }
    if (family$family %in% c("poisson", "binomial")) errors$df <- "normal"
  }
  absorb <- if (length(absorbed)) Map(labelled, names(absorbed), absorbed)
  c(fixest_design(model, rows), family, errors, list(absorb = absorb, weights = model$weights))
}

fixest_family <- function(model) {
  if (model$method_type == "feols") {
    return(list(family = "gaussian"))
  }
  if (!is.character(model$family)) {
    return(family_of(model$family))
  }
  list(
    family = library_name(model$family, c(poisson = "poisson", logit = "binomial"), "femlm family")
  )
}

fixest_design <- function(model, rows) {
  model$data <- rows$data
  part <- function(type) rebuilding(rows, stats::model.matrix(model, type = type))
  coef <- model$coefficients
  parts <- list(y = part("lhs"), offset = model$offset)
  if (isTRUE(model$is_iv)) {
    endogenous <- part("iv.endo")
    colnames(endogenous) <- paste0("fit_", colnames(endogenous))
    design <- cbind(part("iv.exo"), endogenous)
    parts$instruments <- part("iv.inst")
    parts$endogenous_columns <- sum(colnames(endogenous) %in% names(coef))
  } else {
    design <- part("rhs")
  }
  parts <- c(parts, design_of(design, coef))
  if (!setequal(parts$names, names(coef))) {
    unsupported("fixest does not rebuild its design")
  }
  parts$terms <- sub("::[^:]*", "[]", parts$names)
  fixest_check(model, rows, parts)
  parts
}

fixest_check <- function(model, rows, parts) {
  predicted <- model$fitted.values
  if (model$method_type == "feols") {
    # With instruments, only the residuals are of the regressors themselves.
    predicted <- parts$y - model$residuals
  } else {
    check_unchanged(rows, parts$y, predicted + model$residuals, "response", 1e-4)
    family <- if (is.character(model$family)) stats::make.link(sub("poisson", "log", model$family))
    predicted <- model$linear.predictors %||% family$linkfun(predicted)
  }
  parts$offset <- (parts$offset %||% 0) + (model$sumFE %||% 0)
  check_predictors(rows, parts, model$coefficients, predicted, 1e-5)
}

fixest_errors <- function(model, rows, absorbed) {
  vcov <- suppressWarnings(stats::vcov(model, attr = TRUE))
  kind <- attr(vcov, "vcov_type")
  if (is.null(kind) || anyNA(vcov)) {
    unsupported("its standard errors are missing or the user's own")
  }
  ways <- regmatches(kind, regexec("^Clustered \\((.*)\\)$", kind))[[1]][2]
  usual <- list(K.adj = TRUE, K.fixef = "nonnested", G.adj = TRUE, G.df = "min", t.df = "min")
  if (is.na(ways)) {
    usual <- usual["K.adj"]
  } # the others are for clusters
  if (!identical(attr(vcov, "ssc")[names(usual)], usual)) {
    unsupported("casewise has only fixest's default small-sample corrections")
  }
  if (is.na(ways)) {
    known <- c(IID = "iid", `Heteroskedasticity-robust` = "HC1", HC2 = "HC2", HC3 = "HC3")
    return(list(vcov = unless_all(library_name(kind, known, "standard errors"), "iid")))
  }
  ways <- strsplit(ways, " & ", fixed = TRUE)[[1]]
  clusters <- lapply(seq_along(ways), fixest_clusters, ways, model, rows, absorbed)
  list(vcov = list(CRV1 = clusters))
}

fixest_clusters <- function(way, ways, model, rows, absorbed) {
  request <- model$summary_flags$vcov
  given <- if (inherits(request, "fixest_vcov_request")) request$vcov_vars
  name <- gsub(", ", "^", sub("^combine_\\w+\\((.*)\\)$", "\\1", ways[way]))
  if (length(given)) {
    values <- given[[way]]
    values <- if (length(values) == model$nobs) values else values[rows$at[rows$used]]
    # fixest calls any vector "cluster", and the data may have another column of that name.
    column <- rows$data[[name]][rows$at[rows$used]]
    is_taken <- !is.null(column) && !is_same_column(column, values)
    return(labelled(if (is_taken) paste("given", name) else name, values))
  }
  if (name %in% names(absorbed)) {
    return(labelled(name, absorbed[[name]]))
  }
  columns <- strsplit(name, "^", fixed = TRUE)[[1]]
  if (!all(columns %in% names(rows$data))) {
    unsupported("its clusters are no columns of the data")
  }
  labelled(name, combined(table_on(rows, rows$used)[columns]))
}

# fixest takes its subset before it computes lags and polynomials, so a weight of 0 is tried first.
fixest_refitter <- function(model, rows) {
  call <- model$call
  call$split <- call$fsplit <- call$split.keep <- call$split.drop <- NULL
  call$data <- needed_data(rows)
  call$notes <- FALSE
  places <- rows$at[rows$used]
  by_weights <- function(kept) {
    weights <- rep_len(model$weights %||% 1, length(places))
    list(weights = replace(numeric(nrow(call$data)), places[kept], weights[kept]))
  }
  by_subset <- function(kept) list(subset = places_left(rows, kept))
  refitter <- function(formula, leave_out) {
    function(kept, ...) {
      arguments <- c(list(fml = formula), leave_out(kept))
      call[names(arguments)] <- arguments
      refit <- evaluated(call, rows$home)
      # summary() may have chosen the errors since the fit.
      if (is.null(model$summary_flags)) {
        refit
      } else {
        do.call(summary, c(list(refit), model$summary_flags))
      }
    }
  }
  # The call's own formula may stand for several models, of which this is one.
  formulas <- list(stats::formula(model), call$fml)
  Map(refitter, rep(formulas, 2), rep(c(by_weights, by_subset), each = 2))
}
