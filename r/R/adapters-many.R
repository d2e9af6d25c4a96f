# The fits of limma, edgeR and DESeq2, which have one design and many responses.
#
# An adapter gives the `names` of what can be tested, with their `contrasts` of the `design`, and a
# table of the `samples`. Its `tested()` takes one contrast, and gives the responses `y`, the other
# arguments of the library's fit_many, and the package's own `p_values`.

many_adapter <- function(model, data) {
  if (inherits(model, c("DGELRT", "DGEExact", "DESeqResults"))) {
    abort(
      "A ",
      class(model)[1],
      " has no counts. Give what glmFit(), glmQLFit() or DESeq() returned, and name the",
      " coefficient or contrast as `targets`."
    )
  }
  if (inherits(model, "MArrayLM")) {
    return(limma_adapter(model, data))
  }
  if (!is.null(data)) {
    abort("This fit holds its own counts. Leave out `data`.")
  }
  if (inherits(model, "DGEGLM")) edger_adapter(model) else deseq_adapter(model)
}

has_many_responses <- function(model) {
  inherits(model, c("MArrayLM", "DGEGLM", "DGELRT", "DGEExact", "DESeqDataSet", "DESeqResults"))
}

column_titles <- function(matrix, prefix) {
  titles <- colnames(matrix) %||% character(ncol(matrix))
  make.unique(ifelse(nzchar(titles), titles, paste0(prefix, seq_along(titles))))
}

# Counts are fitted on the natural log scale, and their packages report log2.
in_log2 <- function(design) diag(ncol(design)) / log(2)

limma_adapter <- function(model, data) {
  if (is.null(data)) {
    abort("limma's fit keeps no copy of its responses. Give what lmFit() was given as `data =`.")
  }
  if (!is.null(model$correlation) || !identical(model$method, "ls")) {
    abort(
      "casewise lacks limma's robust fits and its duplicate correlation. Use least squares, with ",
      "any blocks in the design."
    )
  }
  if (isTRUE(model$treat.lfc > 0)) {
    abort("casewise lacks the test of treat(). Give what eBayes() returned.")
  }
  given <- limma::getEAWP(data)
  responses <- rownames(model$coefficients)
  is_subset <- !is.null(responses) && !identical(responses, rownames(given$exprs))
  lines <- if (is_subset) match(responses, rownames(given$exprs)) else seq_len(nrow(given$exprs))
  if (anyNA(lines) || length(lines) != nrow(model) || ncol(given$exprs) != nrow(model$design)) {
    abort("`data` does not have the fit's responses and samples. Give what lmFit() was given.")
  }
  weights <- if (!is.null(given$weights)) limma::asMatrixWeights(given$weights, dim(given$exprs))
  tested <- function(contrast, alpha, column) {
    own <- if (is.na(column)) limma_contrast(model, contrast) else model[, column]
    is_moderated <- !is.null(model$df.prior)
    held <- list(
      prior_df = array(model$df.prior %||% 0),
      prior_variance = array(model$s2.prior %||% 0)
    )
    t <- own$coefficients / (own$stdev.unscaled * sqrt(model$s2.post %||% model$sigma^2))
    list(
      y = given$exprs[lines, , drop = FALSE],
      weights = weights[lines, , drop = FALSE],
      # The prior is estimated again if that gives limma's, and is otherwise held.
      options = lapply(
        if (is_moderated) list(TRUE, held) else list(FALSE),
        function(moderated) list(moderated = moderated, include_constants = is_moderated)
      ),
      p_values = c(2 * stats::pt(-abs(t), model$df.total %||% model$df.residual)),
      # contrasts.fit() only approximates the errors if the responses have designs of their own.
      is_rough = (is.na(column) || !is.null(model$contrasts)) &&
        (length(weights) || anyNA(given$exprs))
    )
  }
  list(
    package = "limma",
    design = model$design,
    names = column_titles(model$coefficients, "x"),
    contrasts = model$contrasts %||% diag(ncol(model$design)),
    samples = if (inherits(data, "eSet")) {
      Biobase::pData(data)
    } else if (is.list(data)) {
      data$targets
    },
    tested = tested
  )
}

