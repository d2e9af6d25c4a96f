# R's influence measures for linear models.
source("tests/oracle/common.R")

case <- function(name, formula, weights = NULL) {
  data <- export(name, "datasets")
  data$.weights <- if (is.null(weights)) 1 else data[[weights]]
  fit <- lm(as.formula(formula), data, weights = .weights)
  measures <- influence.measures(fit)$infmat
  list(
    data = name, formula = formula, weights = if (is.null(weights)) NA else weights,
    rows = plain(as.integer(rownames(measures)) - 1), coef = plain(coef(fit)),
    cov = plain(vcov(fit)), loglik = as.numeric(logLik(fit)), dfbeta = plain(dfbeta(fit)),
    dfbetas = plain(measures[, seq_len(fit$rank), drop = FALSE]),
    dffits = plain(measures[, "dffit"]), covratio = plain(measures[, "cov.r"]),
    cooks_d = plain(measures[, "cook.d"]), leverage = plain(measures[, "hat"]),
    standard_resid = plain(rstandard(fit)), student_resid = plain(rstudent(fit))
  )
}

save_answers(list(
  savings = case("LifeCycleSavings", "sr ~ pop15 + pop75 + dpi + ddpi"),
  dotted_names = case("stackloss", "log(stack.loss) ~ Air.Flow + I(Water.Temp^2) + Acid.Conc."),
  missing_values = case("airquality", "Ozone ~ Solar.R + Wind * Temp + factor(Month)"),
  weights_and_offset = case("mtcars", "mpg ~ wt + factor(cyl) + offset(qsec / 10)", "gear"),
  zero_weights = case("mtcars", "mpg ~ wt + hp", "vs"),
  aliased = case("mtcars", "mpg ~ wt + hp + I(wt + hp) + qsec"),
  interactions = case("warpbreaks", "breaks ~ wool * tension"),
  no_intercept = case("ToothGrowth", "len ~ 0 + supp + supp:dose"),
  logical_slopes = case("mtcars", "mpg ~ wt:I(hp > 120) + log(disp, 2) + poly(qsec, 2, raw = TRUE)"),
  intercept_only = case("mtcars", "mpg ~ 1")
), "linear.json")
