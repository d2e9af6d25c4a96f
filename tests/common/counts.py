"""The entries for models that estimate a shape or a dispersion of counts or amounts."""

ENTRIES = []
