"""The robust null on a Dask table, whose clean fit starts from a sample on the client."""
