# Each package's own way to test a model, with all the data and without one unit.
source("tests/oracle/common.R")
read <- function(name) read.csv(oracle("data", paste0(name, ".csv")))

both <- function(data, by, unit, table_of) {
  line <- function(rows) {
    table <- table_of(rows)
    list(coef = plain(table[, 1]), se = plain(table[, 2]), df = plain(table[, 3]))
  }
  list(full = line(data), without = line(data[data[[by]] != unit, ]))
}
z_test <- function(table) cbind(table[, 1:2], 1e300)

growth <- transform(read("Orthodont"), male = (Sex == "Male") + 0)[-c(3, 10, 11), ]
herds <- transform(read("cbpp"), late = (period > 1) + 0)
schools <- read("apistrat")
lme_table <- function(method) {
  function(rows) {
    summary(nlme::lme(distance ~ age + male, rows, ~ 1 | Subject, method = method))$tTable
  }
}
glmer_table <- function(derivatives) {
  control <- lme4::glmerControl("bobyqa", calc.derivs = derivatives, tolPwrss = 1e-12)
  function(rows) {
    fit <- lme4::glmer(
      cbind(incidence, size - incidence) ~ late + (1 | herd), rows, binomial,
      control = control
    )
    z_test(coef(summary(fit)))
  }
}

cases <- list(
  lme = both(growth, "Subject", "M09", lme_table("REML")),
  lme_ml = both(growth, "Subject", "M09", lme_table("ML")),
  gls = both(growth, "Subject", "M09", function(rows) {
    fit <- nlme::gls(distance ~ age + male, rows, nlme::corCompSymm(form = ~ 1 | Subject))
    cbind(summary(fit)$tTable[, 1:2], nrow(rows) - 3)
  }),
  glmmtmb = both(growth, "Subject", "M09", function(rows) {
    z_test(coef(summary(glmmTMB::glmmTMB(distance ~ age + male + (1 | Subject), rows)))$cond)
  }),
  glmmtmb_fixed = both(growth, "Subject", "M09", function(rows) {
    z_test(coef(summary(glmmTMB::glmmTMB(distance ~ age + male, rows)))$cond)
  }),
  glmer = both(herds, "herd", 1, glmer_table(TRUE)),
  glmer_conditional = both(herds, "herd", 1, glmer_table(FALSE)),
  feglm = both(herds, "herd", 1, function(rows) {
    z_test(as.matrix(fixest::coeftable(fixest::fepois(incidence ~ late, rows, vcov = "iid"))))
  })
)
design <- survey::svydesign(~1, strata = ~stype, weights = ~pw, data = schools)
domain <- survey::svyglm(api00 ~ ell, subset(design, ell > 10))
cases$domain <- list(coef = plain(coef(domain)), se = plain(survey::SE(domain)))
save_answers(cases, "conventions.json", c("nlme", "lme4", "glmmTMB", "fixest", "survey"))
