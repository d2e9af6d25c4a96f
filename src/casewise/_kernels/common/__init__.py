"""These kernels and headers serve all the others: linear algebra, vectors, threads and grouping."""
