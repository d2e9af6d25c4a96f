#' Audit the discoveries of limma, edgeR or DESeq2
#'
#' Given one of these packages' fits, [audit()] runs the whole analysis again without each sample,
#' and tells which hits rest on one. It first checks that it reproduces the package's p-values.
#'
#' | Give | Test | Held fixed |
#' |---|---|---|
#' | `eBayes()`'s result | Moderated t | Weights; a robust prior, or one with a trend |
#' | `glmFit()`'s or `glmQLFit()`'s result | Likelihood ratio, or its F | Offsets and dispersions |
#' | `DESeq()`'s result | Wald | Size factors, dispersions and filters |
#'
#' limma's fit keeps no copy of its responses, so give what `lmFit()` was given as `data`.
#' `targets` is one coefficient's name, or weights that are named by coefficients. The default is
#' the last coefficient. `by` is a column of the samples' table, or a label for each sample, and
#' `alpha` is the false discovery rate.
#'
#' @return A [result][casewise-results] with a line for each response, whose columns the library's
#'   manual explains. `hit` and `fragile` mark the hits and those that some one deletion loses.
#'   `$screen` has a line for each sample, with the hits that are lost and gained without it.
#' @name many-responses
#' @examplesIf has_casewise() && requireNamespace("limma", quietly = TRUE)
#' treated <- rep(0:1, 6)
#' y <- matrix(rnorm(6000), 500) + outer(rep(c(3, 0), c(40, 460)), treated)
#' audit(limma::eBayes(limma::lmFit(y, cbind(1, treated))), data = y)
NULL

audit_many <- function(model, targets, by, data, options, call) {
  adapter <- many_adapter(model, data)
  target <- many_target(adapter, targets)
  own <- adapter$tested(target$contrast, options$alpha, target$column)
  samples <- colnames(own$y) %||% seq_len(ncol(own$y))
  units <- sample_units(by, adapter$samples, samples, call)
  responses <- own$labels %||% rownames(own$y) %||% seq_len(nrow(own$y))
  py <- backend()
  in_python({
    index <- python_index(samples, "sample")
    by_sample <- function(values) {
      if (!is.null(values)) reticulate::r_to_py(python_numbers(values))$T
    }
    arrays <- list(
      by_sample(own$y),
      py$DataFrame(python_numbers(matrix(adapter$design, length(samples))), index),
      responses = as.list(responses),
      weights = by_sample(own$weights),
      offset = by_sample(own$offset),
      threads = threads()
    )
    asked <- list(
      targets = py$contrast(array(target$contrast), name = target$name),
      by = if (!is.null(units$values)) python_labels(units, seq_along(samples), index),
      threads = threads()
    )
    for (chosen in own$options) {
      fit <- do.call(py$fit_many, c(arrays, chosen))
      result <- do.call(py$audit, c(list(fit), asked, options["alpha"]))
      gaps <- p_value_gaps(as_column(reticulate::py_to_r(result["p_value"])), own$p_values)
      if (all(gaps < 1e-6) || (isTRUE(own$is_rough) && has_one_prior(model))) {
        break
      }
    }
    result <- do.call(py$audit, c(list(fit), asked, options))
  })
  x <- list(model = model, options = NULL)
  task <- list(x = x, units = list(name = "response"), call = call)
  is_hit <- c(reticulate::py_to_r(result["hit"]))
  task$notes <- c(own$notes, check_many(gaps, own, adapter$package, is_hit, options))
  many_result(new_result(result, task, "casewise_many"), result, responses, samples, units)
}

has_one_prior <- function(model) length(model$s2.prior) == 1 && length(model$df.prior) == 1

many_target <- function(adapter, targets) {
  x <- list(names = adapter$names)
  targets <- as_targets(x, targets %||% utils::tail(adapter$names, 1), NULL)
  if (length(targets) > 1) {
    abort("An audit of many responses takes one target. Give each of these its own audit.")
  }
  weights <- targets[[1]]$weights
  columns <- match(names(weights), adapter$names)
  list(
    name = targets[[1]]$name,
    contrast = c(adapter$contrasts[, columns, drop = FALSE] %*% weights),
    column = if (length(columns) == 1) columns else NA
  )
}

