# Every class against R's own refits. Each model has missing values, and where its class takes them
# it also has weights, a subset and an ordered factor.

test_that("lm, glm and negbin equal R's refits", {
  linear <- function(d) lm(y ~ x + arm * grade + offset(z / 5), d, subset = dose > 0.2, weights = w)
  expect_refits(linear, "grade.L", tolerance = 1e-9)
  expect_refits(linear, "x", by = ".rows", tolerance = 1e-9)
  expect_refits(function(d) aov(y ~ x + grade, d) |> `class<-`("lm"), "x", tolerance = 1e-9)
  for (family in list(binomial(), binomial("probit"), quasibinomial())) {
    expect_refits(
      function(d) {
        glm(yes ~ x + grade, family, d, subset = dose > 0.2, weights = w, epsilon = 1e-13)
      },
      "grade.Q"
    )
  }
  expect_refits(function(d) glm(cbind(count, w) ~ x + grade, binomial, d, epsilon = 1e-13), "x")
  expect_refits(
    function(d) glm(time ~ x + grade, Gamma("log"), d, weights = v, epsilon = 1e-13),
    "x"
  )
  expect_refits(function(d) glm(arm ~ x + y, binomial, d, model = FALSE, epsilon = 1e-13), "y")
  skip_if_not_installed("MASS")
  expect_refits(
    function(d) {
      MASS::glm.nb(
        count ~ x + grade + offset(log(v)),
        d,
        subset = dose > 0.2,
        weights = w,
        epsilon = 1e-12
      )
    },
    "x"
  )
})

test_that("R's contrasts and splines need no imitation", {
  model <- lm(y ~ splines::ns(dose, 3) + grade + arm, trial, contrasts = list(arm = "contr.sum"))
  cw <- casewise(model)
  known <- names(cooks.distance(model))
  expect_equal(cooks.distance(cw)[known], cooks.distance(model))
  expect_equal(dfbeta(cw)[known, ], dfbeta(model))
  expect_equal(dfbetas(cw)[known, ], dfbetas(model))
  expect_equal(hatvalues(cw)[known], hatvalues(model))
})

test_that("several responses have R's names", {
  model <- lm(cbind(y, p) ~ x + grade, trial)
  table <- as.data.frame(leave_one_out(model, "p:x", by = "centre"))
  refit <- lm(p ~ x + grade, trial, subset = centre != "G")
  expect_equal(unlist(table[1, c("estimate", "se", "p_value")]), as_printed(refit, "x"))
})

test_that("lme4 and lmerTest equal R's refits", {
  skip_if_not_installed("lmerTest")
  tight <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
  for (lmer in c(lme4::lmer, lmerTest::lmer)) {
    expect_refits(
      function(d) {
        lmer(
          y ~ x + arm + grade + (x | centre),
          d,
          subset = dose > 0.2,
          weights = w,
          control = tight
        )
      },
      "x"
    )
    expect_refits(
      function(d) {
        lmer(y ~ x + arm + (x || centre) + (1 | patient), d, REML = FALSE, control = tight)
      },
      "armdrug",
      tolerance = 1e-3
    )
  }
  expect_refits(
    function(d) lme4::lmer(y ~ x + (1 | centre) + (1 | grade), d, control = tight),
    "x",
    ".rows"
  )
})

test_that("glmer's errors allow for the estimated variances, as lme4's do", {
  skip_if_not_installed("lme4")
  # By default lme4 finds the modes too roughly for these digits.
  tight <- function(...) lme4::glmerControl("bobyqa", tolPwrss = 1e-13, ...)
  for (nodes in c(1, 9)) {
    expect_refits(
      function(d) {
        lme4::glmer(
          yes ~ x + grade + (1 | centre),
          d,
          binomial,
          subset = dose > 0.2,
          weights = w,
          nAGQ = nodes,
          control = tight()
        )
      },
      "x",
      tolerance = 1e-3
    )
  }
  crossed <- function(d, ...) {
    lme4::glmer(count ~ x + (1 | centre) + (1 | patient), d, poisson, control = tight(...))
  }
  expect_refits(crossed, "(Intercept)", tolerance = 2e-3)
  expect_refits(function(d) crossed(d, calc.derivs = FALSE), "(Intercept)", tolerance = 1e-3)
  expect_refits(
    function(d) {
      lme4::glmer(
        yes ~ x + (x | centre),
        d,
        binomial,
        weights = w,
        control = tight(calc.derivs = FALSE)
      )
    },
    "x",
    tolerance = 1e-3
  )
})

test_that("glmer is handed over with lme4's default tolerance", {
  skip_if_not_installed("lme4")
  model <- lme4::glmer(
    cbind(incidence, size - incidence) ~ period + (1 | herd),
    lme4::cbpp,
    binomial
  )
  expect_null(casewise(model)$reason)
})

