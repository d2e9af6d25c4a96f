# Targets from marginaleffects. That package says which designs it compares, through its own
# predictions, and the library must then reproduce its estimate and error.

effect_targets <- function(x, result, caller) {
  part <- function(name) marginaleffects::components(result, name)
  source <- attempt(x$adapter$estimates(part("model"))$coef)
  if (!isTRUE(all.equal(source, x$estimates$coef))) {
    abort("The marginaleffects result is of another model. Make it from this one.")
  }
  call <- part("call")
  table <- as.data.frame(part(if (is.null(call$newdata)) "modeldata" else "newdata"))
  table <- table[setdiff(names(table), c("rowid", "rowidcf", "marginaleffects_wts_internal"))]
  is_of_rows <- is_models_table(table, x$rows)
  call$model <- call$newdata <- call$transform <- NULL
  arguments <- tryCatch(lapply(as.list(call)[-1], eval, caller), error = function(error) {
    abort("The marginaleffects call cannot be run again here: ", conditionMessage(error))
  })
  if (is.numeric(arguments$wts)) {
    table$.weights <- arguments$wts
    arguments$wts <- ".weights"
  }
  in_order <- rank(x$rows$used)
  run <- function(model, kept = NULL, ...) {
    newdata <- if (is_of_rows && !is.null(kept)) {
      table[sort(in_order[kept]), , drop = FALSE]
    } else {
      table
    }
    options <- c(list(model = model, newdata = newdata), utils::modifyList(arguments, list(...)))
    as.data.frame(suppressWarnings(quietly(do.call(eval(call[[1]]), options))))
  }
  whole <- run(x$model)
  keys <- grep("^(term|contrast.*|group|hypothesis)$", names(whole), value = TRUE)
  keys <- intersect(c(keys, if (is.character(arguments$by)) arguments$by, "rowid"), names(whole))
  asked <- effect_lines(as.data.frame(result), whole, keys)
  is_same <- isTRUE(all.equal(whole$estimate[asked], result$estimate))
  if (anyNA(asked) || (is.null(part("call")$transform) && !is_same)) {
    abort("The marginaleffects call gives another result now. Run it again, and pass that result.")
  }
  if (is.null(whole$std.error)) {
    abort("The marginaleffects result has no errors. Leave out `vcov`.")
  }
  designs <- once(function() effect_designs(x, run, arguments, part("type")))
  lapply(asked, function(line) {
    key <- whole[line, keys, drop = FALSE]
    list(
      name = effect_name(key),
      key = key,
      reported = whole[line, ],
      designs = designs,
      is_of_rows = is_of_rows,
      weights_column = if (is.character(arguments$wts)) arguments$wts,
      rerun = function(model, kept) {
        again <- run(model, kept)
        again[effect_lines(key, again, keys), c("estimate", "std.error")]
      }
    )
  })
}

once <- function(compute) {
  delayedAssign("value", compute())
  function() value
}

is_models_table <- function(table, rows) {
  own <- table_on(rows, sort(rows$used))
  shared <- intersect(names(table), names(own))
  nrow(table) == nrow(own) &&
    length(shared) &&
    all(mapply(is_same_column, table[shared], own[shared]))
}

effect_lines <- function(wanted, table, keys) {
  pasted <- function(own) {
    do.call(paste, c(list(character(nrow(own))), unname(own[keys]), sep = "\r"))
  }
  match(pasted(wanted), pasted(table))
}

effect_name <- function(key) {
  texts <- vapply(key, as.character, "")
  is_change <- grepl("^(term|contrast.*|hypothesis)$", names(key))
  change <- if (any(is_change)) paste(texts[is_change], collapse = ": ") else "prediction"
  where <- sprintf("%s = %s", sub("^rowid$", "row", names(key)), texts)[!is_change]
  paste(c(change, where), collapse = ", ")
}

