"""The diagnostics, written once for every model."""
