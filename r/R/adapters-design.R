# Models whose errors come from the design: geepack's GEEs, and survey's regressions.

design_adapters <- function() {
  survey <- list(
    package = "survey",
    estimates = survey_estimates,
    rows = survey_rows,
    refitter = survey_refitter,
    stored_data = function(model) NULL,
    clusters = function(model, rows) survey_units(model, rows)[1]
  )
  list(
    geeglm = list(
      package = "geepack",
      matrices = gee_matrices,
      clusters = gee_groups,
      estimates = function(model) {
        coef <- stats::coef(model)
        vcov <- structure(stats::vcov(model), dimnames = list(names(coef), names(coef)))
        list(coef = coef, vcov = vcov, df = Inf)
      }
    ),
    svyglm = c(survey, matrices = survey_matrices),
    svycoxph = survey
  )
}

# geeglm starts a new cluster wherever the id changes, so an id that returns gets another label.
gee_groups <- function(model, rows) {
  labels <- model$id
  runs <- rle(as.character(labels))
  if (anyDuplicated(runs$values)) {
    labels <- factor(rep(seq_along(runs$values), runs$lengths), labels = make.unique(runs$values))
  }
  stats::setNames(list(labels), one_line(model$call$id))
}

gee_matrices <- function(model, rows) {
  structures <- c(
    independence = "independent",
    exchangeable = "exchangeable",
    ar1 = "ar1",
    unstructured = "unstructured"
  )
  correlation <- library_name(model$corstr, structures, "working correlation")
  if (model$std.err != "san.se") {
    unsupported("casewise lacks geepack's jackknife errors")
  }
  if (model$geese$model$scale.fix && correlation != "independent") {
    unsupported("its scale is fixed")
  }
  if (length(model$geese$clusz) != length(unique(model$id))) {
    warn(
      "The rows are not sorted by id, so geeglm has made ",
      length(model$geese$clusz),
      " clusters ",
      "of ",
      length(unique(model$id)),
      " ids. casewise uses those same clusters."
    )
  }
  family <- family_of(model$family)
  if (family$family == "gaussian") {
    family$family <- "quasigaussian"
  }
  parts <- regression_matrices(model, rows)
  parts$y <- model$y
  waves <- call_variable(model$call$waves, rows)
  groups <- gee_groups(model, rows)
  c(
    parts,
    family,
    list(
      weights = unless_all(model$prior.weights, 1),
      correlation = correlation,
      groups = labelled(names(groups), groups[[1]]),
      times = if (!is.null(waves) && correlation %in% c("ar1", "unstructured")) {
        as.integer(factor(waves))
      }
    )
  )
}

# A design has usually lost the rows that were left out, so only those that it has are handed over.
survey_rows <- function(model, source) {
  variables <- attempt(stats::model.frame(model$survey.design))
  if (!is.data.frame(variables)) {
    abort("casewise cannot read the variables of this survey design.")
  }
  frame <- model[["model"]]
  labels <- if (is.null(frame)) names(model$residuals) else attr(frame, "row.names")
  rows <- c(lines_of(labels, model$na.action), list(frame = frame))
  at <- match(rows$labels, attr(variables, "row.names"))
  c(rows, list(data = take_rows(variables, at), at = seq_along(at), in_design = at[rows$used]))
}

survey_estimates <- function(model) {
  df <- if (inherits(model, "svyglm")) stats::df.residual(model) else Inf
  list(coef = stats::coef(model), vcov = stats::vcov(model), df = max(df, 0), tolerance = 1e-3)
}

# Returns the sampling units of each stage, unless those are the rows themselves.
survey_units <- function(model, rows) {
  stages <- model$survey.design$cluster
  if (is.data.frame(stages) && anyDuplicated(stages[[1]])) {
    as.list(take_rows(stages, rows$in_design))
  }
}

survey_matrices <- function(model, rows) {
  design <- model$survey.design
  if (!identical(class(design), c("survey.design2", "survey.design"))) {
    unsupported("casewise lacks the design ", quoted(class(design)[1]))
  }
  if (!is.null(design$postStrata)) {
    unsupported("casewise lacks calibrated designs")
  }
  if (!isFALSE(design$pps %||% FALSE)) {
    unsupported("casewise lacks joint sampling probabilities")
  }
  if (!is.null(model$call$std.errors)) {
    unsupported("casewise lacks Bell and McCaffrey's errors")
  }
  sizes <- design$fpc
  # Without a population size, the first stage alone sets the variance.
  is_ultimate <- is.null(sizes$popsize) || isTRUE(getOption("survey.ultimate.cluster"))
  stages <- seq_len(if (is_ultimate) 1 else ncol(design$cluster))
  if (length(stages) > 2 || any(design$fpc$pps)) {
    unsupported("casewise has at most two stages")
  }
  column <- function(stage, values) values[rows$in_design, stage]
  units <- Map(labelled, names(design$cluster)[stages], lapply(stages, column, design$cluster))
  are_rows <- length(stages) == 1 && is.null(survey_units(model, rows))
  parts <- regression_matrices(model, rows)
  c(
    parts,
    family_of(model$family),
    list(
      weights = 1 / design$prob[rows$in_design],
      vcov = list(
        CRV1 = if (!are_rows) unname(units),
        strata = labelled(names(design$strata)[1], if (design$has.strata) column(1, design$strata)),
        fpc = if (!is.null(sizes$popsize)) lapply(stages, column, sizes$popsize),
        sampled = lapply(stages, column, sizes$sampsize)
      )
    )
  )
}

# The rows that are left out stay in the design, as they do in subset(design).
survey_refitter <- function(model, rows) {
  # svyglm keeps a replicate design's call with its arguments unnamed.
  call <- with_formula(match.call(function(formula, design, subset, ...) NULL, model$call), model)
  call$subset <- NULL
  design <- model$survey.design
  list(function(kept, ...) {
    call$design <- design[seq_len(nrow(stats::model.frame(design))) %in% rows$in_design[kept], ]
    evaluated(call, rows$home)
  })
}
