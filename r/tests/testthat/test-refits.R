test_that("another class is refitted by R, with a message that says so", {
  fit <- function(d) {
    nls(y ~ a + b * exp(x / 3), d, list(a = 0, b = 1), subset = dose > 0.2, weights = w)
  }
  expect_message(casewise(fit(trial)), 'R refits.*class "nls"', class = "casewise_refit_message")
  expect_refits(fit, "b", handed_over = FALSE)
  table <- expect_refits(fit, "b", ".rows", trial[1:60, ], handed_over = FALSE)
  expect_identical(table$row, row.names(trial)[1:60][is_line[1:60]])
  expect_identical(table[row.names(trial)[3], "status"], "missing")
})

test_that("a subclass is never taken for the class that it inherits from", {
  skip_if_not_installed("MASS")
  expect_refits(function(d) MASS::rlm(y ~ x + grade, d), "x", handed_over = FALSE)
})

test_that("an option that casewise lacks is named, and is refitted with the model's own test", {
  for (package in c("nlme", "mmrm", "fixest", "lmerTest")) {
    skip_if_not_installed(package)
  }
  unequal <- function(d) {
    nlme::lme(
      y ~ x + arm,
      d,
      ~ 1 | centre,
      weights = nlme::varIdent(form = ~ 1 | arm),
      na.action = na.omit
    )
  }
  expect_message(cw <- casewise(unequal(trial)), "variance function varIdent")
  expect_named(cooks.distance(cw), levels(trial$centre))
  expect_refits(unequal, "x", handed_over = FALSE)
  data <- transform(trial, patient = factor(patient))
  expect_refits(
    function(d) {
      mmrm::mmrm(y ~ x + arm + cs(visit | patient), d, weights = d$w, method = "Kenward-Roger")
    },
    "armdrug",
    data = data,
    handed_over = FALSE
  )
  expect_refits(
    function(d) {
      fixest::feols(y ~ x | centre[z], d, ~centre, weights = ~w)
    },
    "x",
    handed_over = FALSE
  )
  expect_refits(
    function(d) {
      fixest::feols(y ~ x | visit, d, ~centre, ssc = fixest::ssc(G.adj = FALSE))
    },
    "x",
    handed_over = FALSE
  )
})

test_that("a fit that the library does not reproduce is left to R", {
  stopped <- quiet(glm(yes ~ x + z, binomial, trial, maxit = 1))
  expect_message(casewise(stopped), "does not reproduce the", class = "casewise_refit_message")
})

test_that("a factor's lost level never passes for a change in its coefficients", {
  skip_if_not_installed("MASS")
  model <- MASS::rlm(y ~ x + centre, trial)
  table <- as.data.frame(quiet(leave_one_out(model, "x", by = "centre")))
  expect_equal(
    table$estimate[1],
    coef(MASS::rlm(y ~ x + centre, droplevels(trial[trial$centre != "G", ])))[["x"]]
  )
  # Without the baseline, R's coefficient of the same name compares other centres.
  table <- as.data.frame(quiet(leave_one_out(model, "centreA", by = "centre")))
  expect_identical(table$status[1], "not estimable")
})

test_that("a model with no covariance has the jackknife's errors", {
  mean_of <- function(formula, data, subset = TRUE) {
    coefficients <- c(mean = mean(data[subset, all.vars(formula)]))
    structure(list(coefficients = coefficients, call = match.call()), class = "mean_of")
  }
  result <- quiet(leave_one_out(mean_of(~y, trial[1:40, ]), "mean"))
  expect_equal(result$full[["se"]], sd(trial$y[1:40]) / sqrt(40))
})

test_that("a call that ignores the rows it is given is refused", {
  ignoring <- function(formula, data, ...) {
    structure(list(coefficients = c(mean = mean(trial$y)), call = match.call()), class = "ignoring")
  }
  expect_error(casewise(ignoring(y ~ 1, trial)), "changes nothing", class = "casewise_input_error")
})

test_that("R's errors and warnings in refits are counted, and stop nothing", {
  fussy <- function(formula, data, subset = seq_len(nrow(data))) {
    if (!3 %in% subset) {
      stop("row 3 is needed")
    }
    if (!5 %in% subset) {
      warning("row 5 is missed")
    }
    model <- lm(formula, data[subset, ])
    structure(list(coefficients = coef(model), call = match.call()), class = "fussy")
  }
  result <- quiet(leave_one_out(fussy(y ~ z, trial[1:70, ]), "z"))
  expect_identical(as.data.frame(result)$status[3:5], c("failed", "ok", "ok"))
  expect_match(printed(result), "R raised an error in 1 refit (row 3 is needed)", fixed = TRUE)
  expect_match(printed(result), "R warned in 1 refit (row 5 is missed)", fixed = TRUE)
})

