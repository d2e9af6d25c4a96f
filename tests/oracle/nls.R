# Nonlinear least squares by nls: the estimates, their sandwich errors with the observed Hessian,
# and both again without each row.
library(jsonlite)

treated <- Puromycin[Puromycin$state == "treated", c("conc", "rate")]
models <- list(
  Puromycin = list(rate ~ Vm * conc / (K + conc), treated, c(Vm = 200, K = 0.1)),
  DNase = list(
    density ~ Asym / (1 + exp((xmid - log(conc)) / scal)),
    as.data.frame(DNase)[DNase$Run == 1, c("conc", "density")], c(Asym = 3, xmid = 0, scal = 1)
  ),
  Orange = list(
    circumference ~ A / (1 + exp((B - age) / C)),
    as.data.frame(Orange)[c("age", "circumference")], c(A = 160, B = 700, C = 350)
  )
)

fitted_to <- function(model, data, start) {
  curve <- deriv3(model[[3]], names(start))
  fit <- nls(model, data, start, nls.control(maxiter = 500, tol = 1e-8, nDcentral = TRUE, warnOnly = TRUE))
  mean <- eval(curve, c(data, as.list(coef(fit))))
  resid <- eval(model[[2]], data) - c(mean)
  slopes <- attr(mean, "gradient")
  bread <- solve(crossprod(slopes) - colSums(resid * attr(mean, "hessian")))
  list(coef = unname(coef(fit)), se = unname(sqrt(diag(bread %*% crossprod(slopes * resid) %*% bread))))
}

cases <- lapply(names(models), function(name) {
  own <- setNames(models[[name]], c("model", "data", "start"))
  without <- lapply(seq_len(nrow(own$data)), function(row) fitted_to(own$model, own$data[-row, ], own$start))
  c(
    list(name = name, data = as.list(own$data), start = as.list(own$start)),
    fitted_to(own$model, own$data, own$start),
    list(refit_coef = lapply(without, `[[`, "coef"), refit_se = lapply(without, `[[`, "se"))
  )
})
write_json(list(versions = list(R = R.version.string), cases = cases), "tests/oracle/nls.json", digits = 11, auto_unbox = TRUE)
