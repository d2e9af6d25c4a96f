# Runs the examples of survey and fixest, and writes each distinct svyglm fit and each multi-way
# covariance that they compute, with R's answers, and with reruns that leave out some units.
# Usage: Rscript surveys_trial.R answers.json
suppressMessages({library(survey); library(fixest)})
output <- file.path(normalizePath(dirname(commandArgs(TRUE))), basename(commandArgs(TRUE)))
setwd(tempdir())
pdf(NULL)
setFixest_nthreads(1)
setFixest_notes(FALSE)
found <- list()
busy <- FALSE
SSC <- c("K.adj", "K.fixef", "K.exact", "G.adj", "G.df", "t.df")
BY_VARIANCE <- c(mu = "quasipoisson", "mu^3" = "inverse_gaussian")  # casewise's names for quasi()
TIGHT <- glm.control(epsilon = 1e-13, maxit = 100)

keep <- function(key, make) {
  if (busy || key %in% names(found)) return()
  busy <<- TRUE
  on.exit(busy <<- FALSE)
  found[[key]] <<- c(list(source = current), tryCatch(make(), error = function(e) list(failed = conditionMessage(e))))
}
columns <- function(table) lapply(table, function(own) list(values = I(as.vector(own)), levels = I(as.character(levels(own)))))
answer <- function(fit, df) list(coef = as.list(coef(fit)), se = as.list(sqrt(diag(vcov(fit)))), df = df)
spread <- function(labels) unique(labels)[unique(round(seq(1, length(unique(labels)), length.out = 3)))]

lacking <- function(design, call) {
  if (inherits(design, "svyrep.design")) return("replicate weights")
  if (inherits(design, c("twophase", "twophase2", "multiphase"))) return("several phases")
  if (!inherits(design, "survey.design2") || isTRUE(design$pps)) return("joint inclusion probabilities")
  if (!is.null(design$postStrata)) return("calibration")
  if (!is.null(call$std.errors)) return("Bell and McCaffrey's errors")
}

of_survey <- function(fit, design, call, env) {
  own <- list(fitter = "svyglm", formula = deparse1(formula(fit)))
  if (length(why <- lacking(design, call))) return(c(own, lacking = why))
  table <- design$variables
  extra <- if (is.null(call$weights)) 1 else eval(call$weights, table, env)
  inside <- if (is.null(call$subset)) TRUE else eval(call$subset, table, env)
  table <- table[intersect(all.vars(formula(fit)), names(table))]
  table$w_ <- weights(design) * extra * inside
  table$stratum_ <- as.integer(factor(design$strata[[1]]))
  table$psu_ <- as.integer(factor(design$cluster[[1]]))
  table$fpc_ <- design$fpc$popsize[, 1]
  if (staged <- NCOL(design$fpc$popsize) > 1) {
    table$ssu_ <- as.integer(factor(design$cluster[[2]]))
    table$fpc2_ <- design$fpc$popsize[, 2]
  }
  # A subset of a design keeps only the count of the units that it has lost.
  for (rows in split(seq_len(nrow(table)), table$stratum_)) {
    for (k in seq_len(design$fpc$sampsize[rows[1], 1] - length(unique(table$psu_[rows])))) {
      table <- rbind(table, transform(table[rows[1], ], w_ = 0, psu_ = max(table$psu_) + 1))
    }
  }
  rerun <- function(rest) {
    kept <- options(survey.lonely.psu = "adjust")
    on.exit(options(kept))
    again <- svydesign(
      if (staged) ~psu_ + ssu_ else ~psu_, strata = ~stratum_, weights = ~w_, data = rest,
      fpc = if (staged) ~fpc_ + fpc2_ else if (!is.null(rest$fpc_)) ~fpc_
    )
    refit <- do.call(survey::svyglm, list(formula(fit), subset(again, w_ > 0), family = family(fit), control = TIGHT))
    answer(refit, refit$df.residual)
  }
  call$control <- TIGHT
  fit <- eval(call, env)
  units <- spread(table$psu_[table$w_ > 0 & complete.cases(table)])
  c(own, answer(fit, fit$df.residual), list(
    family = if (family(fit)$family == "quasi") BY_VARIANCE[[family(fit)$varfun]] else family(fit)$family,
    link = family(fit)$link, columns = columns(table), by = "psu_",
    reruns = lapply(units, function(unit) c(unit = unit, rerun(table[table$psu_ != unit, ])))
  ))
}

