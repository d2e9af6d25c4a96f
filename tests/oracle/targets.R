# Effects and predictions by marginaleffects (over rows) and emmeans (over levels), with their
# errors. It reads the tables that the other scripts export.
source("tests/oracle/common.R")
suppressMessages({
  library(emmeans)
  library(marginaleffects)
  library(splines)
  library(survival)
})
options(marginaleffects_safe = FALSE)

read <- function(name) read.csv(oracle("data", paste0(name, ".csv")), stringsAsFactors = TRUE)
for (name in c(
  "mtcars", "warpbreaks", "ToothGrowth", "airquality", "quine", "cbpp", "epil", "Orthodont",
  "Machines", "wine", "veteran", "Grunfeld", "bcg", "LifeCycleSavings", "bacteria"
)) assign(name, read(name))

answer <- function(tool, variable, at, scale, estimate, se) {
  list(
    over = if (tool == "emmeans") "levels" else "rows", variable = variable, at = lapply(at, I),
    scale = scale, estimate = I(unname(estimate)), se = I(unname(se))
  )
}

# A request is a variable, or NULL for a prediction, with `at` and a scale.
ask <- function(variable = NULL, ..., scale = "response") {
  list(variable = variable, at = list(...), scale = scale)
}

over_rows <- function(fit, request, rows, types, more) {
  variable <- request$variable
  at <- request$at
  for (name in setdiff(names(at), variable)) rows[[name]][] <- at[[name]]
  common <- c(list(fit, newdata = rows, type = types[[request$scale]], numderiv = "richardson"), more)
  table <- if (is.null(variable)) {
    do.call(avg_predictions, common)
  } else if (length(at[[variable]]) == 2) {
    do.call(avg_comparisons, c(common, list(variables = at[variable])))
  } else {
    do.call(avg_slopes, c(common, list(variables = variable)))
  }
  answer("marginaleffects", variable, at, request$scale, table$estimate, table$std.error)
}

over_levels <- function(fit, request, rows, more) {
  variable <- request$variable
  chances <- isTRUE(inherits(fit, "clm") && request$scale == "response")
  if (chances) more$mode <- "prob"
  # With no link, regrid changes nothing, and would cost a short difference its digits.
  has_link <- inherits(fit, c("glm", "glmerMod"))
  if (request$scale == "response" && has_link) more$regrid <- "response"
  common <- c(list(fit, at = request$at, data = rows), more)
  is_slope <- !is.null(variable) && is.null(request$at[[variable]]) &&
    is.numeric(rows[[variable]]) && length(unique(rows[[variable]])) > 7
  by <- if (chances) "rating"
  table <- suppressMessages(if (is_slope) {
    # emtrends takes a forward difference, which needs a short step.
    do.call(emtrends, c(common, list(specs = ~1, var = variable, delta.var = 1e-7 * sd(rows[[variable]]))))
  } else {
    means <- emmeans(do.call(ref_grid, common), if (is.null(c(variable, by))) "1" else c(variable, by))
    if (is.null(variable)) means else contrast(means, "trt.vs.ctrl", by = by)
  })
  table <- as.data.frame(summary(table))
  place <- match("SE", names(table))
  answer("emmeans", variable, request$at, request$scale, table[[place - 1]], table$SE)
}

case <- function(data, formula, fit, options = NULL, rows = list(), levels = list(),
                 types = c(response = "response", link = "link"), to_rows = list(),
                 to_levels = list()) {
  table <- get(data)
  table <- table[complete.cases(table[intersect(names(table), strsplit(formula, "[^[:alnum:]._]+")[[1]])]), ]
  list(data = data, formula = formula, options = options, targets = c(
    lapply(rows, function(request) over_rows(fit, request, table, types, to_rows)),
    lapply(levels, function(request) over_levels(fit, request, table, to_levels))
  ))
}
both <- function(..., requests) case(..., rows = requests, levels = requests)
tight <- glm.control(epsilon = 1e-14, maxit = 200)
fixed_only <- list(re.form = NA)
z_tests <- list(lmer.df = "asymptotic")
cases <- list()
add <- function(one) cases[[length(cases) + 1]] <<- one

