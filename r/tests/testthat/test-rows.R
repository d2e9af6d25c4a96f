test_that("a table has R's row names, and a line for each row that na.exclude keeps", {
  for (action in c(na.omit, na.exclude)) {
    model <- lm(y ~ x + grade, trial, subset = dose > 0.2, weights = w - 1, na.action = action)
    cw <- casewise(model)
    table <- as.data.frame(leave_one_out(cw, "x"))
    expect_identical(table$row, row.names(trial)[is_line])
    expect_identical(row.names(table), table$row)
    expect_named(
      table,
      c("row", "estimate", "se", "df", "lower", "upper", "p_value", "size", "status")
    )
    own <- trial[is_line, ]
    status <- ifelse(
      is.na(own$x) | is.na(own$grade),
      "missing",
      ifelse(own$w == 1, "zero weight", "ok")
    )
    expect_identical(table$status, status)
    expect_identical(is.na(table$estimate), status != "ok")
    expect_false(any(is.nan(table$estimate)))
    theirs <- na.omit(cooks.distance(update(model, na.action = na.omit)))
    expect_equal(cooks.distance(cw)[names(theirs)], c(theirs))
  }
})

test_that("the measures line up with those of a model that has na.exclude", {
  model <- glm(yes ~ x + grade, binomial, trial, na.action = na.exclude, epsilon = 1e-14)
  expect_equal(cooks.distance(casewise(model)), cooks.distance(model), tolerance = 1e-6)
})

test_that("rows count from 1, in tables and in words", {
  data <- data.frame(x = 1:30, y = sin(1:30))
  data$y[14] <- 20
  data$x[2] <- NA
  result <- screen_units(lm(y ~ x, data))
  expect_identical(result$flagged, "14")
  expect_identical(which(as.data.frame(result)$flagged), 14L)
  expect_match(printed(result), "row 14\\b")
  separated <- quiet(glm(x > 25 | x %% 2 == 0 ~ I(x > 25), binomial, data))
  expect_warning(casewise(separated), "row 26, row 27, row 28,", class = "casewise_fit_warning")
})

test_that("units keep their labels, their type and R's order", {
  model <- lm(
    y ~ x,
    data <- transform(trial, day = as.Date("2024-01-01") + patient %% 3, text = letters[w])
  )
  for (by in c("centre", "patient", "day", "text")) {
    table <- as.data.frame(leave_one_out(model, "x", by = by))
    expect_identical(table[[by]], sort(unique(data[[by]])))
    expect_equal(table$estimate[2], coef(lm(y ~ x, data[data[[by]] != table[[by]][2], ]))[["x"]])
  }
  expected <- as.data.frame(leave_one_out(model, "x", by = "centre"))
  expect_identical(as.data.frame(leave_one_out(model, "x", by = ~centre)), expected)
  expect_identical(as.data.frame(leave_one_out(model, "x", by = data$centre)), expected)
  pairs <- as.data.frame(leave_one_out(model, "x", by = "arm:visit"))
  expect_identical(as.character(pairs[1:2, 1]), c("placebo:1", "placebo:2"))
  expect_equal(pairs$estimate[2], coef(lm(y ~ x, data, arm != "placebo" | visit != 2))[["x"]])
})

test_that("a unit with no label stays in every fit, and one with no row has a line", {
  data <- transform(trial, site = replace(as.character(centre), 1:30, NA))
  data$x[data$site %in% "A"] <- NA
  table <- as.data.frame(leave_one_out(lm(y ~ x, data), "x", by = "site"))
  expect_identical(table$status[1:2], c("missing", "ok"))
  expect_equal(table$estimate[2], coef(lm(y ~ x, data[!data$site %in% "B", ]))[["x"]])
})

test_that("a model's clusters are its default units, and .rows gives its rows", {
  skip_if_not_installed("lme4")
  cw <- casewise(lme4::lmer(y ~ x + (1 | centre), trial))
  expect_named(cooks.distance(cw), levels(trial$centre))
  expect_named(cooks.distance(cw, by = ".rows"), row.names(trial))
  augmented <- augment(cw)
  expect_identical(augmented[names(trial)], trial)
  expect_identical(augmented$.cooksd, unname(cooks.distance(cw)[as.character(trial$centre)]))
})

