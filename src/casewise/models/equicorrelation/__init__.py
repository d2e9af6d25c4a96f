"""The equicorrelation model, with the diagnostic that only it has."""