add(both("mtcars", "mpg ~ wt * hp + factor(cyl) + am", lm(mpg ~ wt * hp + factor(cyl) + am, mtcars),
  requests = list(ask("wt"), ask("cyl"), ask("am"), ask("hp", wt = 3), ask(), ask(NULL, cyl = 6, hp = 120))
))
add(both("warpbreaks", "breaks ~ wool * tension", lm(breaks ~ wool * tension, warpbreaks),
  requests = list(ask("tension"), ask("wool", tension = "L"), ask(NULL, wool = "B"))
))
add(both("airquality", "Ozone ~ poly(Temp, 2, raw = TRUE) + ns(Wind, 3) + log(Solar.R)",
  lm(Ozone ~ poly(Temp, 2, raw = TRUE) + ns(Wind, 3) + log(Solar.R), airquality),
  requests = list(ask("Temp"), ask("Wind"), ask("Solar.R"), ask("Wind", Wind = c(5, 15)), ask())
))
fit <- lm(sr ~ pop15 * ddpi + dpi, LifeCycleSavings, weights = pop75)
robust <- sandwich::vcovHC(fit, "HC3")
add(both("LifeCycleSavings", "sr ~ pop15 * ddpi + dpi", fit, list(weights = "pop75", vcov = "HC3"),
  to_rows = list(vcov = robust), to_levels = list(vcov. = robust), requests = list(ask("ddpi"), ask())
))
add(both("mtcars", "am ~ wt + hp", glm(am ~ wt + hp, binomial, mtcars, control = tight),
  list(family = "binomial"),
  requests = list(ask("wt"), ask("hp", scale = "link"), ask("wt", wt = c(2.5, 3.5)), ask(), ask(NULL, wt = 3))
))
for (link in c("probit", "cloglog")) {
  add(both("bacteria", "y ~ trt * week + hilo", glm(y ~ trt * week + hilo, binomial(link), bacteria, control = tight),
    list(family = "binomial", link = link),
    requests = list(ask("trt"), ask("trt", scale = "link"), ask("hilo", week = 4), ask())
  ))
}
add(both("epil", "y ~ trt * lage + V4 + offset(log(base))",
  glm(y ~ trt * lage + V4 + offset(log(base)), quasipoisson, epil, control = tight),
  list(family = "quasipoisson"),
  requests = list(ask("trt"), ask("V4"), ask("trt", base = 20), ask(NULL, trt = "placebo"))
))
add(both("quine", "Days ~ Eth * Age + Sex", MASS::glm.nb(Days ~ Eth * Age + Sex, quine, control = glm.control(1e-12, 200)),
  list(family = "negative_binomial"),
  requests = list(ask("Age"), ask("Eth", scale = "link"), ask(NULL, Sex = "F"))
))
add(both("ToothGrowth", "len ~ supp * log(dose)", glm(len ~ supp * log(dose), Gamma, ToothGrowth, control = tight),
  list(family = "gamma"),
  requests = list(ask("supp"), ask("dose", dose = c(0.5, 2)), ask(NULL, dose = 1))
))
add(both("Orthodont", "distance ~ factor(age) * Sex + (1 | Subject)",
  lme4::lmer(distance ~ factor(age) * Sex + (1 | Subject), Orthodont),
  to_rows = fixed_only, to_levels = z_tests,
  requests = list(ask("Sex", age = 14), ask("Sex"), ask("age"), ask())
))
add(both("Machines", "score ~ Machine + (1 | Worker) + (1 | Worker:Machine)",
  lme4::lmer(score ~ Machine + (1 | Worker) + (1 | Worker:Machine), Machines),
  to_rows = fixed_only, to_levels = z_tests, requests = list(ask("Machine"), ask(NULL, Machine = "B"))
))
fit <- lme4::glmer(cbind(incidence, size - incidence) ~ factor(period) + (1 | herd), cbpp, binomial,
  nAGQ = 9, control = lme4::glmerControl("bobyqa", tolPwrss = 1e-12)
)
# casewise's covariance inverts the curvature in the coefficients, with the herds' variance held.
held <- 2 * solve(fit@optinfo$derivs$Hessian[-1, -1])
dimnames(held) <- dimnames(vcov(fit))
add(both("cbpp", "cbind(incidence, size - incidence) ~ factor(period) + (1 | herd)", fit,
  list(family = "binomial", nodes = 9),
  to_rows = c(fixed_only, list(vcov = held)), to_levels = list(vcov. = held),
  requests = list(ask("period"), ask("period", scale = "link"), ask())
))
add(both("Orthodont", "distance ~ age * Sex",
  nlme::gls(distance ~ age * Sex, Orthodont, nlme::corAR1(form = ~ 1 | Subject)),
  list(correlation = "ar1", groups = "Subject"),
  to_levels = list(mode = "df.error"), requests = list(ask("Sex"), ask("Sex", age = 14), ask())
))
wine$rating <- factor(wine$rating)
for (link in c("logit", "cloglog")) {
  add(both("wine", "rating ~ temp + contact", ordinal::clm(rating ~ temp + contact, data = wine, link = link),
    list(family = "ordinal", link = link),
    types = c(response = "prob"), requests = list(ask("temp"), ask(NULL, contact = "yes"))
  ))
}
add(both("veteran", "Surv(time, status) ~ celltype * karno + age",
  coxph(Surv(time, status) ~ celltype * karno + age, veteran),
  types = c(link = "lp"), requests = list(ask("celltype", scale = "link"), ask("karno", scale = "link"))
))
add(case("Grunfeld", "invest ~ value * capital | firm", fixest::feols(invest ~ value * capital | firm, Grunfeld, vcov = "iid"),
  rows = list(ask("value"), ask("capital", value = 1000))
))
add(case("mtcars", "mpg ~ am + am:qsec | wt ~ disp + hp", AER::ivreg(mpg ~ am + am:qsec + wt | am + am:qsec + disp + hp, data = mtcars),
  rows = list(ask("am"), ask("wt"), ask(NULL, wt = 3))
))
fit <- metafor::rma(yi, vi, mods = ~ ablat + alloc, data = bcg, control = list(threshold = 1e-12))
grid <- qdrg(~ ablat + alloc, bcg, unname(coef(fit)), unname(vcov(fit)))
means <- as.data.frame(emmeans(grid, "1"))
changes <- as.data.frame(contrast(emmeans(grid, "alloc"), "trt.vs.ctrl"))
add(list(data = "bcg", formula = "yi ~ ablat + alloc", options = list(variances = "vi"), targets = list(
  answer("emmeans", NULL, list(), "response", means$emmean, means$SE),
  answer("emmeans", "alloc", list(), "response", changes$estimate, changes$SE)
)))
save_answers(cases, "targets.json", c("emmeans", "marginaleffects", "lme4", "nlme", "ordinal", "fixest"))
