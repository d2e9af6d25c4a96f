# ordinal's cumulative link models, and their refits without some rows or judges.
source("tests/oracle/common.R")
library(ordinal)

copy <- function(name, package, columns = TRUE) {
  path <- oracle("data", paste0(name, ".csv"))
  write.csv(getExportedValue(package, name)[columns], path, row.names = FALSE)
  read.csv(path)
}
tables <- list(
  wine = copy("wine", "ordinal"),
  soup = copy("soup", "ordinal", c("RESP", "PROD", "SURENESS", "DAY", "GENDER")),
  housing = copy("housing", "MASS")
)
exact <- clm.control(gradTol = 1e-11, relTol = 1e-11)

case <- function(formula, name, link = "logit", weights = NULL, by = NULL) {
  data <- tables[[name]]
  data$w <- if (is.null(weights)) 1 else data[[weights]]
  fitted <- function(rows) {
    clm(as.formula(formula), data = rows, weights = w, link = link, control = exact)
  }
  fit <- fitted(data)
  units <- if (is.null(by)) seq_len(nrow(data)) - 1 else data[[by]]
  deleted <- unique(units)[c(1, 4, 9)]
  refits <- lapply(deleted, function(unit) fitted(data[units != unit, ]))
  list(
    formula = formula, data = name, link = link, weights = weights, by = by,
    names = names(coef(fit)), coef = unname(coef(fit)), se = unname(sqrt(diag(vcov(fit)))),
    loglik = as.numeric(logLik(fit)), deleted = deleted,
    refit_coef = t(sapply(refits, function(refit) unname(coef(refit)))),
    refit_se = t(sapply(refits, function(refit) unname(sqrt(diag(vcov(refit))))))
  )
}

satisfaction <- "factor(Sat, levels = c('Low', 'Medium', 'High')) ~ Infl + Type + Cont"
cases <- list()
for (link in c("logit", "probit", "cloglog")) {
  cases <- c(cases, list(
    case("factor(rating) ~ temp + contact", "wine", link),
    case("factor(rating) ~ contact + offset(bottle / 4)", "wine", link, by = "judge"),
    case("factor(SURENESS) ~ PROD * factor(DAY) + GENDER", "soup", link, by = "RESP"),
    case(satisfaction, "housing", link, weights = "Freq")
  ))
}
save_answers(cases, "ordinal.json", c("ordinal", "MASS"))
