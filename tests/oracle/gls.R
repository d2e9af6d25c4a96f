# nlme's estimates for linear models with correlated errors.
source("tests/oracle/common.R")
library(nlme)

tight <- glsControl(tolerance = 1e-12, msTol = 1e-14, msMaxIter = 1000, opt = "optim")

# Every `gap`-th row is left out, to give gaps and unequal clusters.
case <- function(name, package, formula, correlation, groups, times, gap = 7) {
  data <- export(name, package)
  data$.group <- if (is.na(groups)) 1 else data[[groups]]
  data$.time <- if (is.na(times)) seq_len(nrow(data)) else data[[times]]
  data$.visit <- match(data$.time, sort(unique(data$.time)))
  data <- data[seq_len(nrow(data)) %% gap != 0, ]
  estimates <- function(method) {
    structure <- switch(correlation,
      exchangeable = corCompSymm(form = ~ 1 | .group),
      ar1 = corCAR1(0.5, form = ~ .time | .group),
      unstructured = corSymm(form = ~ .visit | .group)
    )
    spread <- if (correlation == "unstructured") varIdent(form = ~ 1 | .visit)
    fit <- gls(as.formula(formula), data, structure, spread, method = method, 
      # From its start, optim runs to a correlation of 1 on the single series.
      control = if (is.na(groups)) glsControl() else tight, na.action = na.omit)
    list(
      coef = plain(coef(fit)), loglik = as.numeric(logLik(fit)),
      correlation = plain(coef(fit$modelStruct$corStruct, unconstrained = FALSE))
    )
  }
  list(
    data = name, formula = formula, correlation = correlation, groups = groups, times = times,
    gap = gap, reml = estimates("REML"), ml = estimates("ML")
  )
}

save_answers(list(
  exchangeable = case("Orthodont", "nlme", "distance ~ age * Sex", "exchangeable", "Subject", "age"),
  ar1 = case("sleepstudy", "lme4", "Reaction ~ Days", "ar1", "Subject", "Days"),
  continuous_time = case("Oxboys", "nlme", "height ~ age", "ar1", "Subject", "age"),
  one_series = case("airquality", "datasets", "Temp ~ Wind + Solar.R", "ar1", NA, NA),
  unstructured = case("Orthodont", "nlme", "distance ~ age * Sex", "unstructured", "Subject", "age")
), "gls.json", "nlme")
