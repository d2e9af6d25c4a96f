# The mmrm package's Satterthwaite tests in linear models with correlated errors.
source("tests/oracle/common.R")
library(mmrm)
for (name in c("BodyWeight", "Milk", "Orthodont")) export(name, "nlme")

# mmrm stops short of the maximum, so Newton's steps finish its search and start a second fit.
tight <- function(formula, data, reml) {
  fit <- mmrm(formula, data, reml = reml)
  theta <- fit$theta_est
  for (step in 1:5) {
    theta <- theta - solve(fit$tmb_object$he(theta), c(fit$tmb_object$gr(theta)))
  }
  mmrm(formula, data, reml = reml, start = unname(theta), optimizer = "nlminb")
}

# Every `gap`-th row is left out, so that visits are missing. A contrast names casewise's columns.
case <- function(name, formula, correlation, groups, times, contrast, gap = 7, until = Inf,
                 structure = c(unstructured = "us", ar1 = "ar1", exchangeable = "cs")[correlation]) {
  data <- read.csv(if (name == "antidepressant") "../shared/data/antidepressant.csv"
    else oracle("data", paste0(name, ".csv")))
  data <- data[seq_len(nrow(data)) %% gap != 0 & data[[times]] <= until, ]
  data$.group <- factor(data[[groups]])
  data$.time <- if (structure == "sp_exp") data[[times]] else factor(data[[times]])
  answers <- function(reml) {
    fit <- tight(as.formula(sprintf("%s + %s(.time | .group)", formula, structure)), data, reml)
    names <- names(coef(fit))
    stopifnot(names(contrast) %in% names)
    weights <- replace(numeric(length(names)), match(names(contrast), names), unlist(contrast))
    tests <- apply(rbind(diag(length(names)), weights), 1, function(w) unlist(df_1d(fit, w)))
    list(
      names = names, weights = weights, estimate = plain(tests["est", ]), se = plain(tests["se", ]),
      df = plain(tests["df", ]), p_value = plain(tests["p_val", ])
    )
  }
  list(
    data = name, formula = formula, correlation = correlation, groups = groups, times = times,
    gap = gap, until = if (is.finite(until)) until else NA, reml = answers(TRUE), ml = answers(FALSE)
  )
}

teeth <- function(correlation) case("Orthodont", "distance ~ age * Sex", correlation, "Subject",
  "age", list(SexMale = 1, `age:SexMale` = 14))
rats <- function(correlation, ...) case("BodyWeight", "weight ~ Time * factor(Diet)", correlation,
  "Rat", "Time", list(`Time:factor(Diet)2` = 1, `Time:factor(Diet)3` = -1), ...)
cows <- function(correlation, ...) case("Milk", "protein ~ Time + Diet", correlation, "Cow", "Time",
  list(Dietlupins = 1, `Dietbarley+lupins` = -1), ...)

save_answers(list(
  teeth_unstructured = teeth("unstructured"),
  teeth_exchangeable = teeth("exchangeable"),
  rats_unstructured = rats("unstructured", until = 22),
  rats_exchangeable = rats("exchangeable"),
  rats_uneven_times = rats("ar1", structure = "sp_exp"),
  cows_unstructured = cows("unstructured", until = 8),
  cows_exchangeable = cows("exchangeable"),
  cows_ar1 = cows("ar1"),
  antidepressant = case(
    "antidepressant", "CHANGE ~ BASVAL * factor(VISIT) + THERAPY * factor(VISIT)", "unstructured",
    "PATIENT", "VISIT", list(THERAPYPLACEBO = -1, `factor(VISIT)7:THERAPYPLACEBO` = -1), gap = 1e6
  )
), "mmrm.json", "mmrm")
