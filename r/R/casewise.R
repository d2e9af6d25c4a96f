#' Take over a fitted model
#'
#' `casewise()` hands a model over to the library, and checks that the library reproduces its
#' estimates, errors and degrees of freedom. [audit()] and the other calls do this for you. Call it
#' yourself to do that only once, to choose other standard errors, or for
#' [cooks.distance()][casewise-influence] and its like.
#'
#' @section Models:
#' These classes are handed over, as R's own matrices:
#'
#' | Package | Classes | Tested by |
#' |---|---|---|
#' | stats, MASS, ivreg | `lm`, `glm`, `negbin`, `polr`, `ivreg` | Their own t or z tests |
#' | lme4, glmmTMB | `lmerMod`, `glmerMod`, `glmmTMB` | z tests |
#' | lmerTest, mmrm | `lmerModLmerTest`, `mmrm` | Satterthwaite's degrees of freedom |
#' | nlme | `lme`, `gls` | Containment or residual degrees of freedom |
#' | fixest | `fixest` | The fit's `vcov`, with the default `ssc()` |
#' | survival | `coxph`, `clogit`, `survreg` | Robust errors, if the fit has them |
#' | metafor | `rma.uni`, `rma.mv` | The fit's `test` |
#' | ordinal, nnet, pscl | `clm`, `multinom`, `zeroinfl` | z tests |
#' | geepack, survey | `geeglm`, `svyglm` | The sandwich of the clusters or of the design |
#'
#' R itself refits any other class, and any option that the library lacks, and a message says why.
#' That gives the same calls more slowly, but it has no leverage and proves no bounds. Such a
#' model needs `coef()`, and `update()` must work on it with `subset` or `data`. Without `vcov()`,
#' its errors are the jackknife's. The coefficients of a `gam`'s smooths are no targets, because
#' each refit has another basis.
#'
#' A model that is handed over keeps its columns. So the basis of `poly()` or `ns()` and the centre
#' of `scale()` stay those of the full fit, as they do with `subset`.
#'
#' @section Data:
#' Some classes keep no copy of their data, and `by` may name any column. So casewise looks for the
#' table that the model's call names, and checks it against the fit. If it has changed or gone, you
#' get an error where it is needed, and otherwise a message. Give the original table as `data` then.
#'
#' @section Conditions and options:
#' Every error has the class `casewise_error`, and also `casewise_input_error`,
#' `casewise_data_error` or `casewise_backend_error`. A doubtful fit gives a `casewise_fit_warning`.
#' The message that R refits a model is a `casewise_refit_message`.
#'
#' `options(casewise.threads = 2)` limits the threads. No result depends on them.
#'
#' @param model A fitted model.
#' @param data The table that the model was fitted to, if that has changed or gone.
#' @param vcov Standard errors to use in place of the model's own: `"HC1"`, `"HC2"` or `"HC3"`;
#'   clusters, as in `~firm` or `~firm + year`; or the clusters' jackknife, as `list(CRV3 = ~firm)`.
#' @param time_limit If R refits the model, the seconds that each later call may take.
#' @return An object of class `casewise`, which every call takes in place of the model.
#' @examplesIf has_casewise()
#' cw <- casewise(lm(mpg ~ wt + factor(cyl), mtcars), vcov = "HC3")
#' cw
#' leave_one_out(cw, "wt")
#' @export
casewise <- function(model, data = NULL, vcov = NULL, time_limit = 300) {
  if (inherits(model, "casewise")) {
    abort("`model` is taken over already. Give the fitted model.")
  }
  x <- take_over(model, data, parent.frame(), vcov = vcov, time_limit = time_limit)
  x$options <- as.list(match.call())[intersect(c("vcov", "time_limit"), names(match.call()))]
  x
}