test_that("glmmTMB equals R's refits", {
  skip_if_not_installed("glmmTMB", "1.1.14") # Debian 12's has no subset
  for (reml in c(FALSE, TRUE)) {
    expect_refits(
      function(d) {
        glmmTMB::glmmTMB(y ~ x + grade + (x | centre), d, subset = dose > 0.2, REML = reml)
      },
      "x",
      tolerance = 2e-3
    )
  }
  expect_refits(
    function(d) {
      glmmTMB::glmmTMB(count ~ x + grade + offset(log(v)) + (1 | centre), d, glmmTMB::nbinom2)
    },
    "x",
    tolerance = 2e-3
  )
  expect_refits(
    function(d) {
      glmmTMB::glmmTMB(cbind(count, w) ~ x + diag(x | centre), d, binomial)
    },
    "x",
    tolerance = 2e-3
  )
  expect_refits(
    function(d) glmmTMB::glmmTMB(count ~ x + grade, d, poisson, weights = w),
    "x",
    tolerance = 1e-3
  )
  expect_refits(
    function(d) glmmTMB::glmmTMB(count ~ x, d, poisson, ziformula = ~z),
    "x",
    tolerance = 1e-3
  )
  expect_refits(function(d) glmmTMB::glmmTMB(y ~ x + grade, d), "x", tolerance = 1e-3)
})

test_that("lme and gls equal R's refits, with nlme's degrees of freedom", {
  skip_if_not_installed("nlme")
  tight <- nlme::lmeControl(msTol = 1e-14, tolerance = 1e-12, niterEM = 200, returnObject = TRUE)
  for (method in c("REML", "ML")) {
    expect_refits(
      function(d) {
        nlme::lme(
          y ~ x + arm + grade,
          d,
          ~ x | centre,
          subset = dose > 0.2,
          weights = ~v,
          method = method,
          na.action = na.exclude,
          control = tight
        )
      },
      "x",
      tolerance = 1e-3
    )
    for (target in c("armdrug", "(Intercept)")) {
      expect_refits(
        function(d) {
          nlme::lme(
            y ~ x + arm,
            d,
            ~ 1 | centre / patient,
            method = method,
            na.action = na.omit,
            control = tight
          )
        },
        target,
        tolerance = 1e-3
      )
    }
    expect_refits(
      function(d) {
        nlme::gls(
          y ~ x + grade,
          d,
          nlme::corAR1(form = ~ as.integer(visit) | patient),
          ~v,
          subset = dose > 0.2,
          method = method,
          na.action = na.omit
        )
      },
      "grade.L",
      tolerance = 1e-3
    )
  }
  expect_refits(
    function(d) {
      nlme::lme(
        y ~ 0 + arm + x,
        d,
        list(centre = nlme::pdDiag(~x)),
        na.action = na.omit,
        control = tight
      )
    },
    "x",
    tolerance = 1e-3
  )
  expect_refits(
    function(d) {
      nlme::gls(y ~ x + arm, d, nlme::corCompSymm(form = ~ 1 | patient), na.action = na.omit)
    },
    "armdrug",
    "patient",
    tolerance = 1e-3
  )
  expect_refits(
    function(d) {
      nlme::gls(
        y ~ x + arm,
        d,
        nlme::corSymm(form = ~ as.integer(visit) | patient),
        nlme::varIdent(form = ~ 1 | visit),
        na.action = na.omit
      )
    },
    "armdrug",
    "patient",
    tolerance = 1e-3
  )
  expect_refits(
    function(d) nlme::gls(y ~ x, d, weights = ~v, method = "ML", na.action = na.omit),
    "x"
  )
})

test_that("lme's degrees of freedom follow a level that leaves with its unit", {
  skip_if_not_installed("nlme")
  data <- transform(
    trial,
    kind = ifelse(centre == "G", "odd", ifelse(centre %in% c("A", "B", "H"), "a", "b"))
  )
  data$size <- as.integer(data$centre)^2
  fit <- function(rows) nlme::lme(y ~ size + kind, rows, ~ 1 | centre)
  table <- as.data.frame(leave_one_out(fit(data), "size"))
  refits <- lapply(c("G", "H"), function(unit) fit(data[data$centre != unit, ]))
  expect_equal(table$df[1:2], vapply(refits, function(refit) refit$fixDF$X[["size"]], 0))
  expect_equal(table$df[1:2], c(8, 7))
})