test_that("a meta-analysis has its studies' labels", {
  skip_if_not_installed("metafor")
  model <- metafor::rma(
    y,
    v,
    slab = paste("Study", patient),
    data = trial[trial$visit == 1, ][1:15, ]
  )
  table <- as.data.frame(leave_one_out(model, "intrcpt"))
  theirs <- metafor::leave1out(model)
  expect_identical(table$study, paste("Study", 1:15))
  expect_equal(table$estimate, theirs$estimate, tolerance = 1e-4)
})

test_that("variables that are in no table are enough", {
  y <- trial$y
  x <- trial$x
  model <- lm(y ~ x, na.action = na.exclude)
  expect_equal(cooks.distance(casewise(model)), cooks.distance(model))
  expect_identical(nrow(as.data.frame(leave_one_out(model, "x", by = trial$centre))), 12L)
})

test_that("a model with its own frame says that the data have changed, and asks if it needs them", {
  data <- trial
  model <- lm(y ~ x, data)
  expected <- as.data.frame(leave_one_out(model, "x", by = "centre"))
  data <- data.frame(data[rev(seq_len(nrow(data))), ], row.names = row.names(data))
  expect_message(
    cw <- casewise(model),
    "`data` have changed.*`y` differs",
    class = "casewise_data_message"
  )
  expect_equal(na.omit(cooks.distance(cw)), cooks.distance(model), ignore_attr = TRUE)
  expect_error(leave_one_out(cw, "x", by = "centre"), "as `data =`", class = "casewise_data_error")
  expect_error(casewise(model, data = data), "not the table", class = "casewise_data_error")
  rm(data)
  expect_error(
    quiet(leave_one_out(model, "x", by = "centre")),
    "cannot be found",
    class = "casewise_data_error"
  )
  expect_identical(as.data.frame(leave_one_out(model, "x", by = "centre", data = trial)), expected)
})

test_that("rows that are only reordered are followed by their names", {
  data <- trial
  model <- lm(y ~ x, data)
  expected <- as.data.frame(leave_one_out(model, "x", by = "centre"))
  data <- data[order(data$z), ]
  expect_identical(as.data.frame(leave_one_out(model, "x", by = "centre")), expected)
})

test_that("a model with no frame is never answered from other data", {
  for (package in c("survival", "fixest", "nlme", "nnet")) {
    skip_if_not_installed(package)
  }
  fits <- alist(
    survival::coxph(survival::Surv(time, dead) ~ z, rows),
    survival::survreg(survival::Surv(time, dead) ~ z, rows),
    fixest::feols(y ~ z | centre, rows),
    fixest::fepois(count ~ z, rows),
    nlme::gls(y ~ z, rows),
    nnet::multinom(rating ~ z, rows, trace = FALSE),
    lm(y ~ z, rows, model = FALSE),
    nls(y ~ a + b * z, rows, list(a = 0, b = 0))
  )
  changes <- alist(
    rows$z[17] <- rows$z[17] + 0.01,
    rows <- rows[-1, ],
    rm(rows),
    rows <- data.frame(rows[c(2, 1, 3:240), ], row.names = NULL),
    rows[17, c("y", "time", "count", "rating")] <- rows[18, c("y", "time", "count", "rating")]
  )
  for (fit in fits) {
    for (change in changes) {
      rows <- original <- data.frame(trial, row.names = NULL)
      model <- eval(fit)
      eval(change)
      expect_error(
        quiet(casewise(model)),
        "as `data =`",
        class = "casewise_data_error",
        info = deparse1(c(fit, change))
      )
    }
    expect_s3_class(quiet(casewise(model, data = original)), "casewise")
  }
})

