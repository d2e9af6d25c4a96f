"""Generalised estimating equations, as R's geepack solves them."""
