"""One generic model, which derives every diagnostic from estimating equations."""
