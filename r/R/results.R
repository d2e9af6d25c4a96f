# A result holds plain R values, so it prints and plots with no Python, and can be saved. It also
# holds the library's own result as bytes, from which report() writes its page.

new_result <- function(result, task, class, seed = NULL) {
  in_python({
    summary <- reticulate::py_to_r(backend()$summary(result))
    stored <- backend()$bytearray(backend()$dumps(result))
  })
  notes <- c(task$notes, if (!is.null(task$x$reason)) refit_note(task$x$reason))
  structure(
    class = c(class, "casewise_result"),
    list(
      heading = unlist(summary$model),
      text = c(Filter(nzchar, in_r_words(unlist(summary$paragraphs))), notes),
      shown = lapply(summary$table, function(cells) sub("^NaN$", "NA", unlist(cells))),
      units = units_of(task, summary$unit_name),
      options = reticulate::py_to_r(result$options),
      rows = task$x$rows[intersect(c("labels", "used", "frame", "data", "at"), names(task$x$rows))],
      code = paste(
        c(strwrap(notes, 80, prefix = "# "), repeating_code(task, seed)),
        collapse = "\n"
      ),
      stored = reticulate::py_to_r(stored)
    )
  )
}

as_list <- function(values) reticulate::py_to_r(backend()$to_list(values))

labels_of <- function(result) as_list(result$labels)

# Turns a converted array into a plain vector or matrix, with NA for Python's NaN.
as_column <- function(values) {
  if (length(dim(values)) == 1) {
    dim(values) <- NULL
  }
  if (is.double(values) && anyNA(values)) {
    values[is.na(values)] <- NA
  }
  values
}

columns_of <- function(result) lapply(reticulate::py_to_r(backend()$dict(result)), as_column)

as_table <- function(labels, name, columns) {
  columns <- Filter(Negate(is.matrix), columns)
  table <- c(list(labels), columns)
  names(table)[1] <- if (name %in% names(columns)) "label" else name
  list2DF(table)
}

# Makes a table with a line for each unit, in R's order.
unit_table <- function(result, task, units) {
  rows <- task$x$rows
  lines <- unit_lines(units, rows, task$handed$lines, result)
  columns <- columns_of(result)
  if (!is_in_order(lines$places, columns$status)) {
    columns <- lapply(columns, take_rows, lines$places)
  }
  unknown <- which(is.na(lines$places))
  if (length(unknown)) {
    columns$status[unknown] <- if (is.null(rows$handed)) "missing" else "left out"
    columns$size[unknown] <- 0
    if (!is.null(columns$flagged)) columns$flagged[unknown] <- FALSE
  }
  as_table(lines$labels, units$name, columns)
}

unit_result <- function(result, task, class, seed = NULL) {
  made <- new_result(result, task, class, seed)
  made$table <- unit_table(result, task, made$units)
  made
}

overturn_result <- function(result, task) {
  made <- new_result(result, task, "casewise_overturn")
  labels <- as_r_labels(labels_of(result), made$units, task$handed$lines)
  made$table <- as_table(labels, made$units$name, columns_of(result))
  for (name in c("found", "minimal", "lower_bound", "size", "estimate", "se", "p_value")) {
    made[[name]] <- reticulate::py_to_r(reticulate::py_get_attr(result, name))
  }
  made$path <- c(reticulate::py_to_r(result$path))
  made
}

audit_result <- function(result, task, seed) {
  made <- new_result(result, task, "casewise_audit", seed)
  own <- function(labels) as_r_labels(labels, made$units, task$handed$lines)
  columns <- columns_of(result)
  columns$top_unit <- own(columns$top_unit)
  tests <- c("estimate", "se", "df", "lower", "upper", "p_value")
  made$table <- as_table(unlist(labels_of(result)), "target", columns[union(tests, names(columns))])
  made$flagged <- own(as_list(result$flagged_labels))
  if (!inherits(result$screen, "python.builtin.NoneType")) {
    made$screen <- unit_table(result$screen, task, made$units)
  }
  made$sets <- list()
  for (pair in reticulate::iterate(result$overturns$items(), simplify = FALSE)) {
    key <- unlist(reticulate::py_to_r(pair[0L]))
    if (reticulate::py_to_r(pair[1L]$found)) {
      made$sets[[key[1]]] <- c(
        made$sets[[key[1]]],
        stats::setNames(list(own(labels_of(pair[1L]))), key[2])
      )
    }
  }
  made
}

# Writes the R code that repeats a result. Values that were passed inline stay out of it.
repeating_code <- function(task, seed) {
  without_values <- function(call) {
    for (place in seq_along(call)[-1]) {
      value <- call[[place]]
      if (!is.language(value) && (length(value) > 10 || is.object(value) || is.recursive(value))) {
        call[[place]] <- as.name(paste0(names(call)[place], "_as_given"))
      }
    }
    if (!is.language(call[[1]])) {
      call[[1]] <- quote(the_function)
    }
    paste(deparse(call, width.cutoff = 70), collapse = "\n")
  }
  fitting <- model_call(task$x$model)
  call <- task$call
  call$model <- if (length(task$x$options)) {
    as.call(c(quote(casewise), quote(model), task$x$options))
  } else {
    quote(model)
  }
  if (!is.null(seed)) {
    call$seed <- as.numeric(seed)
  }
  names(call)[names(call) == "model"] <- ""
  paste(
    c(
      "library(casewise)",
      "",
      if (is.call(fitting)) paste("model <-", without_values(fitting)),
      sprintf(
        "# %s must hold what it held for this report.",
        all.vars(call[!names(call) %in% c("", "by")])
      ),
      without_values(call)
    ),
    collapse = "\n"
  )
}
