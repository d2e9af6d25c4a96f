# Textbook data with outliers, and each row's residual in robustbase's two fits, over their scales.
source(file.path("tests", "oracle", "common.R"))
library(robustbase)

case <- function(name, formula) {
  d <- export(name, "robustbase")
  set.seed(1)
  mm <- lmrob(as.formula(formula), d)
  lts <- ltsReg(as.formula(formula), d, mcd = FALSE)
  list(
    data = name, formula = formula,
    lmrob = plain(resid(mm) / mm$scale), ltsReg = plain(resid(lts) / lts$scale)
  )
}

save_answers(list(
  hbk = case("hbk", "Y ~ ."),
  stars = case("starsCYG", "log.light ~ log.Te"),
  wood = case("wood", "y ~ ."),
  telef = case("telef", "Calls ~ Year"),
  salinity = case("salinity", "Y ~ ."),
  aircraft = case("aircraft", "Y ~ ."),
  coleman = case("coleman", "Y ~ ."),
  delivery = case("delivery", "delTime ~ ."),
  pilot = case("pilot", "Y ~ X"),
  kootenay = case("kootenay", "Newgate ~ Libby"),
  animals = case("Animals2", "log(brain) ~ log(body)")
), "robustbase.json", "robustbase")
