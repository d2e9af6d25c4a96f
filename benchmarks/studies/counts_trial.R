# Runs the installed examples, scripts, vignettes and tests of MASS, lme4 and glmmTMB, and writes each
# distinct negative binomial, quasi-likelihood or gamma model that they fit, with R's answers.
# Usage: Rscript counts_trial.R answers.json
suppressMessages({library(MASS); library(lme4); library(glmmTMB)})
output <- file.path(normalizePath(dirname(commandArgs(TRUE))), basename(commandArgs(TRUE)))
setwd(tempdir())
pdf(NULL)
Sys.setenv(NOT_CRAN = "true")  # or glmmTMB loads its test models, and does not fit them
WANTED <- "glm\\.nb *\\(|glmer\\.nb *\\(|quasi|Gamma|nbinom2"
# What these fit was not typed.
SEARCHES <- c("stepAIC", "dropterm", "addterm", "anova", "drop1", "profile", "refit", "confint")
found <- list()

record <- function(fitter, fit, call, env) {
  if (is.null(fit) || any(vapply(sys.calls(), function(own) deparse(own[[1]])[1], "") %in% SEARCHES)) return()
  law <- family(fit)
  wanted <- switch(fitter,
    glm = startsWith(law$family, "quasi"), glmer = law$family == "Gamma",
    glmmTMB = law$family %in% c("nbinom2", "Gamma"), TRUE
  )
  if (!wanted) return()
  model <- eval(call$formula, env)
  table <- eval(call$data, env)
  given <- function(name) eval(call[[name]], table, env)
  used <- if ("." %in% all.vars(model)) names(table) else all.vars(model)
  columns <- lapply(setNames(nm = used), function(name) eval(as.name(name), table, environment(model)))
  mixed <- fitter %in% c("glmer", "glmer.nb", "glmmTMB")
  coef <- if (fitter == "glmmTMB") fixef(fit)$cond else if (mixed) fixef(fit) else coef(fit)
  if (identical(deparse1(call$dispformula), "~1")) call$dispformula <- NULL
  own <- list(
    fitter = fitter, formula = deparse1(model), family = law$family, link = law$link,
    further = I(setdiff(
      names(Filter(function(own) !deparse1(own) %in% c("~0", "NULL"), as.list(call)[-1])),
      c("formula", "data", "family", "link", "weights", "offset", "start", "etastart", "init.theta", "trace", "verbose", "control")
    )),
    columns = lapply(columns, function(own) list(values = I(as.vector(own)), levels = I(as.character(levels(own))))),
    weights = given("weights"), offset = given("offset")
  )
  key <- paste(deparse(own), collapse = "")
  if (key %in% vapply(found, `[[`, "", "key")) return()
  found[[length(found) + 1]] <<- c(own, list(
    key = key, source = current, coef = I(unname(coef)),
    # With no random term, a gamma has glm's dispersion in casewise, and so another log-likelihood.
    loglik = if (law$family != "Gamma" || length(findbars(model))) c(logLik(fit))
  ))
}

watched <- function(fitter, package) {
  original <- getExportedValue(package, fitter)
  function(...) {
    call <- sys.call()
    call[[1]] <- call("::", as.name(package), as.name(fitter))
    fit <- eval(call, parent.frame())
    call <- match.call(if (fitter == "glmer.nb") lme4::glmer else original, call)
    try(record(fitter, fit, call, parent.frame()))
    fit
  }
}

# An expression that fails, as for want of a package, does not stop those after it.
each <- function(code, env) for (own in code) {
  own <- str2lang(gsub("(MASS|lme4|glmmTMB)::(glm\\.nb|glmer|glmmTMB)", "\\2", deparse1(own, "\n", control = "digits17")))
  try(suppressWarnings(suppressMessages(capture.output(eval(own, env)))), silent = TRUE)
}

stand_ins <- list2env(list(
  glm = watched("glm", "stats"), glm.nb = watched("glm.nb", "MASS"), glmer = watched("glmer", "lme4"),
  glmer.nb = watched("glmer.nb", "lme4"), glmmTMB = watched("glmmTMB", "glmmTMB"),
  update = function(object, ...) {
    call <- sys.call()
    call[[1]] <- quote(stats::update)
    call$evaluate <- FALSE
    call <- eval(call, parent.frame())
    call[[1]] <- as.name(sub(".*::", "", deparse(call[[1]])))
    eval(call, parent.frame())
  },
  test_that = function(title, code) {
    if (grepl(paste0(WANTED, "|<<-"), deparse1(substitute(code)))) each(as.list(substitute(code))[-1], parent.frame())
  },
  expect_equal = function(...) list(...), expect_is = function(...) list(...),
  skip_on_cran = function() NULL, save = function(...) NULL,
  quit = function(...) NULL, q = function(...) NULL, par = function(...) NULL
))

run <- function(name, lines) {
  if (!any(grepl(WANTED, lines))) return()
  code <- tryCatch(parse(text = lines), error = function(e) expression())
  last <- max(0, grep(WANTED, vapply(code, deparse1, "")))
  current <<- name
  kept <- options()
  set.seed(1)
  each(code[seq_len(last)], new.env(parent = stand_ins))
  options(kept)
}

for (package in c("MASS", "lme4", "glmmTMB")) {
  pages <- tools::Rd_db(package)
  for (page in names(pages)) {
    example <- capture.output(tools::Rd2ex(pages[[page]], commentDontrun = FALSE))
    run(paste0(package, " ?", sub("\\.Rd$", "", basename(page))), example)
  }
  # Debian keeps a package's tests with its documents.
  folders <- c(system.file(package = package), paste0("/usr/share/doc/r-cran-", tolower(package)))
  for (path in list.files(folders, "\\.R(\\.gz)?$", recursive = TRUE, full.names = TRUE)) {
    lines <- readLines(path, warn = FALSE)
    run(paste(package, basename(path)), if (grepl("/doc/[^/]*$", path)) sub("^#  ", "", lines) else lines)
  }
}
jsonlite::write_json(
  lapply(found, function(own) own[names(own) != "key"]), output,
  digits = NA, auto_unbox = TRUE, na = "null", null = "null"
)
