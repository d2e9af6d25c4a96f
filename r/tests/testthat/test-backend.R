test_that("the library's errors and warnings are R's conditions, with no traceback", {
  model <- lm(y ~ x, trial)
  error <- expect_error(audit(model, alpha = 2), class = "casewise_input_error")
  expect_match(conditionMessage(error), "^alpha is 2")
  expect_no_match(conditionMessage(error), "Traceback|InputError|py_last_error")
  expect_error(overturn(model, "x", goal = "size"), "goal", class = "casewise_input_error")
  expect_error(audit(model, by = "center"), '"centre"', class = "casewise_input_error")
  expect_error(audit(trial), "fitted model", class = "casewise_input_error")
  expect_error(audit(model, seed = 1.5), "whole number", class = "casewise_input_error")
  skip_if_not_installed("lme4")
  singular <- quiet(lme4::lmer(z ~ 1 + (1 | visit), transform(trial, z = z - ave(z, visit))))
  expect_warning(casewise(singular), "singular", class = "casewise_fit_warning")
})

test_that("a plain number serves where Python wants a whole one", {
  before <- options(casewise.threads = 1)
  on.exit(options(before))
  result <- screen_units(lm(y ~ x, trial), replicates = 0, seed = 0)
  expect_identical(result$options[c("replicates", "rng")], list(replicates = 0L, rng = 0L))
})

test_that("the package has methods only for its own classes", {
  methods <- getNamespaceInfo("casewise", "S3methods")
  expect_true(all(startsWith(methods[, 2], "casewise")))
})

test_that("a missing backend gives one message with the command, and starts no Python", {
  skip_on_os("windows")
  bare <- tempfile()
  system2(reticulate::py_exe(), c("-m", "venv", "--without-pip", bare))
  for (python in c(file.path(bare, "bin", "python"), file.path(bare, "nothing"), "")) {
    output <- no_backend_message(paste0("RETICULATE_PYTHON=", python))
    expect_length(output, 2)
    expect_match(output[1], 'casewise::install_casewise("SOURCE")', fixed = TRUE)
    expect_identical(output[2], "FALSE FALSE ")
  }
})

test_that("a backend of another version is refused", {
  skip_on_os("windows")
  dir.create(folder <- tempfile())
  writeLines('__version__ = "0.0.1"', file.path(folder, "casewise.py"))
  output <- no_backend_message(paste0("PYTHONPATH=", folder))
  expect_match(output[1], "(0.0.1) that does not match this package", fixed = TRUE)
})

test_that("install_casewise() names what it cannot install", {
  expect_error(install_casewise(), "Give `source`")
  expect_error(install_casewise(tempfile()), "no file or folder")
  expect_error(install_casewise(tempdir()), "no pyproject.toml")
  expect_identical(
    pip_requirement("https://host/a.git@v1"),
    "casewise[tables,plot] @ git+https://host/a.git@v1"
  )
  expect_identical(
    pip_requirement("git@host:a.git"),
    "casewise[tables,plot] @ git+ssh://git@host/a.git"
  )
})

test_that("install_casewise() makes an environment that a new session finds", {
  wheel <- Sys.getenv("CASEWISE_WHEEL")
  skip_if(!nzchar(wheel), "CASEWISE_WHEEL names no wheel")
  python <- reticulate::py_to_r(reticulate::import("sys", convert = FALSE)$`_base_executable`)
  own <- c(paste0("R_USER_DATA_DIR=", tempfile()), "RETICULATE_PYTHON=", "PYTHONPATH=")
  output <- in_new_r(bquote(casewise::install_casewise(.(wheel), .(python))), own)
  expect_identical(output[2], "casewise is installed.")
  broken <- in_new_r(bquote(casewise::install_casewise(.(wheel), "no-such-python")), own)
  expect_match(broken, "earlier installation is unchanged", all = FALSE)
  output <- in_new_r(
    quote({
      casewise::report(lm(dist ~ speed, cars), tempfile())
      cat(reticulate::py_exe())
    }),
    own
  )
  expect_match(output, "casewise/python/bin/python$")
})

test_that("Ctrl-C stops the library's work and R's refits, and the session goes on", {
  skip_on_os("windows")
  output <- in_new_r(quote({
    library(casewise)
    set.seed(1)
    data <- data.frame(x = rnorm(3000), g = 1:300, y = rpois(3000, 2))
    slow <- function(formula, data, subset = TRUE) {
      Sys.sleep(0.05)
      structure(
        list(coefficients = c(a = mean(data$x[subset])), call = match.call()),
        class = "slow"
      )
    }
    counts <- casewise(glm(y ~ x, poisson, data))
    by_r <- suppressMessages(casewise(slow(y ~ x, data)))
    for (work in alist(
      screen_units(counts, by = "g", replicates = 1e7),
      leave_one_out(by_r, "a")
    )) {
      system(sprintf("(sleep 1; kill -INT %d) &", Sys.getpid()))
      taken <- system.time(stopped <- tryCatch(eval(work), interrupt = function(signal) "stopped"))
      cat(stopped, taken[["elapsed"]] < 10, "\n")
    }
    cat(length(cooks.distance(counts)), "\n")
  }))
  expect_identical(output[nzchar(output)], c("stopped TRUE ", "stopped TRUE ", "3000 "))
})
