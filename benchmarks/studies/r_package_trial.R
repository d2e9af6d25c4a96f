# Runs the examples of one package's help pages, and gives casewise every model that they fit.
# Usage: Rscript r_package_trial.R PACKAGE OUTPUT.csv [audit]
# With the third argument each model is audited too, and what that prints goes beside the output.

# The pages run in the global environment, so this script runs itself again in another.
if (identical(environment(), globalenv())) {
  sys.source(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE)), new.env())
  quit()
}
arguments <- commandArgs(TRUE)
package <- arguments[1]
fitters <- c(
  "lm",
  "glm",
  "glm.nb",
  "polr",
  "lmer",
  "glmer",
  "glmer.nb",
  "lme",
  "gls",
  "mmrm",
  "glmmTMB",
  "feols",
  "fepois",
  "feglm",
  "fenegbin",
  "femlm",
  "ivreg",
  "coxph",
  "survreg",
  "rma",
  "rma.uni",
  "rma.mv",
  "clm",
  "multinom",
  "zeroinfl",
  "geeglm",
  "svyglm",
  "update"
)
classes <- c(
  "lm",
  "glm",
  "polr",
  "merMod",
  "lme",
  "gls",
  "mmrm",
  "glmmTMB",
  "fixest",
  "ivreg",
  "coxph",
  "survreg",
  "rma.uni",
  "rma.mv",
  "clm",
  "multinom",
  "zeroinfl"
)
inside <- asNamespace("casewise")
trial <- new.env()
trial$lines <- list()

# Without a time covariate, R would close the gap that a deleted row leaves in a series.
with_explicit_times <- function(x) {
  if (
    inherits(x$model, "gls") && identical(x$arguments$correlation, "ar1") && is.null(x$model$groups)
  ) {
    x$rows$data$.time[x$rows$at[x$rows$used]] <- x$arguments$times
    x$model$call$correlation <- quote(nlme::corAR1(0.5, form = ~.time))
  }
  x
}

# Returns how far the library is from R's own refits without two units, in standard errors.
gaps_from_refits <- function(x) {
  units <- inside$units_of(
    list(x = x),
    inside$deletions(x, NULL, "one-step", quote(f()))$units$name
  )
  labels <- as.character(if (is.null(units$values)) x$rows$labels else units$values)
  distances <- cooks.distance(x)
  if (all(is.na(distances))) {
    distances[] <- seq_along(distances) * (names(distances) %in% labels[x$rows$used])
  }
  chosen <- unique(c(names(which.max(distances)), labels[x$rows$used[1]]))
  target <- tail(grep("^Log\\(|\\|", x$names, value = TRUE, invert = TRUE), 1)
  if (!length(target)) {
    target <- x$names[1]
  }
  own <- as.data.frame(casewise::leave_one_out(
    x,
    target,
    by = ifelse(labels %in% chosen, labels, NA)
  ))
  refit <- inside$working_refitter(with_explicit_times(x))
  asked <- inside$as_targets(x, target, NULL)
  gaps <- vapply(
    seq_len(nrow(own)),
    function(line) {
      kept <- which(labels[x$rows$used] != own[line, 1])
      theirs <- inside$attempt(inside$answer_for(x, refit(kept), asked, kept))
      if (is.null(theirs) || is.na(theirs[[1]][[1]]) || own$status[line] != "ok") {
        return(c(NA_real_, NA, NA))
      }
      error <- sqrt(theirs[[2]][1])
      # R's subset of a survey keeps a deleted unit in the design, where casewise makes it again.
      is_survey <- inherits(x$model, "svyglm")
      abs(c(
        (own$estimate[line] - theirs[[1]][[1]]) / error,
        if (is_survey) 0 else own$se[line] / error - 1,
        qt(0.975, own$df[line]) / qt(0.975, theirs[[3]]) - 1
      ))
    },
    numeric(3)
  )
  c(compared = sum(!is.na(gaps[1, ])), apply(cbind(0, gaps), 1, max, na.rm = TRUE))
}

# A model that R refits must give a leave-one-out table, here for a fifth of its units at a time.
tries_refits <- function(x) {
  units <- inside$default_units(x)$values
  codes <- if (is.null(units)) seq_along(x$rows$labels) else match(units, unique(units))
  by <- ifelse(codes %% 10 < 2, codes %% 10, NA)
  table <- as.data.frame(casewise::leave_one_out(x, tail(x$names, 1), by = by))
  c(compared = sum(table$status == "ok"), 0, 0, 0)
}

