# sandwich's and AER's errors and first stages. Absorbed effects are dummies here.
source("tests/oracle/common.R")
suppressMessages({
  library(AER)
  library(sandwich)
})

cigarettes <- read.csv("src/casewise/datasets/cigarettes.csv")
grunfeld <- export("Grunfeld", "AER")[-c(3, 4, 50, 51, 52, 130, 220), ]
chicks <- export("ChickWeight", "datasets")
epil <- export("epil", "MASS")
epil <- epil[ave(epil$y, epil$subject) > 0, ]

# `kept` are the coefficients to report. The jackknife is by real refits.
case <- function(fit, data, cluster, kept = seq_along(coef(fit))) {
  part <- function(v) plain(v[kept, kept, drop = FALSE])
  labels <- data[[cluster]]
  changes <- do.call(rbind, lapply(unique(labels), function(label) {
    coef(fit)[kept] - coef(update(fit, data = data[labels != label, ]))[kept]
  }))
  found <- list(
    coef = plain(coef(fit)[kept]), iid = part(vcov(fit)),
    CRV1 = part(vcovCL(fit, labels, type = "HC1")),
    CRV3 = plain(crossprod(changes) * (nrow(changes) - 1) / nrow(changes))
  )
  for (type in c("HC1", "HC2", "HC3")) found[[type]] <- part(vcovHC(fit, type))
  if (inherits(fit, "ivreg")) {
    tests <- summary(fit, diagnostics = TRUE)$diagnostics
    found$first_stage_f <- plain(tests[grep("^Weak", rownames(tests)), "statistic"])
  }
  found
}

exact <- glm.control(epsilon = 1e-14, maxit = 100)
save_answers(list(
  linear = case(lm(weight ~ Time + factor(Diet), chicks, weights = 1 / (Time + 1)), chicks, "Chick"),
  poisson = case(glm(y ~ lbase + trt + V4, poisson, epil, control = exact), epil, "subject"),
  gamma = case(glm(weight ~ Time, Gamma("log"), chicks, control = exact), chicks, "Chick"),
  absorbed = case(
    lm(invest ~ value + capital + firm + factor(year), grunfeld, weights = 1 / value), grunfeld,
    "firm", 2:3
  ),
  absorbed_poisson = case(
    glm(y ~ I(period * lbase) + factor(subject), poisson, epil, control = exact), epil,
    "subject", 2
  ),
  instruments = case(
    ivreg(log(packs) ~ log(income / population) + log(price / cpi) |
      log(income / population) + I(tax / cpi) + I(taxs / cpi), data = cigarettes),
    cigarettes, "state"
  ),
  two_endogenous = case(
    ivreg(log(packs) ~ log(price / cpi) + log(income) | I(tax / cpi) + I(taxs / cpi) + log(population),
      data = cigarettes), cigarettes, "state"
  ),
  absorbed_instruments = case(
    ivreg(log(packs) ~ log(price / cpi) + state + factor(year) |
      I(tax / cpi) + I(taxs / cpi) + state + factor(year), data = cigarettes),
    cigarettes, "state", 2
  )
), "panels.json", c("AER", "sandwich"))
