"""This kernel finds the times that a growth curve model can spare."""
