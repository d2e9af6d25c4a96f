# R's own refits, which serve any model that cannot be handed over.

evaluated <- function(call, home) {
  name <- if (is.name(call[[1]])) as.character(call[[1]])
  if (!is.null(name) && !exists(name, home, mode = "function")) {
    # The model's package may be loaded and not attached.
    owner <- Find(function(own) name %in% getNamespaceExports(own), loadedNamespaces())
    if (!is.null(owner)) call[[1]] <- call("::", as.name(owner), call[[1]])
  }
  eval(call, home)
}

# Returns the data's rows without those of the fit that are not kept. The incomplete rows stay, as
# terms such as poly() and lags may depend on them.
places_left <- function(rows, kept) {
  rows$at[!seq_along(rows$at) %in% rows$used[-kept] & !is.na(rows$at)]
}

# Returns the data and the places to refit. Some functions keep a level that has lost all its rows,
# and then fail on its column of zeros. So the level goes, and its incomplete rows with it.
without_lost_levels <- function(data, factors, rows, kept) {
  places <- places_left(rows, kept)
  for (name in factors) {
    values <- data[[name]][rows$at[rows$used]]
    lost <- setdiff(values[-kept], values[kept])
    if (length(lost)) {
      places <- places[!data[[name]][places] %in% lost]
      data[[name]] <- factor(data[[name]], setdiff(levels(values), lost))
    }
  }
  list(data = data, places = places)
}

# A variable that held the formula may since have been given another.
with_formula <- function(call, model) {
  given <- call[["formula"]]
  if (!is.null(given) && !(is.call(given) && identical(given[[1]], quote(`~`)))) {
    call$formula <- attempt(stats::formula(model)) %||% given
  }
  call
}

# Lists the ways to fit the model to some of its rows, each as update() would. `subset` comes first,
# as it keeps the knots of a spline, and reaches variables that are not in the data.
update_refitter <- function(model, rows) {
  call <- model_call(model)
  if (!is.call(call)) {
    return(list())
  }
  call <- with_formula(call, model)
  data <- needed_data(rows)
  if (!is.null(data)) {
    call$data <- data
  }
  all_factors <- Filter(
    function(name) is.data.frame(data) && is.factor(data[[name]]),
    all.vars(attempt(stats::formula(model)))
  )
  by_subset <- function(kept, factors = all_factors) {
    left <- without_lost_levels(data, factors, rows, kept)
    call$subset <- call("c", left$places)
    if (length(factors)) {
      call$data <- left$data
    }
    evaluated(call, rows$home)
  }
  by_data <- function(kept, factors = all_factors) {
    left <- without_lost_levels(data, factors, rows, kept)
    call$subset <- NULL
    call$data <- take_rows(left$data, left$places)
    for (name in intersect(c("weights", "offset"), names(call))) {
      values <- eval(call[[name]], data, rows$home)
      if (is.numeric(values) && length(values) == nrow(data)) call[[name]] <- values[left$places]
    }
    evaluated(call, rows$home)
  }
  c(if (!is.null(rows$at)) by_subset, if (is.data.frame(data)) by_data)
}

# Returns the first way to refit that gives the model again, and that really leaves rows out.
working_refitter <- function(x) {
  count <- length(x$rows$used)
  # Only the residuals can show a small change in the data of a model that keeps no frame.
  residuals_of <- function(model) {
    if (is.null(x$rows$frame)) attempt(stats::na.omit(c(stats::residuals(model))))
  }
  estimates_of <- function(refit, ...) {
    tryCatch(
      suppressWarnings(quietly({
        model <- refit(...)
        c(x$adapter$estimates(model), list(residuals = residuals_of(model)))
      })),
      error = identity
    )
  }
  original <- c(x$estimates, list(residuals = residuals_of(x$model)))
  fault <- "it keeps no call, or its call takes no data frame"
  differed <- FALSE
  for (refit in x$adapter$refitter(x$model, x$rows)) {
    whole <- estimates_of(refit, seq_len(count))
    if (inherits(whole, "error")) {
      fault <- paste0('it says "', trimws(conditionMessage(whole)), '"')
    } else if (!is_same_fit(whole, original)) {
      differed <- TRUE
    } else {
      # A lost level would change even a fit that ignores `subset`, so this one keeps them all.
      fewer <- estimates_of(refit, seq_len(count)[-seq(1, count, by = 3)], factors = NULL)
      if (!identical(fewer[c("coef", "vcov")], whole[c("coef", "vcov")])) {
        return(refit)
      }
      fault <- "leaving rows out changes nothing"
    }
  }
  opening <- paste0("R must refit this model, because ", x$reason, ". ")
  if (differed) {
    abort(
      opening,
      "But its refit has other estimates or errors, so its data or its options may have ",
      "changed since it was fitted. Give the original table as `data =`, or fit it again. If ",
      "another function has adjusted it, as robust() does, give the model from before that.",
      class = "casewise_data_error"
    )
  }
  abort(
    opening,
    "But R cannot: ",
    fault,
    ". Fit it by a call that update() can repeat with `subset` ",
    "or `data`."
  )
}

is_same_fit <- function(one, other) {
  if (
    !identical(names(one$coef), names(other$coef)) || !is_near(one$residuals, other$residuals, 1e-4)
  ) {
    return(FALSE)
  }
  known <- names(other$coef)[!is.na(other$coef)]
  if (is.null(one$vcov) || is.null(other$vcov)) {
    return(isTRUE(all.equal(one$coef, other$coef, tolerance = 1e-4)))
  }
  errors <- lapply(list(one, other), function(own) sqrt(abs(own$vcov[cbind(known, known)])))
  gaps <- c(one$coef[known] - other$coef[known], errors[[1]] - errors[[2]])
  !anyNA(one$coef[known]) && all(abs(gaps) <= 0.01 * errors[[2]] + 1e-10, na.rm = TRUE)
}