limma_contrast <- function(model, contrast) {
  known <- model$contrasts %||% diag(length(contrast))
  limma::contrasts.fit(model, qr.solve(known, contrast))
}

edger_adapter <- function(model) {
  counts <- model$counts
  tested <- function(contrast, alpha, column) {
    variances <- model$var.post %||% model$s2.post
    test <- if (is.null(variances)) edgeR::glmLRT else edgeR::glmQLFTest
    own <- test(model, contrast = contrast)
    dispersions <- edgeR::expandAsMatrix(model$dispersion, dim(counts))
    if (any(dispersions != dispersions[, 1])) {
      abort("casewise needs one dispersion for each response, and this fit has one for each count.")
    }
    options <- list(
      family = "negative_binomial",
      shape = array((model$average.ql.dispersion %||% 1) / dispersions[, 1]),
      test = "likelihood_ratio",
      include_constants = TRUE
    )
    if (!is.null(variances)) {
      # edgeR may raise a p-value to the Poisson model's, which amounts to a larger dispersion.
      raised <- own$table$F / stats::qf(own$table$PValue, 1, own$df.total, lower.tail = FALSE)
      variances <- variances * ifelse(is.finite(raised) & raised > 1, raised, 1)
      options$moderated <- list(df = array(own$df.total), variance = array(variances))
    }
    list(
      y = counts,
      weights = if (!is.null(model$weights)) edgeR::expandAsMatrix(model$weights, dim(counts)),
      offset = edgeR::expandAsMatrix(model$offset, dim(counts)),
      options = list(options),
      p_values = own$table$PValue,
      notes = "The estimates are log2 fold changes without edgeR's prior count."
    )
  }
  list(
    package = "edgeR",
    design = model$design,
    names = column_titles(model$design, "x"),
    contrasts = in_log2(model$design),
    samples = model$samples,
    tested = tested
  )
}

deseq_adapter <- function(model) {
  if (!identical(attr(model, "test"), "Wald") || isTRUE(attr(model, "betaPrior"))) {
    abort("casewise has DESeq2's Wald test, with no prior. Give what DESeq() returns by default.")
  }
  design <- attr(model, "modelMatrix")
  assays <- SummarizedExperiment::assays(model)
  tested <- function(contrast, alpha, column) {
    own <- if (is.na(column)) {
      DESeq2::results(model, contrast = contrast, alpha = alpha)
    } else {
      DESeq2::results(model, name = DESeq2::resultsNames(model)[column], alpha = alpha)
    }
    kept <- !is.na(own$padj)
    factors <- DESeq2::normalizationFactors(model)
    weights <- assays$weights[kept, , drop = FALSE]
    list(
      y = (assays$replaceCounts %||% assays$counts)[kept, , drop = FALSE],
      labels = (rownames(model) %||% seq_along(kept))[kept],
      weights = if (length(weights)) weights / apply(weights, 1, max),
      offset = log(
        if (is.null(factors)) t(DESeq2::sizeFactors(model)) else factors[kept, , drop = FALSE]
      ),
      options = list(list(
        family = "negative_binomial",
        shape = array(1 / DESeq2::dispersions(model)[kept]),
        min_mean = 0.5
      )),
      p_values = own$pvalue[kept],
      notes = paste0(
        "The estimates are log2 fold changes. The responses are the ",
        sum(kept),
        " that pass the filters of results(alpha = ",
        alpha,
        "), which are held fixed",
        if (!is.null(assays$replaceCounts)) ", as are the outlying counts that DESeq() replaced",
        "."
      )
    )
  }
  list(
    package = "DESeq2",
    design = design,
    names = DESeq2::resultsNames(model),
    contrasts = in_log2(design),
    samples = as.data.frame(SummarizedExperiment::colData(model)),
    tested = tested
  )
}