test_that("mmrm equals R's refits, with its degrees of freedom", {
  skip_if_not_installed("mmrm")
  data <- transform(trial[is_line, ], patient = factor(patient))
  data <- data[sample(nrow(data)), ]
  for (structure in c("us", "ar1", "cs")) {
    formula <- reformulate(
      c("x", "grade", "arm * visit", sprintf("%s(visit | patient)", structure)),
      "y"
    )
    expect_refits(
      function(d) {
        mmrm::mmrm(
          formula,
          d,
          weights = d$w,
          optimizer = "BFGS",
          optimizer_control = list(reltol = 1e-14)
        )
      },
      "armdrug:visit4",
      "patient",
      data,
      1e-3
    )
  }
  expect_refits(
    function(d) {
      mmrm::mmrm(
        y ~ arm + us(visit | patient),
        d,
        reml = FALSE,
        method = "Residual",
        vcov = "Asymptotic"
      )
    },
    "armdrug",
    "centre",
    data,
    2e-3
  )
})

test_that("fixest equals R's refits, by the fit's vcov", {
  skip_if_not_installed("fixest")
  for (vcov in list("iid", "hetero", ~centre, ~patient, ~ centre + visit, ~ centre^arm)) {
    expect_refits(
      function(d) {
        fixest::feols(y ~ x + grade | centre + visit, d, vcov, subset = ~ dose > 0.2, weights = ~w)
      },
      "x",
      tolerance = 1e-6
    )
  }
  expect_refits(
    function(d) fixest::feols(y ~ x + i(visit, z) | patient, d, ~centre),
    "visit::2:z",
    ".rows"
  )
  expect_refits(function(d) summary(fixest::feols(y ~ x + grade, d), cluster = ~centre), "x")
  expect_refits(
    function(d) fixest::feols(y ~ x | centre | p ~ z, d, ~patient, weights = ~w),
    "fit_p"
  )
  for (vcov in list("iid", "hetero", ~patient)) {
    expect_refits(
      function(d) {
        fixest::fepois(
          count ~ x + grade | centre,
          d,
          vcov,
          offset = ~ log(v),
          weights = ~w,
          glm.tol = 1e-12
        )
      },
      "x"
    )
    expect_refits(
      function(d) fixest::feglm(yes ~ x + grade, d, "logit", vcov, glm.tol = 1e-12),
      "x"
    )
  }
})

test_that("fixest's singletons keep their lines", {
  skip_if_not_installed("fixest")
  data <- trial[-(6:8), ]
  table <- as.data.frame(leave_one_out(quiet(fixest::feols(y ~ x | patient, data)), "x"))
  expect_identical(row.names(table), row.names(data))
  expect_identical(table$status[3:6], c("missing", "ok", "left out", "ok"))
})

test_that("ivreg equals R's refits", {
  skip_if_not_installed("ivreg")
  expect_refits(
    function(d) {
      ivreg::ivreg(
        y ~ p + x + grade | z + dose + x + grade,
        data = d,
        subset = dose > 0.2,
        weights = w
      )
    },
    "p",
    tolerance = 1e-8
  )
})

test_that("coxph and survreg equal R's refits", {
  skip_if_not_installed("survival")
  library(survival)
  cox <- function(d) coxph(Surv(time, dead) ~ x + grade + strata(arm), d, w, dose > 0.2)
  expect_refits(cox, "grade.L")
  expect_refits(cox, "x", ".rows")
  expect_refits(
    function(d) coxph(Surv(time, dead) ~ x + arm, d, cluster = patient, ties = "breslow"),
    "x"
  )
  expect_refits(
    function(d) coxph(Surv(time / 4, time, dead) ~ x + offset(z / 4), d, weights = v),
    "x"
  )
  expect_refits(function(d) coxph(Surv(time, dead) ~ x, d, robust = TRUE), "x")
  expect_refits(function(d) clogit(visit == "2" ~ z + y + strata(patient), d), "y", "patient")
  for (dist in c("weibull", "lognormal", "loglogistic", "exponential", "rayleigh")) {
    expect_refits(
      function(d) {
        survreg(Surv(time, dead) ~ x + grade, d, w, dose > 0.2, dist = dist)
      },
      "grade.L"
    )
  }
  expect_refits(function(d) survreg(Surv(time, dead) ~ x + strata(arm), d, cluster = patient), "x")
  expect_refits(function(d) survreg(Surv(time, dead, type = "left") ~ x, d), "Log(scale)")
  expect_refits(
    function(d) {
      survreg(Surv(time, ifelse(dead == 1, time + w - 1, NA), type = "interval2") ~ x, d)
    },
    "x"
  )
})