# Names the coefficients that mean in a refit what they mean in the full fit. A factor that has lost
# a level may have another baseline, which changes its own coefficients and the intercept.
comparable <- function(x, coef, kept) {
  full <- x$names
  lost <- setdiff(full, names(coef)[!is.na(coef)])
  if (!length(lost) || are_empty(x, lost, kept)) {
    return(setdiff(full, lost))
  }
  table <- table_on(x$rows, x$rows$used)
  is_factor <- function(name) {
    !is.numeric(table[[name]]) || any(grepl(paste0(name, ")"), lost, fixed = TRUE))
  }
  holds <- function(names, variables) {
    Reduce(`|`, lapply(variables, grepl, names, fixed = TRUE), FALSE)
  }
  variables <- intersect(all.vars(attempt(stats::formula(x$model))), names(table))
  factors <- Filter(function(name) any(holds(lost, name)) && is_factor(name), variables)
  touched <- holds(full, factors)
  if (!all(holds(lost, factors)) || any(grepl(":", full[touched], fixed = TRUE))) {
    return(character())
  }
  full[!touched & !grepl("Intercept|intrcpt|\\|", full)]
}

# Tells whether these columns of the design have only zeros left, so that no other stands in.
are_empty <- function(x, columns, kept) {
  design <- attempt(stats::model.matrix(x$model))
  NROW(design) == length(x$rows$used) &&
    all(columns %in% colnames(design)) &&
    isTRUE(all(design[kept, columns] == 0))
}

# Weights from emmeans hold the full fit's basis of a term such as poly(x, 2), and suit no other.
check_same_basis <- function(x, model, target) {
  terms_of <- function(own) {
    attempt(stats::terms(if (inherits(own, "mmrm")) own$tmb_data$full_frame else own))
  }
  before <- terms_of(x$model)
  is_same <- mapply(identical, attr(before, "predvars"), attr(terms_of(model), "predvars"))
  for (term in lapply(as.list(attr(before, "variables"))[!as.logical(is_same)], one_line)) {
    if (any(grepl(term, names(target$weights), fixed = TRUE))) {
      stop("the basis of ", term, " changes, so put its columns in the data", call. = FALSE)
    }
  }
}

# Returns the targets' estimates in one fit, with any covariance and degrees of freedom.
answer_for <- function(x, model, targets, kept) {
  force(model) # an adapter may silence what it evaluates
  own <- x$adapter$estimates(model)
  usable <- comparable(x, own$coef, kept)
  names <- names(own$coef)[!is.na(own$coef)]
  dfs <- stats::setNames(rep_len(own$df, length(own$coef)), names(own$coef))
  weights <- matrix(0, length(targets), length(names), dimnames = list(NULL, names))
  values <- variances <- df <- rep(NA_real_, length(targets))
  for (line in seq_along(targets)) {
    target <- targets[[line]]
    if (!is.null(target$rerun)) {
      effect <- target$rerun(model, kept)
      values[line] <- effect$estimate
      variances[line] <- effect$std.error^2
      df[line] <- min(dfs, na.rm = TRUE)
    } else if (all(names(target$weights) %in% usable)) {
      if (isTRUE(target$is_grid)) {
        check_same_basis(x, model, target)
      }
      weights[line, names(target$weights)] <- target$weights
      values[line] <- sum(weights[line, ] * own$coef[names]) + target$constant
      own_df <- if (length(target$weights) > 1) x$adapter$contrast_df(model, weights[line, ])
      df[line] <- own_df %||% min(dfs[names(target$weights)])
    }
  }
  answer <- list(as.list(stats::setNames(values, target_names(targets))))
  if (is.null(x$estimates$vcov)) {
    return(answer[[1]])
  }
  covariance <- weights %*% own$vcov[names, names] %*% t(weights)
  diag(covariance) <- diag(covariance) + ifelse(is.na(variances), 0, variances)
  df[is.na(values)] <- Inf
  c(answer, list((covariance + t(covariance)) / 2, if (all(df == df[1])) df[1] else array(df)))
}

# Makes the library's fit of an estimator that only R can run.
refitted_fit <- function(x, targets, units) {
  py <- backend()
  lines <- x$rows$used
  index <- python_index(x$rows$labels[lines])
  run <- function(table) {
    kept <- reticulate::py_to_r(index$get_indexer(table$index)) + 1L
    noted <- function(warning) {
      py$warn(conditionMessage(warning))
      invokeRestart("muffleWarning")
    }
    if (length(kept) == length(lines)) {
      return(suppressWarnings(quietly(answer_for(x, x$model, targets, kept))))
    }
    withCallingHandlers(quietly(answer_for(x, x$cache$refit(kept), targets, kept)), warning = noted)
  }
  # The units matter to the fit itself only if they are those of a jackknife.
  clusters <- if (is.null(x$estimates$vcov) && !is.null(units)) units else x$default_units
  fit <- in_python(py$from_refit(
    reticulate::r_to_py(run, convert = FALSE),
    python_table(x$rows, lines, index),
    by = if (!is.null(clusters$values)) python_labels(clusters, lines, index),
    title = paste0(
      c(class(x$model)[1], " model, refitted by R", if (!is.null(x$formula)) ": ", x$formula),
      collapse = ""
    ),
    time_limit = seconds(x$time_limit)
  ))
  list(fit = fit, lines = lines, index = index)
}
