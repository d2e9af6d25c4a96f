# Runs one race of test_r_package.py, and prints its times as JSON.
# Usage: Rscript r_package.R NAME PYTHON EXAM.csv
arguments <- commandArgs(TRUE)
Sys.setenv(RETICULATE_PYTHON = arguments[2])
for (name in c("casewise", "jsonlite", "lme4", "fixest", "survival", "mmrm", "metafor")) {
  if (!suppressMessages(require(name, character.only = TRUE))) quit(status = 77)
}
setFixest_notes(FALSE)
setFixest_nthreads(0)

timings <- function(work, rounds) {
  vapply(
    seq_len(rounds),
    function(round) {
      start <- Sys.time()
      work()
      as.numeric(Sys.time() - start, units = "secs")
    },
    0
  )
}

# The loop refits without some of the units, and its time is scaled up to all of them.
against_loop <- function(model, data, target, by, tested, most = 30) {
  ours <- function() as.data.frame(leave_one_out(model, target, by = by))
  table <- ours()
  table <- table[table$status == "ok", ]
  labels <- if (by == ".rows") row.names(data) else data[[by]]
  some <- table[unique(round(seq(1, nrow(table), length.out = most))), ]
  loop <- function() {
    vapply(
      as.character(some[[1]]),
      function(unit) {
        rest <- data[labels != unit, ]
        tested(eval(update(model, data = rest, evaluate = FALSE)), target)
      },
      numeric(2)
    )
  }
  gap <- max(abs(t(loop()) - some[c("estimate", "se")]) / some$se)
  list(ours = timings(ours, 15), theirs = timings(loop, 3) * nrow(table) / nrow(some), gap = gap)
}

from_summary <- function(fit, target) unlist(coef(summary(fit))[target, 1:2])
from_vcov <- function(fit, target) c(coef(fit)[[target]], sqrt(vcov(fit)[target, target]))

against_influence <- function(model) {
  ours <- function() as.data.frame(leave_one_out(model, "standLRT"))
  theirs <- function() influence(model, "school")
  table <- ours()
  refits <- theirs()[["fixed.effects[-school]"]][as.character(table$school), "standLRT"]
  gap <- max(abs(refits - table$estimate) / table$se)
  list(ours = timings(ours, 31), theirs = timings(theirs, 3), gap = gap)
}

against_fit <- function(fitting) {
  set.seed(1)
  big <- as.data.frame(matrix(rnorm(1e7), 1e6))
  big <- transform(big, g = factor(sample(1e4, 1e6, TRUE)), eta = rowSums(big) / 5)
  big <- transform(big, y = eta + rnorm(1e4)[g] + rnorm(1e6), yes = rbinom(1e6, 1, plogis(eta)))
  big$time <- rexp(1e6, exp(big$eta))
  call <- str2lang(sprintf(fitting, paste0("V", 1:10, collapse = " + ")))
  fit <- function() eval(call)
  theirs <- timings(function() model <<- fit(), 3)
  is_refitted <- !is.null(casewise(model)$reason)
  list(ours = timings(function() casewise(model), 5), theirs = theirs, gap = sum(is_refitted))
}

exam <- transform(read.csv(arguments[3]), school = factor(school))
by_school <- normexam ~ standLRT + sex + (standLRT | school)
panel <- function() feols(y ~ x1 + treat:post | id + period, base_did, cluster = ~id)
cox <- function(model, data) against_loop(model, data, "age", ".rows", from_vcov)
meta <- function(model, data, by, most) against_loop(model, data, "intrcpt", by, from_vcov, most)
result <- switch(
  arguments[1],
  exam = against_influence(lmer(by_school, exam)),
  exam_tested = against_loop(
    lmerTest::lmer(by_school, exam),
    exam,
    "standLRT",
    "school",
    from_summary
  ),
  panel = against_loop(panel(), base_did, "x1", "id", from_vcov),
  panel_rows = against_loop(panel(), base_did, "x1", ".rows", from_vcov),
  trade = {
    flows <- transform(trade, pair = paste(Origin, Destination))
    model <- feols(
      log(Euros) ~ log(dist_km) | Origin + Destination + Product + Year,
      flows,
      cluster = ~pair
    )
    against_loop(model, flows, "log(dist_km)", "pair", from_vcov)
  },
  lung = cox(coxph(Surv(time, status) ~ age + sex + ph.ecog, lung), lung),
  rotterdam = cox(coxph(Surv(dtime, death) ~ age + size + nodes + hormon, rotterdam), rotterdam),
  fev = against_loop(
    mmrm(FEV1 ~ RACE + SEX + ARMCD * AVISIT + us(AVISIT | USUBJID), fev_data),
    fev_data,
    "ARMCDTRT",
    "USUBJID",
    from_vcov
  ),
  recidivism = {
    effects <- metadat::dat.assink2016
    meta(rma.mv(yi, vi, random = ~ 1 | study / esid, data = effects), effects, "study", 17)
  },
  generation = {
    effects <- metadat::dat.mccurdy2020
    model <- rma.mv(yi, vi, random = ~ 1 | article / id, data = effects, sparse = TRUE)
    meta(model, effects, "article", 4)
  },
  lm = against_fit("lm(y ~ %s, big)"),
  glm = against_fit("glm(yes ~ %s, binomial, big)"),
  feols = against_fit("feols(y ~ %s | g, big, cluster = ~g)"),
  coxph = against_fit("coxph(Surv(time, yes) ~ %s, big)"),
  lmer = against_fit("lmer(y ~ %s + (1 | g), big)")
)
cat(toJSON(result, digits = NA, auto_unbox = TRUE))
