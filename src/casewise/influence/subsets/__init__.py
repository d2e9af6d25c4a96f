"""Sets of units: all of them, and the most influential."""
