# Starting Python, and turning its errors and warnings into R's conditions.

started <- new.env(parent = emptyenv())

backend <- function() {
  if (is.null(started$is_ready)) {
    start_backend()
  }
  started
}

start_backend <- function() {
  choose_python()
  library <- tryCatch(reticulate::import("casewise", convert = FALSE), error = identity)
  if (inherits(library, "error")) {
    no_backend(reticulate::py_exe(), "has no casewise library")
  }
  found <- reticulate::py_to_r(library$`__version__`)
  wanted <- unname(getNamespaceVersion("casewise"))
  if (found != wanted || !reticulate::py_has_attr(library, "from_matrices")) {
    no_backend(
      reticulate::py_exe(),
      paste0(
        "has a casewise library (",
        found,
        ") that does not match this package (",
        wanted,
        ")"
      )
    )
  }
  # reticulate reads a function's signature whenever it is fetched, so each is fetched once.
  fetch <- function(module, names) {
    module <- tryCatch(reticulate::import(module, convert = FALSE), error = function(error) {
      no_backend(reticulate::py_exe(), paste("has no", module))
    })
    for (name in names) {
      started[[name]] <- module[[name]]
    }
  }
  fetch("pandas", c("Categorical", "DataFrame", "Index", "Series", "to_datetime"))
  fetch("pickle", c("dumps", "loads"))
  fetch("warnings", c("catch_warnings", "warn"))
  fetch("builtins", c("bytearray", "dict"))
  fetch("operator", "methodcaller")
  fetch(
    "casewise",
    c(
      "from_matrices",
      "from_refit",
      "fit_many",
      "contrast",
      "comparison",
      "estimate",
      "audit",
      "deletion",
      "leave_one_out",
      "overturn",
      "screen",
      "ROWS",
      "FitWarning"
    )
  )
  started$from_codes <- started$Categorical$from_codes
  started$to_list <- started$methodcaller("tolist")
  started$summary <- started$methodcaller("summary_parts")
  started$enter <- started$methodcaller("__enter__")
  started$exit <- started$methodcaller("__exit__", NULL, NULL, NULL)
  started$is_ready <- TRUE
}

# R can start only one Python, so none is started that is known to lack the library.
choose_python <- function() {
  if (reticulate::py_available()) {
    return(invisible())
  }
  named <- Sys.getenv("RETICULATE_PYTHON")
  if (!nzchar(named)) {
    Sys.unsetenv("RETICULATE_PYTHON") # reticulate takes an empty value for a path
  }
  if (!nzchar(named) && reticulate::virtualenv_exists(private_environment())) {
    return(reticulate::use_virtualenv(private_environment(), required = TRUE))
  }
  if (nzchar(named) && !file.exists(named) && !nzchar(Sys.which(named))) {
    no_backend(named, "does not exist")
  }
  # Otherwise reticulate would download a Python of its own, which could not have the library.
  if (!nzchar(Sys.getenv("RETICULATE_USE_MANAGED_VENV"))) {
    Sys.setenv(RETICULATE_USE_MANAGED_VENV = "false")
    on.exit(Sys.unsetenv("RETICULATE_USE_MANAGED_VENV"))
  }
  # An older reticulate prints an error for each environment that it cannot open.
  before <- options(show.error.messages = FALSE)
  found <- attempt(reticulate::py_discover_config("casewise"))
  options(before)
  if (!is.list(found) || is.null(found$required_module_path)) {
    no_backend(if (nzchar(named)) named, "has no casewise library")
  }
  reticulate::use_python(found$python, required = TRUE)
}

no_backend <- function(python, fault) {
  is_named <- nzchar(Sys.getenv("RETICULATE_PYTHON"))
  abort(
    if (is.null(python)) "casewise's Python library is not installed. ",
    if (!is.null(python)) paste0("The Python at ", python, " ", fault, ". "),
    if (is_named) "RETICULATE_PYTHON names that Python, so unset it. Then run" else "Run",
    ' casewise::install_casewise("SOURCE")',
    if (reticulate::py_available()) " and restart R",
    ". SOURCE is the checkout, wheel or git URL from which this package came.",
    class = "casewise_backend_error"
  )
}

# Evaluates code that calls Python.
in_python <- function(code) {
  py <- backend()
  recorder <- py$catch_warnings(record = TRUE, action = "always", category = py$FitWarning)
  caught <- py$enter(recorder)
  value <- tryCatch(
    code,
    python.builtin.Exception = function(error) {
      kind <- if (inherits(error, "casewise.InputError")) "input" else "backend"
      abort(
        in_r_words(reticulate::py_last_error()$value),
        class = sprintf("casewise_%s_error", kind)
      )
    },
    finally = py$exit(recorder)
  )
  for (place in seq_len(reticulate::py_len(caught))) {
    warn(in_r_words(reticulate::py_str(caught[place - 1L]$message)))
  }
  value
}

threads <- function() {
  if (!is.null(count <- getOption("casewise.threads"))) whole_number(count, "casewise.threads")
}
