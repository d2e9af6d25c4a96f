"""The `common` kernels and headers give the others linear algebra, vectors and threads."""
