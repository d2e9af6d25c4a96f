# Shared by the scripts in this folder. Run each from the project's root, with Rscript.

oracle <- function(...) file.path("tests", "oracle", ...)

# Copies a package's data set beside the answers, and returns it as the tests will read it.
export <- function(name, package) {
  found <- new.env()
  data(list = name, package = package, envir = found)
  path <- oracle("data", paste0(name, ".csv"))
  write.csv(as.data.frame(found[[name]]), path, row.names = FALSE, quote = FALSE)
  read.csv(path)
}

save_answers <- function(cases, file, packages = character()) {
  versions <- lapply(setNames(nm = c("base", packages)), function(p) format(packageVersion(p)))
  jsonlite::write_json(
    list(versions = versions, cases = cases), oracle(file),
    digits = I(15), auto_unbox = TRUE, na = "null"
  )
}

plain <- function(x) if (is.null(dim(x))) I(unname(x)) else unname(as.matrix(x))