test_that("rma.uni and rma.mv equal R's refits", {
  skip_if_not_installed("metafor", "4.8") # in Debian 12's, vcalc fails without some patients
  data <- transform(trial[trial$visit %in% 1:2, ], effect = seq_len(120))
  tight <- list(threshold = 1e-10, tol = 1e-10)
  for (test in c("z", "t", "knha")) {
    expect_refits(
      function(d) {
        metafor::rma(
          y,
          v,
          mods = ~ x + grade,
          data = d,
          subset = dose > 0.2,
          test = test,
          control = tight
        )
      },
      "grade.L",
      ".rows",
      data
    )
  }
  for (method in c("EE", "DL", "PM")) {
    expect_refits(
      function(d) {
        metafor::rma(y, v, mods = ~x, data = d, method = method, test = "t", control = tight)
      },
      "x",
      data = data
    )
  }
  expect_refits(
    function(d) {
      metafor::rma.mv(
        y,
        v,
        mods = ~ x + grade,
        random = ~ 1 | centre / effect,
        data = d,
        subset = dose > 0.2,
        test = "t"
      )
    },
    "intrcpt",
    data = data,
    tolerance = 1e-3
  )
  expect_refits(
    function(d) {
      sampling <- metafor::vcalc(v, patient, obs = effect, data = d, rho = 0.5)
      metafor::rma.mv(y, sampling, mods = ~x, random = ~ visit | patient, struct = "UN", data = d)
    },
    "x",
    data = droplevels(data),
    tolerance = 1e-3
  )
})

test_that("ordinal, multinomial and zero-inflated models equal R's refits", {
  for (package in c("ordinal", "MASS", "nnet", "pscl")) {
    skip_if_not_installed(package)
  }
  expect_refits(
    function(d) {
      ordinal::clm(rating ~ x + grade, data = d, weights = w, subset = dose > 0.2, link = "cloglog")
    },
    "grade.L"
  )
  polr <- function(d) {
    MASS::polr(
      rating ~ x + grade,
      d,
      w,
      subset = dose > 0.2,
      Hess = TRUE,
      control = list(reltol = 1e-14)
    )
  }
  expect_refits(polr, "x", tolerance = 1e-3)
  expect_refits(polr, "b|c", tolerance = 1e-3)
  expect_refits(
    function(d) {
      nnet::multinom(
        rating ~ x + grade,
        d,
        w,
        dose > 0.2,
        trace = FALSE,
        Hess = TRUE,
        reltol = 1e-14,
        maxit = 999
      )
    },
    "c:grade.L",
    tolerance = 1e-3
  )
  for (dist in c("poisson", "negbin", "geometric")) {
    expect_refits(
      function(d) {
        pscl::zeroinfl(
          I(count * yes) ~ x + grade + offset(log(v)) | z,
          d,
          dose > 0.2,
          weights = if (dist != "negbin") w, # with weights, pscl stops short of that maximum
          dist = dist,
          reltol = 1e-14
        )
      },
      "count_x",
      tolerance = 2e-3
    )
  }
})

test_that("geeglm equals R's refits", {
  skip_if_not_installed("geepack")
  tight <- geepack::geese.control(epsilon = 1e-10, maxit = 200)
  for (corstr in c("independence", "exchangeable", "ar1")) {
    expect_refits(
      function(d) {
        geepack::geeglm(
          yes ~ x + grade,
          binomial,
          d,
          w,
          id = patient,
          waves = visit,
          corstr = corstr,
          control = tight
        )
      },
      "x",
      "patient",
      na.omit(trial[is_line, ])
    ) # geeglm takes no missing value
  }
  expect_refits(
    function(d) {
      geepack::geeglm(y ~ z + arm, data = d, id = patient, corstr = "unstructured", control = tight)
    },
    "armdrug"
  )
})

test_that("geeglm's clusters are its runs of one id", {
  skip_if_not_installed("geepack")
  data <- transform(trial, id = patient %% 5)
  model <- geepack::geeglm(y ~ z, data = data, id = id, corstr = "exchangeable")
  expect_warning(cw <- casewise(model), "60 clusters of 5 ids", class = "casewise_fit_warning")
  expect_length(cooks.distance(cw), 60)
})

test_that("svyglm equals R's refits of the design made again", {
  skip_if_not_installed("survey")
  data <- transform(trial, stratum = as.integer(centre) %% 2, size = 20)
  design <- function(d, ...) {
    survey::svydesign(~centre, strata = ~stratum, weights = ~w, data = d, ...)
  }
  expect_refits(
    function(d) {
      survey::svyglm(yes ~ x + grade, design(d), dose > 0.2, quasibinomial, epsilon = 1e-13)
    },
    "x",
    data = data
  )
  # This domain has no row of two centres, which stay in the design.
  expect_refits(
    function(d) {
      survey::svyglm(y ~ x, subset(design(d, fpc = ~size), !centre %in% c("B", "J")))
    },
    "x",
    data = data
  )
  expect_refits(
    function(d) {
      survey::svyglm(y ~ z, survey::svydesign(~1, strata = ~arm, weights = ~w, data = d))
    },
    "z",
    ".rows",
    data
  )
})
