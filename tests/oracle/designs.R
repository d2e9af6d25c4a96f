# svyglm's errors for survey designs and fixest's for multi-way clusters, with reruns without units.
source(file.path("tests", "oracle", "common.R"))
suppressMessages({library(survey); library(fixest)})
options(survey.lonely.psu = "adjust")
setFixest_notes(FALSE)
TIGHT <- glm.control(epsilon = 1e-13, maxit = 100)

data(nhanes)
data(api)
write.csv(nhanes, gzfile(oracle("data", "nhanes.csv.gz")), row.names = FALSE)
nhanes <- transform(read.csv(oracle("data", "nhanes.csv.gz")), psu = 10 * SDMVSTRA + SDMVPSU)
used <- c("stype", "dnum", "snum", "api00", "ell", "meals", "enroll", "api.stu", "pw", "fpc", "fpc1", "fpc2")
for (name in c("apistrat", "apiclus1", "apiclus2")) {
  write.csv(get(name)[intersect(used, names(get(name)))], oracle("data", paste0(name, ".csv")), row.names = FALSE)
  assign(name, read.csv(oracle("data", paste0(name, ".csv"))))
}
Grunfeld <- read.csv(oracle("data", "Grunfeld.csv"))[-c(3, 4, 50, 51, 52, 130, 220), ]

# `run` gives the coefficients, the covariance and the degrees of freedom, in which `term` is one.
with_reruns <- function(table, run, term, by, units) {
  line <- function(own) c(own[[1]][[term]], sqrt(own[[2]][term, term]), own[[3]])
  labels <- if (is.null(by)) seq_len(nrow(table)) - 1 else table[[by]]
  full <- run(table)
  list(
    coef = plain(full[[1]]), se = plain(sqrt(diag(full[[2]]))), df = full[[3]], units = I(units),
    reruns = t(sapply(units, function(unit) line(run(table[labels != unit, ])), USE.NAMES = FALSE))
  )
}
of_survey <- function(formula, design, family = gaussian()) function(table) {
  fit <- do.call(svyglm, list(formula, design(table), family = family, control = TIGHT))
  list(coef(fit), vcov(fit), fit$df.residual)
}
health <- function(table) svydesign(~SDMVPSU, strata = ~SDMVSTRA, weights = ~WTMEC2YR, nest = TRUE, data = table)
few <- function(table) subset(health(table), race == 4 & agecat == "(59,Inf]")
schools <- function(table) svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~fpc, data = table)
shares <- function(table) svydesign(~1, strata = ~stype, weights = ~pw, fpc = ~I(1 / pw), data = table)
districts <- function(table) svydesign(~dnum, weights = ~pw, fpc = ~fpc, data = table)
stages <- function(table) svydesign(~dnum + snum, weights = ~pw, fpc = ~fpc1 + fpc2, data = table)
cholesterol <- of_survey(HI_CHOL ~ factor(race) + agecat + RIAGENDR, health, quasibinomial())
of_few <- of_survey(HI_CHOL ~ RIAGENDR, few)
scores <- api00 ~ ell + meals
cases <- list(
  nhanes = with_reruns(nhanes, cholesterol, "RIAGENDR", "psu", c(751, 772, 861, 863)),
  nhanes_strata = with_reruns(nhanes, cholesterol, "RIAGENDR", "SDMVSTRA", c(77, 86)),
  nhanes_rows = with_reruns(nhanes, cholesterol, "RIAGENDR", NULL, c(0, 7319)),
  lone = with_reruns(subset(nhanes, psu != 772), cholesterol, "RIAGENDR", "psu", c(771, 801)),
  subpopulation = with_reruns(nhanes, of_few, "RIAGENDR", "psu", with(nhanes, unique(psu[race == 4 & agecat == "(59,Inf]" & !is.na(HI_CHOL)]))),
  schools = with_reruns(apistrat, of_survey(scores, schools), "meals", NULL, c(0, 122, 199)),
  shares = with_reruns(apistrat, of_survey(scores, shares), "meals", NULL, c(0, 122, 199)),
  counts = with_reruns(apistrat, of_survey(enroll ~ ell + meals, schools, quasipoisson()), "meals", NULL, c(0, 122)),
  districts = with_reruns(apiclus1, of_survey(scores, districts), "meals", "dnum", unique(apiclus1$dnum)[1:3]),
  stages = with_reruns(apiclus2, of_survey(scores, stages), "meals", "dnum", unique(apiclus2$dnum)[c(1, 3, 10)]),
  stages_rows = with_reruns(apiclus2, of_survey(scores, stages), "meals", NULL, c(0, 3, 24, 60)),
  absorbed_survey = with_reruns(apistrat, of_survey(api00 ~ ell + meals + stype, schools), "meals", NULL, c(0, 122)),
  cox = with_reruns(apistrat, function(table) {
    fit <- svycoxph(Surv(api00, ell > 5) ~ enroll + meals, schools(table))
    list(coef(fit), vcov(fit), fit$degf.resid)
  }, "meals", NULL, c(0, 122))
)

