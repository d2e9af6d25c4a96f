# The growth curve model of the dental data: nlme's ML fit, and manova with Rao's covariates.
source("tests/oracle/common.R")
library(nlme)

data <- export("Orthodont", "nlme")
data$visit <- data$age / 2 - 3
fit <- gls(
  distance ~ 0 + Sex + Sex:age, data, corSymm(form = ~ visit | Subject), varIdent(form = ~ 1 | visit),
  method = "ML", control = glsControl(tolerance = 1e-12, msTol = 1e-14, msMaxIter = 1000, opt = "optim")
)

Y <- matrix(data$distance, ncol = 4, byrow = TRUE)
sex <- factor(data$Sex[data$visit == 1])
curve <- cbind(1, c(8, 10, 12, 14))
on_curve <- Y %*% curve %*% solve(crossprod(curve))
off_curve <- Y %*% qr.Q(qr(curve), complete = TRUE)[, 3:4]
last_term <- function(model) plain(summary(model, test = "Hotelling-Lawley")$stats[2, 2:6])

save_answers(list(
  coef = plain(matrix(coef(fit), 2)), loglik = as.numeric(logLik(fit)),
  row_cov = plain(unclass(getVarCov(fit))[, ]),
  same_curves = last_term(manova(on_curve ~ off_curve + sex)),
  no_curves = last_term(manova(on_curve ~ 0 + off_curve + sex))
), "growth.json", "nlme")
