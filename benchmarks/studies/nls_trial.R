# Runs the examples of R's stats package, and writes each distinct model that they fit by nls: its
# formula, data and start, its estimates and sandwich errors, and the refits without three rows.
# Usage: Rscript nls_trial.R answers.json
output <- file.path(normalizePath(dirname(commandArgs(TRUE))), basename(commandArgs(TRUE)))
setwd(tempdir())
pdf(NULL)
found <- list()

# nls stops where its own differences are noise, so Gauss and Newton's steps go on with finer ones.
tightened <- function(residuals, coef) {
  for (step in 1:200) {
    slopes <- sapply(seq_along(coef), function(j) {
      h <- replace(0 * coef, j, 1e-5 * abs(coef[j]))
      (residuals(coef - h) - residuals(coef + h)) / (2 * h[j])
    })
    coef <- coef + qr.solve(slopes, residuals(coef), tol = 1e-12)
  }
  coef
}

record <- function(fit, call, env) {
  model <- formula(fit)
  coef <- coef(fit)
  scope <- fit$m$getEnv()
  count <- length(residuals(fit))
  used <- setdiff(all.vars(model), c(names(coef), sub("[0-9]+$", "", names(coef)), "pi"))
  columns <- lapply(setNames(nm = used), function(name) as.numeric(get(name, scope)))
  if (!is.null(fit$weights)) columns$.weights <- as.numeric(fit$weights)
  given <- if (!is.null(call$start)) unlist(eval(call$start, env))
  own <- list(
    formula = deparse1(model), columns = lapply(columns, I), algorithm = fit$call$algorithm,
    bounded = any(abs(c(coef - eval(fit$call$lower, env), coef - eval(fit$call$upper, env))) < 1e-9),
    names = I(names(coef)), start = if (length(given) == length(coef)) I(unname(given))
  )
  key <- paste(deparse(own), collapse = "")
  if (key %in% vapply(found, `[[`, "", "key")) return()
  # A partly linear model names only its other parameters, and a vector of them shares one name.
  residuals <- function(at, rows = seq_len(count)) {
    linear <- startsWith(names(coef), ".lin")
    stems <- ifelse(names(coef) %in% all.vars(model), names(coef), sub("[0-9]+$", "", names(coef)))
    here <- list2env(split(unname(at[!linear]), stems[!linear]), parent = scope)
    mean <- eval(model[[3]], here)
    if (any(linear)) mean <- as.matrix(mean) %*% at[linear]
    roots <- if (is.null(fit$weights)) 1 else sqrt(fit$weights)
    (roots * c(eval(model[[2]], here) - mean))[rows]
  }
  answers <- tryCatch({
    best <- tightened(residuals, coef)
    gone <- unique(c(1, which.max(abs(residuals(best))), count))
    list(
      coef = I(unname(best)), gone = I(gone - 1),
      refits = lapply(gone, function(row) I(unname(tightened(function(at) residuals(at, -row), best)))),
      sandwich = I(unname(tryCatch(sqrt(diag(sandwich::sandwich(fit))), error = function(e) NA * coef)))
    )
  }, error = function(e) list())
  found[[length(found) + 1]] <<- c(own, answers, list(
    key = key, source = current, reported = I(unname(coef)), squares = deviance(fit)
  ))
}

stand_ins <- list2env(list(nls = function(...) {
  call <- sys.call()
  call[[1]] <- quote(stats::nls)
  fit <- eval(call, parent.frame())
  try(record(fit, match.call(stats::nls, call), parent.frame()))
  fit
}))

pages <- tools::Rd_db("stats")
for (page in names(pages)) {
  lines <- capture.output(tools::Rd2ex(pages[[page]], commentDontrun = FALSE))
  if (!any(grepl("nls(", lines, fixed = TRUE))) next
  current <- paste0("?", sub("\\.Rd$", "", basename(page)))
  set.seed(1)
  env <- new.env(parent = stand_ins)
  for (own in parse(text = lines)) try(suppressWarnings(capture.output(eval(own, env))), silent = TRUE)
}
jsonlite::write_json(
  lapply(found, function(own) own[names(own) != "key"]), output,
  digits = NA, auto_unbox = TRUE, na = "null", null = "null"
)
