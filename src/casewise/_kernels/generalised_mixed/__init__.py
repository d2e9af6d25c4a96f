"""The `generalised_mixed` kernels serve generalised linear mixed models with one random term."""
