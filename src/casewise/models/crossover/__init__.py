"""The cross-over trial, with the diagnostics that only it has."""
