# Runs the examples of stats and car, and writes each distinct multivariate lm, aov or manova that
# they fit, with R's answers. Usage: Rscript multivariate.R answers.json
suppressMessages(library(car))
output <- file.path(normalizePath(dirname(commandArgs(TRUE))), basename(commandArgs(TRUE)))
setwd(tempdir())
pdf(NULL)
FITTERS <- "\\b(lm|aov|manova|update)\\("
found <- list()

record <- function(call, env) {
  model <- as.formula(eval(call$formula, env), env)
  environment(model) <- env
  table <- eval(call$data, env)
  given <- function(node) eval(node, table, environment(model))
  response <- given(model[[2]])
  if (NCOL(response) < 2) return()
  right <- lapply(setNames(nm = all.vars(model[[3]])), function(name) given(as.name(name)))
  left <- all.vars(model[[2]])
  # A table has no matrix for a column, and no other table, so those responses are spelled out.
  if (all(vapply(left, function(name) is.null(dim(given(as.name(name)))), TRUE))) {
    left <- lapply(setNames(nm = left), function(name) given(as.name(name)))
  } else {
    left <- setNames(as.data.frame(unname(response)), paste0("y", seq_len(ncol(response))))
    model[[2]] <- as.call(lapply(c("cbind", names(left)), as.name))
  }
  data <- data.frame(c(left, right))
  data[] <- lapply(data, function(x) if (is.factor(x)) factor(x, ordered = FALSE) else x)
  own <- list(
    formula = deparse1(model),
    columns = lapply(data, function(x) list(values = I(as.vector(x)), levels = I(as.character(levels(x)))))
  )
  key <- paste(deparse(own), collapse = "")
  if (key %in% vapply(found, `[[`, "", "key")) return()
  kept <- options(contrasts = c("contr.treatment", "contr.poly"))
  on.exit(options(kept))
  answers <- try(silent = TRUE, {
    fit <- stats::lm(model, data)
    tests <- function(fit) unname(do.call(rbind, lapply(summary(fit), coef)))
    list(
      coef = I(c(coef(fit))), cov = unname(vcov(fit, complete = FALSE)), tests = tests(fit),
      refits = lapply(seq_len(nrow(data)), function(row) tests(stats::lm(model, data[-row, ])))
    )
  })
  found[[length(found) + 1]] <<- c(own, list(key = key, source = current), if (is.list(answers)) answers)
}

watched <- function(fitter) function(...) {
  call <- sys.call()
  call[[1]] <- call("::", quote(stats), as.name(fitter))
  try(record(match.call(stats::lm, call), parent.frame()))
  eval(call, parent.frame())
}
stand_ins <- list2env(list(
  lm = watched("lm"), aov = watched("aov"), manova = watched("manova"),
  update = function(object, ...) {
    call <- stats::update(object, ..., evaluate = FALSE)
    call[[1]] <- as.name(sub(".*::", "", deparse(call[[1]])))
    eval(call, parent.frame())
  }
))

for (package in c("stats", "car")) {
  pages <- tools::Rd_db(package)
  for (page in names(pages)) {
    lines <- capture.output(tools::Rd2ex(pages[[page]], commentDontrun = FALSE))
    if (!any(grepl(FITTERS, lines)) || !any(grepl("cbind|matrix|manova|mlm", lines))) next
    code <- tryCatch(parse(text = lines), error = function(e) expression())
    current <- paste0(package, " ?", sub("\\.Rd$", "", basename(page)))
    env <- new.env(parent = stand_ins)
    kept <- options()
    set.seed(1)
    for (own in code[seq_len(max(0, grep(FITTERS, vapply(code, deparse1, ""))))]) {
      try(suppressWarnings(suppressMessages(capture.output(eval(own, env)))), silent = TRUE)
    }
    options(kept)
  }
}
jsonlite::write_json(
  lapply(found, function(own) own[names(own) != "key"]), output,
  digits = NA, auto_unbox = TRUE, na = "null", null = "null"
)
