# The results' plots, in base graphics. The colours are Okabe and Ito's, as in the report.
usual_colour <- "#0072B2"
marked_colour <- "#D55E00"
guide_colour <- "#555555"
most_lines <- 25
most_labels <- 10

# Opens a plot with the user's graphical parameters in place of these defaults.
open_plot <- function(defaults, ...) {
  options <- utils::modifyList(c(defaults, type = "n", bty = "l", las = 1), list(...))
  do.call(graphics::plot, options)
}

finite_range <- function(...) if (any(is.finite(c(...)))) range(..., finite = TRUE) else c(0, 1)

plot_by_place <- function(values, labels, unit, title, flagged, ...) {
  places <- seq_along(values)
  open_plot(
    list(
      x = NA,
      xlim = range(places),
      ylim = finite_range(0, 1.08 * values),
      xlab = paste0(unit, ", by place in the table"),
      ylab = title
    ),
    ...
  )
  colours <- ifelse(places %in% flagged, marked_colour, usual_colour)
  graphics::points(
    places,
    values,
    pch = 16,
    cex = if (length(places) > 5000) 0.3 else 0.8,
    col = colours
  )
  largest <- order(values, decreasing = TRUE, na.last = NA)
  named <- if (length(flagged)) {
    union(largest[1], utils::head(intersect(largest, flagged), most_labels))
  } else {
    utils::head(largest, 3)
  }
  if (length(named)) {
    graphics::text(named, values[named], labels[named], pos = 3, cex = 0.75, xpd = NA)
  }
}

# Draws a line for each estimate, from the top down. `others` are further values for each line.
plot_forest <- function(table, labels, marked, title, null_value, ..., others = list()) {
  heights <- rev(seq_along(labels))
  width <- max(graphics::strwidth(labels, "inches", cex = 0.8)) + 0.3
  margins <- graphics::par("mai")
  before <- graphics::par(mai = replace(margins, 2, min(width, graphics::par("fin")[1] / 2)))
  on.exit(graphics::par(before))
  open_plot(
    list(
      x = NA,
      xlim = finite_range(table$estimate, table$lower, table$upper, unlist(others), null_value),
      ylim = c(0.5, length(labels) + 0.5),
      xlab = title,
      ylab = "",
      yaxt = "n"
    ),
    ...
  )
  graphics::mtext(
    labels,
    side = 2,
    at = heights,
    las = 1,
    line = 0.4,
    cex = 0.8 * graphics::par("cex")
  )
  graphics::abline(v = null_value, col = guide_colour, lty = 2)
  colours <- ifelse(marked %in% TRUE, marked_colour, usual_colour)
  graphics::segments(table$lower, heights, table$upper, heights, col = colours)
  graphics::points(table$estimate, heights, pch = 16, col = colours)
  for (kind in seq_along(others)) {
    graphics::points(others[[kind]], heights - 0.15, pch = kind + 3, col = marked_colour)
  }
  if (length(others)) {
    graphics::legend(
      "bottomright",
      names(others),
      pch = seq_along(others) + 3,
      col = marked_colour,
      bty = "n",
      cex = 0.75,
      inset = c(0, 1),
      xpd = NA
    )
  }
}

explain <- function(text) {
  graphics::mtext(
    text,
    side = 3,
    line = 0.3,
    adj = 1,
    cex = 0.75 * graphics::par("cex"),
    col = guide_colour
  )
}

#' @rdname casewise-results
#' @export
plot.casewise_leave_one_out <- function(x, ...) {
  table <- x$table[x$table$status %in% c("ok", "not estimable", "not converged", "failed"), ]
  count <- nrow(table)
  alpha <- x$options$alpha
  table$differs <- (table$p_value < alpha) != (x$full[["p_value"]] < alpha)
  merit <- order(
    !is.na(table$estimate),
    !table$differs,
    -abs(table$estimate - x$full[["estimate"]])
  )
  table <- table[utils::head(merit, most_lines), ]
  table <- table[order(table$estimate), ]
  labels <- as.character(table[[1]])
  is_word <- grepl("^[[:alpha:]].{3}", labels)
  labels <- paste("without", ifelse(is_word, labels, paste(names(table)[1], labels)))
  labels <- paste0(labels, ifelse(table$status == "ok", "", paste0(" (", table$status, ")")))
  ends <- c("estimate", "lower", "upper")
  plot_forest(
    rbind(as.list(x$full[ends]), table[ends]),
    c("all the data", labels),
    c(FALSE, table$differs),
    x$options$target,
    x$options$null_value,
    ...
  )
  explain(paste(
    c(
      if (count > most_lines) {
        sprintf("These are the %d of %d that matter most.", most_lines, count)
      },
      if (any(table$differs, na.rm = TRUE)) "Orange marks a change in significance."
    ),
    collapse = " "
  ))
  invisible(x)
}

#' @rdname casewise-results
#' @export
plot.casewise_audit <- function(x, ...) {
  table <- x$table
  null_value <- x$options$null_value %||% 0
  # Targets have scales of their own, so several are drawn in their standard errors.
  scale <- if (nrow(table) > 1) table$se else 1
  shift <- if (nrow(table) > 1) null_value else 0
  columns <- c(
    "estimate",
    "lower",
    "upper",
    "estimate_without_top_unit",
    "estimate_without_flagged"
  )
  table[columns] <- (table[columns] - shift) / scale
  others <- list(
    "without the most influential unit" = table$estimate_without_top_unit,
    "without the flagged units" = table$estimate_without_flagged
  )[seq_len(1 + (length(x$flagged) > 0))]
  title <- if (nrow(table) > 1) paste("standard errors from", null_value) else "estimate"
  plot_forest(table, table$target, FALSE, title, null_value - shift, ..., others = others)
  invisible(x)
}

#' @rdname casewise-results
#' @export
plot.casewise_overturn <- function(x, ...) {
  steps <- seq_along(x$path) - 1
  null_value <- x$options$null_value %||% 0
  open_plot(
    list(
      x = NA,
      xlim = c(0, max(steps, 1)),
      ylim = finite_range(x$path, null_value),
      xaxt = "n",
      xlab = paste("units removed, by", names(x$table)[1]),
      ylab = x$options$coefficient
    ),
    ...
  )
  graphics::axis(1, unique(round(pretty(c(steps, 1)))))
  graphics::abline(h = null_value, col = guide_colour, lty = 2)
  graphics::lines(steps, x$path, type = "o", pch = 16, col = usual_colour)
  if (x$found && x$size <= most_labels) {
    graphics::text(steps[-1], x$path[-1], x$table[[1]], pos = 3, cex = 0.75, xpd = NA)
  }
  if (!x$found) {
    explain("No set was found.")
  }
  invisible(x)
}

#' @rdname casewise-results
#' @export
plot.casewise_screen <- function(x, ...) {
  table <- x$table
  flagged <- which(table$flagged)
  plot_by_place(table$cooks_d, table[[1]], names(table)[1], "Cook's distance", flagged, ...)
  explain(if (length(flagged)) "Orange marks the flagged units." else "No unit is flagged.")
  invisible(x)
}
