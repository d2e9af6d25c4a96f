# limma, edgeR, DESeq2 and lmerTest on many responses, with all the samples and without each one.
source("tests/oracle/common.R")
suppressMessages({
  library(edgeR)
  library(DESeq2)
  library(metagenomeSeq)
})

# Each column is a rerun's p-values, and the first has all the samples.
reruns <- function(units, p_values) {
  kept <- c(list(rep(TRUE, length(units))), lapply(unique(units), `!=`, units))
  signif(unname(sapply(kept, p_values)), 9)
}
moderated <- function(y, design, weights = NULL) {
  function(kept) {
    eBayes(lmFit(y[, kept], design[kept, ], weights = weights[, kept]))$p.value[, ncol(design)]
  }
}

data(ALL, package = "ALL")
cells <- ALL[, startsWith(as.character(ALL$BT), "B") & ALL$mol.biol %in% c("BCR/ABL", "NEG")]
design <- cbind(1, cells$mol.biol == "BCR/ABL")
adjusted <- apply(reruns(1:79, moderated(round(exprs(cells) * 4096) / 4096, design)), 2, p.adjust, "BH")
is_hit <- adjusted[, 1] <= 0.05
cases <- list(leukaemia = list(
  hits = plain(rownames(cells)[is_hit]),
  p_adjusted_worst = plain(apply(adjusted[is_hit, -1], 1, max)),
  lost = plain(colSums(adjusted[is_hit, -1] > 0.05)),
  gained = plain(colSums(adjusted[!is_hit, -1] <= 0.05))
))

# Gut bacteria of 12 mice, each on three days.
data(mouseData)
samples <- pData(mouseData)
chosen <- unlist(lapply(split(seq_len(nrow(samples)), samples$mouseID), `[`, c(3, 6, 9)))
all_counts <- MRcounts(mouseData)[, chosen]
counts <- all_counts[order(-rowSums(all_counts > 0))[seq(1, 480, 4)], ]
samples <- with(samples[chosen, ], data.frame(
  mouse = mouseID, day = relativeTime, western = (diet == "Western") + 0,
  depth = colSums(all_counts)
))
dimnames(counts) <- list(paste0("otu", seq_len(nrow(counts))), NULL)
write.csv(cbind(samples, t(counts)), oracle("data", "mouse_gut.csv"), row.names = FALSE, quote = FALSE)
design <- cbind(1, samples$day, samples$western)
offset <- log(samples$depth)
rows <- seq_len(ncol(counts))

voomed <- voom(counts, design, lib.size = samples$depth)
weights <- signif(voomed$weights, 4)
gappy <- replace(voomed$E, counts == 1, NA)
dispersions <- signif(estimateDisp(counts, design, offset = offset)$tagwise.dispersion, 4)
cases$mouse <- list(
  weights = weights,
  dispersions = plain(dispersions),
  voom = reruns(rows, moderated(voomed$E, design, weights)),
  gaps = suppressWarnings(reruns(samples$mouse, moderated(gappy, design))),
  edger = reruns(rows, function(kept) {
    fit <- glmFit(counts[, kept], design[kept, ], dispersions, offset[kept], prior.count = 0)
    glmLRT(fit)$table$PValue
  }),
  deseq = reruns(samples$mouse, function(kept) {
    set <- suppressMessages(DESeqDataSetFromMatrix(counts[, kept], samples[kept, ], ~ day + western))
    sizeFactors(set) <- samples$depth[kept] / 2000
    dispersions(set) <- dispersions
    results(nbinomWaldTest(set, betaTol = 1e-13, maxit = 5000), cooksCutoff = FALSE)$pvalue
  }),
  lmer = reruns(samples$mouse, function(kept) {
    control <- lme4::lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10), check.conv.singular = "ignore")
    apply(voomed$E[1:30, kept], 1, function(y) {
      fit <- lmerTest::lmer(y ~ day + western + (1 | mouse), samples[kept, ], control = control)
      coef(summary(fit))["western", "Pr(>|t|)"]
    })
  })
)
save_answers(cases, "many.json", c("limma", "edgeR", "DESeq2", "lme4", "lmerTest"))
