spoilt <- transform(trial, y = y + 9 * (seq_along(y) == 17))
model <- lm(y ~ x + arm, spoilt)
results <- list(
  audit = audit(model),
  leave_one_out = leave_one_out(model, "x", by = "centre"),
  overturn = overturn(model, "armdrug", goal = "significance"),
  screen = screen_units(model)
)

test_that("an audit names the planted row, and its sets hold in R", {
  result <- results$audit
  expect_identical(result$flagged, row.names(trial)[17])
  table <- as.data.frame(result)
  expect_equal(table$estimate_without_flagged, unname(coef(lm(y ~ x + arm, spoilt[-17, ]))[-1]))
  rest <- spoilt[!row.names(spoilt) %in% result$sets$x$sign, ]
  expect_lt(coef(lm(y ~ x + arm, rest))[["x"]], 0)
  expect_identical(which(augment(result)$.flagged), 17L)
})

test_that("an overturning set is confirmed by R", {
  result <- results$overturn
  refit <- lm(y ~ x + arm, spoilt[!augment(result)$.removed, ])
  expect_equal(unlist(result[c("estimate", "se", "p_value")]), as_printed(refit, "armdrug"))
})

test_that("every result has a table, broom's forms and a plot", {
  pdf(NULL)
  on.exit(dev.off())
  for (result in results) {
    expect_s3_class(as.data.frame(result), "data.frame", exact = TRUE)
    expect_identical(nrow(tidy(result)), nrow(as.data.frame(result)))
    expect_identical(augment(result)[names(spoilt)], spoilt)
    margins <- par("mai")
    expect_identical(plot(result, main = "A title"), result)
    expect_identical(par("mai"), margins)
  }
  expect_identical(names(tidy(results$audit))[1:3], c("term", "estimate", "std.error"))
  expect_s3_class(plot(casewise(model)), "casewise")
})

test_that("results and their advice use R's names", {
  set.seed(1)
  data <- data.frame(x = runif(400), firm = rep(1:20, 20))
  data$y <- data$x + rnorm(400) * exp(3 * data$x)
  text <- printed(audit(lm(y ~ x, data)))
  expect_match(text, 'casewise(model, vcov = "HC3") would', fixed = TRUE)
  expect_no_match(printed(screen_units(lm(y ~ x, data))), "--null|null=|casewise\\.")
  expect_identical(
    in_r_words(c("A fit with vcov={'CRV1': 'firm'} would.", "Give df='satterthwaite' to audit")),
    c("casewise(model, vcov = ~firm) would.", 'Give df = "satterthwaite" to audit')
  )
})

test_that("a table that is too wide for the console continues below", {
  local_reproducible_output(width = 50)
  lines <- capture.output(print(results$audit))
  expect_lte(max(nchar(lines)), 50)
  expect_gt(sum(startsWith(lines, "armdrug  ")), 1)
})

test_that("results and models survive saveRDS and a new R process", {
  skip_if_not_installed("survival")
  path <- tempfile(fileext = ".rds")
  page <- tempfile(fileext = ".html")
  cox <- casewise(survival::coxph(survival::Surv(time, dead) ~ x, trial))
  by_r <- quiet(casewise(nls(y ~ a + b * z, trial[1:20, ], list(a = 0, b = 0))))
  distances <- list(cooks.distance(cox), cooks.distance(by_r))
  saveRDS(list(results = results, fits = list(cox, by_r), distances = distances), path)
  output <- in_new_r(bquote({
    library(casewise)
    saved <- readRDS(.(path))
    print(saved$results$audit)
    pdf(NULL)
    for (result in saved$results) {
      plot(result)
    }
    cat("Python has started:", reticulate::py_available(), "\n")
    report(saved$results$audit, .(page))
    cat("Same:", all.equal(lapply(saved$fits, cooks.distance), saved$distances), "\n")
  }))
  expect_identical(
    output,
    c(capture.output(print(results$audit)), "Python has started: FALSE ", "Same: TRUE ")
  )
  expect_match(readLines(page), row.names(trial)[17], all = FALSE)
})

test_that("the report ends with R code that repeats the result", {
  page <- tempfile(fileext = ".html")
  for (result in results) {
    report(result, page, top = 3)
    text <- paste(readLines(page), collapse = "\n")
    expect_match(text, "<pre>library(casewise)", fixed = TRUE)
    expect_no_match(text, "import casewise|casewise\\.[a-z]")
    expect_identical(eval(str2expression(result$code))$table, result$table)
  }
  report(model, page)
  expect_match(readLines(page), "For a paper", all = FALSE)
  expect_error(report(model, file.path(page, "no.html")), "folder that exists")
})

test_that("the report's code holds no data", {
  result <- do.call(leave_one_out, list(do.call(lm, list(y ~ x, trial)), "x", by = trial$centre))
  expect_lt(nchar(result$code), 200)
})

test_that("knitr shows paragraphs and a table", {
  skip_if_not_installed("knitr")
  result <- leave_one_out(lm(y ~ x * arm, trial), "x", by = "centre")
  text <- knitr::knit(text = c("```{r, echo = FALSE}", "result", "```"), quiet = TRUE)
  expect_match(text, "**Linear model: y \\~ x \\* arm**", fixed = TRUE)
  expect_match(text, "\n\\|without centre *\\| *estimate\\|")
  expect_no_match(text, "##")
})

test_that("set.seed governs the draws", {
  counts <- glm(count ~ x, poisson, trial)
  drawn <- function(stream, ...) {
    set.seed(stream)
    as.data.frame(screen_units(counts, by = "patient", replicates = 200, ...))
  }
  expect_identical(drawn(1), drawn(1))
  expect_false(identical(drawn(1), drawn(2)))
  expect_identical(drawn(1, seed = 0), drawn(2, seed = 0))
})
