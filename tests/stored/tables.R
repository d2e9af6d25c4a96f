# Writes the files of R that the tests read. Run from the project's root, in a UTF-8 locale.
counts <- c(7L, NA, 9L, 10L)
visits <- data.frame(
  y = c(1.5, NA, NaN, 7),
  count = counts,
  falling = 4:1,
  passed = c(TRUE, NA, FALSE, TRUE),
  site = c("Süd", NA, iconv("Köln", "UTF-8", "latin1"), "NA"),
  code = as.character(counts),
  arm = factor(c("placebo", "drug", NA, "drug"), c("placebo", "drug")),
  dose = ordered(c("low", "high", "low", NA), c("low", "high")),
  day = as.Date("2020-01-13") + c(0, 1, NA, -36525),
  moment = as.POSIXct("2020-01-13 09:30:00", "Asia/Tokyo") + c(0, 0.5, NA, 86400),
  wait = as.difftime(c(6, 36, NA, 0), units = "hours"),
  row.names = c("Ann", "Bo", "Cy", "Di")
)
visits$scaled <- scale(c(1, 1, 3, 3), scale = FALSE)
visits$answer <- haven::labelled_spss(
  c(1, 2, 9, 98), c(yes = 1, no = 2, refused = 9), na_values = 9, na_range = c(97, 99)
)
visits$long <- bit64::as.integer64(c("9007199254740993", NA, "1", "2"))
visits$pair <- matrix(1:8, 4)
visits$nested <- list(1, "a", NULL, 1:3)
saveRDS(visits, "tests/stored/visits.rds")
saveRDS(visits, "tests/stored/visits_text.rds", ascii = TRUE, version = 2, compress = "bzip2")

draft <- data.frame(x = 1:6, y = c(1, 3, 2, 5, 4, 7))
final <- tibble::tibble(x = 1:6, y = c(1, 3, 2, 5, 4, 6), w = 6:1)
model <- lm(y ~ x, draft)
double <- function(x) 2 * x
save(model, double, draft, final, counts, file = "tests/stored/workspace.RData", compress = "xz")
saveRDS(as.matrix(draft), "tests/stored/matrix.rds")
