# R's multivariate lm, its refits, and sandwich's covariances. The tables are those of linear.R.
source("tests/oracle/common.R")
library(sandwich)

case <- function(formula, name, by, weights = NULL) {
  data <- read.csv(oracle("data", paste0(name, ".csv")))
  data$w <- if (is.null(weights)) 1 else eval(str2lang(weights), data)
  fitted <- function(rows) lm(as.formula(formula), rows, weights = w)
  tests <- function(fit) unname(do.call(rbind, lapply(summary(fit), coef)))
  fit <- fitted(data)
  # vcov refuses an mlm with weights, so the covariances are those of the weighted rows.
  frame <- model.frame(fit)
  roots <- sqrt(frame$`(weights)`)
  Y <- (model.response(frame) - if (is.null(fit$offset)) 0 else fit$offset) * roots
  X <- (model.matrix(fit) * roots)[roots > 0, !is.na(coef(fit)[, 1])]
  white <- lm(Y[roots > 0, ] ~ 0 + X)
  clusters <- data[rownames(X), by]
  groups <- unique(clusters)
  list(
    formula = formula, data = name, by = by, weights = weights, coef = c(coef(fit)),
    df = fit$df.residual, tests = tests(fit), cov = plain(vcov(white)),
    residual_cov = plain(estVar(white)),
    robust = list(
      HC1 = plain(vcovHC(white, "HC1")), HC2 = plain(vcovHC(white, "HC2")),
      HC3 = plain(vcovHC(white, "HC3")),
      CRV1 = plain(vcovCL(white, clusters, type = "HC0")) * (nrow(X) - 1) / fit$df.residual
    ),
    groups = groups, rows = as.integer(rownames(X)[c(1, 9)]) - 1,
    without_groups = lapply(groups, function(group) tests(fitted(data[data[[by]] != group, ]))),
    without_rows = lapply(rownames(X)[c(1, 9)], function(row) tests(fitted(data[rownames(data) != row, ])))
  )
}

save_answers(list(
  case("cbind(mpg, disp, time = log(qsec)) ~ wt * am", "mtcars", "carb"),
  case("cbind(sqrt(Ozone), Solar.R) ~ Wind + Temp", "airquality", "Month"),
  case("cbind(mpg, qsec) ~ wt + offset(drat)", "mtcars", "gear", "carb - 1"),
  case("cbind(mpg, qsec) ~ wt + I(2 * wt) + hp", "mtcars", "gear")
), "multivariate.json", "sandwich")