judge <- function(model, home) {
  line <- list(
    outcome = "refused",
    reason = "",
    compared = 0,
    estimate = NA,
    se = NA,
    critical = NA
  )
  x <- tryCatch(eval(as.call(list(casewise::casewise, model)), home), error = identity)
  if (inherits(x, "error")) {
    line$reason <- conditionMessage(x)
    if (!inherits(x, "casewise_error")) {
      line$outcome <- "crashed"
    }
    return(line)
  }
  line$outcome <- if (is.null(x$reason)) "handed over" else "refitted by R"
  line$reason <- if (is.null(x$reason)) "" else x$reason
  gaps <- tryCatch(
    if (is.null(x$reason)) gaps_from_refits(x) else tries_refits(x),
    error = identity
  )
  if (inherits(gaps, "error")) {
    line$reason <- paste(line$reason, "Not compared:", conditionMessage(gaps))
  } else {
    line[3:6] <- gaps
  }
  if (length(arguments) > 2 && is.null(x$reason)) {
    text <- tryCatch(
      capture.output(print(x), print(casewise::audit(x, time_limit = 2))),
      error = function(error) paste("AUDIT FAILED:", conditionMessage(error))
    )
    cat(trial$page, text, "", file = paste0(arguments[2], ".txt"), sep = "\n", append = TRUE)
  }
  line
}

# A call in a loop counts once. A model that several calls fit is judged once.
keep <- function(value, place, home) {
  model <- if (inherits(value, "fixest_multi")) value[[1]] else value
  if (
    !inherits(model, classes) ||
      inherits(model, c("nlme", "gnls", "gam", "nlmerMod")) ||
      place %in% trial$places
  ) {
    return(value)
  }
  trial$places <- c(trial$places, place)
  call <- substr(deparse1(inside$model_call(model)), 1, 300)
  key <- paste(call, toString(signif(unlist(inside$attempt(coef(model)))[1:2], 6)))
  if (is.null(trial$lines[[key]])) {
    setTimeLimit()
    seed <- get0(".Random.seed", globalenv())
    line <- suppressMessages(suppressWarnings(judge(model, home)))
    trial$lines[[key]] <- data.frame(
      package,
      page = trial$page,
      class = class(model)[1],
      call,
      line,
      fits = 0
    )
    if (!is.null(seed)) assign(".Random.seed", seed, globalenv())
  }
  trial$lines[[key]]$fits <- trial$lines[[key]]$fits + 1
  value
}

watched <- function(code) {
  if (!is.call(code) || deparse1(code[[1]]) %in% c("quote", "~", "bquote", "expression")) {
    return(code)
  }
  for (place in seq_along(code)[-1]) {
    if (is.call(code[[place]])) code[[place]] <- watched(code[[place]])
  }
  if (!sub(".*::", "", deparse1(code[[1]])) %in% fitters) {
    return(code)
  }
  trial$count <- sum(trial$count, 1)
  as.call(list(keep, code, trial$count, quote(environment())))
}

run_page <- function(page) {
  script <- tempfile()
  tools::Rd2ex(page, script, commentDontrun = FALSE, commentDonttest = FALSE)
  statements <- if (file.exists(script)) tryCatch(parse(script), error = function(error) NULL)
  if (!any(fitters %in% all.names(statements))) {
    return()
  }
  before <- options()
  on.exit(options(before[c("contrasts", "na.action", "digits")]))
  on.exit(rm(list = ls(globalenv()), envir = globalenv()), add = TRUE)
  set.seed(1)
  for (statement in statements) {
    if (
      any(c("install.packages", "download.file", "url", "makeCluster") %in% all.names(statement))
    ) {
      next
    }
    setTimeLimit(elapsed = 8, transient = TRUE)
    try(capture.output(eval(watched(statement), globalenv())), silent = TRUE)
    setTimeLimit()
  }
  while (sink.number()) {
    sink()
  }
}

suppressMessages(library(package, character.only = TRUE))
stopifnot(casewise::has_casewise())
output <- normalizePath(arguments[2], mustWork = FALSE)
setwd(tempdir())
pdf(NULL)
pages <- tools::Rd_db(package)
for (name in names(pages)) {
  trial$page <- sub(".Rd$", "", basename(name))
  suppressMessages(suppressWarnings(run_page(pages[[name]])))
}
write.csv(do.call(rbind, unname(trial$lines)), output, row.names = FALSE)
