# The mixed models of lme4, lmerTest and glmmTMB, and mmrm's repeated measures.

mixed_adapters <- function() {
  list(
    merMod = list(
      package = "lme4",
      estimates = lme4_estimates,
      rows = function(model, source) rows_of_frame(model@frame),
      clusters = function(model, rows) lapply(model@flist, `[`, seq_along(rows$used))
    ),
    lmerMod = list(matrices = lmer_matrices),
    glmerMod = list(matrices = glmer_matrices),
    lmerModLmerTest = list(
      package = "lmerTest",
      matrices = function(model, rows) c(lmer_matrices(model, rows), df = "satterthwaite"),
      estimates = function(model) {
        tested <- lme4_estimates(model)
        tested$df <- apply(diag(length(tested$coef)), 1, lmer_test_df, model = model)
        tested
      },
      contrast_df = lmer_test_df
    ),
    glmmTMB = list(
      package = "glmmTMB",
      matrices = tmb_matrices,
      estimates = tmb_estimates,
      rows = function(model, source) rows_of_frame(model$frame),
      clusters = function(model, rows) as.list(model$modelInfo$reTrms$cond$flist)
    ),
    mmrm = list(
      package = "mmrm",
      matrices = mmrm_matrices,
      estimates = mmrm_estimates,
      rows = mmrm_rows,
      stored_data = function(model) model$data,
      clusters = function(model, rows) as.list(rows$frame[model$formula_parts$subject_var]),
      contrast_df = function(model, weights) mmrm::df_1d(model, weights)$df
    )
  )
}

lmer_test_df <- function(model, weights) lmerTest::contest1D(model, weights)$df

lme4_estimates <- function(model) {
  coef <- lme4::fixef(model)
  is_linear <- lme4::isLMM(model)
  # vcov() takes longer than all of casewise's refits of a small model.
  vcov <- if (is_linear) {
    stats::sigma(model)^2 * model@pp$unsc()
  } else {
    as.matrix(suppressWarnings(stats::vcov(model, correlation = FALSE)))
  }
  dimnames(vcov) <- list(names(coef), names(coef))
  # glmer finds the effects' modes only roughly, which leaves its Laplace errors up to 3% out.
  is_rough <- !is_linear && stats::family(model)$link %in% c("logit", "log")
  list(
    coef = coef,
    vcov = vcov,
    df = Inf,
    loglik = if (is_linear) c(stats::logLik(model)),
    tolerance = if (is_rough) 0.05
  )
}

lme4_matrices <- function(model, rows) {
  design <- model@pp$X
  if (!is.null(attr(design, "scaled:scale"))) {
    unsupported("lme4 has rescaled its columns")
  }
  structures <- vapply(
    attr(model, "reCovs"),
    function(own) {
      paste0(sub("Covariance.", "", class(own)), if (isTRUE(attr(own, "hom"))) " (homogeneous)")
    },
    ""
  )
  transposed <- model@pp$Zt
  entries <- list(
    row = rep.int(seq_len(ncol(transposed)), diff(transposed@p)),
    effect = transposed@i,
    value = transposed@x
  )
  c(
    design_of(design, lme4::fixef(model), stats::terms(model)),
    list(
      y = model@resp$y,
      weights = unless_all(model@resp$weights, 1),
      offset = unless_all(model@resp$offset, 0),
      random = random_terms(entries, model@cnms, model@flist, structures)
    )
  )
}

lmer_matrices <- function(model, rows) c(lme4_matrices(model, rows), reml = lme4::isREML(model))

glmer_matrices <- function(model, rows) {
  family <- model@resp$family
  nodes <- model@devcomp$dims[["nAGQ"]]
  if (nodes == 0) {
    unsupported("casewise lacks lme4's approximation with nAGQ = 0")
  }
  if (!family$family %in% c("binomial", "poisson")) {
    unsupported("lme4 approximates the likelihood of this family in a way of its own")
  }
  errors <- if (is.null(model@optinfo$derivs$Hessian)) "conditional" else "observed"
  c(lme4_matrices(model, rows), family_of(family), list(nodes = nodes, errors = errors))
}

# Turns the entries of the sparse Z into a dense matrix for each term. lme4 and glmmTMB both lay
# the effects out term by term, and within a term level by level, counting from 0.
random_terms <- function(entries, columns, factors, structures) {
  owners <- attr(factors, "assign")
  groups <- Map(labelled, names(factors), factors)
  ends <- cumsum(lengths(columns) * vapply(factors, nlevels, 0L)[owners])
  terms <- lapply(seq_along(columns), function(term) {
    names <- columns[[term]]
    first <- c(0L, ends)[term]
    count <- length(factors[[1]])
    own <- entries
    if (length(columns) > 1) {
      own <- lapply(own, `[`, own$effect >= first & own$effect < ends[term])
    }
    slopes <- matrix(0, count, length(names))
    slopes[own$row + count * ((own$effect - first) %% length(names))] <- own$value
    structure <- if (length(structures) && length(names) > 1) structures[term] else "us"
    if (structure == "cs" && length(names) == 2) {
      structure <- "us"
    } # each has one correlation
    if (!structure %in% c("us", "diag")) {
      unsupported("casewise lacks the covariance structure ", quoted(structure))
    }
    split_term(groups[[owners[term]]], slopes, names, structure == "diag")
  })
  unlist(terms, recursive = FALSE)
}