take_over <- function(model, data, caller, described = FALSE, vcov = NULL, time_limit = 300) {
  if (inherits(model, "casewise")) {
    if (!is.null(data)) {
      abort("`data` cannot be changed now. Give it to casewise().")
    }
    if (!is.null(model$reason)) {
      # The variables that its call reads may have changed since.
      model$cache$refit <- working_refitter(model)
    }
    return(model)
  }
  if (!is.object(model) || is.data.frame(model) || inherits(model, "formula")) {
    abort("`model` is a ", class(model)[1], ". Give a fitted model, such as one from lm().")
  }
  check_single(list(time_limit = time_limit))
  if (has_many_responses(model)) {
    abort("Only audit() takes a fit of many responses. See help(\"many-responses\").")
  }
  backend()
  adapter <- adapter_for(model)
  rows <- locate_rows(model, adapter, data, caller)
  estimates <- adapter$estimates(with_found_data(model, rows))
  x <- structure(
    class = "casewise",
    list(
      model = model,
      adapter = adapter,
      rows = rows,
      estimates = estimates,
      names = setdiff(names(estimates$coef)[!is.na(estimates$coef)], estimates$smooth),
      formula = adapter$formula(model),
      time_limit = time_limit,
      cache = new.env(parent = emptyenv())
    )
  )
  if (!length(x$names)) {
    abort("This model has no coefficient.")
  }
  x <- tryCatch(
    handed_over(x, described, vcov),
    casewise_unsupported = function(why) left_to_r(x, conditionMessage(why), vcov)
  )
  if (!is.null(rows$problem)) {
    inform(
      rows$problem,
      " casewise uses the model's own copy of its variables. To use other columns, ",
      "give the original table as `data =`.",
      class = "casewise_data_message"
    )
  }
  x
}

# vcov() of a polr or multinom model may read the data again.
with_found_data <- function(model, rows) {
  is_read <- inherits(model, c("polr", "multinom")) && !is.null(rows[["data"]])
  if (is_read) with_data(model, rows) else model
}

handed_over <- function(x, described, vcov) {
  x$arguments <- x$adapter$matrices(x$model, x$rows)
  x$arguments$response <- x$arguments$response %||% sub(" ~ .*", "", x$formula %||% "y")
  x$cache$handed <- tryCatch(
    handed_fit(x, described && is.null(vcov), checked = TRUE),
    casewise_input_error = function(error) {
      unsupported(sub(
        "\\.$",
        "",
        sub("^casewise('s fit)?", "the library\\1", conditionMessage(error))
      ))
    }
  )
  x$factors <- factors_in(x$arguments, x$rows)
  if (!is.null(vcov)) {
    x$vcov <- chosen_errors(x, vcov)
    x$factors <- c(x$factors, factors_in(x$vcov, x$rows))
    x$cache$handed <- handed_fit(x, described)
  }
  x
}

left_to_r <- function(x, reason, vcov) {
  if (!is.null(vcov)) {
    abort("`vcov` needs a model that is handed over, and this one is not, because ", reason, ".")
  }
  x$reason <- reason
  x$cache$refit <- working_refitter(x)
  inform(refit_note(reason), class = "casewise_refit_message")
  x
}

refit_note <- function(reason) {
  paste0(
    "R refits this model with update() for each deletion, which is slow, because ",
    reason,
    "."
  )
}

chosen_errors <- function(x, vcov) {
  if (inherits(vcov, "formula")) {
    vcov <- list(CRV1 = vcov)
  }
  if (is.character(vcov) && length(vcov) == 1 && vcov %in% c("HC1", "HC2", "HC3")) {
    return(vcov)
  }
  is_clustered <- is.list(vcov) && isTRUE(names(vcov) %in% c("CRV1", "CRV3"))
  if (!is_clustered || !inherits(vcov[[1]], "formula")) {
    abort('`vcov` must be "HC1", "HC2", "HC3", a formula such as ~firm, or list(CRV3 = ~firm).')
  }
  ways <- lapply(attr(stats::terms(vcov[[1]]), "term.labels"), function(term) {
    units <- chosen_units(x, stats::reformulate(term))
    labelled(units$name, units$values[x$rows$used])
  })
  stats::setNames(list(ways), names(vcov))
}

# Returns the library's fit, which is made again if it was lost in saving, or lacks the table.
live_fit <- function(x, described = FALSE) {
  handed <- x$cache$handed
  if (reticulate::py_is_null_xptr(handed$fit) || (described && !handed$described)) {
    handed <- suppressWarnings(handed_fit(x, described), "casewise_fit_warning")
    x$cache$handed <- handed
  }
  handed
}

#' @export
print.casewise <- function(x, ...) {
  if (is.null(x$reason)) {
    writeLines(in_r_words(in_python(reticulate::py_repr(live_fit(x)$fit))))
  } else {
    writeLines(c(
      paste0(class(x$model)[1], " model: ", x$formula),
      strwrap(refit_note(x$reason)),
      ""
    ))
    print(x$estimates$coef)
  }
  invisible(x)
}
