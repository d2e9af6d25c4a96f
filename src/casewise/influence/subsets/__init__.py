"""Sets of units: all of them, the most influential, and the smallest that overturns."""
