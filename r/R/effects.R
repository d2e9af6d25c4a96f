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
  call$model <- call$newdata <- call$transform <- NULL
  arguments <- tryCatch(lapply(as.list(call)[-1], eval, caller), error = function(error) {
    abort(
      "The marginaleffects call cannot be run again here: ",
      conditionMessage(error),
      ". Make it where you call casewise, or write its arguments' values into it."
    )
  })
  if (is.matrix(arguments$vcov)) {
    abort('A refit cannot compute a matrix `vcov` again. Give a name such as "HC3", or ~firm.')
  }
  # predictions() has already copied the rows for each value of its `variables`.
  set <- if (inherits(result, "predictions") && length(table$rowidcf)) {
    names(arguments$variables) %||% arguments$variables
  }
  if (length(set)) {
    table <- table[!duplicated(table$rowidcf), , drop = FALSE]
  }
  owners <- owning_lines(table, x$rows, set)
  table <- table[setdiff(names(table), c("rowid", "rowidcf", "marginaleffects_wts_internal"))]
  if (is.numeric(arguments$wts)) {
    table$.weights <- arguments$wts
    arguments$wts <- ".weights"
  }
  run <- function(model, kept = NULL, ...) {
    newdata <- if (!is.null(owners) && !is.null(kept)) {
      table[owners %in% x$rows$used[kept], , drop = FALSE]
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
  is_average <- !"rowid" %in% keys
  notes <- c(
    if (is.null(owners) && is_average && nrow(table) > 1) {
      "`newdata` cannot be matched to the rows that were used, so all of it stays in each average."
    },
    if (!is.null(part("call")$transform)) "Each target is the estimate before its `transform`.",
    if (is_number(arguments$hypothesis)) "Each test is against `null_value`, and not `hypothesis`."
  )
  if (!is_average) {
    owners <- NULL # the effect at one row's values outlasts that row
  }
  designs <- once(function() effect_designs(x, run, arguments, part("type")))
  lapply(asked, function(line) {
    key <- whole[line, keys, drop = FALSE]
    list(
      name = effect_name(key),
      key = key,
      reported = whole[line, ],
      designs = designs,
      owners = owners,
      notes = notes,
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

# Returns the model's line behind each row of this table, or NULL unless it has only such rows. They
# are known by their values, apart from those that the call has `set`.
owning_lines <- function(table, rows, set) {
  if (anyDuplicated(table$rowidcf)) {
    copies <- match(table$rowidcf, table$rowidcf)
    varied <- names(table)[!mapply(identical, table, take_rows(table, copies))]
    first <- unique(copies)
    return(owning_lines(take_rows(table, first), rows, c(set, varied))[match(copies, first)])
  }
  lines <- sort(rows$used)
  own <- table_on(rows, lines)
  shared <- setdiff(intersect(names(table), names(own)), c(set, "rowid"))
  if (!length(shared)) {
    return(NULL)
  }
  if (nrow(table) == nrow(own) && all(mapply(is_same_column, table[shared], own[shared]))) {
    return(lines)
  }
  shared <- shared[vapply(own[shared], NCOL, 0) == 1]
  keys <- lapply(list(table, own), function(side) {
    do.call(paste, unname(Map(match, side[shared], own[shared])))
  })
  found <- lines[match(make.unique(keys[[1]]), make.unique(keys[[2]]))]
  # If it has only some of several rows that are alike, nothing tells which.
  if (length(found) && !anyNA(found) && sum(keys[[2]] %in% keys[[1]]) == length(found)) found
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
      (!isTRUE(arguments$vcov) && is.null(x$vcov)) ||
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
  owners <- target$owners[rows]
  if (!length(chosen) || anyDuplicated(owners %||% rows) || !has_known_offsets(designs, x)) {
    return(NULL)
  }
  places <- if (is.null(owners)) seq_along(chosen) else match(handed$lines, owners)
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
    grid = is.null(owners),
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
