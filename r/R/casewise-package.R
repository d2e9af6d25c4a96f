#' casewise: which rows, subjects or sets of them drive a fitted model
#'
#' Give [audit()] a model that you have fitted. It says how few units overturn each finding, and
#' whether any unit stands apart. [leave_one_out()], [overturn()] and [screen_units()] each answer
#' one of those questions in full, and [report()] writes any result as a page of HTML.
#'
#' The work is done by the Python library casewise, which [install_casewise()] installs.
#' [casewise()] lists the classes of model, and says what happens to any other.
#'
#' @keywords internal
"_PACKAGE"

#' @importFrom generics tidy
#' @export
generics::tidy

#' @importFrom generics augment
#' @export
generics::augment

`%||%` <- function(value, otherwise) if (is.null(value)) otherwise else value
