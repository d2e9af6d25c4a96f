set.seed(11)
samples <- data.frame(
  arm = factor(rep(c("a", "b", "c"), 6)),
  age = rnorm(18),
  batch = rep(9:1, each = 2),
  row.names = paste0("s", sample(18))
)
design <- model.matrix(~ age + arm, samples)
means <- exp(runif(300, 0, 6) + outer(rnorm(300) * (1:300 <= 90), samples$arm == "c") * 1.5)
counts <- matrix(rnbinom(5400, mu = means, size = 1 / runif(300, 0.03, 0.3)), 300)
dimnames(counts) <- list(paste0("gene", sample(300)), row.names(samples))

# Holds a result to the package's own p-values, from a function of the samples that are kept.
expect_reruns <- function(result, p_values, labels = row.names(samples), tolerance = 1e-6) {
  table <- as.data.frame(result)
  adjusted <- function(kept) unname(p.adjust(p_values(kept), "BH"))
  expect <- function(...) testthat::expect_equal(..., tolerance = tolerance)
  expect(table$p_adjusted, adjusted(rep(TRUE, length(labels))))
  without <- sapply(result$screen[[1]], function(unit) adjusted(labels != unit), USE.NAMES = FALSE)
  expect(table$p_adjusted_worst, apply(without, 1, max))
  expect(
    without[cbind(seq_len(nrow(table)), match(table$worst_unit, result$screen[[1]]))],
    table$p_adjusted_worst
  )
  testthat::expect_equal(result$screen$hits_lost, colSums(without[table$hit, ] > 0.05))
  testthat::expect_gt(sum(table$fragile), 0)
}

test_that("limma's moderated tests are run again without each sample", {
  skip_if_not_installed("edgeR")
  voomed <- limma::voom(counts, design)
  fit <- function(kept) limma::eBayes(limma::lmFit(voomed[, kept], design[kept, ]))
  result <- audit(fit(TRUE), data = voomed)
  expect_reruns(result, function(kept) fit(kept)$p.value[, "armc"])
  expect_identical(result$table$response, rownames(counts))
  expect_equal(result$table$estimate, unname(fit(TRUE)$coefficients[, "armc"]))
  expect_match(printed(result), "hits rest on one sample, most often sample s")
  expect_true(all(unlist(result$table$significance_set) %in% row.names(samples)))
  expect_error(audit(fit(TRUE)), "as `data =`")
  expect_error(audit(fit(TRUE), data = voomed$E), "with any weights inside it")
  expect_error(audit(fit(TRUE), data = voomed[, -1]), "the fit's responses and samples")
  expect_error(leave_one_out(fit(TRUE), "age"), "Only audit")

  file <- tempfile(fileext = ".html")
  report(unserialize(serialize(result, NULL)), file)
  expect_match(paste(readLines(file), collapse = ""), "data = voomed")
  grDevices::pdf(NULL)
  on.exit(grDevices::dev.off())
  expect_invisible(plot(result))
  expect_named(tidy(result)[2:3], c("estimate", "std.error"))
})

test_that("limma's contrasts, batches and trends are followed", {
  skip_if_not_installed("limma")
  y <- unname(log2(counts + 1))
  fit <- function(kept, ...) {
    own <- limma::contrasts.fit(
      limma::lmFit(y[, kept], design[kept, ]),
      cbind(gap = c(0, 0, -1, 1))
    )
    limma::eBayes(own, ...)
  }
  p_values <- function(kept) fit(kept)$p.value[, 1]
  result <- audit(fit(TRUE), data = y, by = samples$batch)
  expect_reruns(result, p_values, samples$batch)
  expect_identical(result$screen$batch, 1:9)
  whole <- limma::eBayes(limma::lmFit(y, design))
  expect_reruns(audit(whole, c(armc = 1, armb = -1), data = y), p_values, 1:18)
  trended <- fit(TRUE, trend = TRUE, robust = TRUE)
  held <- audit(trended, data = y)
  expect_equal(held$table$p_value, trended$p.value[, 1])
  expect_match(printed(held), "prior is held fixed")
  expect_error(audit(limma::treat(whole, lfc = 1), data = y), "treat")
})

test_that("edgeR's tests are run again with its dispersions held", {
  skip_if_not_installed("edgeR")
  set <- edgeR::calcNormFactors(edgeR::DGEList(rbind(counts, zero = 0), samples = samples))
  set <- edgeR::estimateDisp(set, design)
  fit <- function(kept) edgeR::glmFit(set[, kept], design[kept, ])
  result <- audit(fit(TRUE), "armc", by = "batch")
  expect_identical(result$table$status[301], "constant")
  result$table$p_adjusted_worst[301] <- 1
  result$table$worst_unit[301] <- 1
  expect_reruns(result, function(kept) edgeR::glmLRT(fit(kept))$table$PValue, samples$batch, 1e-3)
  quasi <- edgeR::glmQLFit(set, design)
  expect_equal(audit(quasi)$table$p_value, edgeR::glmQLFTest(quasi)$table$PValue, tolerance = 1e-3)
  expect_error(audit(edgeR::glmLRT(fit(TRUE))), "Give what glmFit")
})

test_that("DESeq2's tests are run again with its dispersions and filters held", {
  skip_if_not_installed("DESeq2")
  set <- quiet(DESeq2::DESeq(DESeq2::DESeqDataSetFromMatrix(counts, samples, ~ age + arm)))
  own <- DESeq2::results(set, alpha = 0.05)
  kept_genes <- !is.na(own$padj)
  result <- audit(set, by = "batch")
  expect_identical(result$table$response, rownames(counts)[kept_genes])
  expect_equal(result$table$estimate, own$log2FoldChange[kept_genes], tolerance = 1e-3)
  expect_identical(result$table$hit, own$padj[kept_genes] <= 0.05)
  p_values <- function(kept) {
    rerun <- quiet(DESeq2::nbinomWaldTest(set[kept_genes, kept], betaTol = 1e-12, maxit = 1000))
    DESeq2::results(rerun, cooksCutoff = FALSE)$pvalue
  }
  expect_reruns(result, p_values, samples$batch, 1e-3)
})

test_that("labels that name the samples in another order are refused", {
  skip_if_not_installed("limma")
  y <- matrix(sin(seq_len(400)^2), 50, dimnames = list(NULL, letters[1:8]))
  fit <- limma::eBayes(limma::lmFit(y, cbind(1, treated = rep(0:1, 4))))
  batch <- stats::setNames(rep(1:4, each = 2), letters[1:8])
  expect_equal(nrow(audit(fit, data = y, by = batch)$screen), 4)
  expect_error(audit(fit, data = y, by = rev(batch)), "another order")
})
