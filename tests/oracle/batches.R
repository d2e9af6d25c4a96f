# Fits to some of the untidy table, and what predict makes of the other rows, which reach further.
source("tests/oracle/common.R")
library(splines)
invisible(Sys.setlocale("LC_COLLATE", "C"))

table <- read.csv(oracle("data", "untidy.csv"), check.names = FALSE)
table$f <- factor(table$f, c("unused", "lo", "mid", "hi"))
table$o <- ordered(table$o, c("S", "M", "L"))
table$day <- as.Date(table$day)
later <- seq_len(nrow(table)) > 120 | abs(table$x) > 1.8

formulas <- c(
  "y ~ poly(x, 3) + z", "y ~ poly(x, z, degree = 2)", "y ~ ns(x, 4) * b", "y ~ bs(x, df = 6) + w",
  "y ~ bs(x, degree = 2, knots = c(-0.5, 0.5))", "y ~ 0 + scale(x) + scale(z):a",
  "y ~ a * f + o + factor(k)", "y ~ x + day + offset(z)", "log(v) ~ a:x + l",
  "y ~ cut(z, c(0, 2, 3, 5)) + relevel(f, 'hi')", "y ~ ns(m, df = 3) + interaction(a, b)"
)
cases <- lapply(formulas, function(text) {
  fit <- lm(as.formula(text), table[!later, ])
  new <- table[later, ]
  found <- suppressWarnings(predict(fit, new, se.fit = TRUE))
  t <- (eval(as.formula(text)[[2]], new) - found$fit) / sqrt(found$se.fit^2 + sigma(fit)^2)
  list(formula = text, rows = which(later) - 1, p_value = plain(2 * pt(-abs(t), found$df)))
})
save_answers(cases, "batches.json")
