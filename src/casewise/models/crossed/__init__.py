"""Mixed models with several random terms, on crossed or nested grouping factors."""
