# lme4's and lmerTest's answers for several random terms, with their tolerances tightened.
source("tests/oracle/common.R")
suppressMessages(library(lmerTest))

linear <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11, maxfun = 1e6))
generalised <- glmerControl(
  optimizer = "bobyqa", optCtrl = list(rhoend = 1e-9, maxfun = 1e6), tolPwrss = 1e-13,
  calc.derivs = FALSE
)

table_of <- function(name, package) {
  if (name == "kb07") return(read.csv("../shared/data/kb07.csv"))
  if (name != "Chem97") return(export(name, package))
  path <- oracle("data", "Chem97.csv.gz")
  columns <- c("lea", "school", "score", "gender", "gcsescore")
  write.csv(mlmRev::Chem97[columns], gzfile(path), row.names = FALSE, quote = FALSE)
  read.csv(path)
}

# `deleted` names columns. The model is fitted again without each of their first `most` labels.
case <- function(name, package, formula, reml = TRUE, family = "gaussian", link = "identity",
                 weights = NA, deleted = character(), most = 6) {
  data <- table_of(name, package)
  data$obs <- seq_len(nrow(data))
  data$.weights <- if (is.na(weights)) 1 else data[[weights]]
  fit_to <- function(rows) {
    given <- list(as.formula(formula), rows)
    suppressWarnings(suppressMessages(if (family == "gaussian") {
      do.call(lmer, c(given, REML = reml, weights = quote(.weights), list(control = linear)))
    } else {
      do.call(glmer, c(given, list(do.call(family, list(link)), control = generalised)))
    }))
  }
  fit <- fit_to(data)
  terms <- Map(function(cov, group) {
    effects <- ranef(fit, condVar = FALSE)[[group]][colnames(cov)]
    list(
      group = group, cov = plain(cov[, , drop = FALSE]), labels = I(head(rownames(effects), 30)),
      effects = plain(head(effects, 30))
    )
  }, unname(VarCorr(fit)), names(getME(fit, "cnms")))
  refits <- lapply(setNames(nm = deleted), function(column) {
    labels <- head(unique(data[[column]]), most)
    each <- lapply(labels, function(label) fit_to(data[data[[column]] != label, ]))
    changes <- do.call(rbind, lapply(each, function(refit) fixef(fit) - fixef(refit)))
    list(labels = I(labels), dfbeta = plain(changes), loglik = plain(sapply(each, logLik)))
  })
  list(
    data = name, formula = formula, reml = reml, family = family, link = link, weights = weights,
    coef = plain(fixef(fit)), cov = plain(as.matrix(vcov(fit, use.hessian = FALSE))),
    loglik = as.numeric(logLik(fit)), residual_variance = sigma(fit)^2, singular = isSingular(fit),
    df = if (family == "gaussian") plain(coef(summary(fit))[, "df"]) else NA,
    terms = terms, refits = if (length(refits)) refits else NA
  )
}

herds <- "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd) + (1 | obs)"
plates <- "diameter ~ 1 + (1 | plate) + (1 | sample)"
save_answers(list(
  penicillin = case("Penicillin", "lme4", plates, deleted = c("plate", "sample")),
  penicillin_ml = case("Penicillin", "lme4", plates, FALSE, deleted = c("sample", "obs")),
  pastes = case("Pastes", "lme4", "strength ~ 1 + (1 | batch/cask)", deleted = c("batch", "sample")),
  sleep = case("sleepstudy", "lme4", "Reaction ~ Days + (Days || Subject)", deleted = "Subject"),
  chemistry = case(
    "Chem97", "mlmRev", "score ~ gcsescore + gender + (1 | lea/school)", deleted = c("lea", "school"),
    most = 3
  ),
  machines = case(
    "Machines", "nlme", "score ~ Machine + (1 | Worker) + (1 | Worker:Machine)", deleted = "Worker"
  ),
  dummy = case(
    "Orthodont", "nlme",
    "distance ~ age + offset(age / 2) + (1 | Subject) + (0 + dummy(Sex, 'Male') | age)",
    weights = "age", deleted = "Subject"
  ),
  reading = case(
    "kb07", NA, "RTtrunc ~ S + P + C + SP + SC + PC + SPC + (1 + S + P + C | subj) + (1 + S + P + C | item)",
    FALSE, deleted = c("subj", "item"), most = 2
  ),
  one_term = case("ChickWeight", "datasets", "weight ~ Time * factor(Diet) + (Time | Chick)"),
  one_term_ml = case("Orthodont", "nlme", "distance ~ age * Sex + (1 | Subject)", FALSE, weights = "age"),
  one_singular = case("Orange", "datasets", "circumference ~ I(age / 1000) + (I(age / 1000) | Tree)"),
  one_zero = case("Dyestuff2", "lme4", "Yield ~ 1 + (1 | Batch)"),
  herds = case("cbpp", "lme4", herds, FALSE, "binomial", "logit", deleted = c("herd", "obs")),
  herds_probit = case("cbpp", "lme4", herds, FALSE, "binomial", "probit", deleted = "herd", most = 2),
  herds_cloglog = case("cbpp", "lme4", herds, FALSE, "binomial", "cloglog"),
  ticks = case(
    "grouseticks", "lme4",
    "TICKS ~ factor(YEAR) + I(cHEIGHT / 100) + (1 | BROOD) + (1 | INDEX) + (1 | LOCATION)", FALSE,
    "poisson", "log", deleted = c("LOCATION", "BROOD"), most = 3
  )
), "crossed.json", c("lme4", "lmerTest", "mlmRev"))
