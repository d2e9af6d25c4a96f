# The rows of a fit, and the table from which they came.
#
# A fit's *lines* are the rows that na.exclude would keep: those that it used, and those that it
# left out for a missing value. The list that describes them has these entries:
#   labels   each line's row name
#   used     the line behind each of the fit's rows
#   handed   the lines that the library is told of, if not all
#   frame    the model frame, if there is one; `is_rebuilt` marks one that the model did not keep
#   data     the table, if it is still as it was; `at` has each line's place in it, or NA for
#            an incomplete line that it lacks, such as one for which `subset` was NA
#   problem  why there is no table, if the model had one
#   home     the environment in which the model's call is evaluated

locate_rows <- function(model, adapter, data, caller) {
  source <- find_data(model, adapter, data, caller)
  rows <- c(adapter$rows(model, source), source)
  if (is.null(rows$data)) {
    if (is.null(model_call(model)$subset)) {
      rows$at <- rows$at %||% seq_along(rows$labels)
    }
    if (is.integer(rows$labels)) {
      rows$at <- rows$at %||% rows$labels
    }
    return(rows)
  }
  call <- model_call(model)
  rows$at <- rows$at %||% places_in(rows, call)
  changed <- if (anyNA(rows$at[rows$used])) {
    "its rows differ"
  } else if (is.null(rows$is_rebuilt)) {
    changed_column(rows, if (!is.null(source[["data"]])) call)
  }
  if (!is.null(changed)) {
    rows$problem <- has_changed(rows, changed)
    if (rows$is_given) {
      needed_data(rows)
    }
    rows$data <- rows$at <- NULL
  }
  rows
}

model_call <- function(model) tryCatch(stats::getCall(model), error = function(error) NULL)

find_data <- function(model, adapter, data, caller) {
  homes <- c(adapter$home(model), caller)
  asked <- model_call(model)$data
  title <- if (is.name(asked) && !grepl("^\\.+\\d*$", asked)) paste0(" `", asked, "`")
  source <- list(home = homes[[1]], title = title, is_given = !is.null(data))
  if (!is.null(data) && !is.data.frame(data)) {
    abort("`data` must be a data frame.")
  }
  data <- data %||% adapter$stored_data(model)
  if (is.data.frame(data) || is.null(asked)) {
    return(c(source, list(data = if (is.data.frame(data)) own_copy(data))))
  }
  for (home in homes) {
    data <- tryCatch(eval(asked, home), error = function(error) NULL)
    if (is.matrix(data) || is.table(data)) {
      data <- as.data.frame(data)
    }
    if (is.list(data) || is.environment(data)) {
      source$home <- home
      data <- own_copy(data)
      return(c(source, if (is.data.frame(data)) list(data = data) else list(variables = data)))
    }
  }
  c(source, problem = paste0("The data", title, " cannot be found where the model was fitted."))
}

# A data.table can be sorted in place, which would move the rows under a result.
own_copy <- function(data) if (inherits(data, "data.table")) as.data.frame(data) else data

has_changed <- function(source, how) {
  if (source$is_given) {
    return(paste0("`data` is not the table that the model was fitted to: ", how, "."))
  }
  paste0("The data", source$title, " have changed since the model was fitted: ", how, ".")
}

# Returns whatever holds the model's variables, or stops if that is lost.
needed_data <- function(source, problem = source$problem) {
  if (!is.null(problem)) {
    remedy <- " Give the original table as `data =`, or fit the model again."
    abort(problem, remedy, class = "casewise_data_error")
  }
  source[["data"]] %||% source$variables
}

# Tells whether no value is further from the one kept than this share of the largest.
is_near <- function(values, kept, tolerance) {
  values <- as.double(unname(unclass(values)))
  kept <- as.double(unname(unclass(kept)))
  slack <- tolerance * max(abs(kept[is.finite(kept)]), 1e-8)
  length(values) == length(kept) && !anyNA(values) && !any(abs(values - kept) > slack, na.rm = TRUE)
}

# Stops unless values that were rebuilt from the data equal those that the fit kept.
check_unchanged <- function(source, rebuilt, kept, what, tolerance = 1e-7) {
  if (!is_near(rebuilt, kept, tolerance)) {
    needed_data(source, has_changed(source, paste("they no longer give its", what)))
  }
}

# Evaluates code that reads the data, whose failure means that they have changed.
rebuilding <- function(source, code) {
  needed_data(source)
  tryCatch(suppressWarnings(suppressMessages(code)), error = function(error) {
    if (inherits(error, "casewise_error")) {
      stop(error)
    }
    why <- paste0('R says "', sub("\\s+$", "", conditionMessage(error)), '"')
    needed_data(source, has_changed(source, why))
  })
}

# Returns the model with the data in its call, so that its own methods find them.
with_data <- function(model, source) {
  if (!is.null(data <- needed_data(source))) {
    model$call$data <- data
  }
  model
}

places_in <- function(rows, call) {
  labels <- rows$labels
  count <- nrow(rows$data)
  # A model of loose vectors, as with() fits, has numbered its rows without the table's names.
  is_loose <- is.null(call$data) && is.integer(labels) && !is.unsorted(c(labels, count))
  if (is_loose || (is.integer(labels) && .row_names_info(rows$data) < 0)) {
    return(if (max(labels) > count) replace(labels, labels > count, NA) else labels)
  }
  names <- attr(rows$data, "row.names")
  at <- match(labels, names)
  # R adds a number to the name of a row that `subset` repeats.
  again <- which(is.na(at) & !is.null(call$subset) & !grepl("^NA(\\.\\d+)?$", labels))
  replace(at, again, match(sub("\\.\\d+$", "", labels[again]), names))
}

