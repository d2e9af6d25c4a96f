"""One design fitted to many responses, and the audit of their discoveries."""
