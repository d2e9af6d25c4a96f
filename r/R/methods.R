#' Read a result
#'
#' The results of [audit()], [leave_one_out()], [overturn()] and [screen_units()] print their
#' finding in words, at the console and in knitr. They can be saved with [saveRDS()], and only
#' [report()] needs Python afterwards. A saved result holds the model's data, so guard it as you do
#' those.
#'
#' A table of units has a line for each row that `na.exclude` would keep, under R's row names, or a
#' line for each label of `by`. A line with no value has `NA`, and its `status` says why.
#'
#' @param x A result.
#' @param ... For `plot()`, graphical parameters such as `main` or `xlim`.
#' @return `as.data.frame()` gives the table, with the labels first. `tidy()` gives it with broom's
#'   names for the columns. `augment()` gives the model's data, with the columns of each row's unit,
#'   whose names begin with a dot.
#' @examplesIf has_casewise()
#' result <- leave_one_out(lm(Ozone ~ Temp + Wind, airquality), "Wind", by = "Month")
#' as.data.frame(result)
#' tidy(result)
#' head(augment(result))
#' @name casewise-results
NULL

#' @rdname casewise-results
#' @export
print.casewise_result <- function(x, ...) {
  width <- min(getOption("width"), 88)
  writeLines(c(x$heading, "", strwrap(x$text, width + 1)))
  if (length(x$shown)) {
    cells <- Map(c, names(x$shown), x$shown)
    padded <- Map(format, cells, justify = c("left", rep("right", length(cells) - 1)))
    # Columns that do not fit go below, with the labels again.
    room <- getOption("width") - nchar(padded[[1]][1], "width")
    block <- used <- 0
    blocks <- vapply(
      padded[-1],
      function(column) {
        needed <- nchar(column[1], "width") + 2
        if (used > 0 && used + needed > room) {
          block <<- block + 1
          used <<- 0
        }
        used <<- used + needed
        block
      },
      0
    )
    for (columns in split(unname(padded[-1]), blocks)) {
      writeLines(c(
        "",
        trimws(do.call(paste, c(unname(padded[1]), columns, sep = "  ")), "right")
      ))
    }
  }
  invisible(x)
}

#' @exportS3Method knitr::knit_print
knit_print.casewise_result <- function(x, ...) {
  escaped <- function(text) gsub("([][\\\\`*_~^$<>|@#])", "\\\\\\1", text)
  table <- if (length(x$shown)) {
    cells <- list2DF(lapply(unname(x$shown), escaped))
    sides <- c("l", rep("r", length(cells) - 1))
    knitr::kable(cells, "pipe", align = sides, col.names = escaped(names(x$shown)))
  }
  heading <- paste0(
    "**",
    escaped(x$heading[1]),
    "**  \n",
    paste(escaped(x$heading[-1]), collapse = "  \n")
  )
  blocks <- c(heading, escaped(x$text), paste(table, collapse = "\n"))
  knitr::asis_output(paste0("\n\n", paste(blocks, collapse = "\n\n"), "\n\n"))
}

#' @rdname casewise-results
#' @export
as.data.frame.casewise_result <- function(x, ...) {
  table <- x$table
  is_of_rows <- is.null(x$units$values) && !inherits(x, "casewise_audit")
  if (is_of_rows) {
    row.names(table) <- make.unique(as.character(table[[1]]))
  }
  table
}

broom_names <- c(
  target = "term",
  se = "std.error",
  lower = "conf.low",
  upper = "conf.high",
  p_value = "p.value",
  p_adjusted = "adj.p.value"
)

#' @rdname casewise-results
#' @export
tidy.casewise_result <- function(x, ...) {
  table <- x$table
  known <- names(table) %in% names(broom_names)
  names(table)[known] <- broom_names[names(table)[known]]
  table
}

#' @rdname casewise-results
#' @export
augment.casewise_result <- function(x, ...) {
  table <- x$table
  if (inherits(x, "casewise_many")) {
    abort("This result has no rows of data. Its samples are in `$screen`.")
  }
  if (inherits(x, "casewise_audit")) {
    table <- x$screen %||% abort("This audit skipped its screen, and so has no line for each unit.")
  }
  augmented <- with_unit_columns(x$rows, x$units, table)
  if (inherits(x, "casewise_overturn")) {
    augmented$.removed <- !is.na(augmented$.estimate)
  }
  augmented
}

# Joins the model's data to a table of units, whose first column has their labels.
with_unit_columns <- function(rows, units, table) {
  data <- table_on(rows)
  labels <- units$values %||% as.character(rows$labels)
  if (!is.null(units$values)) {
    data$.unit <- labels
  }
  columns <- lapply(table[-1], `[`, match(labels, table[[1]], incomparables = NA))
  data[paste0(".", names(columns))] <- columns
  data
}

#' Write a result as a page of HTML
#'
#' The page stands alone, with its pictures inside it. That of an [audit()] has the verdict,
#' paragraphs for a paper's methods and results, and the R code that repeats it.
#'
#' @param x A result, or a fitted model to audit. A saved result holds code that Python runs, so
#'   give only one that you trust.
#' @param file The file to write. It appears whole or not at all.
#' @param top How many units the page's tables list.
#' @return The file's path, invisibly.
#' @examplesIf has_casewise()
#' result <- audit(lm(sr ~ pop15 + pop75 + dpi + ddpi, LifeCycleSavings), "ddpi")
#' report(result, file.path(tempdir(), "report.html"))
#' @export
report <- function(x, file, top = 10) {
  if (missing(file) || !is.character(file) || length(file) != 1 || is.na(file)) {
    abort('Give `file`, such as "report.html".')
  }
  if (!dir.exists(dirname(file)) || dir.exists(file)) {
    abort("Nothing can be written at ", file, ". Give a file in a folder that exists.")
  }
  if (!inherits(x, "casewise_result")) {
    x <- eval.parent(as.call(list(quote(casewise::audit), x)))
  }
  in_python({
    result <- backend()$loads(x$stored)
    translated <- result$translated(reticulate::r_to_py(in_r_words, TRUE), x$code, count_from = 1L)
    translated$to_html(path.expand(file), top = whole_number(top, "top"))
  })
  invisible(file)
}
