"""Meta-analysis with nested or crossed random terms."""
