"""What the models and the diagnostics share: the input, the coordinates, the seam and the fit."""