# Lists a term once, or once for each column if those are independent.
split_term <- function(groups, slopes, names, are_independent) {
  lapply(if (are_independent) seq_along(names) else list(seq_along(names)), function(own) {
    if (identical(names[own], "(Intercept)")) {
      return(list(groups = groups))
    }
    list(groups = groups, Z = slopes[, own, drop = FALSE], names = names[own])
  })
}

tmb_estimates <- function(model) {
  parts <- glmmTMB::fixef(model)
  coef <- c(parts$cond, stats::setNames(parts$zi, sprintf("zi~%s", names(parts$zi))))
  vcov <- as.matrix(suppressWarnings(stats::vcov(model, full = TRUE)))
  kept <- names(coef)[!is.na(coef)]
  places <- match(kept, sub("^cond~?", "", rownames(vcov)))
  vcov <- matrix(vcov[places, places], length(kept), dimnames = list(kept, kept))
  list(coef = coef, vcov = vcov, df = Inf, loglik = c(stats::logLik(model)))
}

tmb_matrices <- function(model, rows) {
  about <- model$modelInfo
  held <- model$obj$env$data
  coef <- glmmTMB::fixef(model)
  if (length(about$map) || length(about$priors)) {
    unsupported("it has fixed parameters or priors")
  }
  if (!identical(one_line(about$allForm$dispformula), "~1") && length(coef$disp)) {
    unsupported("casewise lacks a model for the dispersion")
  }
  family <- family_of(about$family)
  is_linear <- family$family == "gaussian" && family$link == "identity"
  if (about$REML && !is_linear) {
    unsupported("casewise has REML only for linear models")
  }
  design <- as.matrix(glmmTMB::getME(model, "X"))
  parts <- c(
    design_of(design, coef$cond, stats::terms(model)),
    family,
    list(
      y = if (length(held$size)) cbind(held$yobs, held$size - held$yobs) else held$yobs,
      offset = unless_all(held$offset, 0),
      weights = unless_all(held$weights, 1)
    )
  )
  if (is_linear && !is.null(parts$weights)) {
    unsupported("glmmTMB's weights count cases")
  }
  structures <- vapply(about$reStruc$condReStruc, function(own) names(own$blockCode), "")
  if (length(coef$zi)) {
    return(tmb_zero_parts(model, parts, length(structures) || length(about$reStruc$ziReStruc)))
  }
  if (!length(structures)) {
    if (!is_linear && !paste(family, collapse = " ") %in% c("binomial logit", "poisson log")) {
      unsupported("casewise has glmmTMB's errors for this family only beside random effects")
    }
    return(c(parts, list(df = "normal", errors = if (is_linear && !about$REML) "(n-p)/n")))
  }
  effects <- Matrix::summary(held$Z)
  entries <- list(row = effects$i, effect = effects$j - 1L, value = effects$x)
  factors <- about$reTrms$cond
  c(
    parts,
    list(
      random = random_terms(entries, factors$cnms, factors$flist, structures),
      reml = about$REML,
      nodes = if (!is_linear) 1L,
      errors = "observed"
    )
  )
}

tmb_zero_parts <- function(model, parts, has_random_terms) {
  if (has_random_terms) {
    unsupported("casewise lacks zero inflation with random effects")
  }
  if (any(model$obj$env$data$zioffset != 0)) {
    unsupported("casewise lacks an offset for the zeros")
  }
  with_zero_columns(parts, as.matrix(glmmTMB::getME(model, "Xzi")), "zi~")
}

mmrm_rows <- function(model, source) {
  frame <- model$tmb_data$full_frame
  labels <- attr(model$data, "row.names")
  list(labels = labels, used = match(row.names(frame), labels), frame = frame)
}

mmrm_estimates <- function(model) {
  coef <- stats::coef(model, complete = FALSE)
  df <- apply(diag(length(coef)), 1, function(weights) mmrm::df_1d(model, weights)$df)
  list(
    coef = coef,
    vcov = stats::vcov(model, complete = FALSE),
    df = df,
    loglik = -model$neg_log_lik
  )
}

mmrm_matrices <- function(model, rows) {
  about <- model$formula_parts
  structures <- c(us = "unstructured", ar1 = "ar1", cs = "exchangeable")
  correlation <- library_name(about$cov_type, structures, "covariance structure")
  if (!is.null(about$group_var)) {
    unsupported("casewise lacks a covariance for each group")
  }
  if (model$vcov != "Asymptotic") {
    unsupported("casewise lacks mmrm's ", model$vcov, " errors")
  }
  rules <- c(Satterthwaite = "satterthwaite", Residual = "residual")
  visits <- rows$frame[[about$visit_var]]
  design <- model$tmb_data$x_matrix
  c(
    design_of(design, model$beta_est, stats::terms(about$model_formula)),
    list(
      y = model$tmb_data$y_vector,
      weights = unless_all(model$tmb_data$weights_vector, 1),
      correlation = correlation,
      reml = model$reml,
      groups = labelled(about$subject_var, rows$frame[[about$subject_var]]),
      times = switch(
        correlation,
        ar1 = as.integer(visits),
        unstructured = labelled(about$visit_var, visits)
      ),
      df = library_name(model$method, rules, "degrees of freedom")
    )
  )
}