svyglm <- function(...) {
  call <- match.call(survey::svyglm, sys.call())
  call[[1]] <- quote(survey::svyglm)
  env <- parent.frame()
  fit <- eval(call, env)
  design <- eval(call$design, env)
  # A function that reweights a design fits one model many times.
  keep(paste(current, deparse1(call), class(design)[1]), function() of_survey(fit, design, call, env))
  fit
}

of_fixest <- function(fit, ways, ssc) {
  own <- list(fitter = fit$method, formula = deparse1(formula(fit)), ways = I(names(ways)))
  if (!isTRUE(all.equal(unclass(ssc)[SSC], unclass(fixest::ssc())[SSC]))) return(c(own, lacking = "other small-sample factors"))
  family <- if (fit$method == "feols") "gaussian" else if (is.list(fit$family)) fit$family$family else fit$family
  table <- as.data.frame(fixest_data(fit))[obs(fit), ]
  table <- table[intersect(all.vars(formula(fit)), names(table))]
  table[own$ways <- I(paste0("way", seq_along(ways), "_"))] <- ways
  table$w_ <- weights(fit)[obs(fit)]
  rerun <- function(rest) {
    given <- list(formula(fit), rest, weights = rest$w_, cluster = reformulate(own$ways), fixef.tol = 1e-10)
    refit <- if (family == "gaussian") do.call(feols, given) else do.call(feglm, c(given, family = family, glm.tol = 1e-12))
    answer(refit, degrees_freedom(refit, "t"))
  }
  last <- own$ways[[length(ways)]]
  c(own, rerun(table), list(
    family = family, columns = columns(table), by = last,
    reruns = lapply(spread(table[[last]]), function(unit) c(unit = unit, rerun(table[table[[last]] != unit, ])))
  ))
}

watch_clusters <- function(fit, ways, ssc) {
  if (length(ways) < 2) return()
  key <- paste(fit$method, deparse1(formula(fit)), fit$nobs, toString(ssc[SSC]), toString(sort(sapply(ways, max))))
  keep(key, function() of_fixest(fit, ways, ssc))
}
invisible(suppressMessages(trace(
  "vcov_cluster_internal", quote(.GlobalEnv$watch_clusters(object, vars, ssc)), print = FALSE, where = asNamespace("fixest")
)))

WANTED <- c(survey = "svyglm\\(", fixest = "two-?way|threeway|cluster|vcov")
for (package in names(WANTED)) {
  pages <- tools::Rd_db(package)
  for (page in names(pages)) {
    lines <- capture.output(tools::Rd2ex(pages[[page]], commentDonttest = FALSE))
    code <- tryCatch(parse(text = lines), error = function(e) expression())
    current <- paste0(package, " ?", sub("\\.Rd$", "", basename(page)))
    kept <- options()
    env <- new.env()
    set.seed(1)
    # An expression that fails, as for want of a package, does not stop those after it.
    for (own in code[seq_len(max(0, grep(WANTED[package], vapply(code, deparse1, ""))))]) {
      try(suppressWarnings(suppressMessages(capture.output(eval(own, env)))), silent = TRUE)
    }
    options(kept)
    setFixest_vcov(reset = TRUE)
    setFixest_ssc()
    setFixest_estimation(reset = TRUE)
  }
}
jsonlite::write_json(unname(found), output, digits = NA, auto_unbox = TRUE, na = "null", null = "null")