test_that("`by` names the data's column, whatever the model calls its own factors", {
  for (package in c("survival", "fixest")) {
    skip_if_not_installed(package)
  }
  strata <- survival::strata
  data <- transform(trial, strata = centre, stratum = centre, cluster = centre)
  cox <- function(d) survival::coxph(survival::Surv(time, dead) ~ z + strata(arm), d)
  expect_refits(cox, "z", "strata", data)
  expect_refits(function(d) fixest::feols(y ~ z, d, cluster = d$patient), "z", "cluster", data)
  coxph <- survival::coxph
  Surv <- survival::Surv # nolint: object_name_linter.
  matched <- function(d) survival::clogit(visit == "2" ~ z + strata(patient), d)
  expect_refits(matched, "z", "stratum", data)
  table <- as.data.frame(leave_one_out(matched(data), "z"))
  expect_identical(as.character(table$patient), as.character(1:60))
})

test_that("a data.table that is sorted in place moves no result", {
  skip_if_not_installed("data.table")
  data <- data.table::as.data.table(trial)
  cw <- casewise(lm(y ~ z, data))
  result <- leave_one_out(cw, "z", by = "centre")
  data.table::setorderv(data, "dose")
  expect_identical(augment(result)$y, trial$y)
  expect_identical(leave_one_out(cw, "z", by = "centre")$table, result$table)
})

test_that("a subset may be missing, or repeat rows", {
  for (package in c("survival", "MASS")) {
    skip_if_not_installed(package)
  }
  expect_refits(function(d) lm(y ~ z, d, x > -1), "z")
  expect_refits(function(d) survival::coxph(survival::Surv(time, dead) ~ z, d, w, x > -1), "z")
  expect_refits(function(d) MASS::rlm(y ~ z, d, subset = x > -1), "z", handed_over = FALSE)
  expect_refits(function(d) lm(y ~ z, d, rep(seq_len(nrow(d)), d$w)), "z")
})

test_that("a model of loose vectors finds `by` beside them, or in the table that is given", {
  expected <- leave_one_out(lm(y ~ x, trial), "x", by = "centre")$table
  model <- with(trial, lm(y ~ x))
  expect_identical(leave_one_out(model, "x", by = "centre")$table, expected)
  expect_identical(leave_one_out(model, "x", by = trial["centre"])$table, expected)
  model <- lm(trial$y ~ trial$x)
  expect_error(leave_one_out(model, "trial$x", by = "centre"), "Give one as `data =`")
  expect_identical(leave_one_out(model, "trial$x", by = "centre", data = trial)$table, expected)
  expect_error(casewise(model, data = trial[240:1, ]), class = "casewise_data_error")
})

test_that("the data are blamed for their own changes, and for no others", {
  degree <- 2
  data <- trial
  model <- lm(y ~ poly(z, degree), data, weights = w)
  degree <- 3
  expect_no_message(casewise(model))
  expect_no_message(casewise(lm(y ~ z, data, weights = runif(240))))
  data$w[1] <- 9
  expect_message(casewise(model), "(weights)` differs", fixed = TRUE)
})

test_that("a table that is given for a meta-analysis must have its studies in order", {
  skip_if_not_installed("metafor")
  model <- metafor::rma(y, v, data = trial[1:40, c("y", "v")])
  expect_error(casewise(model, data = trial[40:1, ]), class = "casewise_data_error")
  refit <- metafor::rma(y, v, data = trial[1:20, ])
  result <- leave_one_out(model, "intrcpt", by = "centre", data = trial[1:40, ])
  expect_first_line(result, c(refit$beta), refit$se, 1e-4)
})

test_that("a level that is NA is not the level called NA", {
  labels <- addNA(rep(c("NA", NA, "b"), 80))
  table <- leave_one_out(lm(y ~ z, trial), "z", by = labels)$table
  expect_equal(table$estimate[3], coef(lm(y ~ z, trial[-seq(2, 240, 3), ]))[["z"]])
})

test_that("a manova is its linear model", {
  model <- manova(cbind(y, p) ~ z, data = trial)
  expect_equal(dfbeta(casewise(model)), dfbeta(casewise(lm(cbind(y, p) ~ z, trial))))
})
