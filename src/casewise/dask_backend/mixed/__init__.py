"""A linear mixed model on a Dask table."""
