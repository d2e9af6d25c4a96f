# What every call does first: it takes over the model, and converts its units and its targets.

prepare_task <- function(model, targets, by, data, df, call, caller, described = FALSE) {
  x <- take_over(model, data, caller, described)
  title <- if (is.language(call$by)) sub(".*\\$", "", one_line(call$by)) else "group"
  units <- chosen_units(x, by, if (make.names(title) == title) title else "group")
  if (!is.null(targets)) {
    targets <- as_targets(x, targets, caller)
  }
  task <- list(x = x, units = units, df = df, call = call, target_names = target_names(targets))
  task$notes <- unique(unlist(lapply(targets, `[[`, "notes")))
  if (is.null(x$reason)) {
    task$handed <- live_fit(x, described)
    made <- lapply(targets, python_target, x, task$handed)
    lacking <- target_names(targets)[vapply(made, is.null, NA)]
    if (!length(lacking)) {
      task$targets <- if (length(made)) made
      task$df <- df %||% if (wants_satterthwaite(x, targets)) "satterthwaite"
      return(task)
    }
    task$x <- left_to_r(x, paste("the library cannot compute", quoted(lacking[1])), x$vcov)
  }
  refitting_task(task, targets)
}

# lme4 has no test of its own, so an emmeans target brings its t test along.
wants_satterthwaite <- function(x, targets) {
  has_t_test <- vapply(targets, function(target) isTRUE(target$has_t_test), NA)
  class(x$model)[1] == "lmerMod" && is.null(x$vcov) && any(has_t_test)
}

# The estimator that R reruns gives the targets themselves, or else all the coefficients.
refitting_task <- function(task, targets) {
  x <- task$x
  if (!is.null(task$df)) {
    abort("R refits this model, and gives its own tests. Leave out `df`.")
  }
  x$default_units <- default_units(x)
  key <- list(targets, task$units)
  last <- x$cache$refitted
  if (!identical(last$key, key) || reticulate::py_is_null_xptr(last$fit)) {
    last <- refitted_fit(x, targets %||% as_targets(x, x$names, NULL), task$units)
    x$cache$refitted <- c(last, list(key = key))
  }
  task$handed <- last
  task$units <- task$units %||% x$default_units
  task$targets <- if (length(targets)) as.list(task$target_names)
  task
}

run_task <- function(task, name, options) {
  py <- backend()
  units <- task$units
  check_single(options[!names(options) %in% c("target", "targets", "coefficient", "contrasts")])
  in_python({
    by <- if (!is.null(units$values)) {
      python_labels(units, task$handed$lines, task$handed$index)
    } else if (!is.null(units)) {
      py$ROWS
    }
    do.call(py[[name]], c(list(task$handed$fit), options, list(by = by, threads = threads())))
  })
}

# Returns the units of a result: those asked for, or else those that the library chose by this name.
units_of <- function(task, name) {
  task$units %||% list(name = name, values = model_labels(task$x, name))
}
