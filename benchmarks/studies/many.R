# Writes real matrices from Debian's R packages, for studies/many.py.
# Usage: Rscript many.R FOLDER
suppressMessages({
  library(Biobase)
  library(metagenomeSeq)
})

save_set <- function(name, values, labels, most = 4000) {
  values <- values[complete.cases(values), !is.na(labels)]
  values <- values[round(seq(1, nrow(values), length.out = min(most, nrow(values)))), ]
  table <- data.frame(label = labels[!is.na(labels)] + 0, t(unname(values)))
  write.csv(table, file.path(commandArgs(TRUE), paste0(name, ".csv")), row.names = FALSE)
}
log_shares <- function(counts, least) {
  log2(t(t(counts[rowSums(counts > 0) >= least, ] + 0.5) / colSums(counts)))
}

data(ALL, package = "ALL")
is_b <- startsWith(as.character(ALL$BT), "B")
save_set(
  "fusion",
  exprs(ALL),
  ifelse(is_b & ALL$mol.biol %in% c("BCR/ABL", "NEG"), ALL$mol.biol != "NEG", NA),
  Inf
)
save_set("lineage", exprs(ALL), is_b)
save_set("sex", exprs(ALL), ALL$sex == "M", Inf)
data(bladderdata, package = "bladderbatch")
save_set("bladder", exprs(bladderEset), bladderEset$cancer == "Cancer")
data(golub, package = "multtest")
save_set("golub", golub, golub.cl == 1)
data(mouseData)
save_set("gut", log_shares(MRcounts(mouseData), 15), pData(mouseData)$diet == "Western")
data(lungData)
counts <- MRcounts(lungData)
is_oral <- ifelse(colSums(counts) >= 1000, pData(lungData)$SampleType %in% c("OW", "OP.Swab"), NA)
save_set("lung", log_shares(counts, 15), is_oral)
data(gasoline, package = "pls")
save_set("spectra", t(unclass(gasoline$NIR)), gasoline$octane > median(gasoline$octane))
data(sample.ExpressionSet)
save_set("biobase", asinh(exprs(sample.ExpressionSet) / 50), sample.ExpressionSet$sex == "Male")
