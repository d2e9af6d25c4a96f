test_that("weights by name give R's contrast, and a list names its targets", {
  model <- lm(y ~ x * arm, trial)
  weights <- c(x = 1, "x:armdrug" = 1)
  refit <- lm(y ~ x * relevel(arm, "drug"), without_centre("G"))
  line <- coef(summary(refit))["x", ]
  expect_first_line(leave_one_out(model, weights, by = "centre"), line[[1]], line[[2]])
  table <- as.data.frame(audit(model, list("x", drug = weights, -weights)))
  expect_identical(table$target, c("x", "drug", "-x - x:armdrug"))
})

test_that("a wrong target is refused by name", {
  model <- lm(y ~ x + arm + I(2 * x), trial)
  expect_error(audit(model, "arm"), 'nearest names are "armdrug"', class = "casewise_input_error")
  expect_error(audit(model, "I(2 * x)"), "aliased")
  expect_error(audit(model, c(1, -1)), "named by coefficients")
  expect_error(leave_one_out(model, c("x", "armdrug")), "2 targets")
  expect_error(leave_one_out(model), "Give `target`")
})

test_that("the default audit passes over a factor with many levels", {
  result <- audit(lm(y ~ x + centre + grade, trial))
  expect_identical(as.data.frame(result)$target, c("x", "grade.L", "grade.Q"))
  expect_match(printed(result), "Not audited by default: centreH")
})

test_that("an emmeans contrast equals emmeans on R's refit", {
  for (package in c("emmeans", "lmerTest", "mmrm")) {
    skip_if_not_installed(package)
  }
  data <- transform(trial, patient = factor(patient))
  difference <- function(model, ...) {
    pairs(quiet(emmeans::emmeans(model, "arm", at = list(visit = "4"), ...)), reverse = TRUE)
  }
  fits <- list(
    function(d) lm(y ~ x + arm * visit, d),
    function(d) glm(yes ~ x + arm * visit, binomial, d),
    function(d) lme4::lmer(y ~ x + arm * visit + (1 | patient), d),
    function(d) mmrm::mmrm(y ~ x + arm * visit + us(visit | patient), d)
  )
  for (fit in fits) {
    model <- fit(data)
    result <- leave_one_out(model, difference(model, lmer.df = "satterthwaite"), by = "centre")
    theirs <- summary(difference(fit(data[data$centre != "G", ]), lmer.df = "satterthwaite"))
    expect_first_line(result, theirs$estimate, theirs$SE, 1e-3)
    expect_equal(as.data.frame(result)$df[1], theirs$df, tolerance = 1e-3)
    expect_identical(result$options$target, "drug - placebo")
  }
})

test_that("emmeans' means, offsets and by-groups are followed", {
  skip_if_not_installed("emmeans")
  model <- glm(count ~ arm * visit + offset(log(v)), poisson, trial)
  means <- emmeans::emmeans(model, ~ arm | visit)
  table <- as.data.frame(audit(model, means[1:3]))
  expect_equal(table$estimate, summary(means)$emmean[1:3])
  expect_identical(table$target[3], "arm = placebo, visit = 2")
  expect_identical(as.data.frame(audit(model, pairs(means)))$target[4], "placebo - drug, visit = 4")
  expect_error(audit(model, emmeans::regrid(means)), "without regrid")
  expect_error(audit(update(model, data = trial[-1, ]), means), "from this model")
})

test_that("a marginaleffects average equals marginaleffects on R's refit", {
  skip_if_not_installed("marginaleffects")
  fit <- function(d) glm(yes ~ x * arm + grade, binomial, d, subset = dose > 0.2, epsilon = 1e-13)
  effects <- list(
    function(m, d) marginaleffects::avg_comparisons(m, variables = "arm", newdata = d),
    function(m, d) {
      marginaleffects::avg_comparisons(m, variables = list(x = 2), newdata = d, wts = "w")
    },
    function(m, d) {
      marginaleffects::avg_comparisons(m, variables = "x", newdata = d, by = "arm")[2, ]
    },
    function(m, d) {
      marginaleffects::avg_comparisons(m, variables = "grade", newdata = d, type = "link")[1, ]
    },
    function(m, d) marginaleffects::avg_slopes(m, variables = "x", newdata = d),
    function(m, d) marginaleffects::avg_predictions(m, variables = "arm", newdata = d)[1, ],
    function(m, d) marginaleffects::comparisons(m, variables = "arm", newdata = trial[7, ])
  )
  rows <- trial[is_line & !is.na(trial$x + as.integer(trial$grade)), ]
  model <- fit(trial)
  for (effect in effects) {
    expect_no_message(result <- leave_one_out(model, effect(model, rows), by = "centre"))
    theirs <- effect(fit(without_centre("G")), rows[rows$centre != "G", ])
    expect_first_line(result, theirs$estimate, theirs$std.error, 1e-3)
  }
})

