"""Ways in other than arrays: formulas, tables and files."""
