#' Install the Python library that does casewise's work
#'
#' `install_casewise()` makes a Python environment that only this package uses, and installs the
#' library there. It replaces any earlier one, once the new one is ready. `has_casewise()` starts
#' Python, and tells whether the library is there.
#'
#' The package uses that environment, unless the variable `RETICULATE_PYTHON` names another Python,
#' or reticulate has started one already. The environment is in `tools::R_user_dir("casewise")`.
#'
#' @param source A wheel, a checkout of casewise, or a git URL such as
#'   `"https://host/casewise.git@v1"`. A checkout or a URL needs a C compiler.
#' @param python A Python of version 3.11 or later, from which to make the environment. The default
#'   is the newest that reticulate finds.
#' @return `install_casewise()` returns the environment's path, invisibly. `has_casewise()` returns
#'   `TRUE` or `FALSE`.
#' @examples
#' \dontrun{
#' install_casewise("~/casewise")
#' }
#' has_casewise()
#' @export
install_casewise <- function(source, python = NULL) {
  if (missing(source) || !is.character(source) || length(source) != 1) {
    abort("Give `source`: the checkout, wheel or git URL from which this package came.")
  }
  requirement <- pip_requirement(source)
  python <- python %||% reticulate::virtualenv_starter(">=3.11")
  if (is.null(python)) {
    abort(
      "No Python of version 3.11 or later was found. Run reticulate::install_python(), or give ",
      "`python`.",
      class = "casewise_backend_error"
    )
  }
  final <- private_environment()
  draft <- paste0(final, "-draft")
  on.exit(unlink(draft, recursive = TRUE))
  message("Installing casewise's Python library. A build from source takes a few minutes.")
  run(python, c("-m", "venv", "--clear", draft), "Making the environment")
  inside <- reticulate::virtualenv_python(draft)
  run(inside, c("-m", "pip", "install", "--quiet", requirement), "Installing the library")
  version <- run(inside, c("-c", "import casewise; print(casewise.__version__)"), "Loading it")
  if (!identical(version, unname(getNamespaceVersion("casewise")))) {
    abort(
      "That source has casewise ",
      version[1],
      ", and this package is ",
      getNamespaceVersion("casewise"),
      ". Install both from the same source."
    )
  }
  unlink(final, recursive = TRUE)
  file.rename(draft, final)
  message("casewise is installed.", if (reticulate::py_available()) " Restart R to use it.")
  if (nzchar(Sys.getenv("RETICULATE_PYTHON"))) {
    message("RETICULATE_PYTHON is set, so the package will use that Python until you unset it.")
  }
  invisible(final)
}

#' @rdname install_casewise
#' @export
has_casewise <- function() {
  tryCatch(!is.null(backend()), casewise_backend_error = function(error) FALSE)
}

private_environment <- function() file.path(tools::R_user_dir("casewise"), "python")

pip_requirement <- function(source) {
  extras <- "[tables,plot]"
  if (grepl("^[a-z+]+://", source)) {
    is_direct <- grepl("^git\\+|\\.(whl|tar\\.gz|zip)$", source)
    return(paste0("casewise", extras, " @ ", if (!is_direct) "git+", source))
  }
  if (grepl("^[^/@]+@[^/:]+:", source)) {
    return(pip_requirement(paste0("ssh://", sub(":", "/", source))))
  }
  if (!file.exists(source)) {
    abort("There is no file or folder at ", source, ". Give a checkout, a wheel or a git URL.")
  }
  if (dir.exists(source) && !file.exists(file.path(source, "pyproject.toml"))) {
    abort(source, " has no pyproject.toml. Give the top folder of casewise's checkout.")
  }
  paste0(normalizePath(source), extras)
}

# A running reticulate sets PYTHONPATH, which would show pip another environment's packages.
run <- function(python, arguments, step) {
  output <- tryCatch(
    suppressWarnings(system2(python, shQuote(c("-E", arguments)), stdout = TRUE, stderr = TRUE)),
    error = function(error) structure(paste(python, "cannot be run."), status = 1)
  )
  if (!is.null(attr(output, "status"))) {
    abort(
      step,
      " failed, and any earlier installation is unchanged. Python said:\n",
      paste(utils::tail(output, 20), collapse = "\n"),
      class = "casewise_backend_error"
    )
  }
  output
}
