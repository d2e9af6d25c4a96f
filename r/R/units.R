# The units to delete. They have a name, and a label for each line. Single rows have no labels.

single_rows <- list(name = "row", values = NULL)

chosen_units <- function(x, by, title = "group") {
  if (is.null(by)) {
    return(NULL)
  }
  if (identical(by, ".rows")) {
    return(single_rows)
  }
  if (inherits(by, "formula") && length(by) == 2) {
    by <- gsub("`", "", one_line(by[[2]]))
  }
  if (is.data.frame(by) && length(by) == 1) {
    return(chosen_units(x, by[[1]], names(by)))
  }
  if (is.character(by) && length(by) == 1) {
    return(list(name = unit_name(by), values = named_labels(x, by)))
  }
  if (is.list(by) || !is.atomic(by) || NCOL(by) > 1) {
    abort('`by` must be a column\'s name, a label for each row, or ".rows".')
  }
  rows <- x$rows
  values <- if (length(by) == NROW(rows[["data"]]) && !is.null(rows$at)) {
    by[rows$at]
  } else if (length(by) == length(rows$labels)) {
    by
  } else if (length(by) == length(rows$used)) {
    on_lines(by[rank(rows$used)], rows)
  } else {
    abort(
      "`by` has ",
      length(by),
      " labels, and the model has ",
      length(rows$labels),
      " rows. Give a ",
      'label for each, a column\'s name, or several names in one string, as in "centre:visit".'
    )
  }
  list(name = unit_name(title), values = unname(values))
}

# The library gives these two names to labels that have none.
unit_name <- function(name) if (name %in% c("by", "groups")) "group" else name

named_labels <- function(x, name) {
  rows <- x$rows
  if (name %in% names(x$factors)) {
    return(model_labels(x, name))
  }
  if (name %in% names(rows[["data"]])) {
    return(rows$data[[name]][rows$at])
  }
  if (name %in% names(rows$frame)) {
    return(on_lines(rows$frame[[name]], rows))
  }
  parts <- trimws(strsplit(name, "[:^/]")[[1]])
  if (length(parts) > 1) {
    return(combined(lapply(parts, named_labels, x = x)))
  }
  variables <- needed_data(rows)
  if (!is.data.frame(variables)) {
    # The model found its own variables there, as in with(data, lm(y ~ x)).
    values <- attempt(eval(as.name(name), variables, rows$home))
    if (is.atomic(values) && length(values) > 1) {
      return(chosen_units(x, values)$values)
    }
    abort(
      "`by` names ",
      quoted(name),
      ", and this model has no table. Give one as `data =`, or give a label for each row."
    )
  }
  known <- unique(c(names(x$factors), names(variables)))
  abort(
    "`by` names ",
    quoted(name),
    ", which is not a column of the data. Give a label for each row, ",
    "or one of ",
    quoted(known, 20),
    "."
  )
}

# Returns one of the model's own factors. The data may also label the rows that the model left out.
model_labels <- function(x, name) {
  rows <- x$rows
  values <- x$factors[[name]]
  if (is.null(values) || length(rows$used) == length(rows$labels)) {
    return(values)
  }
  column <- rows[["data"]][[name]][rows$at]
  if (identical(as.character(column[rows$used]), as.character(values[rows$used]))) {
    column
  } else {
    values
  }
}

# Gives each combination of labels one label.
combined <- function(columns) {
  if (length(columns) == 1) {
    return(columns[[1]])
  }
  codes <- do.call(paste, lapply(unname(columns), function(values) match(values, unique(values))))
  codes[!do.call(stats::complete.cases, unname(as.list(columns)))] <- NA
  order <- do.call(order, unname(as.list(columns)))
  first <- order[!duplicated(codes[order]) & !is.na(codes[order])]
  texts <- do.call(paste, c(lapply(unname(columns), `[`, first), sep = ":"))
  factor(codes, codes[first], make.unique(texts))
}

# As in the library, the default is the factor with most levels among those nested in no other.
default_units <- function(x) {
  factors <- without_nulls(x$adapter$clusters(x$model, x$rows))
  if (!length(factors)) {
    return(single_rows)
  }
  counts <- vapply(factors, function(values) length(unique(values)), 0L)
  is_nested <- function(inner) {
    within <- vapply(factors, function(outer) length(unique(paste(factors[[inner]], outer))), 0L)
    any(within == counts[[inner]] & counts < counts[[inner]])
  }
  best <- which.max(counts * !vapply(seq_along(factors), is_nested, NA))
  list(name = unit_name(names(factors)[best]), values = on_lines(factors[[best]], x$rows))
}

# Returns each unit's label, in R's order, and its line in the library's result.
unit_lines <- function(units, rows, handed, result) {
  if (is.null(units$values)) {
    count <- length(rows$labels)
    places <- if (is_in_order(handed, seq_len(count))) handed else match(seq_len(count), handed)
    return(list(labels = as.character(rows$labels), places = places))
  }
  labels <- distinct_labels(units$values)
  known <- as.character(labels_of(result))
  list(labels = labels, places = match(unit_texts(units, labels, handed), known))
}

# Returns the text under which the library knows each of these labels.
unit_texts <- function(units, labels, handed) {
  if (is.factor(labels) && !anyNA(levels(labels))) {
    return(as.character(labels))
  }
  given <- distinct_labels(units$values[handed])
  label_texts(given)[match(labels, given)]
}

# Turns labels that the library returned into R's own.
as_r_labels <- function(texts, units, handed) {
  texts <- vapply(
    as.list(texts),
    function(text) if (is.null(text)) NA_character_ else as.character(text),
    ""
  )
  if (is.null(units$values)) {
    return(texts)
  }
  labels <- distinct_labels(units$values)
  labels[match(texts, unit_texts(units, labels, handed), incomparables = NA)]
}
