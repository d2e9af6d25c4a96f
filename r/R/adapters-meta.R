# The meta-analyses of metafor.

meta_adapters <- function() {
  list(
    rma = list(
      package = "metafor",
      estimates = rma_estimates,
      rows = rma_rows,
      formula = rma_formula,
      home = function(model) NULL,
      stored_data = function(model) model$data,
      clusters = function(model, rows) rma_factors(model)
    ),
    rma.uni = list(matrices = rma_uni_matrices),
    rma.mv = list(matrices = rma_mv_matrices),
    rma.uni.trimfill = list(home = function(model) {
      abort("casewise cannot repeat trimfill(). Give the model from before that.")
    })
  )
}

# The labels are the studies' own, if they were given as slab, and otherwise the data's row names.
rma_rows <- function(model, source) {
  data <- source[["data"]]
  has_names <- model$slab.null && NROW(data) == model$k.all
  labels <- if (has_names) attr(data, "row.names")[model$ids] else model$slab
  if (source$is_given && NROW(data) != model$k.all) {
    needed_data(source, has_changed(source, "its rows differ"))
  }
  labels <- if (is.integer(labels)) labels else make.unique(as.character(labels))
  used <- which(model$not.na)
  at <- model$ids[used]
  # The table that the model kept shows whether one that is given has the same studies in order.
  frame <- if (source$is_given && is.data.frame(model$data)) {
    kept <- as.data.frame(model$data)
    take_rows(kept[Reduce(intersect, list(all.vars(model$call), names(kept), names(data)))], at)
  }
  list(labels = labels, used = used, at = model$ids, frame = frame)
}

rma_estimates <- function(model) {
  names <- rownames(model$beta) %||% "intrcpt"
  coef <- stats::setNames(c(model$beta), names)
  vcov <- matrix(model$vb, length(names), dimnames = list(names, names))
  df <- if (model$test == "z") Inf else model$ddf
  list(coef = coef, vcov = vcov, df = df, tolerance = 0.003)
}

rma_formula <- function(model) {
  terms <- model$formula.mods %||% model$formula.yi
  columns <- setdiff(rownames(model$beta), "intrcpt")
  right <- if (is.null(terms)) paste(c(if (!length(columns)) 1, columns), collapse = " + ")
  random <- vapply(model$random, function(term) paste0(" + (", one_line(term[[2]]), ")"), "")
  paste0("yi ~ ", right %||% one_line(terms[[length(terms)]]), paste(random, collapse = ""))
}

rma_matrices <- function(model) {
  if (is.null(model$yi)) {
    unsupported("it keeps no data")
  }
  if (!model$test %in% c("z", "t", "knha", "hksj")) {
    unsupported("casewise lacks the test ", quoted(model$test))
  }
  if (!isTRUE(model$weighted) || !is.null(model$weights) || !is.null(model$W)) {
    unsupported("casewise weighs studies only by their inverse variances")
  }
  names <- rownames(model$beta)
  list(
    y = c(model$yi),
    X = matrix(model$X, ncol = length(names)),
    names = names,
    vcov = if (model$test %in% c("knha", "hksj")) "knha",
    df = if (model$test == "t") "residual"
  )
}

rma_uni_matrices <- function(model, rows) {
  estimators <- c(
    REML = "REML",
    ML = "ML",
    PM = "PM",
    EB = "PM",
    MP = "PM",
    DL = "DL",
    HE = "HE",
    VC = "HE",
    CO = "HE",
    HS = "HS",
    SJ = "SJ"
  )
  is_fixed <- model$tau2.fix || model$method %in% c("FE", "EE", "CE")
  if (
    !is_fixed &&
      length(model$control[c("tau2.min", "tau2.init")[c(TRUE, model$method == "SJ")]][[1]])
  ) {
    unsupported("it has a bound of its own on tau2")
  }
  tau2 <- if (is_fixed) model$tau2 else library_name(model$method, estimators, "estimator")
  c(rma_matrices(model), list(variances = c(model$vi), tau2 = tau2))
}

rma_factors <- function(model) {
  outer <- lapply(list(model$mf.g, model$mf.h), function(frame) frame[length(frame)])
  c(if (isTRUE(model$withS)) stats::setNames(model$mf.s, model$s.names), unlist(outer, FALSE))
}

rma_mv_matrices <- function(model, rows) {
  parts <- rma_matrices(model)
  if (any(model$Rfix, na.rm = TRUE)) {
    unsupported("casewise lacks known correlations of random effects")
  }
  if (model$test == "t" && model$dfs != "residual") {
    unsupported("casewise lacks metafor's containment degrees of freedom")
  }
  fixed <- model$vc.fix$sigma2 & model$withS
  if (any(model$sigma2[fixed] != 0)) {
    unsupported("it has a variance that is fixed")
  }
  factors <- if (model$withS) Map(labelled, model$s.names, model$mf.s)[!fixed]
  random <- c(
    unname(lapply(factors, function(groups) list(groups = groups))),
    if (model$withG) {
      inner_terms(model$mf.g, model$struct[1], model$vc.fix[c("tau2", "rho")], model$Z.G1)
    },
    if (model$withH) {
      inner_terms(model$mf.h, model$struct[2], model$vc.fix[c("gamma2", "phi")], model$Z.H1)
    }
  )
  sampling <- Matrix::Matrix(model$V, sparse = TRUE)
  is_diagonal <- Matrix::isDiagonal(sampling)
  parts$variances <- if (is_diagonal) Matrix::diag(sampling) else sampling
  if (length(random)) {
    return(c(parts, list(random = random, reml = model$method == "REML")))
  }
  if (!is_diagonal) {
    unsupported("casewise takes correlated effects only with a random term")
  }
  c(parts, tau2 = 0)
}

# Returns the random terms of ~ inner | outer.
inner_terms <- function(frame, structure, fixed, slopes) {
  if (!structure %in% c("UN", "GEN", "DIAG", "GDIAG", "ID")) {
    unsupported("casewise lacks the covariance structure ", quoted(structure))
  }
  are_independent <- !structure %in% c("UN", "GEN")
  if (any(fixed[[1]], !are_independent & fixed[[2]], na.rm = TRUE)) {
    unsupported("it has a variance or a correlation that is fixed")
  }
  if (structure == "ID") {
    return(list(list(
      groups = labelled(paste(rev(names(frame)), collapse = "/"), combined(rev(frame)))
    )))
  }
  groups <- labelled(names(frame)[length(frame)], frame[[length(frame)]])
  names <- if (startsWith(structure, "G")) names(frame)[-length(frame)] else levels(frame[[1]])
  split_term(groups, as.matrix(slopes), names, are_independent)
}
