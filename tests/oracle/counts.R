# Negative binomial, quasi-likelihood and gamma fits at full convergence, and refits without units.
source("tests/oracle/common.R")
suppressMessages({library(MASS); library(lme4); library(glmmTMB)})

or_na <- function(value) if (is.null(value)) NA else value

case <- function(name, package, formula, family, link, fitter, answers, by = NULL, ...) {
  data <- export(name, package)
  given <- list(...)
  data$.weights <- if (is.null(given$weights)) 1 else data[[given$weights]]
  units <- if (is.null(by)) seq_len(nrow(data)) - 1 else data[[by]]
  labels <- head(unique(units), 12)
  refits <- lapply(labels, function(label) answers(fitter(data[units != label, ]))[c("coef", "spread")])
  c(
    list(data = name, formula = formula, family = family, link = link, by = or_na(by), options = given),
    answers(fitter(data)),
    list(refits = list(
      labels = I(labels), coef = unname(do.call(rbind, lapply(refits, `[[`, "coef"))),
      spread = plain(sapply(refits, `[[`, "spread"))
    ))
  )
}

# R's working weights lag one step behind, so step on until they have stopped moving.
settled <- function(formula, law, data, start = NULL) {
  for (again in 1:40) {
    start <- coef(fit <- do.call(glm, list(as.formula(formula), law, data, data$.weights, start = start)))
  }
  fit
}

of_glm <- function(fit, dispersion) list(
  coef = plain(coef(fit)), cov = plain(vcov(fit, dispersion = dispersion)), deviance = deviance(fit),
  leverage = plain(hatvalues(fit)), cooks_d = plain(cooks.distance(fit, dispersion = dispersion))
)

negative_binomial <- function(name, package, formula, link = "log", ...) {
  fitter <- function(data) do.call(glm.nb, list(
    as.formula(formula), data, data$.weights, link = as.name(link),
    control = glm.control(epsilon = 1e-14, maxit = 300)
  ))
  answers <- function(fit) c(
    of_glm(settled(formula, family(fit), fit$call$data, coef(fit)), 1),
    list(spread = fit$theta, shape_se = fit$SE.theta, loglik = fit$twologlik / 2)
  )
  suppressWarnings(case(name, package, formula, "negative_binomial", link, fitter, answers, ...))
}

quasi_family <- function(name, package, formula, family, link, ...) {
  fitter <- function(data) settled(formula, do.call(family, list(link)), data)
  answers <- function(fit) c(of_glm(fit, summary(fit)$dispersion), list(
    spread = summary(fit)$dispersion, standard_resid = plain(rstandard(fit)),
    student_resid = plain(rstudent(fit)), dffits = plain(dffits(fit))
  ))
  case(name, package, formula, family, link, fitter, answers, ...)
}

# glmmTMB's optimiser stops early, so Newton's steps on its own objective finish the work.
tmb <- function(name, package, formula, family, link, by, ...) {
  law <- if (family == "gamma") Gamma(link) else nbinom2(link)
  fitter <- function(data) {
    fit <- do.call(glmmTMB, list(as.formula(formula), data, law, weights = data$.weights))
    par <- fit$fit$par
    for (again in 1:3) par <- par - solve(hessian <- optimHess(par, fit$obj$fn, fit$obj$gr), c(fit$obj$gr(par)))
    list(par = par, value = c(fit$obj$fn(par)), cov = solve(hessian), report = fit$obj$report(fit$obj$env$last.par))
  }
  answers <- function(fit) {
    at <- names(fit$par) == "betad"
    list(
      coef = plain(fit$par[names(fit$par) == "beta"]), spread = exp(fit$par[[which(at)]]),
      shape_se = exp(fit$par[[which(at)]]) * sqrt(fit$cov[at, at]), loglik = -fit$value,
      sd = plain(unlist(fit$report$sd))
    )
  }
  case(name, package, formula, family, link, fitter, answers, by, nodes = 1, ...)
}

tight <- glmerControl(
  optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10, maxfun = 1e6), tolPwrss = 1e-13,
  calc.derivs = FALSE
)

