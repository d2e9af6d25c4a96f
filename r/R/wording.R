# The library's sentences name Python's calls and arguments. These patterns give R's names instead.
# They are applied in order.
r_words <- c(
  "row \\d+ \\(index (?|(\\d+)|'(.*?)'|\"(.*?)\")\\)" = "row \\1",
  "'negative_binomial' for a table in memory" = "MASS::glm.nb()",
  " A GEE needs family='quasigaussian'\\." = "",
  " \\(--[a-z]+ [a-z]+\\)" = "",
  ", which test='likelihood_ratio' could test" = "",
  "by=casewise\\.ROWS" = 'by = ".rows"',
  "casewise\\.screen\\b" = "screen_units()",
  "casewise\\.deletion\\b" = "cooks.distance()",
  "casewise\\.(audit|overturn|leave_one_out)\\b" = "\\1()",
  "\\bfit\\.names\\b" = "the model's coefficients",
  "see fit\\.notes" = "print casewise(model)",
  "name the others as contrasts" = "name the others as targets",
  "(?:A fit with )?vcov=\\{'CRV1': '(.*?)'\\}" = "casewise(model, vcov = ~\\1)",
  "(?:A fit with )?vcov=\\{'CRV\\d': labels\\}" = "casewise() with those clusters as its vcov",
  "(?:A fit with )?vcov=\\{'(CRV\\d)': '(.*?)'\\}" = "casewise(model, vcov = list(\\1 = ~\\2))",
  "A fit with vcov='(HC\\d)'" = 'casewise(model, vcov = "\\1")',
  "from_refit( also takes) processes= and( a longer time_limit)=" = "casewise()\\1\\2",
  "The function's second number is taken as the variance of its first\\. ?" = "",
  ", in memory\\b" = "",
  " is None\\." = " is NULL.",
  "The function (raised an error|warned|gave)" = "R \\1",
  "(RuntimeError|UserWarning): " = "",
  "the function's own errors" = "R's own errors",
  "\\bfamily='negative_binomial'" = "a negative binomial model",
  "\\bfamily='(quasi)?(binomial|poisson)'" = "family = \\1\\2",
  "\\bcorrelation='independent'" = 'corstr = "independence"',
  "\\bzero=" = "the model for the zeros",
  "\\b([a-z_]+)=['\"]([^'\"]+)['\"]" = '\\1 = "\\2"',
  "\\b(null_value|alpha)=(?=\\d)" = "\\1 = ",
  "\\b(by|time_limit)=(?= |$)" = "`\\1`",
  "\\bNaN\\b" = "NA"
)

in_r_words <- function(texts) {
  for (pattern in names(r_words)) {
    texts <- gsub(pattern, r_words[[pattern]], texts, perl = TRUE)
  }
  texts
}
