# fixest's coefficients for formulas with i() and varying slopes.
library(fixest)
setFixest_notes(FALSE)
set.seed(1)
n <- 72
data <- data.frame(
  id = rep(1:12, each = 6), t = rep(1:6, 12), f = sample(c("a", "b", "c"), n, TRUE),
  g = sample(c("u", "v"), n, TRUE), k = sample(c(2, 10), n, TRUE), x = round(rnorm(n), 2)
)
data$treated <- as.numeric(data$id > 4)
data$rel <- ifelse(data$treated == 1, data$t - 3 - data$id %% 2, -1000)
data$y <- round(data$x + (data$rel >= 0) + rnorm(n), 2)
data$x[5] <- NA
data$f[9] <- "d"
data$y[9] <- NA
formulas <- c(
  "y ~ i(f)", "y ~ 0 + i(f)", "y ~ i(f) | id", "y ~ i(f, ref = 'b')", "y ~ i(f, 'b')",
  "y ~ 0 + i(f, ref = 'b')", "y ~ i(f, ref = TRUE)", "y ~ i(f, keep = c('a', 'c'))",
  "y ~ i(rel, ref = -1)", "y ~ x + i(rel, ref = c(-1, -1000)) | id + t", "y ~ i(rel, keep = 0:2)",
  "y ~ i(f, x)", "y ~ x + i(f, x, ref = 'a')", "y ~ i(f, x, TRUE)", "y ~ i(t, treated, 3) | id + t",
  "y ~ i(f, treated == 1)", "y ~ i(f, log(t))", "y ~ i(t > 3)", "y ~ i(t / 2)",
  "y ~ i(f, g)", "y ~ 0 + i(f, g)", "y ~ i(f, g, ref = 'a')", "y ~ i(f, g, ref = 'a', ref2 = 'u')",
  "y ~ i(f, i.k, keep2 = 10)", "y ~ i(f, ref = 'a'):x", "y ~ i(f):x", "y ~ i(f) + i(g)",
  "y ~ i(rel, treated, ref = -1)", "y ~ x | id[t]", "y ~ x | f + id[[t]]", "y ~ x | f^g[t, k]"
)
fits <- lapply(formulas, function(text) as.list(coef(feols(as.formula(text), data))))
answers <- list(
  versions = list(R = as.character(getRversion()), fixest = as.character(packageVersion("fixest"))),
  data = data, coefficients = setNames(fits, formulas)
)
jsonlite::write_json(
  answers, "tests/oracle/fixest_indicators.json",
  dataframe = "columns", auto_unbox = TRUE, digits = 12, na = "null"
)
