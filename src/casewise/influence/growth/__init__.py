"""Liski's diagnostics for growth curves."""
