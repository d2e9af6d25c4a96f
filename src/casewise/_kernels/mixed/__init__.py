"""The `mixed` kernels serve linear mixed models with one random term."""
