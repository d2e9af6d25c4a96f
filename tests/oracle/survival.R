# survival's Cox fits, its dfbeta residuals, and its refits without some rows or subjects.
source("tests/oracle/common.R")
library(survival)

copy <- function(name, columns = TRUE) {
  path <- oracle("data", paste0(name, ".csv"))
  write.csv(getExportedValue("survival", name)[columns], path, row.names = FALSE)
  read.csv(path)
}
tables <- list(
  lung = read.csv("src/casewise/datasets/lung.csv"),
  veteran = copy("veteran"),
  heart = copy("heart"),
  cgd = copy("cgd", c("id", "treat", "age", "steroids", "hos.cat", "tstart", "tstop", "status")),
  retinopathy = copy("retinopathy", c("id", "type", "trt", "futime", "status")),
  pbc = copy("pbc", c("time", "status", "age", "edema", "bili", "albumin", "protime")),
  ovarian = copy("ovarian")
)
tables$lung[is.nan(as.matrix(tables$lung))] <- NA
exact <- coxph.control(eps = 1e-14, toler.chol = 1e-15, iter.max = 100)

# `by` names the units to refit without: every ninth, as the answers would otherwise be long.
case <- function(formula, name, ties = "efron", weights = NULL, by = NULL) {
  data <- tables[[name]]
  data$w <- if (is.null(weights)) 1 else eval(str2lang(weights), data)
  fit_to <- function(rows) {
    do.call(coxph, list(
      as.formula(formula), data[rows, ], quote(w), ties = ties, control = exact,
      na.action = na.exclude, model = TRUE
    ))
  }
  fit <- fit_to(TRUE)
  labels <- if (is.null(by)) seq_len(nrow(data)) - 1 else data[[by]]
  some <- unique(na.omit(labels))
  some <- some[seq(1, length(some), 9)]
  refits <- lapply(some, function(label) fit_to(is.na(labels) | labels != label))
  of_refits <- function(f) do.call(rbind, lapply(refits, function(own) unname(f(own))))
  naive <- function(own) if (is.null(own$naive.var)) own$var else own$naive.var
  list(
    formula = formula, data = name, ties = ties, by = by,
    weights = if (!is.null(weights)) plain(data$w),
    coef = plain(coef(fit)), cov = plain(fit$var), loglik = fit$loglik[2], events = fit$nevent,
    dfbeta = plain(as.matrix(residuals(fit, "dfbeta"))), martingale = plain(residuals(fit)),
    units = plain(some), refit_coef = of_refits(coef),
    refit_se = of_refits(function(own) sqrt(diag(naive(own))))
  )
}

save_answers(list(
  lung = case("Surv(time, status) ~ age + sex + ph.ecog + wt.loss", "lung"),
  breslow = case("Surv(time %/% 90, status) ~ age + sex", "lung", "breslow"),
  many_ties = case("Surv(time %/% 90, status) ~ age + sex", "lung"),
  no_status = case("Surv(time) ~ age + offset(sex / 2)", "lung"),
  strata = case("Surv(time, status) ~ age + ph.karno + strata(inst, sex)", "lung", by = "inst"),
  interaction = case("Surv(time, status) ~ wt.loss + age * strata(sex)", "lung"),
  nested = case("Surv(time, status) ~ trt + karno:strata(celltype)", "veteran"),
  factor = case("Surv(time, status) ~ celltype + karno - 1", "veteran"),
  whole_weights = case("Surv(time, status) ~ trt + karno", "veteran", weights = "1 + age %% 3"),
  weights = case("Surv(time, status) ~ trt + karno", "veteran", weights = "age / 50"),
  weighted_breslow = case("Surv(time, status) ~ trt + karno", "veteran", "breslow", "age / 50"),
  one_cause = case("Surv(time, status == 2) ~ age + edema + log(bili) + log(protime)", "pbc"),
  changing = case("Surv(start, stop, event) ~ age + year + surgery + transplant", "heart", by = "id"),
  recurrent = case(
    "Surv(tstart, tstop, status) ~ treat + age + strata(hos.cat) + cluster(id)", "cgd", by = "id"
  ),
  pairs = case("Surv(futime, status) ~ type * trt + cluster(id)", "retinopathy", by = "id"),
  matched = case("Surv(futime, status) ~ trt + strata(id)", "retinopathy", by = "id"),
  spline = case("Surv(time, status) ~ nsk(age, 3) + nsk(karno, knots = c(20, 60))", "veteran"),
  small = case("Surv(futime, fustat) ~ age + resid.ds + rx", "ovarian")
), "survival.json", "survival")
