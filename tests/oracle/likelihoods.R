# Multinomial, zero-inflated and parametric survival models, and their refits without some units.
source("tests/oracle/common.R")
library(survival)

tables <- list(
  housing = read.csv(oracle("data", "housing.csv")),
  veteran = read.csv(oracle("data", "veteran.csv")),
  retinopathy = read.csv(oracle("data", "retinopathy.csv")),
  bioChemists = export("bioChemists", "pscl")
)

answers <- function(fit) {
  coef <- c(t(coef(fit)))
  se <- sqrt(diag(vcov(fit)))
  if (inherits(fit, "survreg") && length(se) > length(coef)) coef <- c(coef, log(fit$scale))
  if (!is.null(fit$theta) && fit$dist == "negbin") {
    coef <- c(coef, log(fit$theta))
    se <- c(se, fit$SE.logtheta)
  }
  list(coef = plain(coef), se = plain(se), loglik = c(logLik(fit)))
}

mean_slopes <- function(fit, variable, data) {
  if (!inherits(fit, "survreg")) {
    found <- marginaleffects::avg_slopes(fit, variables = variable, newdata = data, numderiv = "fdcenter")
    return(list(estimate = plain(found$estimate), se = plain(found$std.error)))
  }
  # For survreg, marginaleffects' error is not that of the delta method, so this is by hand.
  X <- model.matrix(fit)
  times <- c(exp(X %*% coef(fit)))
  gradient <- coef(fit)[[variable]] * colMeans(X * times) + (colnames(X) == variable) * mean(times)
  variance <- gradient %*% vcov(fit)[colnames(X), colnames(X)] %*% gradient
  list(estimate = plain(coef(fit)[[variable]] * mean(times)), se = plain(sqrt(c(variance))))
}

# `options` are casewise's arguments for the model that `fitter` fits.
case <- function(formula, name, fitter, options, by = NULL, effect = NULL) {
  data <- tables[[name]]
  data$w <- if (is.null(options$weights)) 1 else eval(str2lang(options$weights), data)
  fit <- fitter(data)
  units <- if (is.null(by)) seq_len(nrow(data)) - 1 else data[[by]]
  deleted <- unique(units)[c(2, 4, 9)]
  predicted <- predict(fit, data[1:5, ], type = if (inherits(fit, "multinom")) "probs" else "response")
  c(answers(fit), list(
    formula = formula, data = name, options = options, by = by, deleted = deleted,
    refits = lapply(deleted, function(unit) answers(fitter(data[units != unit, ]))),
    predicted = plain(predicted), effect = effect,
    effects = if (!is.null(effect)) mean_slopes(fit, effect, data)
  ))
}

multinomial <- function(formula, name, weights = NULL, ...) {
  case(formula, name, function(rows) {
    nnet::multinom(
      as.formula(formula), rows, w, reltol = 1e-16, abstol = 0, maxit = 5000, trace = FALSE, Hess = TRUE
    )
  }, list(family = "multinomial", weights = weights), ...)
}

inflated <- function(formula, zero, dist, parameters, weights = NULL, ...) {
  options <- list(family = if (dist == "poisson") dist else "negative_binomial", zero = zero, weights = weights)
  if (dist == "geometric") options$shape <- 1
  case(formula, "bioChemists", function(rows) {
    pscl::zeroinfl(
      as.formula(paste(formula, "|", sub("~", "", zero))), rows, weights = w, dist = dist,
      reltol = 1e-16, ndeps = rep(1e-6, parameters)
    )
  }, options, ...)
}

failure <- function(formula, name, dist, weights = NULL, scale = 0, ...) {
  options <- list(family = dist, weights = weights, shape = if (scale) 1 / scale)
  case(formula, name, function(rows) {
    given <- list(as.formula(formula), rows, quote(w), dist = dist, rel.tolerance = 1e-13)
    do.call(survreg, c(given, if (scale) list(scale = scale)))
  }, options, ...)
}

visits <- "Surv(ifelse(time < 20, NA, floor(time / 20) * 20), ifelse(status == 1, floor(time / 20) * 20 + 20, NA), type = 'interval2')"
cases <- list(
  multinomial("Sat ~ Infl + Type + Cont", "housing", "Freq"),
  multinomial("celltype ~ I(karno / 50) + log(age)", "veteran", effect = "age"),
  inflated("art ~ fem + kid5 + ment", "~ 1", "poisson", 5, effect = "fem"),
  inflated("art ~ fem + ment + offset(log(phd))", "~ mar + ment", "poisson", 6, "1 + kid5"),
  inflated("art ~ fem + kid5 + ment", "~ ment + kid5", "negbin", 8, effect = "ment"),
  inflated("art ~ fem + phd", "~ 0 + log(1 + ment)", "geometric", 4, by = "ment"),
  failure("Surv(time, status) ~ karno + strata(celltype)", "veteran", "weibull"),
  failure("Surv(time, status) ~ karno + trt", "veteran", "exponential"),
  failure("Surv(time, status) ~ karno + trt", "veteran", "lognormal", scale = 2),
  failure("Surv(futime, status) ~ trt + type + cluster(id)", "retinopathy", "weibull", by = "id")
)
for (dist in c("weibull", "lognormal", "loglogistic")) {
  cases <- c(cases, list(
    failure("Surv(time, status + 1) ~ karno + celltype", "veteran", dist, effect = "karno"),
    failure("Surv(time, status) ~ karno * trt", "veteran", dist, "age / 60"),
    failure("Surv(pmax(time, 15), time > 15, type = 'left') ~ karno", "veteran", dist),
    failure(paste(visits, "~ karno + trt"), "veteran", dist)
  ))
}
save_answers(cases, "likelihoods.json", c("nnet", "pscl", "survival", "marginaleffects"))
