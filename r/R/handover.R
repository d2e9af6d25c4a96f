# Passing a model's matrices to the library. A matrix of doubles is shared, and not copied.

python_index <- function(labels, name = NULL) {
  if (is.integer(labels)) {
    return(backend()$Index(array(labels), name = name))
  }
  backend()$Index(as.list(labels), dtype = "object", name = name)
}

# reticulate passes an array as it is, but a plain vector as a list. R's NA is a NaN that signals in
# NumPy's arithmetic, so a quiet one takes its place.
python_numbers <- function(values) {
  shape <- dim(values) %||% length(values)
  if (!is.matrix(values) || !is.double(values)) {
    values <- `dim<-`(as.double(unname(values)), shape)
  }
  if (anyNA(values)) {
    values[is.na(values)] <- NaN
  }
  values
}

# The text by which the library knows each of these distinct labels.
label_texts <- function(distinct) make.unique(paste(as.character(distinct)))

distinct_labels <- function(values) sort(unique(values))

python_categories <- function(values) {
  if (is.factor(values) && !anyNA(levels(values))) {
    texts <- levels(values)
    codes <- as.integer(values) - 1L
  } else {
    distinct <- distinct_labels(values)
    texts <- label_texts(distinct)
    codes <- match(values, distinct) - 1L
  }
  if (anyNA(codes)) {
    codes[is.na(codes)] <- -1L
  }
  py <- backend()
  py$from_codes(array(codes), py$Index(as.list(texts), dtype = "object"))
}

# `labels` has a value for each of the model's lines.
python_labels <- function(labels, lines, index) {
  backend()$Series(python_categories(labels$values[lines]), index, name = labels$name)
}

# Converts the columns by which a result can describe a set of units.
python_table <- function(rows, lines, index) {
  py <- backend()
  columns <- lapply(table_on(rows, lines), function(values) {
    if (!is.atomic(values) || NCOL(values) > 1 || is.complex(values) || is.raw(values)) {
      NULL
    } else if (inherits(values, c("Date", "POSIXct"))) {
      py$to_datetime(python_numbers(as.POSIXct(values)), unit = "s")
    } else if (is.numeric(values) || inherits(values, "difftime")) {
      python_numbers(as.vector(values))
    } else {
      python_categories(values)
    }
  })
  columns <- without_nulls(columns[nzchar(names(columns)) & !duplicated(names(columns))])
  py$DataFrame(if (length(columns)) columns, index = index, copy = FALSE)
}

# Converts an adapter's arguments, and moves those that have a value for each row to these lines.
python_arguments <- function(arguments, rows, lines, index) {
  converted <- list() # terms that share their labels must share the Python object too
  convert <- function(value, key = "") {
    if (inherits(value, "casewise_labels")) {
      value$values <- on_lines(value$values, rows)
      converted[[value$name]] <<- converted[[value$name]] %||% python_labels(value, lines, index)
    } else if (is.list(value)) {
      Map(convert, value, names(value) %||% character(length(value)))
    } else if (inherits(value, "Matrix")) {
      python_sparse(value, match(rows$used, lines), length(lines))
    } else if (is.character(value)) {
      if (key %in% c("names", "terms")) as.list(value) else value
    } else if (is.factor(value)) {
      python_categories(on_lines(value, rows, lines))
    } else if (length(value) > 1) {
      python_numbers(on_lines(value, rows, lines))
    } else {
      unname(value)
    }
  }
  convert(without_nulls(arguments))
}

python_sparse <- function(covariances, places, count) {
  whole <- as.matrix(Matrix::summary(Matrix::forceSymmetric(covariances)))
  whole <- unique(rbind(whole, whole[, c(2, 1, 3)]))
  positions <- lapply(1:2, function(side) array(places[whole[, side]] - 1L))
  reticulate::import("scipy.sparse", convert = FALSE)$csr_array(
    reticulate::tuple(array(whole[, 3]), do.call(reticulate::tuple, positions)),
    shape = reticulate::tuple(count, count)
  )
}

# Lists the labels among an adapter's arguments by their names, with a value for each line.
factors_in <- function(arguments, rows) {
  gathered <- function(value) {
    if (inherits(value, "casewise_labels")) {
      return(stats::setNames(list(value$values), value$name))
    }
    if (is.list(value)) do.call(c, lapply(unname(value), gathered))
  }
  found <- gathered(arguments)
  lapply(found[!duplicated(names(found))], on_lines, rows)
}

# What the library must reproduce.
reported_by_r <- function(x) {
  estimates <- x$estimates
  known <- !is.na(estimates$coef)
  without_nulls(list(
    names = as.list(x$names),
    coef = array(unname(estimates$coef[known])),
    se = if (!is.null(estimates$vcov)) array(sqrt(abs(estimates$vcov[cbind(x$names, x$names)]))),
    df = array(as.numeric(rep_len(estimates$df, length(known))[known])),
    loglik = if (is_number(estimates$loglik)) c(estimates$loglik),
    tolerance = estimates$tolerance
  ))
}

# Has the library fit the model. With `described`, it also gets the table.
handed_fit <- function(x, described, checked = FALSE) {
  lines <- x$rows$handed %||% seq_along(x$rows$labels)
  arguments <- x$arguments
  if (!checked && !is.null(x$vcov)) {
    arguments[c("vcov", "df", "errors")] <- list(x$vcov, NULL, NULL)
  }
  in_python({
    index <- python_index(x$rows$labels[lines], if (inherits(x$model, "rma.uni")) "study")
    fit <- do.call(
      backend()$from_matrices,
      c(
        python_arguments(arguments, x$rows, lines, index),
        list(
          formula = x$formula,
          index = index,
          threads = threads(),
          data = if (described) python_table(x$rows, lines, index),
          reported = if (checked) reported_by_r(x)
        )
      )
    )
    list(fit = fit, lines = lines, index = index, described = described)
  })
}
