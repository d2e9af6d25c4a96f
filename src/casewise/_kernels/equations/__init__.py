"""This kernel serves any model that is given by its estimating equations."""
