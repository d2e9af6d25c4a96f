source("tests/oracle/common.R")
library(geepack)

tables <- list(
  bacteria = within(read.csv(oracle("data", "bacteria.csv")), yes <- as.numeric(y == "y")),
  cbpp = read.csv(oracle("data", "cbpp.csv")),
  ChickWeight = read.csv(oracle("data", "ChickWeight.csv")),
  epil = within(read.csv(oracle("data", "epil.csv")), w <- 1 + (age + period) %% 3 / 2),
  Orthodont = read.csv(oracle("data", "Orthodont.csv"))
)

# geeglm takes adjacent rows for a cluster, and every table here is sorted by its groups and times.
fitted <- function(own, table) {
  table$.id <- match(table[[own$groups]], unique(table[[own$groups]]))
  arguments <- list(
    as.formula(own$formula), data = table, id = quote(.id), corstr = own$correlation,
    family = get(sub("gamma", "Gamma", sub("quasi", "", own$family)))(own$link),
    control = geese.control(epsilon = 1e-12, maxit = 200)
  )
  if (!is.null(own$times)) arguments$waves <- as.name(own$times)
  if (!is.null(own$weights)) arguments$weights <- as.name(own$weights)
  fit <- do.call(geeglm, arguments)$geese
  stopifnot(fit$error == 0)
  list(
    coef = plain(fit$beta), se = plain(sqrt(diag(fit$vbeta))), dispersion = unname(fit$gamma),
    model_se = plain(sqrt(diag(fit$vbeta.naiv))), alpha = plain(fit$alpha)
  )
}

case <- function(data, formula, family, link, correlation, groups, ...) {
  own <- list(
    data = data, formula = formula, family = family, link = link, correlation = correlation,
    groups = groups, ...
  )
  table <- tables[[data]]
  labels <- unique(table[[groups]])[c(2, 3, 14)]
  without <- lapply(labels, function(label) fitted(own, table[table[[groups]] != label, ]))
  c(own, fitted(own, table), list(labels = labels, without = without))
}

seizures <- "y ~ lbase + lage + V4"
cases <- c(
  lapply(c("independence", "exchangeable", "ar1", "unstructured"), function(correlation) {
    case("epil", seizures, "poisson", "log", correlation, "subject", weights = "w")
  }),
  list(
    case("epil", "y ~ lage + offset(lbase)", "poisson", "log", "ar1", "subject", times = "period"),
    case("bacteria", "yes ~ ap + week", "binomial", "logit", "exchangeable", "ID"),
    case("bacteria", "yes ~ ap + week", "binomial", "probit", "ar1", "ID", times = "week"),
    case("bacteria", "yes ~ ap + week", "binomial", "cloglog", "ar1", "ID"),
    case("bacteria", "yes ~ week", "binomial", "logit", "unstructured", "ID"),
    case("cbpp", "cbind(incidence, size - incidence) ~ period", "binomial", "logit", "exchangeable", "herd"),
    case("ChickWeight", "weight ~ Time + Diet", "gamma", "log", "ar1", "Chick", times = "Time"),
    case("ChickWeight", "weight ~ Time", "poisson", "identity", "exchangeable", "Chick"),
    case("Orthodont", "distance ~ age + Sex", "quasigaussian", "identity", "unstructured", "Subject", times = "age"),
    case("Orthodont", "distance ~ age + Sex", "gaussian", "log", "ar1", "Subject"),
    case("Orthodont", "distance ~ age + Sex", "gamma", "inverse", "exchangeable", "Subject"),
    case("Orthodont", "distance ~ age + Sex", "gaussian", "identity", "independence", "Subject")
  )
)
save_answers(cases, "gee.json", "geepack")
