"""The model behind `from_equations`, whose estimating functions are a black box of the user's."""
