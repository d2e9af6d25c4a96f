# Runs the examples on some packages' help pages, and writes each distinct call of multinom, zeroinfl
# or survreg, with its data, R's answers, and R's refits without each of three rows.
# Usage: Rscript likelihoods_trial.R answers.json
suppressMessages({
  library(nnet)
  library(pscl)
  library(survival)
})
output <- file.path(normalizePath(dirname(commandArgs(TRUE))), basename(commandArgs(TRUE)))
setwd(tempdir())
pdf(NULL)
HOMES <- c(multinom = "nnet", zeroinfl = "pscl", survreg = "survival")
WANTED <- "(multinom|zeroinfl|survreg) *\\("
found <- list()

# R's default tolerances stop short of the maximum.
tightly <- function(fitter, formula, table, options, parameters) {
  table$.weights <- if (is.null(table$.weights)) 1 else table$.weights
  tight <- switch(fitter,
    multinom = list(reltol = 1e-15, abstol = 0, maxit = 5000, trace = FALSE, Hess = TRUE),
    zeroinfl = list(reltol = 1e-15, ndeps = rep(1e-6, parameters)),
    survreg = list(rel.tolerance = 1e-13, maxiter = 200)
  )
  arguments <- c(list(formula, data = table, weights = quote(.weights)), options, tight)
  do.call(getExportedValue(HOMES[[fitter]], fitter), arguments)
}

answers <- function(fit) {
  coef <- c(t(coef(fit)))
  se <- sqrt(diag(vcov(fit)))
  if (inherits(fit, "survreg") && length(se) > length(coef)) coef <- c(coef, log(fit$scale))
  if (!is.null(fit$theta)) {
    coef <- c(coef, log(fit$theta))
    se <- c(se, fit$SE.logtheta)
  }
  list(coef = I(unname(coef)), se = I(unname(se)), loglik = c(logLik(fit)))
}

record <- function(fitter, fit, call, env) {
  data <- eval(call$data, env)
  formula <- eval(call$formula, env)
  if (fitter == "zeroinfl") {
    sides <- lapply(fit$terms[c("count", "zero")], function(own) deparse1(own[[length(own)]]))
    formula <- as.formula(paste(formula[[2]], "~", sides$count, "|", sides$zero), env)
  } else {
    formula <- formula(terms(fit))
  }
  table <- lapply(setNames(nm = all.vars(formula)), function(name) eval(as.name(name), data, env))
  stored <- vapply(table, inherits, TRUE, "Surv")
  for (name in names(table)[stored]) {
    table[c("time", "status")] <- list(table[[name]][, 1], table[[name]][, 2])
    table[[name]] <- NULL
    formula[[2]] <- quote(Surv(time, status))
  }
  # A factor's own contrasts do not travel with its values.
  table <- as.data.frame(lapply(table, `attr<-`, "contrasts", NULL), check.names = FALSE)
  table$.weights <- eval(call$weights, data, env)
  if (!is.null(call$subset)) table <- table[which(eval(call$subset, data, env)), , drop = FALSE]
  options <- lapply(as.list(call)[intersect(names(call), c("dist", "scale", "link"))], eval, env)
  own <- list(
    fitter = fitter, formula = deparse1(formula),
    options = lapply(options, function(own) if (is.list(own)) "its own" else own),
    columns = lapply(table, function(own) {
      list(values = I(as.vector(own)), levels = I(as.character(levels(own))))
    })
  )
  key <- paste(deparse(own), collapse = "")
  if (key %in% vapply(found, `[[`, "", "key")) return()
  rows <- which(complete.cases(table))
  deleted <- rows[round(c(0.1, 0.5, 0.9) * length(rows))]
  count <- length(answers(fit)$coef)
  refits <- lapply(deleted, function(row) {
    answers(tightly(fitter, formula, table[-row, , drop = FALSE], options, count))
  })
  found[[length(found) + 1]] <<- c(
    own, answers(tightly(fitter, formula, table, options, count)),
    list(key = key, source = current, deleted = deleted - 1, refits = refits)
  )
}

watched <- function(fitter) {
  function(...) {
    call <- sys.call()
    call[[1]] <- call("::", as.name(HOMES[[fitter]]), as.name(fitter))
    fit <- eval(call, parent.frame())
    call <- match.call(getExportedValue(HOMES[[fitter]], fitter), call)
    try(record(fitter, fit, call, parent.frame()))
    fit
  }
}

for (package in c(HOMES, "MASS", "AER")) {
  pages <- tools::Rd_db(package)
  suppressMessages(library(package, character.only = TRUE))
  for (page in names(pages)) {
    writeLines("", path <- tempfile())
    tools::Rd2ex(pages[[page]], path, commentDontrun = FALSE)
    lines <- readLines(path)
    if (!any(grepl(WANTED, lines))) next
    code <- tryCatch(parse(text = lines), error = function(e) expression())
    current <- paste0(package, " ?", sub("\\.Rd$", "", basename(page)))
    env <- new.env(parent = list2env(lapply(setNames(nm = names(HOMES)), watched)))
    kept <- options()
    set.seed(1)
    # An expression that fails, as for want of a package, does not stop those after it.
    for (own in code[seq_len(max(0, grep(WANTED, vapply(code, deparse1, ""))))]) {
      try(suppressWarnings(suppressMessages(capture.output(eval(own, env)))), silent = TRUE)
    }
    options(kept)
  }
}
jsonlite::write_json(
  lapply(found, function(own) own[names(own) != "key"]), output,
  digits = NA, auto_unbox = TRUE, na = "null", null = "null"
)
