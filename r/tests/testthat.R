library(testthat)
library(casewise)

# `make r-test` names a Python, so a backend that fails there is a failure, and not a skip.
if (nzchar(Sys.getenv("RETICULATE_PYTHON")) || has_casewise()) {
  test_check("casewise")
}
