# The conditions that the package signals, and the checks of its arguments.

abort <- function(..., class = "casewise_input_error") {
  stop(errorCondition(paste0(...), class = c(class, "casewise_error")))
}

warn <- function(...) {
  warning(warningCondition(paste0(...), class = "casewise_fit_warning"))
}

inform <- function(..., class) {
  note <- list(message = paste0(..., "\n"), call = NULL)
  message(structure(note, class = c(class, "casewise_message", "message", "condition")))
}

# An adapter calls this when it meets an option that casewise lacks. R then refits the model.
unsupported <- function(...) abort(..., class = "casewise_unsupported")

quoted <- function(names, most = 8) {
  shown <- paste0('"', utils::head(names, most), '"', collapse = ", ")
  if (length(names) > most) paste(shown, "and", length(names) - most, "more") else shown
}

is_number <- function(value) is.numeric(value) && length(value) == 1 && !is.na(value)

whole_number <- function(value, name) {
  if (!is_number(value) || value < 0 || value > .Machine$integer.max || value %% 1 != 0) {
    abort("`", name, "` must be one whole number that is not negative.")
  }
  as.integer(value)
}

# Python would take NA and TRUE for 1.
check_single <- function(options) {
  for (name in names(without_nulls(options))) {
    value <- options[[name]]
    if (!(is.numeric(value) || is.character(value)) || length(value) != 1 || is.na(value)) {
      abort("`", name, "` must be one number or one word. Leave it out for the default.")
    }
  }
}

# Without a seed, R's own stream gives one, so that set.seed() governs the draws.
chosen_seed <- function(seed) {
  if (is.null(seed)) sample.int(.Machine$integer.max, 1) else whole_number(seed, "seed")
}

# Python takes None for no limit.
seconds <- function(limit) if (!identical(limit, Inf)) limit

quietly <- function(code) {
  utils::capture.output(value <- suppressMessages(code))
  value
}

attempt <- function(code) tryCatch(suppressWarnings(quietly(code)), error = function(e) NULL)

# Lists without these go to Python as its own defaults.
without_nulls <- function(values) values[!vapply(values, is.null, NA)]
