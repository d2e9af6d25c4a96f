# An adapter tells casewise how to read one class of model. It is a list of these functions, and it
# inherits those that it lacks from the adapters of the model's other classes, or from the default.
#
#   matrices(model, rows)    the arguments of the library's from_matrices(), on the rows used
#   estimates(model)         what R reports: coef, vcov, df, and any loglik and tolerance; `smooth`
#                            names the coefficients of a basis that each refit builds anew
#   rows(model, source)      the model's lines, as rows.R describes them
#   clusters(model, rows)    the grouping factors, from which R's refits take their default unit
#   contrast_df(model, w)    the degrees of freedom of a weighted sum of the coefficients
#   refitter(model, rows)    functions that may fit the model again to some of its rows
#   formula(model)           the model in words
#   home(model)              the environment of its call
#   stored_data(model)       the table, if the model keeps it
#
# `matrices` is never inherited, because a subclass is another model: a gam is no glm.

adapter_for <- function(model) {
  known <- c(
    regression_adapters(),
    mixed_adapters(),
    nlme_adapters(),
    fixest_adapters(),
    survival_adapters(),
    meta_adapters(),
    categorical_adapters(),
    design_adapters()
  )
  classes <- .class2(model)
  adapter <- default_adapter()
  for (own in rev(known[intersect(classes, names(known))])) {
    adapter[names(own)] <- own
  }
  adapter$matrices <- known[[classes[1]]]$matrices %||%
    function(model, rows) {
      unsupported("casewise has no model of class ", quoted(classes[1]))
    }
  # A model that was read from a file does not load the package that has its methods.
  if (!is.null(adapter$package) && !requireNamespace(adapter$package, quietly = TRUE)) {
    abort("This model needs the package ", adapter$package, ". Install that.")
  }
  adapter
}

default_adapter <- function() {
  list(
    estimates = summary_estimates,
    rows = usual_rows,
    clusters = bar_factors,
    contrast_df = function(model, weights) NULL,
    refitter = update_refitter,
    formula = function(model) one_line(attempt(stats::formula(model))),
    home = function(model) {
      formula <- tryCatch(stats::formula(model), error = function(error) NULL)
      if (!is.null(formula)) environment(formula)
    },
    stored_data = function(model) NULL
  )
}

one_line <- function(code) if (!is.null(code)) gsub("\\s+", " ", deparse1(code))

# Reads any model as its summary tests it. A model with no covariance gets a jackknife's.
summary_estimates <- function(model) {
  table <- attempt(as.matrix(stats::coef(summary(model))))
  coef <- attempt(stats::coef(model))
  if (!is.numeric(coef) || is.null(names(coef))) {
    coef <- if (is.numeric(table)) stats::setNames(table[, 1], rownames(table))
  }
  if (!length(coef) || is.null(names(coef))) {
    abort(
      "`model` is of class ",
      quoted(class(model)[1]),
      ", and coef() gives it no named ",
      "coefficients. Give one fitted model that has some."
    )
  }
  vcov <- attempt(as.matrix(stats::vcov(model)))
  if (is.null(rownames(vcov)) && NROW(vcov) == length(coef)) {
    dimnames(vcov) <- list(names(coef), names(coef))
  }
  df <- if ("Pr(>|t|)" %in% colnames(table)) attempt(stats::df.residual(model))
  column <- match("df", tolower(colnames(table)))
  if (!is.na(column)) {
    df <- table[match(names(coef), rownames(table)), column]
  }
  is_whole <- all(names(coef)[!is.na(coef)] %in% rownames(vcov))
  list(coef = coef, vcov = if (is_whole) vcov, df = df %||% Inf)
}

# Finds the grouping factors of terms such as (1 | g), in a class that casewise does not know.
bar_factors <- function(model, rows) {
  in_bars <- function(term) {
    if (!is.call(term)) {
      return(NULL)
    }
    inner <- if (identical(term[[1]], quote(`(`))) term[[2]]
    if (is.call(inner) && deparse1(inner[[1]]) %in% c("|", "||")) {
      return(all.vars(inner[[3]])[1])
    }
    unlist(lapply(as.list(term)[-1], in_bars))
  }
  table <- table_on(rows, rows$used)
  as.list(table[intersect(in_bars(attempt(stats::formula(model))), names(table))])
}

# Marks labels, which go to the library under this name.
labelled <- function(name, values) {
  if (!is.null(values)) structure(list(name = name, values = values), class = "casewise_labels")
}

# Returns a design with only the columns that R estimated, and each column's name and term.
design_of <- function(design, coef, terms = NULL) {
  kept <- colnames(design) %in% names(coef)[!is.na(coef)]
  assign <- attr(design, "assign")
  labels <- if (is.numeric(assign) && !is.null(terms)) {
    c("(Intercept)", attr(terms, "term.labels"))[assign + 1][kept]
  }
  if (!all(kept)) {
    design <- design[, kept, drop = FALSE]
  }
  list(X = design, names = colnames(design), terms = if (!anyNA(labels)) labels)
}

unless_all <- function(values, usual) if (!all(values == usual)) values

# The library's name for each of R's families, links and variance functions.
families <- c(
  gaussian = "gaussian",
  binomial = "binomial",
  poisson = "poisson",
  Gamma = "gamma",
  inverse.gaussian = "inverse_gaussian",
  quasibinomial = "quasibinomial",
  quasipoisson = "quasipoisson",
  nbinom2 = "negative_binomial",
  `quasi constant` = "gaussian",
  `quasi mu` = "quasipoisson",
  `quasi mu(1-mu)` = "quasibinomial",
  `quasi mu^2` = "gamma",
  `quasi mu^3` = "inverse_gaussian"
)
links <- c(
  identity = "identity",
  log = "log",
  logit = "logit",
  probit = "probit",
  cloglog = "cloglog",
  inverse = "inverse",
  `1/mu^2` = "inverse_squared",
  sqrt = "sqrt"
)

library_name <- function(name, known, what) {
  if (!name %in% names(known)) {
    unsupported("casewise lacks the ", what, " ", quoted(name))
  }
  known[[name]]
}

family_of <- function(family) {
  name <- paste(c(family$family, family$varfun), collapse = " ")
  list(
    family = library_name(name, families, "family"),
    link = library_name(family$link, links, "link")
  )
}

# Returns a binomial response as R's families read it: the first level of a factor is a failure.
as_response <- function(y) if (is.factor(y)) as.numeric(y != levels(y)[1]) else y