test_that("a replicate design is refitted with its own replicates", {
  skip_if_not_installed("survey")
  design <- survey::as.svrepdesign(survey::svydesign(~centre, weights = ~w, data = trial))
  table <- as.data.frame(quiet(leave_one_out(survey::svyglm(y ~ z, design), "z", by = "grade")))
  refit <- survey::svyglm(y ~ z, subset(design, !grade %in% "low"))
  expect_equal(unlist(table[1, c("estimate", "se", "p_value")]), as_printed(refit, "z"))
})

test_that("every call works on a model that R refits", {
  model <- nls(y ~ a + b * z, trial[1:40, ], list(a = 0, b = 0))
  cw <- quiet(casewise(model))
  linear <- lm(y ~ z, trial[1:40, ])
  expect_equal(cooks.distance(cw), cooks.distance(linear), tolerance = 1e-5)
  expect_equal(dfbeta(cw), dfbeta(linear), tolerance = 1e-5, ignore_attr = TRUE)
  expect_equal(tidy(cw)$p.value, unname(coef(summary(linear))[, 4]), tolerance = 1e-5)
  expect_error(hatvalues(cw), "no hat values", class = "casewise_input_error")
  set <- overturn(cw, "b")
  without <- coef(lm(y ~ z, trial[setdiff(row.names(trial)[1:40], as.data.frame(set)$row), ]))[[
    "z"
  ]]
  expect_lt(without * coef(linear)[["z"]], 0)
  expect_match(printed(audit(cw)), "R refits this model")
  expect_identical(nrow(as.data.frame(screen_units(cw))), 40L)
})

test_that("a function that ignores `subset` is not fooled by a lost level", {
  ignoring <- function(formula, data, ...) {
    structure(
      list(coefficients = coef(lm(formula, data)), call = match.call(), formula = formula),
      class = "ignoring"
    )
  }
  data <- transform(trial[1:30, ], kind = factor(c("rare", rep("usual", 14), rep("other", 15))))
  table <- quiet(leave_one_out(ignoring(y ~ z + kind, data), "z"))$table
  expect_equal(table$estimate[5], coef(lm(y ~ z + kind, data[-5, ]))[["z"]])
})

test_that("a deleted subject takes its incomplete rows along", {
  skip_if_not_installed("mmrm")
  data <- transform(trial, patient = factor(patient), x = replace(x, 121:122, NA))
  fit <- function(d) mmrm::mmrm(y ~ x + csh(visit | patient), d)
  table <- expect_refits(fit, "x", data = data, handed_over = FALSE)
  expect_identical(unique(table$status), "ok")
})

test_that("a lost level that is not the baseline leaves the others their values", {
  skip_if_not_installed("MASS")
  table <- quiet(leave_one_out(MASS::rlm(y ~ z + centre, trial), "centreA", by = "centre"))$table
  refit <- MASS::rlm(y ~ z + centre, droplevels(without_centre("H")))
  expect_equal(table$estimate[2], coef(refit)[["centreA"]])
  expect_identical(as.character(table$centre[table$status != "ok"]), c("G", "A"))
})

test_that("an option that has changed since casewise() gives no answer", {
  skip_if_not_installed("MASS")
  bend <- 1.345
  cw <- quiet(casewise(MASS::rlm(y ~ z, trial, k = bend)))
  expect_no_match(printed(leave_one_out(cw, "z", by = "arm")), "function")
  bend <- 0.3
  expect_error(leave_one_out(cw, "z", by = "centre"), class = "casewise_data_error")
})

test_that("the coefficients of a smooth are no targets", {
  skip_if_not_installed("mgcv")
  cw <- quiet(casewise(mgcv::gam(y ~ arm + s(z, k = 4), data = trial)))
  expect_identical(tidy(cw)$term, c("(Intercept)", "armdrug"))
  expect_error(leave_one_out(cw, "s(z).1"), "belongs to a smooth")
})

test_that("metafor's other classes are refitted as they were made, or refused", {
  skip_if_not_installed("metafor")
  data <- transform(trial[1:12, ], a = w + 2, b = count + 1, n = 40)
  fit <- function(d) metafor::rma.mh(ai = a, n1i = n, ci = b, n2i = n, data = d)
  refit <- fit(data[-1, ])
  expect_first_line(quiet(leave_one_out(fit(data), "intrcpt")), refit$beta[[1]], refit$se[[1]])
  expect_error(casewise(metafor::trimfill(metafor::rma(y, v, data = data))), "trimfill")
})

test_that("glmmPQL's units come from the data, and not from its working table", {
  skip_if_not_installed("MASS")
  model <- quiet(MASS::glmmPQL(yes ~ z, ~ 1 | centre, binomial, trial))
  expect_identical(quiet(leave_one_out(model, "z", by = "arm"))$table$status, c("ok", "ok"))
})