# Names a column of the model frame that the data no longer give, if there is one. A term such as
# poly(x, k) may differ only because k has changed, so it counts only if no other column agrees.
changed_column <- function(rows, call) {
  used <- rows$at[rows$used]
  is_whole <- is_in_order(used, seq_len(nrow(rows$data)))
  agrees <- is_blamed <- logical()
  for (name in names(rows$frame)) {
    is_argument <- grepl("^\\(\\w+\\)$", name)
    code <- frame_code(name, is_argument, rows, call)
    if (is.null(code)) {
      next
    }
    now <- tryCatch(suppressWarnings(eval(code, rows$data, rows$home)), error = function(e) NULL)
    if (NROW(now) == nrow(rows$data) && !is_whole) {
      now <- take_rows(now, used)
    }
    agrees[name] <- is_same_column(now, rows$frame[[name]])
    is_in_data <- all.vars(code) %in% names(rows$data)
    is_blamed[name] <- (any(is_in_data) && all(is_in_data)) || (is.name(code) && !is_argument)
  }
  changed <- names(agrees)[!agrees & (is_blamed | !any(agrees))]
  if (length(changed)) paste0("`", changed[1], "` differs")
}

# Returns the code that gives a column of the model frame from the table.
frame_code <- function(name, is_argument, rows, call) {
  if (is_argument) {
    return(if (name %in% c("(weights)", "(offset)")) call[[gsub("[()]", "", name)]])
  }
  # The y of lm(d$y ~ d$x) is to be found in the table that the user now gives for d.
  own <- intersect(c(name, if (is.null(call$data)) sub("^.*\\$", "", name)), names(rows$data))
  if (length(own)) as.name(own[1]) else tryCatch(str2lang(name), error = function(e) as.name(name))
}

is_same_column <- function(now, before) {
  if (identical(now, before, num.eq = FALSE, single.NA = FALSE)) {
    # which compares the bytes
    return(TRUE)
  }
  if (is.factor(now) || is.factor(before)) {
    return(identical(as.character(now), as.character(before)))
  }
  isTRUE(all.equal(c(unclass(now)), c(unclass(before)), 1e-10, check.attributes = FALSE))
}

take_rows <- function(values, places) {
  if (length(dim(values)) == 2) values[places, , drop = FALSE] else values[places]
}

# Puts the rows that were left out, as `omitted` lists them, back among those that were used.
lines_of <- function(used_labels, omitted) {
  if (!length(omitted)) {
    return(list(labels = used_labels, used = seq_along(used_labels)))
  }
  omitted_labels <- names(omitted) %||% omitted
  if (is.integer(used_labels)) {
    omitted_labels <- as.integer(omitted_labels)
  }
  labels <- used_labels[seq_len(length(used_labels) + length(omitted))]
  labels[omitted] <- omitted_labels
  labels[-omitted] <- used_labels
  list(labels = labels, used = seq_along(labels)[-omitted])
}

rows_of_frame <- function(frame, omitted = attr(frame, "na.action")) {
  c(lines_of(attr(frame, "row.names"), omitted), list(frame = frame))
}

# Finds the rows of a model that may keep no frame, from its call's subset and its missing values.
usual_rows <- function(model, source) {
  frame <- if (is.list(model)) model[["model"]]
  if (is.data.frame(frame)) {
    return(rows_of_frame(frame))
  }
  data <- needed_data(source)
  omitted <- if (is.list(model)) model$na.action
  if (!is.data.frame(data)) {
    count <- attempt(NROW(stats::na.omit(stats::residuals(model)))) %||% 0
    if (!count || !is.null(model_call(model)$subset)) {
      abort(
        "casewise cannot tell which rows this ",
        class(model)[1],
        " used. Give one model with coefficients, that was fitted with `data =` a data frame."
      )
    }
    return(lines_of(setdiff(seq_len(count + length(omitted)), omitted), omitted))
  }
  chosen <- rebuilding(source, eval(model_call(model)$subset, data, source$home)) %||% TRUE
  at <- stats::setNames(seq_len(nrow(data)), if (is.character(chosen)) row.names(data))[chosen]
  used <- setdiff(seq_along(at), c(omitted, which(is.na(at))))
  known <- which(!is.na(at))
  list(labels = attr(data, "row.names")[at[known]], used = match(used, known), at = at[known])
}

# Returns a variable of the model's call, such as its clusters, on the rows that were used.
call_variable <- function(expression, rows) {
  if (is.null(expression)) {
    return(NULL)
  }
  rebuilding(rows, eval(expression, needed_data(rows), rows$home)[rows$at[rows$used]])
}

# Tells whether these places, which are all among the ascending `every`, are just those. It is much
# faster than identical(), which reads a compact sequence one number at a time.
is_in_order <- function(places, every) {
  length(places) == length(every) && !anyNA(places) && !is.unsorted(places, strictly = TRUE)
}

# Moves values from the fit's rows to these lines, with NA for any other.
on_lines <- function(values, rows, lines = seq_along(rows$labels)) {
  if (is_in_order(rows$used, lines)) values else take_rows(values, match(lines, rows$used))
}

# Returns the table on these lines, or else the model frame.
table_on <- function(rows, lines = seq_along(rows$labels)) {
  if (!is.null(rows[["data"]])) {
    data <- as.data.frame(rows$data)
    return(
      if (is_in_order(rows$at[lines], seq_len(nrow(data)))) {
        data
      } else {
        take_rows(data, rows$at[lines])
      }
    )
  }
  table <- if (is.null(rows$frame)) data.frame(row.names = seq_along(rows$used)) else rows$frame
  table <- on_lines(table[!grepl("^\\(.*\\)$", names(table))], rows, lines)
  attr(table, "terms") <- attr(table, "na.action") <- NULL
  `row.names<-`(table, make.unique(as.character(rows$labels[lines])))
}