test_that("a plain marginaleffects call needs no newdata", {
  for (package in c("marginaleffects", "lme4")) {
    skip_if_not_installed(package)
  }
  effect <- function(model) quiet(marginaleffects::avg_comparisons(model, variables = "arm"))
  rest <- without_centre("G")
  pairs <- list(
    list(lm(y ~ x * arm, trial), lm(y ~ x * arm, rest)),
    list(
      glm(count ~ x + arm + offset(log(v)), poisson, trial),
      glm(count ~ x + arm + offset(log(v)), poisson, rest)
    ),
    list(
      lme4::lmer(y ~ x * arm + (1 | centre), trial),
      lme4::lmer(y ~ x * arm + (1 | centre), rest)
    )
  )
  for (pair in pairs) {
    expect_no_message(result <- leave_one_out(pair[[1]], effect(pair[[1]]), by = "centre"))
    expect_first_line(result, effect(pair[[2]])$estimate, effect(pair[[2]])$std.error, 1e-3)
  }
})

test_that("R computes a ratio, and an effect that needs the predicted random effects", {
  for (package in c("marginaleffects", "lme4")) {
    skip_if_not_installed(package)
  }
  rest <- without_centre("G")
  ratio <- function(model) {
    marginaleffects::avg_comparisons(model, variables = "arm", comparison = "lnratioavg")
  }
  model <- glm(yes ~ z + arm, binomial, trial)
  expect_message(
    result <- leave_one_out(model, ratio(model), by = "centre"),
    class = "casewise_refit_message"
  )
  theirs <- ratio(glm(yes ~ z + arm, binomial, rest))
  expect_first_line(result, theirs$estimate, theirs$std.error)
  mixed <- lme4::glmer(yes ~ arm + (1 | centre), trial, binomial)
  effect <- function(model, ...) {
    quiet(marginaleffects::avg_comparisons(model, variables = "arm", ...))
  }
  expect_message(result <- leave_one_out(mixed, effect(mixed)), class = "casewise_refit_message")
  theirs <- effect(lme4::glmer(yes ~ arm + (1 | centre), rest, binomial))
  expect_first_line(result, theirs$estimate, theirs$std.error, 1e-3)
  expect_no_message(leave_one_out(mixed, effect(mixed, re.form = NA)))
})

test_that("a contrast of a model that R refits has that contrast's own degrees of freedom", {
  for (package in c("emmeans", "mmrm")) {
    skip_if_not_installed(package)
  }
  data <- transform(trial, patient = factor(patient))
  fit <- function(d) mmrm::mmrm(y ~ arm * visit + cs(visit | patient), d, method = "Kenward-Roger")
  difference <- function(model) pairs(emmeans::emmeans(model, "arm", at = list(visit = "4")))
  model <- fit(data)
  result <- quiet(leave_one_out(model, difference(model), by = "centre"))
  theirs <- summary(difference(fit(data[data$centre != "G", ])))
  expect_first_line(result, theirs$estimate, theirs$SE)
  expect_equal(as.data.frame(result)$df[1], theirs$df, tolerance = 1e-5)
})

test_that("vcov gives sandwich's errors, in the fit and in each refit", {
  skip_if_not_installed("sandwich")
  model <- lm(y ~ z + arm, trial)
  refit <- lm(y ~ z + arm, rest <- without_centre("G"))
  errors <- list(
    list("HC3", sandwich::vcovHC(refit)),
    list(~patient, sandwich::vcovCL(refit, rest$patient, "HC1"))
  )
  for (pair in errors) {
    result <- leave_one_out(casewise(model, vcov = pair[[1]]), "z", by = "centre")
    expect_first_line(result, coef(refit)[["z"]], sqrt(pair[[2]]["z", "z"]))
  }
  expect_error(casewise(model, vcov = "robust"), "must be", class = "casewise_input_error")
})