# With 25 nodes the integral has settled, whichever information places them.
quadrature <- function(name, package, formula, by, shape = NULL) {
  at <- function(data, shape) do.call(glmer, list(
    as.formula(formula), data, negative.binomial(shape), nAGQ = 25, control = tight
  ))
  # With more than one node lme4 leaves out the saturated model's term, which has the shape in it.
  loglik <- function(fit) {
    y <- getME(fit, "y")
    c(logLik(fit)) + sum(dnbinom(y, getME(fit, "glmer.nb.theta"), mu = y, log = TRUE))
  }
  fitter <- function(data) {
    if (!is.null(shape)) return(at(data, shape))
    at(data, exp(optimize(function(t) -loglik(at(data, exp(t))), c(0, 4), tol = 1e-6)$minimum))
  }
  answers <- function(fit) list(
    coef = plain(fixef(fit)), spread = getME(fit, "glmer.nb.theta"), loglik = loglik(fit),
    sd = plain(attr(VarCorr(fit)[[1]], "stddev"))
  )
  options <- c(list(nodes = 25), if (!is.null(shape)) list(shape = shape))
  do.call(case, c(list(name, package, formula, "negative_binomial", "log", fitter, answers, by), options))
}

herds <- "cbind(incidence, size - incidence) ~ factor(period)"
seizures <- "y ~ lbase + trt + V4 + (1 | subject)"
ticks <- "TICKS ~ factor(YEAR) + I(cHEIGHT / 50) + (1 | BROOD) + (1 | LOCATION)"
save_answers(list(
  glm = list(
    absences = negative_binomial("quine", "MASS", "Days ~ Eth + Sex + Age + Lrn"),
    root = negative_binomial("quine", "MASS", "Days ~ Eth + Age", "sqrt"),
    identity = negative_binomial("warpbreaks", "datasets", "breaks ~ wool + tension", "identity"),
    offset = negative_binomial("cbpp", "lme4", "incidence ~ factor(period) + offset(log(size))", by = "herd"),
    weights = negative_binomial("epil", "MASS", "y ~ lbase + trt", by = "subject", weights = "period"),
    quasipoisson = quasi_family("quine", "MASS", "Days ~ Eth + Sex + Age + Lrn", "quasipoisson", "log"),
    underdispersed = quasi_family("mtcars", "datasets", "carb ~ wt + hp", "quasipoisson", "sqrt"),
    amounts = quasi_family("mtcars", "datasets", "mpg ~ wt + offset(-hp / 500)", "quasipoisson", "log", weights = "gear"),
    quasibinomial = quasi_family("cbpp", "lme4", herds, "quasibinomial", "logit", by = "herd"),
    proportions = quasi_family("cbpp", "lme4", "incidence / size ~ period", "quasibinomial", "cloglog", weights = "size"),
    fractions = quasi_family("mtcars", "datasets", "mpg / 40 ~ wt", "quasibinomial", "probit")
  ),
  mixed = list(
    laplace = tmb("epil", "MASS", seizures, "negative_binomial", "log", "subject"),
    weighted = tmb("epil", "MASS", seizures, "negative_binomial", "log", "subject", weights = "period"),
    slopes = tmb("epil", "MASS", "y ~ lbase + period + (period | subject)", "negative_binomial", "log", "subject", weights = "period"),
    nested = tmb("grouseticks", "lme4", ticks, "negative_binomial", "log", "LOCATION"),
    crossed = tmb("grouseticks", "lme4", "TICKS ~ I(cHEIGHT / 50) + (1 | LOCATION) + (1 | YEAR)", "negative_binomial", "log", "LOCATION"),
    gamma = tmb("sleepstudy", "lme4", "Reaction ~ Days + (Days | Subject)", "gamma", "log", "Subject"),
    gamma_weighted = tmb("ChickWeight", "datasets", "weight ~ Time + (1 | Chick)", "gamma", "log", "Chick", weights = "Diet"),
    gamma_inverse = tmb("sleepstudy", "lme4", "I(Reaction / 300) ~ Days + (1 | Subject)", "gamma", "inverse", "Subject"),
    gamma_crossed = tmb("Penicillin", "lme4", "diameter ~ 1 + (1 | plate) + (1 | sample)", "gamma", "log", "plate"),
    gamma_crossed_inverse = tmb("Penicillin", "lme4", "I(diameter / 20) ~ 1 + (1 | plate) + (1 | sample)", "gamma", "inverse", "plate"),
    given = quadrature("epil", "MASS", seizures, "subject", shape = 5),
    estimated = quadrature("epil", "MASS", "y ~ lbase + (1 | subject)", "subject")
  )
), "counts.json", c("MASS", "lme4", "glmmTMB"))