sample_units <- function(by, table, samples, call) {
  count <- length(samples)
  if (is.null(by) || identical(by, ".rows")) {
    return(list(name = "sample"))
  }
  if (inherits(by, "formula")) {
    by <- one_line(by[[length(by)]])
  }
  if (is.character(by) && length(by) == 1) {
    if (!by %in% names(table)) {
      abort(
        "`by` names ",
        quoted(by),
        ", which is not a column of the samples' table. Give a label for each sample",
        if (length(table)) paste(", or one of", quoted(names(table))),
        "."
      )
    }
    return(list(name = unit_name(by), values = table[[by]]))
  }
  if (!is.atomic(by) || length(by) != count) {
    abort("`by` must be a column's name, or a label for each of the ", count, " samples.")
  }
  if (setequal(names(by), samples) && any(names(by) != samples)) {
    abort("`by` names the samples in another order than the fit has them. Reorder it.")
  }
  title <- sub(".*\\$", "", one_line(call$by))
  list(name = if (make.names(title) == title) unit_name(title) else "group", values = unname(by))
}

# Compares two tests by their normal deviates, relative to those beyond 1.
p_value_gaps <- function(own, theirs) {
  sizes <- lapply(list(own, theirs), function(p) -stats::qnorm(pmax(p, 1e-290) / 2))
  gaps <- abs(sizes[[1]] - sizes[[2]]) / pmax(sizes[[2]], 1)
  replace(gaps, is.na(gaps), ifelse(is.na(own) == is.na(theirs), 0, Inf)[is.na(gaps)])
}

# Refuses another model than the user's. Returns a note if the package's optimiser or its
# approximations leave it with other hits.
check_many <- function(gaps, own, package, is_hit, options) {
  if (mean(gaps > if (isTRUE(own$is_rough)) 0.25 else 0.02) > 0.02) {
    abort(
      "casewise does not reproduce the p-values of ",
      package,
      " for ",
      sum(gaps > 0.02),
      " responses. ",
      if (package == "limma") {
        "Give `data` as lmFit() had it, with any weights inside it, as in an EList."
      } else {
        "Fit the model with that package's default options."
      }
    )
  }
  theirs <- (stats::p.adjust(own$p_values, "BH") <= options$alpha) %in% TRUE
  if (options$null_value == 0 && any(theirs != is_hit)) {
    cause <- if (isTRUE(own$is_rough)) {
      "approximates a contrast's errors"
    } else {
      "stops its fits elsewhere"
    }
    sprintf(
      "%s itself has %d hits, as it %s. The verdicts differ for %d.",
      package,
      sum(theirs),
      cause,
      sum(theirs != is_hit)
    )
  }
}

many_result <- function(made, result, responses, samples, units) {
  distinct <- if (is.null(units$values)) samples else distinct_labels(units$values)
  texts <- if (is.null(units$values)) samples else label_texts(distinct)
  own <- function(labels) {
    labels[!lengths(labels)] <- NA
    distinct[match(unlist(labels), texts)]
  }
  columns <- columns_of(result)
  for (name in c("worst_unit", "top_unit", "cooks_unit")) {
    columns[[name]] <- own(as.list(columns[[name]]))
  }
  columns$significance_set <- lapply(as.list(columns$significance_set), function(set) {
    own(as.list(set))
  })
  made$table <- as_table(responses, "response", columns)
  columns <- columns_of(result$units)
  columns$cause <- vapply(as.list(columns$cause), function(cause) cause %||% NA_character_, "")
  screen <- as_table(own(as.list(labels_of(result$units))), units$name, columns)
  made$screen <- `row.names<-`(screen[order(match(screen[[1]], distinct)), ], NULL)
  made$flagged <- made$screen[[1]][made$screen$flagged]
  made
}

#' @rdname casewise-results
#' @export
plot.casewise_many <- function(x, ...) {
  table <- x$table[order(x$table$hit + x$table$fragile), ]
  heights <- -log10(pmax(table$p_value, 1e-300))
  limits <- list(xlim = finite_range(table$estimate), ylim = finite_range(0, heights))
  open_plot(c(list(x = NA, xlab = x$options$targets, ylab = "-log10 of the p-value"), limits), ...)
  colours <- c("grey70", usual_colour, marked_colour)[1 + table$hit + table$fragile]
  graphics::points(table$estimate, heights, pch = 16, cex = 0.4 + 0.3 * table$hit, col = colours)
  explain(paste0(
    "Blue marks the hits that hold, and orange those that rest on one ",
    names(x$screen)[1],
    "."
  ))
  invisible(x)
}