# A prediction on the link scale is linear, so predictions at unit coefficients give its design.
effect_designs <- function(x, run, arguments, type) {
  link <- if (identical(type, "response")) x$arguments$link %||% "identity" else "identity"
  kind <- arguments$comparison
  if (
    !is.null(arguments$hypothesis) ||
      !is.character(kind %||% "") ||
      !(kind %||% "difference") %in% outer(c("difference", "dydx"), c("", "avg", "avgwts"), paste0)
  ) {
    return(NULL)
  }
  options <- list(
    by = FALSE,
    wts = FALSE,
    vcov = FALSE,
    type = if (link == "identity") type else "link"
  )
  options$comparison <- if (!is.null(kind)) sub("avg.*", "", kind)
  predicted <- function(model) do.call(run, c(list(model), options))
  coef <- marginaleffects::get_coef(x$model)
  sides <- if (is.null(kind)) "estimate" else c("predicted_hi", "predicted_lo")
  at <- function(values) as.matrix(predicted(marginaleffects::set_coef(x$model, values))[sides])
  if (!all(x$names %in% names(coef))) {
    return(NULL)
  }
  offsets <- at(0 * coef)
  columns <- lapply(stats::setNames(nm = x$names), function(name) {
    at(replace(0 * coef, name, 1)) - offsets
  })
  list(
    lines = predicted(x$model),
    link = link,
    offsets = offsets,
    sides = lapply(seq_along(sides), function(side) do.call(cbind, lapply(columns, `[`, , side)))
  )
}

python_effect <- function(target, x, handed) {
  designs <- attempt(target$designs())
  if (is.null(designs) || !all(names(target$key) %in% names(designs$lines))) {
    return(NULL)
  }
  lines <- designs$lines
  chosen <- which(!is.na(effect_lines(lines, target$key, names(target$key))))
  rows <- (lines$rowidcf %||% lines$rowid)[chosen]
  if (!length(chosen) || anyDuplicated(rows) || !has_known_offsets(designs, x)) {
    return(NULL)
  }
  places <- seq_along(chosen)
  if (target$is_of_rows && is.null(target$key$rowid)) {
    places <- match(handed$lines, sort(x$rows$used)[rows])
  }
  spread <- function(values) {
    values <- take_rows(take_rows(values, chosen), places)
    replace(values, is.na(values), 0)
  }
  sides <- lapply(designs$sides, function(side) in_library_order(spread(side), handed))
  steps <- (lines$predicted_hi - lines$predicted_lo)[chosen] / lines$estimate[chosen]
  weights <- if (is.null(target$weights_column)) {
    rep(1, nrow(lines))
  } else {
    lines[[target$weights_column]]
  }
  made <- backend()$comparison(
    sides[[1]],
    if (length(sides) > 1) sides[[2]],
    link = designs$link,
    offset = array(spread(designs$offsets[, 1])),
    weights = array(spread(as.numeric(weights))),
    per = if (any(is.finite(steps))) stats::median(steps[is.finite(steps)]) else 1,
    grid = !target$is_of_rows || !is.null(target$key$rowid),
    name = target$name
  )
  if (reproduces(made, target$reported, x, handed)) made
}

# Predicted random or absorbed effects would change in a refit, so they must cancel or be left out.
has_known_offsets <- function(designs, x) {
  offsets <- unname(designs$offsets)
  if (!isTRUE(all.equal(offsets[, 1], offsets[, ncol(offsets)], 1e-12))) {
    return(FALSE)
  }
  cancels <- designs$link == "identity" && ncol(offsets) == 2
  has_effects <- !is.null(x$arguments$random) || !is.null(x$arguments$absorb)
  cancels || !has_effects || all(offsets[, 1] %in% c(0, x$arguments$offset))
}

reproduces <- function(made, reported, x, handed) {
  tested <- attempt(in_python(backend()$estimate(handed$fit, made)))
  if (is.null(tested)) {
    return(FALSE)
  }
  own <- vapply(c("estimate", "se"), function(name) c(reticulate::py_to_r(tested[name])), 0)
  gaps <- abs(own - c(reported$estimate, reported$std.error)) / reported$std.error
  # The user's own `vcov` is to replace the errors.
  isTRUE(gaps[1] < 0.01 && (gaps[2] < 0.02 || !is.null(x$vcov)))
}
