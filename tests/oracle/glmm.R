# glmer's estimates, with its tolerances tightened, and its refits without each cluster.
source("tests/oracle/common.R")
suppressMessages(library(lme4))

tight <- glmerControl(
  optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e6), tolPwrss = 1e-13,
  calc.derivs = FALSE
)

case <- function(name, package, formula, family, link, nodes, refits = FALSE) {
  data <- export(name, package)
  fit <- do.call(glmer, list(
    as.formula(formula), data, do.call(family, list(link)), nAGQ = nodes, control = tight
  ))
  found <- list(
    data = name, formula = formula, family = family, link = link, nodes = nodes,
    coef = plain(fixef(fit)), random_cov = plain(VarCorr(fit)[[1]][, , drop = FALSE]),
    # With more nodes lme4 leaves the saturated model's term out.
    loglik = if (nodes == 1) as.numeric(logLik(fit)) else NA
  )
  if (refits) {
    deleted <- influence(fit, names(ranef(fit)), data = data, maxfun = 1e6)
    found$refits <- list(labels = I(as.character(deleted$deleted)), dfbeta = plain(dfbeta(deleted)))
  }
  found
}

herds <- "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)"
save_answers(list(
  laplace = case("cbpp", "lme4", herds, "binomial", "logit", 1, refits = TRUE),
  three_nodes = case("cbpp", "lme4", herds, "binomial", "logit", 3),
  nine_nodes = case("cbpp", "lme4", herds, "binomial", "logit", 9, refits = TRUE),
  probit = case("cbpp", "lme4", herds, "binomial", "probit", 1),
  cloglog = case("cbpp", "lme4", herds, "binomial", "cloglog", 8),
  binary = case("bacteria", "MASS", "I(y == 'y') ~ trt + week + (1 | ID)", "binomial", "logit", 15),
  counts = case("epil", "MASS", "y ~ lbase + trt + V4 + (1 | subject)", "poisson", "log", 5),
  slopes = case("epil", "MASS", "y ~ lbase + period + (period | subject)", "poisson", "log", 1)
), "glmm.json", c("lme4", "MASS"))
