"""Read inputs other than arrays: formulas, tables, files and other libraries' fits."""
