"""The growth curve model, with the diagnostics that only it has."""
