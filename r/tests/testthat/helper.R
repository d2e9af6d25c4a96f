# A trial in 12 centres, with all that makes rows hard to follow: shuffled names, missing values,
# weights, an ordered factor, and rows that the subset `dose > 0.2` leaves out.
make_trial <- function(count = 240) {
  set.seed(7)
  trial <- data.frame(
    centre = factor(rep(LETTERS[12:1], each = count / 12), LETTERS[c(7:12, 1:6)]),
    patient = rep(seq_len(count / 4), each = 4),
    visit = factor(rep(1:4, count / 4)),
    arm = factor(
      rep(sample(c("drug", "placebo"), count / 4, TRUE), each = 4),
      c("placebo", "drug")
    ),
    grade = ordered(sample(c("low", "mid", "high"), count, TRUE), c("low", "mid", "high")),
    x = rnorm(count),
    z = rnorm(count),
    dose = runif(count, 0, 3),
    w = sample(3, count, TRUE),
    row.names = paste0("r", sample(count))
  )
  eta <- with(trial, 0.5 * x + 0.4 * (arm == "drug") + 0.3 * as.integer(grade) - 0.6) +
    rnorm(12, sd = 0.7)[trial$centre] +
    rnorm(count / 4, sd = 0.5)[trial$patient] +
    rnorm(12, sd = 0.4)[trial$centre] * trial$x
  trial$y <- eta + rnorm(count)
  trial$p <- trial$z + 0.4 * trial$y + rnorm(count)
  trial$yes <- rbinom(count, 1, plogis(eta))
  trial$count <- rnbinom(count, mu = exp(1 + eta / 2), size = 4) * rbinom(count, 1, 0.8)
  trial$time <- ceiling(100 * rweibull(count, 1.5, exp(-eta / 2)))
  trial$dead <- rbinom(count, 1, 0.8)
  trial$rating <- cut(
    eta + rlogis(count),
    c(-Inf, -1, 0.3, 1.5, Inf),
    letters[1:4],
    ordered_result = TRUE
  )
  trial$v <- runif(count, 0.2, 1)
  trial$x[c(3, 50, 51)] <- NA
  trial$grade[120] <- NA
  trial
}

trial <- make_trial()
is_line <- trial$dose > 0.2

quiet <- function(code) suppressMessages(suppressWarnings(code))

# Returns a coefficient's estimate, error and p-value, as the model's own summary prints them.
as_printed <- function(model, name) {
  table <- quiet(stats::coef(summary(model)))
  if (inherits(model, "fixest")) {
    table <- fixest::coeftable(model)
  }
  if (inherits(model, "survreg")) {
    table <- summary(model)$table
  }
  if (inherits(model, "glmmTMB")) {
    table <- table$cond
  }
  if (inherits(model, "zeroinfl")) {
    table <- table[[sub("_.*", "", name)]]
    name <- sub("^[a-z]*_", "", name)
  }
  if (inherits(model, "multinom")) {
    at <- t(strsplit(name, ":")[[1]])
    table <- t(c(Estimate = table[at], se = summary(model)$standard.errors[at]))
    rownames(table) <- name
  }
  line <- unlist(as.data.frame(unclass(as.matrix(table)))[name, ])
  error <- line[[max(grep("^(se|se\\(coef\\)|robust se|Std\\. ?[eE]rr.*)$", names(line)))]]
  p_value <- line[grepl("^(Pr\\(|p$|pval|p-value)", names(line))]
  if (!length(p_value)) {
    p_value <- 2 * stats::pnorm(-abs(line[[1]] / error))
  }
  c(estimate = line[[1]], se = error, p_value = unname(p_value))
}

# Holds some lines of leave_one_out() to fits of the data without each unit. The p-values are
# compared as normal quantiles, so that a small one is held to as many digits as any other.
expect_refits <- function(
  fit,
  target,
  by = "centre",
  data = trial,
  tolerance = 1e-4,
  units = c(1, 5),
  handed_over = TRUE
) {
  model <- quiet(fit(data))
  cw <- quiet(casewise(model, data = data))
  testthat::expect_identical(is.null(cw$reason), handed_over, info = cw$reason)
  result <- quiet(leave_one_out(cw, target, by = by))
  table <- as.data.frame(result)
  labels <- if (by == ".rows") row.names(data) else data[[by]]
  agrees <- function(own, theirs) {
    gaps <- c(
      (own[["estimate"]] - theirs[["estimate"]]) / theirs[["se"]],
      own[["se"]] / theirs[["se"]] - 1,
      diff(stats::qnorm(c(own[["p_value"]], theirs[["p_value"]]) / 2)) / 5
    )
    testthat::expect_lt(max(abs(gaps)), tolerance)
  }
  agrees(result$full, as_printed(model, target))
  usable <- which(table$status == "ok")
  for (line in c(usable[units], which.max(abs(table$estimate - result$full[["estimate"]])))) {
    agrees(table[line, ], as_printed(quiet(fit(data[labels != table[line, 1], ])), target))
  }
  invisible(table)
}

# Runs code in a new R process, and returns what it prints.
in_new_r <- function(code, env = character()) {
  script <- tempfile(fileext = ".R")
  writeLines(
    c(sprintf(".libPaths(%s)", deparse1(.libPaths())), deparse(code, width.cutoff = 500)),
    script
  )
  suppressWarnings(system2(
    file.path(R.home("bin"), "Rscript"),
    script,
    stdout = TRUE,
    stderr = TRUE,
    env = c("R_TESTS=", env),
    timeout = 600
  ))
}

printed <- function(result) paste(utils::capture.output(print(result)), collapse = " ")

no_backend_message <- function(...) {
  # A running reticulate has put its Python on the path, where the new process would find it.
  folders <- strsplit(Sys.getenv("PATH"), .Platform$path.sep)[[1]]
  is_other <- !file.exists(file.path(folders, "casewise"))
  path <- paste0("PATH=", shQuote(paste(folders[is_other], collapse = .Platform$path.sep)))
  in_new_r(
    quote({
      library(casewise)
      cat(tryCatch(audit(lm(dist ~ speed, cars)), casewise_backend_error = conditionMessage), "\n")
      cat(has_casewise(), reticulate::py_available(), "\n")
    }),
    c(paste0("R_USER_DATA_DIR=", tempfile()), "PYTHONPATH=", "VIRTUAL_ENV=", path, ...)
  )
}

without_centre <- function(centre) trial[trial$centre != centre, ]

expect_first_line <- function(result, estimate, error, tolerance = 1e-5) {
  line <- as.data.frame(result)[1, ]
  testthat::expect_equal(c(line$estimate, line$se), c(estimate, error), tolerance = tolerance)
}