test_that("an option that is NA is not taken for 1", {
  model <- lm(y ~ x, trial)
  expect_error(leave_one_out(model, "x", null_value = NA), "`null_value` must be one number")
  expect_error(audit(model, time_limit = NA), "`time_limit` must be one number")
  expect_error(leave_one_out(model, ""), class = "casewise_input_error")
})

test_that("emmeans gives only the cells of a nested design that exist", {
  skip_if_not_installed("emmeans")
  model <- lm(y ~ half / centre, transform(trial, half = factor(as.integer(centre) %% 2)))
  means <- quiet(emmeans::emmeans(model, ~centre))
  expect_equal(audit(model, means, by = "visit")$table$estimate, summary(means)$emmean)
})

test_that("a result says where it differs from what emmeans printed", {
  skip_if_not_installed("emmeans")
  model <- glm(count ~ grade, poisson, trial)
  ratios <- pairs(emmeans::emmeans(model, "grade", type = "response"))
  expect_match(printed(audit(model, ratios, by = "centre")), "linear predictor.*no adjustment")
})

test_that("emmeans' weights are never applied to another basis", {
  for (package in c("emmeans", "nlme")) {
    skip_if_not_installed(package)
  }
  model <- nlme::gls(y ~ arm + poly(z, 2), trial, nlme::corAR1(0.2, ~ 1 | patient, fixed = TRUE))
  means <- emmeans::emmeans(model, "arm", at = list(z = 1), mode = "df.error", data = trial)
  result <- quiet(leave_one_out(model, means[1], by = "grade"))
  expect_identical(unique(result$table$status), "failed")
  expect_match(printed(result), "the basis of poly(z, 2) changes", fixed = TRUE)
  result <- quiet(leave_one_out(model, pairs(means), by = "grade"))
  expect_identical(unique(result$table$status), "ok")
})

test_that("a deleted unit leaves any average over the model's own rows", {
  skip_if_not_installed("marginaleffects")
  fit <- function(d) glm(count ~ z * arm + offset(log(v)), poisson, d, epsilon = 1e-13)
  compared <- function(m, newdata) marginaleffects::avg_comparisons(m, newdata, variables = "arm")
  effects <- list(
    function(m, d) compared(m, newdata = d[d$arm == "drug", ]),
    function(m, d) compared(m, newdata = d[order(d$dose), ]),
    function(m, d) marginaleffects::avg_predictions(m, variables = "arm", newdata = d)[1, ],
    function(m, d) {
      grid <- marginaleffects::datagrid(newdata = d, z = 0:1, grid_type = "counterfactual")
      marginaleffects::avg_predictions(m, newdata = grid, by = "z")[2, ]
    },
    function(m, d) {
      rows <- d[d$arm == "drug", ]
      marginaleffects::avg_comparisons(m, rows, variables = "arm", comparison = "lnratioavg")
    }
  )
  model <- fit(trial)
  rest <- without_centre("G")
  for (effect in effects) {
    result <- quiet(leave_one_out(model, effect(model, trial), by = "centre"))
    theirs <- effect(fit(rest), rest)
    expect_first_line(result, theirs$estimate, theirs$std.error, 1e-4)
    expect_no_match(printed(result), "newdata")
  }
  others <- compared(model, newdata = transform(trial, z = z + 1))
  expect_match(printed(leave_one_out(model, others, by = "centre")), "all of it stays")
})

test_that("the errors of a marginaleffects target are computed again in each refit", {
  for (package in c("marginaleffects", "sandwich")) {
    skip_if_not_installed(package)
  }
  model <- lm(y ~ arm, trial)
  fixed <- marginaleffects::avg_comparisons(model, vcov = sandwich::vcovHC(model))
  expect_error(leave_one_out(model, fixed), "matrix `vcov`")
  effect <- function(m) marginaleffects::avg_comparisons(m, vcov = "HC1")
  theirs <- effect(lm(y ~ arm, rest <- without_centre("G")))
  result <- quiet(leave_one_out(model, effect(model), by = "centre"))
  expect_first_line(result, theirs$estimate, theirs$std.error)
})
