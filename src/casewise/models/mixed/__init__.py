"""The linear mixed model with one grouping factor."""
