"""Models with absorbed effects or instruments: least squares, Poisson and two stages."""
