# metafor's multilevel and multivariate fits, with refits and clustered errors.
source("tests/oracle/common.R")
suppressMessages(library(metafor))

copy <- function(name, data, columns) {
  path <- oracle("data", paste0(name, ".csv"))
  write.csv(as.data.frame(data)[c("yi", "vi", columns)], path, row.names = FALSE)
  read.csv(path)
}
tables <- list(
  recidivism = read.csv("src/casewise/datasets/recidivism.csv"),
  berkey1998 = copy("berkey1998", dat.berkey1998, c("trial", "outcome")),
  konstantopoulos2011 = copy("konstantopoulos2011", dat.konstantopoulos2011, c("district", "school", "year")),
  lim2014 = copy(
    "lim2014", escalc("ZCOR", ri = ri, ni = ni, data = dat.lim2014$o_o_adj), c("article", "species")
  )
)
tables$lim2014$esid <- seq_len(nrow(tables$lim2014))

# `rho` is the correlation of the sampling errors within a level of `by`.
case <- function(formula, name, mods, random, by, rho = 0, method = "REML", ...) {
  data <- tables[[name]]
  study <- data[[by]]
  V <- sqrt(outer(data$vi, data$vi)) * (rho * outer(study, study, "==") + (1 - rho) * diag(nrow(data)))
  fitted <- function(kept) rma.mv(
    data$yi[kept], V[kept, kept], mods = mods, random = random, data = data[kept, ], method = method,
    control = list(rel.tol = 1e-10), ...
  )
  fit <- fitted(seq_along(study))
  without <- function(gone) {
    refit <- fitted(-gone)
    list(rows = I(gone - 1), coef = plain(coef(refit)), se = plain(refit$se), variances = variances(refit))
  }
  variances <- function(own) plain(if (own$withG) own$tau2 else own$sigma2)
  W <- solve(V)
  P <- W - W %*% fit$X %*% solve(t(fit$X) %*% W %*% fit$X) %*% t(fit$X) %*% W
  found <- list(
    formula = formula, data = name, by = by, rho = rho, reml = method == "REML", coef = plain(coef(fit)),
    cov = plain(vcov(fit)), variances = variances(fit), loglik = c(logLik(fit)), q = fit$QE, q_p_value = fit$QEp,
    typical = (fit$k - fit$p) / sum(diag(P)), effects = unname(as.matrix(ranef(fit)[[1]][, 1])),
    studies = lapply(head(unique(study), 17), function(label) without(which(study == label))),
    rows = lapply(c(1, 4, 9), without)
  )
  if (name != "lim2014") {
    found$cooks <- plain(cooks.distance(fit, cluster = match(study, unique(study))))
    found$sandwich <- plain(vcov(robust(fit, cluster = study, adjust = FALSE)))
  }
  found
}

save_answers(list(
  nested = case("yi ~ 1 + (1 | district/school)", "konstantopoulos2011", ~1, ~ 1 | district / school, "district"),
  ml = case(
    "yi ~ year + (1 | district/school)", "konstantopoulos2011", ~year, ~ 1 | district / school, "district",
    method = "ML"
  ),
  one_term = case("yi ~ 1 + (1 | study)", "recidivism", ~1, ~ 1 | study, "study"),
  matrix = case("yi ~ deltype + (1 | study/esid)", "recidivism", ~deltype, ~ 1 | study / esid, "study", 0.6),
  unstructured = case(
    "yi ~ 0 + outcome + (0 + outcome | trial)", "berkey1998", ~ 0 + outcome, ~ outcome | trial, "trial", 0.3,
    struct = "UN"
  ),
  diagonal = case(
    "yi ~ 0 + outcome + (0 + as.numeric(outcome == 'AL') + as.numeric(outcome == 'PD') || trial)", "berkey1998",
    ~ 0 + outcome, ~ outcome | trial, "trial", 0.3, struct = "DIAG"
  ),
  crossed = case(
    "yi ~ 1 + (1 | article) + (1 | esid) + (1 | species)", "lim2014", ~1,
    list(~ 1 | article, ~ 1 | esid, ~ 1 | species), "article"
  )
), "multilevel.json", c("metafor", "metadat"))
