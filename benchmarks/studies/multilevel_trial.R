# Runs the examples of metafor's and metadat's help pages, and writes each call of rma.mv with its
# data, R's answers, and refits without the first study and without the first effect.
# Usage: Rscript multilevel_trial.R answers.json
suppressMessages(library(metafor))
output <- file.path(normalizePath(dirname(commandArgs(TRUE))), basename(commandArgs(TRUE)))
setwd(tempdir())
pdf(NULL)
MOST_REFITTED <- 700  # effects. R takes minutes over more
found <- list()

# R's own tolerance stops short of the maximum, and a tighter one sometimes cannot be met.
tightly <- function(call, env) {
  tight <- call
  tight$control <- list(rel.tol = 1e-10)
  tryCatch(eval(tight, env), error = function(e) eval(call, env))
}
answers <- function(fit) list(coef = I(c(fit$beta)), se = I(fit$se), loglik = c(logLik(fit)), q = fit$QE)

rma.mv <- function(...) {
  env <- parent.frame()
  call <- match.call(metafor::rma.mv, sys.call())
  call[[1]] <- quote(metafor::rma.mv)
  table <- eval(call$data, env)
  given <- function(name) eval(call[[name]], table, env)
  random <- c(given("random"))
  own <- list(
    package = package, page = page, random = I(as.character(lapply(random, deparse1))), struct = given("struct"),
    method = given("method"), sigma2 = I(as.numeric(given("sigma2"))),
    further = I(intersect(names(call), c("W", "R", "tau2", "rho", "gamma2", "phi", "dist")))
  )
  at <- length(found) + 1
  found[[at]] <<- own
  if (any(c("R", "dist") %in% own$further)) stop("casewise has no such argument, so R is spared the fit")
  if (nrow(table) > 300) call$sparse <- TRUE
  fit <- tightly(call, env)
  y <- given("yi")
  mods <- if (inherits(y, "formula")) y[-2] else if (is.null(call$mods)) ~1 else given("mods")
  if (inherits(y, "formula")) y <- eval(y[[2]], table, env)
  V <- given("V")
  if (is.list(V)) V <- bldiag(V)
  V <- if (NCOL(V) > 1) as.matrix(V) else c(V)
  kept <- if (is.null(call$subset)) rep(TRUE, length(y)) else given("subset") %in% TRUE
  used <- unique(unlist(lapply(c(mods, random), all.vars)))
  columns <- c(list(yi = c(y)), lapply(setNames(nm = used), function(name) eval(as.name(name), table, env)))
  refits <- list()
  if (length(random) && fit$k <= MOST_REFITTED) {
    bar <- random[[1]][[2]]
    study <- columns[[all.vars(bar[[3]])[1]]]
    first <- which(kept)[fit$not.na][1]
    for (gone in list(study %in% study[first], seq_along(y) == first)) {
      call$subset <- kept & !gone
      refit <- try(tightly(call, env), silent = TRUE)
      if (!inherits(refit, "try-error") && refit$p == fit$p) {
        refits[[length(refits) + 1]] <- c(answers(refit), list(rows = I(which(gone[kept]) - 1)))
      }
    }
  }
  found[[at]] <<- c(own, answers(fit), list(
    mods = deparse1(mods[[2]]), V = if (is.matrix(V)) unname(unclass(V)[kept, kept]) else V[kept], refits = refits,
    variances = I(as.numeric(c(if (fit$withS) fit$sigma2, if (fit$withG) fit$tau2))), rho = I(as.numeric(fit$rho)),
    columns = lapply(columns, function(own) list(values = I(as.vector(own)[kept]), levels = I(as.character(levels(own)))))
  ))
  fit
}

for (package in c("metafor", "metadat")) {
  pages <- tools::Rd_db(package)
  for (name in names(pages)) {
    page <- sub("\\.Rd$", "", basename(name))
    example <- capture.output(tools::Rd2ex(pages[[name]], commentDontrun = FALSE, commentDonttest = FALSE))
    if (!any(grepl("rma.mv(", example, fixed = TRUE))) next
    code <- parse(text = example)
    fits <- grepl("rma.mv(", vapply(code, deparse1, ""), fixed = TRUE)
    env <- new.env()
    set.seed(1)
    # Plots, profiles and intervals make no data, and take long. A failure stops nothing after it.
    for (at in seq_len(max(0, which(fits)))) {
      if (!fits[at] && grepl("\\b(profile|confint|forest|funnel|cooks.distance|permutest)\\(", deparse1(code[[at]]))) next
      try(suppressWarnings(suppressMessages(capture.output(eval(code[[at]], env)))), silent = TRUE)
    }
  }
}
jsonlite::write_json(found, output, digits = NA, auto_unbox = TRUE, na = "null", null = "null")
