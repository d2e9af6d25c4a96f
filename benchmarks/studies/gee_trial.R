# Runs the examples of geepack's help pages, and writes each distinct model that they give to geeglm,
# with its answers at a tight tolerance, and again without three of its clusters.
# Usage: Rscript gee_trial.R answers.json
suppressMessages(library(geepack))
found <- list()

answers <- function(call, table, env) {
  call$data <- table
  call$control <- geese.control(epsilon = 1e-11, maxit = 200)
  fit <- eval(call, env)$geese
  lapply(list(coef = fit$beta, se = sqrt(diag(fit$vbeta)), alpha = fit$alpha, dispersion = fit$gamma), I)
}

record <- function(call, env) {
  fit <- eval(call, env)
  table <- eval(call$data, env)
  # geeglm takes each run of equal labels for a cluster, so those runs are the groups.
  ids <- as.numeric(eval(call$id, table, env))
  table$.group <- cumsum(c(TRUE, diff(ids) != 0))
  call$id <- quote(.group)
  times <- eval(call$waves, table, env)
  fixed <- fit$corstr == "fixed"
  own <- list(
    formula = deparse1(formula(fit)), family = family(fit)$family, link = family(fit)$link,
    correlation = fit$corstr, scale_fix = isTRUE(call$scale.fix), groups = table$.group,
    times = if (fixed) table$timeorder else times, matrix = if (fixed) env$cor.fixed,
    columns = lapply(table[all.vars(formula(fit))], function(own) {
      list(values = I(as.vector(own)), levels = I(as.character(levels(own))))
    })
  )
  key <- paste(deparse(own), collapse = "")
  if (!is.null(found[[digest <- as.character(match(key, keys <<- union(keys, key)))]])) return(fit)
  gone <- if (is.null(call$zcor)) unique(table$.group)[c(1, 20, 40)]
  without <- lapply(gone, function(label) answers(call, table[table$.group != label, ], env))
  found[[digest]] <<- c(own, list(
    source = page, full = answers(call, table, env), gone = I(as.numeric(gone)), without = without
  ))
  fit
}

keys <- character()
stand_in <- list2env(list(geeglm = function(...) {
  call <- match.call(geepack::geeglm, sys.call())
  call[[1]] <- quote(geepack::geeglm)
  record(call, parent.frame())
}))
pages <- tools::Rd_db("geepack")
for (name in names(pages)) {
  page <- sub("\\.Rd$", "", name)
  lines <- capture.output(tools::Rd2ex(pages[[name]], commentDontrun = FALSE))
  if (!any(grepl("geeglm *\\(", lines))) next
  env <- new.env(parent = stand_in)
  set.seed(1)
  for (own in parse(text = lines)) try(capture.output(eval(own, env)))
}
jsonlite::write_json(
  unname(found), commandArgs(TRUE), digits = NA, auto_unbox = TRUE, na = "null", null = "null"
)
