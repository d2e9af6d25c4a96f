# lme4's estimates, with its optimiser's tolerances tightened, and its refits without each cluster.
source("tests/oracle/common.R")
suppressMessages(library(lme4))

tight <- lmerControl(
  optimizer = "bobyqa", optCtrl = list(rhoend = 1e-12, maxfun = 1e6), calc.derivs = FALSE
)

case <- function(name, package, formula, weights = NULL, refits = FALSE) {
  data <- if (name == "Exam") read.csv("src/casewise/datasets/exam.csv") else export(name, package)
  data$.weights <- if (is.null(weights)) 1 else data[[weights]]
  estimates <- function(reml) {
    fit <- suppressMessages(do.call(lmer, list(
      as.formula(formula), data, REML = reml, weights = quote(.weights), control = tight
    )))
    found <- list(
      coef = plain(fixef(fit)), cov = plain(as.matrix(vcov(fit))), loglik = as.numeric(logLik(fit)),
      random_cov = plain(VarCorr(fit)[[1]][, , drop = FALSE]), residual_variance = sigma(fit)^2,
      singular = isSingular(fit)
    )
    if (refits && reml) {
      deleted <- suppressMessages(influence(fit, names(ranef(fit)), data = data, maxfun = 1e6))
      found$refits <- list(
        labels = I(as.character(deleted$deleted)), cooks_distance = plain(cooks.distance(deleted)),
        dfbeta = plain(dfbeta(deleted)),
        dfbetas = if (length(fixef(fit)) > 1) plain(dfbetas(deleted)) else NA # lme4 fails on one
      )
    }
    found
  }
  list(
    data = name, formula = formula, weights = if (is.null(weights)) NA else weights,
    reml = estimates(TRUE), ml = estimates(FALSE)
  )
}

save_answers(list(
  exam = case("Exam", "mlmRev", "normexam ~ standLRT + sex + (standLRT | school)", refits = TRUE),
  sleep = case("sleepstudy", "lme4", "Reaction ~ Days + (Days | Subject)", refits = TRUE),
  dyestuff = case("Dyestuff", "lme4", "Yield ~ 1 + (1 | Batch)", refits = TRUE),
  zero_variance = case("Dyestuff2", "lme4", "Yield ~ 1 + (1 | Batch)"),
  dental = case("Orthodont", "nlme", "distance ~ age * Sex + (age | Subject)", refits = TRUE),
  three_effects = case("Oxboys", "nlme", "height ~ age + I(age^2) + (age + I(age^2) | Subject)"),
  factor_effects = case("Machines", "nlme", "score ~ Machine + (0 + Machine | Worker)"),
  chicks = case("ChickWeight", "datasets", "weight ~ Time * factor(Diet) + (Time | Chick)"),
  unit_correlation = case("Orange", "datasets", "circumference ~ I(age / 1000) + (I(age / 1000) | Tree)"),
  weights_and_offset = case(
    "Orthodont", "nlme", "distance ~ Sex + offset(age / 2) + (1 | Subject)", "age", refits = TRUE
  )
), "mixed.json", "lme4")
