# metafor's fits, its influence measures and its leave-one-out analyses.
source("tests/oracle/common.R")
suppressMessages(library(metafor))

copy <- function(name, data, moderators = NULL) {
  path <- oracle("data", paste0(name, ".csv"))
  write.csv(as.data.frame(data)[c("yi", "vi", moderators)], path, row.names = FALSE)
  read.csv(path)
}
tables <- list(
  teacher_expectancy = read.csv("src/casewise/datasets/teacher_expectancy.csv"),
  bcg = copy(
    "bcg", escalc("RR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg),
    c("ablat", "year", "alloc")
  ),
  bangertdrowns2004 = copy("bangertdrowns2004", dat.bangertdrowns2004, c("length", "grade")),
  hackshaw1998 = copy("hackshaw1998", dat.hackshaw1998)
)
exact <- list(threshold = 1e-13, maxiter = 10000, stepadj = 0.5, tol = 1e-14)

case <- function(formula, name, method = "REML", test = "z") {
  fit <- suppressWarnings(rma(
    as.formula(formula), vi, data = tables[[name]], method = method, test = test, control = exact
  ))
  measures <- unclass(influence(fit)$inf)
  found <- list(
    formula = formula, data = name, method = method, test = test, coef = plain(coef(fit)),
    cov = plain(vcov(fit)), tau2 = fit$tau2, i2 = fit$I2 / 100, q = fit$QE, q_p_value = fit$QEp,
    loglik = c(logLik(fit)), standard_resid = plain(rstandard(fit)$z),
    influence = lapply(measures[c(
      "rstudent", "dffits", "cook.d", "cov.r", "tau2.del", "QE.del", "hat", "weight"
    )], plain)
  )
  if (fit$int.only) found$leave1out <- lapply(unclass(leave1out(fit))[c("estimate", "se", "I2")], plain)
  found
}

cases <- list(
  knha = case("yi ~ 1", "bcg", test = "knha"),
  knha_moderators = case("yi ~ ablat", "bcg", test = "knha"),
  factor = case("yi ~ alloc + year", "bcg"),
  gaps = case("yi ~ length + factor(grade)", "bangertdrowns2004"),
  many = case("yi ~ 1", "hackshaw1998"),
  boundary = case("yi ~ pmin(weeks, 3)", "teacher_expectancy")
)
for (method in c("REML", "ML", "PM", "DL", "HE", "HS", "SJ", "EE")) {
  cases[[method]] <- case("yi ~ 1", "teacher_expectancy", method)
  cases[[paste0(method, "_moderators")]] <- case("yi ~ ablat + year", "bcg", method)
}
save_answers(cases, "meta.json", c("metafor", "metadat"))
