# Runs one of a package's own scripts, and keeps each model that the script itself fits: its call as
# typed, its data and R's answer. Usage: Rscript harvest.R SCRIPT OUTPUT [regressions]
# With the third argument, linear and generalised models are kept too, with or without random effects.
arguments <- commandArgs(TRUE)
suppressMessages({
  library(survival)
  library(splines)
  library(metafor)
})
found <- list()

as_columns <- function(table) {
  lapply(table, function(own) {
    if (is.factor(own)) list(levels = I(levels(own)), codes = I(as.integer(own)))
    else list(values = I(as.vector(unclass(own))))
  })
}
wald <- function(coef, cov) {
  kept <- !is.na(coef)
  sum(coef[kept] * solve(as.matrix(cov)[kept, kept], coef[kept]))
}

# NULL where the formula names R objects that are no columns, such as a matrix or a stored Surv.
columns_of <- function(formula, data, where) {
  names <- unique(c(setdiff(all.vars(formula), "."), if ("." %in% all.vars(formula)) names(data)))
  columns <- lapply(setNames(nm = names), function(name) eval(as.name(name), data, where))
  plain <- all(vapply(columns, function(own) is.atomic(own) && is.null(dim(own)), TRUE))
  if (plain && length(unique(lengths(columns))) == 1) as.data.frame(columns, check.names = FALSE)
}

keep_cox <- function(fit, call, where) {
  data <- eval(call$data, where)
  formula <- formula(eval(call$formula, where))
  for (name in c("cluster", "id")) {
    several <- name == "cluster" || !is.null(fit$naive.var)
    if (!is.null(call[[name]]) && several && !"cluster" %in% all.names(formula)) {
      formula[[3]] <- call("+", formula[[3]], call("cluster", call[[name]]))
    }
  }
  table <- columns_of(formula, data, where)
  # With `init` or `iter` it only evaluates a likelihood.
  if (is.null(table) || !length(coef(fit)) || any(grepl("^(init|iter)", names(call)))) return()
  table$.weights <- eval(call$weights, data, where)
  if (!is.null(call$subset)) table <- table[na.omit(seq_len(nrow(table))[eval(call$subset, data, where)]), ]
  list(
    kind = "coxph", data = deparse1(call$data), formula = deparse1(formula), columns = as_columns(table), ties = fit$method,
    robust = !is.null(fit$naive.var), loglik = fit$loglik[2], wald = wald(coef(fit), fit$var)
  )
}

keep_meta <- function(fit, call, where) {
  data <- eval(call$data, where)
  given <- if (is.null(call$mods)) NULL else eval(call$mods, data, where)
  rows <- if (is.null(fit$subset)) TRUE else fit$subset
  table <- data.frame(yi = c(fit$yi.f), vi = fit$vi.f)
  terms <- if (inherits(given, "formula")) given else fit$formula.mods
  right <- "1"
  if (!is.null(terms)) {
    right <- deparse1(terms[[length(terms)]])
    if (length(all.vars(terms[[length(terms)]]))) {
      columns <- columns_of(terms[[length(terms)]], data, where)
      if (is.null(columns)) return()
      table <- cbind(table, columns[rows, setdiff(names(columns), names(table)), drop = FALSE])
    }
  } else if (!fit$int.only) {
    moderators <- fit$X.f[, colnames(fit$X.f) != "intrcpt", drop = FALSE]
    table[names <- paste0("m", seq_len(ncol(moderators)))] <- moderators
    right <- paste(c(as.integer(fit$intercept), names), collapse = " + ")
  }
  table$.weights <- if (!fit$weighted) 1 else fit$weights.f
  list(
    kind = "rma", formula = paste("yi ~", right), columns = as_columns(table),
    method = paste0(fit$method, if (fit$method == "SJ" && length(fit$control$tau2.init)) " from a start"),
    fixed = isTRUE(fit$tau2.fix), tau2 = fit$tau2, test = fit$test, model = fit$model,
    wald = wald(coef(fit), vcov(fit))
  )
}

keep_regression <- function(fit, call, where) {
  data <- eval(call$data, where)
  formula <- formula(eval(call$formula, where))
  table <- columns_of(formula, data, where)
  if (is.null(table) || any(c("subset", "offset", "contrasts", "start") %in% names(call))) return()
  table$.weights <- eval(call$weights, data, where)
  list(
    kind = "regression", formula = deparse1(formula), columns = as_columns(table),
    data = deparse1(call$data), family = family(fit)$family, link = family(fit)$link
  )
}

# The script sees these in place of the packages' own, so fits that those make within are not kept.
watched <- function(real, keep) {
  force(real)
  function(...) {
    call <- match.call(real, sys.call(), envir = parent.frame())
    call[[1]] <- real
    fit <- eval(call, parent.frame())
    kept <- tryCatch(keep(fit, call, parent.frame()), error = function(e) NULL)
    if (!is.null(kept)) found[[deparse1(call[-1])]] <<- kept
    fit
  }
}
coxph <- watched(survival::coxph, keep_cox)
rma <- rma.uni <- watched(metafor::rma.uni, keep_meta)
if (length(arguments) > 2) {
  lm <- watched(stats::lm, keep_regression)
  glm <- watched(stats::glm, keep_regression)
  glm.nb <- watched(MASS::glm.nb, keep_regression)
  lmer <- watched(lme4::lmer, keep_regression)
  glmer <- watched(lme4::glmer, keep_regression)
}

# Each statement is tried by itself, and for a limited time.
run <- function(statements, where) {
  for (own in statements) {
    setTimeLimit(elapsed = 10, transient = TRUE)
    if (!grepl("^expect_|^skip", deparse(own)[1])) try(eval(own, where), silent = TRUE)
    setTimeLimit()
  }
}
test_that <- function(title, code) run(as.list(substitute(code))[-1], new.env(parent = script))
q <- quit <- function(...) NULL
script <- new.env()
pdf(NULL)
invisible(capture.output(suppressWarnings(run(parse(arguments[1]), script))))
jsonlite::write_json(unname(found), arguments[2], digits = I(17), auto_unbox = TRUE, na = "null")