of_fixest <- function(formula, cluster = ~firm + year, fitter = feols, ...) function(table) {
  fit <- suppressWarnings(fitter(formula, table, cluster = cluster, fixef.tol = 1e-11, ...))
  list(coef(fit), suppressWarnings(vcov(fit)), degrees_freedom(fit, "t"))
}
panel <- function(run, term = "capital", by = "year", units = c(1936, 1954)) with_reruns(Grunfeld, run, term, by, units)
Grunfeld <- transform(Grunfeld, half = year > 1944, third = (year + nchar(firm)) %% 7)
cases <- c(cases, list(
  plain = panel(of_fixest(invest ~ value + capital)),
  by_firm = panel(of_fixest(invest ~ value + capital, weights = ~I(1 / value)), by = "firm", units = c("IBM", "Chrysler")),
  nested = panel(of_fixest(invest ~ value + capital | firm + year)),
  not_nested = panel(of_fixest(invest ~ value + capital | firm^half + third)),
  instruments = panel(of_fixest(invest ~ capital | firm | value ~ I(capital^2) + I(year))),
  poisson = panel(of_fixest(round(invest) ~ log(value) + capital | firm, fitter = fepois, glm.tol = 1e-12)),
  logistic = panel(of_fixest(I(invest > value / 10) ~ value + capital, fitter = feglm, family = "binomial", glm.tol = 1e-12)),
  three_ways = panel(of_fixest(invest ~ value + capital, ~firm + year + third)),
  repaired = panel(of_fixest(invest ~ I(value / 100) + I(capital / 100) + factor(year)), "I(capital/100)")
))
cases$first_stages <- lapply(
  list(one = invest ~ capital | firm | value ~ I(year), two = invest ~ capital | firm | value ~ I(capital^2) + I(year)),
  function(formula) fitstat(feols(formula, Grunfeld, cluster = ~firm + year), "ivwald")[[1]]$stat
)

one_stage <- function(table) svydesign(~dnum, weights = ~pw, data = table)
averages <- function(table) {
  design <- one_stage(transform(table, stype = factor(stype)))
  fit <- do.call(svyglm, list(I(api00 > 700) ~ meals + stype, design, family = quasibinomial(), control = TIGHT))
  slopes <- marginaleffects::avg_slopes(fit, wts = "(weights)", numderiv = "richardson")
  margins <- svypredmeans(do.call(svyglm, list(I(api00 > 700) ~ meals, design, family = quasibinomial(), control = TIGHT)), ~stype)
  levels <- c("E", "H", "M")
  list(
    effects = cbind(slopes$estimate, slopes$std.error),
    margins = cbind(coef(margins), sqrt(diag(attr(vcov(margins), "parts")[[1]])))[match(levels, names(coef(margins))), ]
  )
}
cases$averages <- list(full = averages(apiclus2), without = averages(subset(apiclus2, dnum != 638)))

line <- function(fit) list(coef = plain(coef(fit)), se = plain(sqrt(diag(vcov(fit)))[names(coef(fit))]))
cases$ordinal <- line(svyolr(cut(api00, c(0, 600, 800, 1000)) ~ I(meals / 100), one_stage(apiclus2), control = list(reltol = 1e-15)))
cases$weibull <- line(svysurvreg(Surv(api00, ell > 5) ~ meals, one_stage(apiclus2)))
# The jackknife's replicates, first as they are, and then each calibrated to the counts of schools.
replicates <- as.svrepdesign(one_stage(apiclus1), type = "JK1")
cases$replicates <- c(line(svyglm(scores, replicates)), df = degf(replicates))
cases$calibrated <- line(svyglm(scores, postStratify(replicates, ~stype, data.frame(stype = c("E", "H", "M"), Freq = c(4421, 755, 1018)))))
cases$phases <- line(svyglm(scores, twophase(list(~1, ~1), strata = list(NULL, ~stype), subset = ~I(snum %% 4 < ifelse(stype == "E", 2, 3)), data = apistrat)))
save_answers(cases, "designs.json", c("survey", "fixest", "marginaleffects"))
